import numpy as np
import pytest
from sklearn import metrics as reference

from switchingflow.stats import metrics

seeds = pytest.mark.parametrize("seed", range(5))


@seeds
def test_metrics_match_scikit_learn(seed):
    random = np.random.default_rng(seed)
    labels = random.random(500) < 0.2
    scores = (random.normal(size=500) + labels).round(1)
    assert metrics.auc(labels, scores) == pytest.approx(reference.roc_auc_score(labels, scores))
    found = metrics.confusion(labels, scores > 1)
    assert [found[name] for name in ("precision", "recall", "f1")] == pytest.approx(
        reference.precision_recall_fscore_support(labels, scores > 1, average="binary")[:3]
    )
