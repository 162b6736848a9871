"""The number of events in a year, from the times of those on record."""

import math
from typing import NamedTuple

import numpy as np

from pujax import margins
from pujax.margins import Margin


class Span(NamedTuple):
    """The calendar years on record, the share of each that is, and when the record ends."""

    years: np.ndarray
    exposures: np.ndarray
    end: float

    def sums(self, times: np.ndarray, amounts: np.ndarray | None = None) -> np.ndarray:
        """The amounts, or the number of events, in each year."""
        return np.histogram(times, np.r_[self.years, self.years[-1] + 1] - 1e-9, weights=amounts)[0]


class CountTrend(NamedTuple):
    """The yearly growth of the number of events in logs, its standard error and its p-value."""

    slope: float = 0.0
    error: float = 0.0
    p_value: float = 1.0


def span_of(times: np.ndarray, width: float) -> Span:
    """The time on record, from events that are dated by the starts of units of `width` years.

    A record begins before its first event and ends after its last: at New Year if the wait for an event
    explains that, and otherwise one mean wait away.
    """
    first, last = times.min(), times.max() + width
    seasons = np.sort(np.round(times[times < first + (last - first) // 1], 6) % 1)
    shows_seasons = last - first >= (1 if np.diff(np.sort(times)).max() > 1 / 3 else 2)

    def clock(time: float) -> float:
        # It runs with the events, so that the quiet months before a storm season are no missing record.
        year, season = divmod(round(time, 6), 1)
        return year + (np.searchsorted(seasons, season - 1e-7) / len(seasons) if shows_seasons else season)

    low, high = clock(first), clock(last)
    wait = max((high - low) / (len(times) - 1) - width / 2, 0.0)
    start, end = min(math.floor(low), round(low - wait)), max(math.ceil(high), round(high + wait))
    # Working days may begin some days into the year.
    slack = 3 * wait + 0.01
    begins, ends = (
        (start if low - start <= slack else low - wait),
        (end if end - high <= slack else high + wait),
    )
    years = np.arange(math.floor(begins), math.ceil(ends))
    span = Span(years, np.minimum(years + 1.0, ends) - np.maximum(years, begins), ends)
    if width == 1 and len(years) > 4:
        # Without dates, only its count shows that a year at either end is incomplete.
        counts = span.sums(times)
        for edge, inner in ((0, counts[1:-1][:5]), (-1, counts[1:-1][-5:])):
            if counts[edge] < inner.mean() - 4 * max(inner.std(ddof=1), math.sqrt(inner.mean())):
                span.exposures[edge] = counts[edge] / inner.mean()
    return span


def count_trend(counts: np.ndarray, span: Span) -> CountTrend:
    """The trend of yearly counts, by a Poisson regression that allows for over-dispersion."""
    from scipy.optimize import brentq
    from scipy.special import stdtr

    if span.exposures.sum() < 4 or np.count_nonzero(counts) < 3:
        return CountTrend()
    t = (span.years - np.average(span.years, weights=counts)) / len(counts)
    slope = brentq(lambda b: t @ (span.exposures * np.exp(b * t)), -500, 500) / len(counts)
    means, df = _means(counts, span, slope), len(counts) - 2
    dispersion = max(1.0, ((counts - means) ** 2 / means).sum() / df)
    error = math.sqrt(dispersion / (means @ t**2)) / len(counts)
    return CountTrend(slope, error, 2 * stdtr(df, -abs(slope) / error))


def _means(counts: np.ndarray, span: Span, slope: float) -> np.ndarray:
    shape = span.exposures * np.exp(slope * (span.years - span.end))
    return shape * counts.sum() / shape.sum()


def fit_frequency(counts: np.ndarray, span: Span, trend: CountTrend) -> tuple[Margin, float, float]:
    """The law of the count in the year after the record, its mean, and the standard error of that mean's log.

    It is negative binomial if the counts vary more about their trend than Poisson's would in 1 record of 10.
    """
    from scipy.stats import chi2

    slope, error, _ = trend
    means, df = _means(counts, span, slope), len(counts) - 1 - (slope != 0)
    mean = float(means[-1] / span.exposures[-1] * math.exp(slope * (span.end - span.years[-1])))
    pearson, excess = ((counts - means) ** 2 / means).sum(), 0.0
    if span.exposures.sum() >= 2 and chi2.sf(pearson, df) < 0.1:
        excess = (pearson / df - 1) / means.mean()
    law = margins.NegativeBinomial(1 / excess, 1 / (1 + excess * mean)) if excess else margins.Poisson(mean)
    lever = span.end - np.average(span.years, weights=means)
    return law, mean, math.sqrt((1 + excess * means.mean()) / counts.sum() + (error * lever) ** 2)
