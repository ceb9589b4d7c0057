import numpy as np
import pytest

from arrays_of import timelines_of
from switchingflow.evidence.sequence.refine import phrases


@pytest.mark.parametrize("length", phrases.PLACES)
@pytest.mark.parametrize("in_sample", [False, True])
def test_phrase_features_match_the_reference(length, in_sample):
    sequences = np.random.default_rng(0).integers(4, size=(20, 12))
    timelines, identified = timelines_of(sequences[:1]), np.array([0, 1])
    counts = phrases.count_phrases(
        timelines_of(sequences), phrases.symbols_of(sequences.ravel(), identified), 3, length
    )
    if in_sample:
        timelines = timelines.replace(history_index=np.arange(12, dtype=np.int32))
    every = [tuple(each[i : i + length]) for each in np.minimum(sequences, 2) for i in range(13 - length)]
    for t, found in enumerate(
        phrases.phrase_features(phrases.Phrases.of(counts), timelines, phrases.symbols_of(timelines.ids, identified))
    ):
        expected = []
        for place in phrases.PLACES[length]:
            if not 0 <= t - place <= 12 - length:
                expected += [0, 0]
                continue
            own = every[t - place]
            alike = [each for each in every if each[:place] + each[place + 1 :] == own[:place] + own[place + 1 :]]
            chance = (len(alike) - in_sample) * np.mean([each[0] == own[place] for each in every])
            expected += [np.log((alike.count(own) - in_sample + 1) / (chance + 1)), np.log1p(chance)]
        assert found == pytest.approx(expected, abs=1e-5)
