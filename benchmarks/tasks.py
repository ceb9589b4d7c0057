"""The real-data tasks in one process: the same engine as the Spark jobs, without Spark's start-up per run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.corpus import LocalCorpus
from switchingflow.engine import calibrating, fitting
from switchingflow.engine.detecting import Judge, joined
from switchingflow.histories import Histories
from switchingflow.options import Settings
from switchingflow.sequences import TARGET, Timelines, offsets_of, ranges
from switchingflow.vocabulary import Vocabulary

TASKS = ("msnbc", "lastfm", "foursquare", "beauty")


def read(data: Path, task: str, name: str) -> pd.DataFrame:
    return pd.read_parquet(data / "tasks" / task / f"{name}.parquet").sort_values(["user", "time"], ignore_index=True)


def hashed(values: pd.Series | pd.Index) -> np.ndarray:
    return pd.util.hash_array(np.asarray(values, object))


def packed(log: pd.DataFrame) -> Histories:
    """The log must be sorted by user and time."""
    sizes = log.groupby("user").size()
    ids, notes = hashed(log.action).view(np.int64), np.zeros((len(log), 0), np.uint16)
    return Histories(pa.array(sizes.index), hashed(sizes.index), offsets_of(sizes), ids, log.time.to_numpy(), notes)


@dataclass
class Detector:
    fitted: fitting.Fitted
    history: Histories

    @classmethod
    def fit(cls, log: pd.DataFrame, **options: object) -> "Detector":
        settings, history = Settings.of(options), packed(log)
        ids, firsts, counts = np.unique(history.ids, return_index=True, return_counts=True)
        counts = np.append(counts, 0)
        vocabulary = Vocabulary(ids, log.action.to_numpy()[firsts], counts).recounted(counts, settings.min_count)
        fitted, noted = fitting.fit(LocalCorpus([history]), vocabulary, settings)
        return cls(fitted, noted.total(lambda block, _: block))

    def judge(self) -> Judge:
        settings = self.fitted.facts["settings"]
        calibration = calibrating.calibrate(LocalCorpus([]), self.fitted, settings["calibration"], settings["seed"])
        return Judge(self.fitted.scorer, calibration)

    def timelines(self, log: pd.DataFrame) -> Timelines:
        new, old = packed(log), self.history
        known = pd.Index(old.keys).get_indexer(new.keys)
        lengths = np.diff(old.offsets)[known] * (known >= 0)
        events = ranges(old.offsets[known], lengths)
        history = Histories(new.users, new.keys, offsets_of(lengths), old.ids[events], old.times[events], old.notes[events])
        return joined(history, new, np.full(len(log), TARGET, np.uint8), timed=True)
