"""Every source keeps the contract, and the check catches those that do not."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import own_source
from own_source import QuietHours, hours
from switchingflow import Judgement, check_source
from switchingflow.evidence import source_class
from switchingflow.evidence.sequence.source import SequenceSource


@pytest.mark.parametrize("source", [source_class("flood"), source_class("value"), QuietHours])
def test_a_source_keeps_the_contract(source):
    check_source(source)


def test_the_sequence_keeps_it_too():
    check_source(SequenceSource, model="ngram", window=1)


@dataclass(frozen=True)
class FitsOnOneBlock(QuietHours):
    @classmethod
    def fit(cls, log):
        return cls(log.total(lambda timelines, _: [np.bincount(hours(timelines), minlength=24)])[0])


@dataclass(frozen=True)
class ComparesWithinTheBlock(QuietHours):
    def judge(self, timelines):
        found = super().judge(timelines).log_ratio
        return Judgement(found - found.mean())


@dataclass(frozen=True)
class Forgets(QuietHours):
    def save(self):
        return super().save() | {"prior": np.array(50.0)}


@dataclass(frozen=True)
class Peeks(QuietHours):
    def judge(self, timelines):
        return Judgement(1.0 * timelines.remaining[timelines.targets])


@pytest.mark.parametrize(
    ("source", "fault"),
    [(FitsOnOneBlock, "other blocks"), (ComparesWithinTheBlock, "beside"), (Forgets, "saved"), (Peeks, "a day at")],
)
def test_a_broken_source_is_told_its_fault(source, fault):
    with pytest.raises(AssertionError, match=fault):
        check_source(source)


def test_a_stored_source_never_falls_back_on_a_default():
    stored = dataclasses.replace(QuietHours(np.arange(24)), prior=7.0).save()
    assert QuietHours.load(stored).prior == 7.0
    del stored["prior"]
    with pytest.raises(KeyError):
        QuietHours.load(stored)


def test_the_manual_shows_the_source_that_is_tested():
    code = Path(own_source.__file__).read_text()
    assert code.count("\n") < 50 and code in (Path(__file__).parents[3] / "docs/models.md").read_text()
