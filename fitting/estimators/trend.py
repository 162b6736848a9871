"""Exponential growth of losses over time: whether it is clear, and how fast it is."""

import math
from typing import NamedTuple

import numpy as np

# The level of two tests: that of all columns together, and that of any one column.
CLEAR = 0.004
_FEWEST, _MOST_BLOCKS = 6, 40


class Trend(NamedTuple):
    """Each column's growth in logs per unit of time, and the standard error it adds to the level's log."""

    slopes: np.ndarray
    level_error: float = 0.0


def clear_trend(ages: np.ndarray, losses: np.ndarray) -> Trend:
    """The growth of the positive losses of rows of these ages, or none unless rank tests show it clearly.

    Columns share one rate unless they evidently differ. Then those without a trend of their own get none.
    """
    from scipy.stats import chi2, norm, rankdata

    times, slopes = -ages, np.zeros(losses.shape[1])
    # Amounts of both signs have no level that could grow.
    used = (losses > 0) & ((losses < 0).mean(0) < 0.1)
    tested = [k for k in range(len(slopes)) if used[:, k].sum() >= _FEWEST and np.ptp(losses[used[:, k], k])]
    if not tested:
        return Trend(slopes)
    used, scores = used[:, tested], np.zeros((len(times), len(tested)))
    columns = [(rows, losses[rows, k]) for rows, k in zip(used.T, tested, strict=True)]
    for j, (rows, column) in enumerate(columns):
        scores[rows, j] = norm.ppf(rankdata(column) / (len(column) + 1))
    p_values = np.array([_p_value(times[rows], scores[rows, j]) for j, rows in enumerate(used.T)])
    # Summing each row's scores first makes the test valid under any dependence between the columns.
    together = _p_value(times[used.any(1)], scores.sum(1)[used.any(1)])
    if min(together, p_values.min() * len(tested)) > CLEAR:
        return Trend(slopes)

    own, errors, residuals = np.zeros(len(tested)), np.zeros(len(tested)), np.zeros(scores.shape)
    for j, (rows, column) in enumerate(columns):
        own[j], errors[j] = _slope(times[rows], np.log(column))
        rest = np.log(column) - own[j] * times[rows]
        residuals[rows, j] = (rest - rest.mean()) / (np.linalg.norm(rest - rest.mean()) or 1)
    weights = errors**-2 / (errors**-2).sum()
    if len(tested) == 1 or chi2.sf((((own - weights @ own) / errors) ** 2).sum(), len(tested) - 1) > 0.05:
        slopes[tested] = weights @ own
    else:
        grows = p_values <= max(0.02, p_values.min())
        slopes[tested] = np.where(grows, own, 0)
        sizes = np.nansum(np.abs(losses) * np.exp(np.outer(ages, slopes)), axis=0)
        weights = grows * sizes[tested] / sizes.sum()
    # The residuals carry the correlation between the columns' slopes.
    return Trend(slopes, float(np.linalg.norm(residuals @ (weights * errors)) * ages.mean()))


def _blocks(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean times and values in order of time. Blocks absorb short memory, and never part equal times."""
    before = np.searchsorted(np.sort(times), times)
    _, block, sizes = np.unique(before * _MOST_BLOCKS // len(times), return_inverse=True, return_counts=True)
    return np.bincount(block, times) / sizes, np.bincount(block, values) / sizes


def _slope_error(times: np.ndarray, residuals: np.ndarray) -> float:
    """The standard error of a line's slope, widened for residuals that follow one another."""
    residuals, count = residuals - residuals.mean(), len(times)
    squares = max(residuals @ residuals, 1e-18)
    # Fitting the line hides some autocorrelation.
    memory = np.clip(residuals[1:] @ residuals[:-1] / squares + min(3 / count, 0.1), 0, 0.9)
    return math.sqrt(squares / (count - 2) / (count * times.var()) * (1 + memory) / (1 - memory))


def _p_value(times: np.ndarray, scores: np.ndarray) -> float:
    from scipy.special import stdtr

    t, y = _blocks(times, scores)
    if len(t) < 4:
        return 1.0
    slope = np.polyfit(t - t.mean(), y, 1)[0]
    # A few rows may be in perfect order by chance.
    least = 2 / math.factorial(min(len(times), 20))
    return max(least, 2 * stdtr(len(t) - 2, -abs(slope) / _slope_error(t, y - slope * t)))


def _slope(times: np.ndarray, logs: np.ndarray) -> tuple[float, float]:
    """Theil and Sen's slope, and its standard error."""
    from scipy.stats import theilslopes

    t, y = _blocks(times, logs)
    if len(t) < 4:
        return 0.0, 1e9
    slope = theilslopes(y, t).slope
    return slope, _slope_error(t, y - slope * t)
