"""What 14 days of context cost: `detect` on a day with them, against the day alone, in processor time.

context.py OUT [EVENTS_A_DAY...]
"""

import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from kernels import topical_codes

TOOL = [sys.executable, "-m", "switchingflow"]
TRAINING_DAYS, CONTEXT_DAYS, A_SITTING = 14, 14, 20
N_TURNS = 2
START = pd.Timestamp("2026-01-01")
LAST = START + pd.Timedelta(days=TRAINING_DAYS + CONTEXT_DAYS)
FITTED_UNTIL = LAST - pd.Timedelta(days=6)  # the oldest that a weekly model gets, so six of the days are not stored


def write_log(path: Path, a_day: int) -> None:
    """Every user comes on every day, so all of the context belongs to users who are scored."""
    shape = a_day // A_SITTING, TRAINING_DAYS + CONTEXT_DAYS + 1, A_SITTING
    user, day, step = np.indices(shape, np.int32).reshape(3, -1)
    time = START + pd.to_timedelta(day.astype(np.int64) * 86400 + user % 20 * 3600 + step * 90, "s")
    pd.DataFrame({"user": user, "time": time, "action": topical_codes(len(user), 1700, 0)}).to_parquet(path)


def processor_seconds(*arguments: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([*TOOL, *map(str, arguments), "--engine", "local"], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(out: Path, a_day: int) -> None:
    log, model = out / f"context-{a_day}.parquet", ("--model-dir", out / f"context-{a_day}-model")
    if not (model[1] / "calibration").exists():
        write_log(log, a_day)
        rows = "--input", log, "--train-where", f"__sf_day < date'{FITTED_UNTIL.date()}'"
        processor_seconds("fit", *rows, *model, "--environments", 30, "--sweeps", 2, "--overwrite")
        processor_seconds("calibrate", *model)
    day = "--input", log, "--input-where", f"__sf_day = date'{LAST.date()}'", "--output", out / "context", "--overwrite"
    context = f"__sf_day < date'{LAST.date()}' and __sf_day >= date'{LAST.date() - pd.Timedelta(days=CONTEXT_DAYS)}'"
    # A machine's speed drifts, so the two take turns.
    turns = [processor_seconds("detect", *model, *day, *more) for more in ((), ("--context-where", context)) * N_TURNS]
    alone, both = np.reshape(turns, (-1, 2)).mean(axis=0)
    print(
        f"a day of {a_day:,} events with context: {both / alone:.2f}x ({both:.1f} s against {alone:.1f} s)", flush=True
    )


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for size in sys.argv[2:] or [200_000, 2_000_000]:
        main(folder, int(size))
