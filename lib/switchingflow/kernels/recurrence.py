"""Whether a series' peaks last or come back, which makes them a habit. Its periods are in rising order."""

import numpy as np

from switchingflow.kernels.support.jit import kernel


@kernel
def lasting(offsets: np.ndarray, periods: np.ndarray, counts: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """[series, windows]: the highest count that two periods reach which lie at least apart[series] from each other."""
    out = np.zeros((len(offsets) - 1, counts.shape[1]), counts.dtype)
    for series in range(len(offsets) - 1):
        for window in range(counts.shape[1]):
            early, highest = offsets[series], 0
            for late in range(offsets[series], offsets[series + 1]):
                while early <= late and periods[late] - periods[early] >= apart[series]:
                    highest, early = max(highest, counts[early, window]), early + 1
                out[series, window] = max(out[series, window], min(highest, counts[late, window]))
    return out


@kernel
def recurring(
    offsets: np.ndarray,
    periods: np.ndarray,
    counts: np.ndarray,
    series: np.ndarray,
    asked: np.ndarray,
    cycle: float,
    slack: float,
) -> np.ndarray:
    """[asked, windows]: the count that a series reaches at two of the times one and two cycles from the asked period.

    Each of those times may be missed by `slack` periods.
    """
    out = np.zeros((len(asked), counts.shape[1]), counts.dtype)
    for i in range(len(asked)):
        start, end = offsets[series[i]], offsets[series[i] + 1]
        found = np.zeros((4, counts.shape[1]), counts.dtype)
        for row, cycles in enumerate((-2, -1, 1, 2)):
            at = start + np.searchsorted(periods[start:end], asked[i] + cycles * cycle - slack)
            while at < end and periods[at] <= asked[i] + cycles * cycle + slack:
                for window in range(counts.shape[1]):
                    found[row, window] = max(found[row, window], counts[at, window])
                at += 1
        for window in range(counts.shape[1]):
            first = second = 0
            for row in range(4):
                first, second = max(first, found[row, window]), max(second, min(first, found[row, window]))
            out[i, window] = second
    return out
