from switchingflow.data.corpus import LocalCorpus
from switchingflow.evaluation import experiments
from switchingflow.models.hmm import Hmm
from switchingflow.options import Settings


def test_the_timing_experiment_ranks_every_action_or_a_sample_of_500(monkeypatch):
    asked, assess = [], Hmm.assess
    monkeypatch.setattr(experiments, "VOCABULARY_SIZES", (600,))
    monkeypatch.setattr(
        Hmm,
        "assess",
        lambda model, t, samples, seed: (
            asked.append((model.vocabulary.n_candidates, samples, len(t.targets))) or assess(model, t, samples, seed)
        ),
    )
    experiments._timing(LocalCorpus([]), [("hmm", {"model": "hmm", "preset": "paper"})], Settings())
    assert [each for each in asked if each[2] == 500] == [(600, 600, 500), (600, 500, 500)]
