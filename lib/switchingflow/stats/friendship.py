"""Are flagged likes more often likes of a friend's item? The two tests of the paper's section 5.4."""

import numpy as np
import scipy.stats

QUANTILES = (np.arange(20_000) + 0.5) / 20_000


def bayesian_p_value(table: np.ndarray, prior_weight: float = 1.0) -> float:
    """Equation 4: 1 - P[P(friend | outlier) > P(friend)]. `table` is [outlier, normal] by [friend, other].

    The Dirichlet of equation 6 makes P(friend | outlier) a Beta; the two Betas are taken as independent.
    """
    totals = table.sum(axis=0)
    if not totals.all():
        return 1.0
    shares = totals / totals.sum()
    overall, among_outliers = (
        scipy.stats.beta(*(totals + shares)),
        scipy.stats.beta(*(table[0] + prior_weight * shares)),
    )
    return float(among_outliers.cdf(overall.ppf(QUANTILES)).mean())


def friendship_tests(table: np.ndarray) -> dict[str, float]:
    fisher = scipy.stats.fisher_exact(table)
    cells = dict(zip(("outlier_friend", "outlier_other", "normal_friend", "normal_other"), table.ravel().tolist()))
    return cells | {
        "odds_ratio": float(fisher.statistic),
        "fisher_p": float(fisher.pvalue),
        "bayesian_p": bayesian_p_value(table),
    }
