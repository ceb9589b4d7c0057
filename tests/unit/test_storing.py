import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from switchingflow import Detector, storing
from switchingflow.alerts.memory import Memory
from switchingflow.options import FitSettings, ReadSettings
from switchingflow.storing import flattened, rebuilt, stored

STORED = Path(__file__).parents[1] / "stored"


@stored("sizes scale")
@dataclass
class Before:
    sizes: np.ndarray
    scale: float


@stored("sizes", spread="scale")
@dataclass
class After:
    spread: float
    sizes: np.ndarray


def test_a_field_that_is_renamed_and_moved_reads_what_was_stored_before():
    after = rebuilt(After, flattened(Before(np.arange(3), 0.5)))
    assert after.spread == 0.5 and flattened(after).keys() == {"sizes", "scale"}


def test_a_field_that_is_renamed_without_its_key_is_refused():
    with pytest.raises(TypeError, match=r"\['scale', 'spread'\]"):
        stored("sizes scale")(dataclasses.make_dataclass("Renamed", ["sizes", "spread"]))


def test_every_record_of_a_model_and_of_the_alerts_declares_its_keys(monkeypatch, tmp_path):
    met, field_names = set(), storing._field_names
    monkeypatch.setattr(storing, "_field_names", lambda kind: met.add(kind) or field_names(kind))
    for name in "format-4-registry", "format-3-cases":
        Detector.load(STORED / name).save(tmp_path / name)
    Memory.from_bytes((STORED / "format-4-output/alerts/date=2026-04-03/_memory").read_bytes()).to_bytes()
    assert len(met) > 30 and met - set(storing._KEYS) == {FitSettings, ReadSettings}  # these go by their options
