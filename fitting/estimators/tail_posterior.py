"""The posterior of each column's upper tail, over several laws and thresholds, on a grid.

A law describes the values above one order statistic, and the smaller ones count only by their number. The
stretches between lower thresholds get fits of their own, so all thresholds explain the same data.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fitting.estimators.dependence import shrunk_correlation
from fitting.estimators.margin_misfit import spread_ties
from fitting.estimators.tail_laws import RESTRAINT, Tails, priors, tail_grid

DRAWS = 400
# The lowest threshold leaves this share of n losses above it, or 10 √n, or what the grids can resolve.
_WIDEST_SHARE, _MOST_EXCESSES, _FEWEST_EXCESSES = 0.9, 1000, 5
_TRUSTED_COUNT = 60
# A loss this many times below the typical one of the largest third is of another kind.
_NEGLIGIBLE = 80.0
# The prior odds of a gap below the largest losses, and its mean in logarithms.
_GAP_ODDS, _USUAL_GAP = 0.15, 1.4


@dataclass(frozen=True)
class TailPosterior:
    """Equally likely quantile functions of one column, from the lightest tail to the heaviest.

    The laws are those of the `count` values above `origin`, measured from it. The estimate comes from
    `tails`. Intervals come from `open_tails`, whose prior holds heavy tails back only half as much.
    """

    ordered: np.ndarray
    origin: float
    count: int
    tails: Tails
    open_tails: Tails

    def isf(self, q: np.ndarray) -> np.ndarray:
        """The estimate at falling `q`: the geometric mean of the quantiles, measured from the origin."""
        body, inner = self._observed(1 - q), q * len(self.ordered) / self.count
        within = inner < self.tails.mass.max()
        observed, levels = np.log(np.maximum(body[within] - self.origin, 1e-300)), inner[within]
        logs = np.where(levels < self.tails.mass[:, None], self.tails.log_isf(levels), observed)
        body[within] = self.origin + np.exp(logs.mean(0))
        return np.sort(body)

    def draw(self, rng: np.random.Generator, q: np.ndarray) -> np.ndarray:
        """The whole column's quantiles (DRAWS, levels) at falling `q`. A Dirichlet law moves the body."""
        n = len(self.ordered)
        gaps = rng.dirichlet(n * -np.diff(np.r_[1, q, 0]), DRAWS)
        body = self._observed(gaps.cumsum(1)[:, :-1])
        inner = q / (rng.beta(self.count + 0.3, n - self.count, (DRAWS, 1)) if self.count < n else 1.0)
        tail = self.origin + np.exp(self.open_tails.log_isf(inner))
        return np.sort(np.where(inner < self.open_tails.mass[:, None], tail, body), 1)

    def _observed(self, p: np.ndarray) -> np.ndarray:
        """The sample's quantiles. They are interpolated, but not between a loss of 0 and the next."""
        n, first = len(self.ordered), len(self.ordered) - self.count
        place = p * n - 0.5
        if first and self.ordered[first - 1] == 0:
            place = np.where(place > first - 0.5, np.maximum(place, first), np.minimum(place, first - 1))
        return np.interp(place, np.arange(n), self.ordered)


def tail_posteriors(values: np.ndarray) -> list[TailPosterior]:
    """The posterior of each column's known values. Each borrows from the others as far as they are alike."""
    prior, given = priors()
    prepared = [_prepare(column[~np.isnan(column)]) for column in values.T]
    weighed = [_likely_tails(y) for _, _, y in prepared]
    support = np.log([given @ np.bincount(tails.cell, weights, len(prior)) for tails, weights in weighed])
    # Dependent columns repeat one another's evidence.
    worth, posteriors = len(prepared) / np.sum(shrunk_correlation(values) ** 2), []
    for (ordered, origin, y), (tails, weights), own in zip(prepared, weighed, support, strict=True):
        typical = np.log(prior) + (support.sum(0) - own) * worth
        borrowed = np.exp(typical - typical.max()) @ given
        chosen = (_resample(tails, weights * p[tails.cell]) for p in (borrowed, borrowed / RESTRAINT**0.5))
        posteriors.append(TailPosterior(ordered, origin, len(y), *chosen))
    return posteriors


def _prepare(column: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The sorted values before rounding, the origin, and the distances of those above it."""
    ordered = np.sort(column)
    positive, is_loss = ordered > 0, np.sum(ordered < 0) <= np.sum(ordered > 0) / 10
    values = spread_ties(ordered[positive] if is_loss else ordered)
    # Laws of logarithms need an origin: 0, unless the values surround it or lie very far from it.
    origin = median = values[(len(values) - 1) // 2]
    if is_loss:
        spread = np.abs(values - median).mean()
        origin = max(0.0, median - 25 * spread) if len(values) > 4 and spread else 0.0
    ordered = np.r_[ordered[: len(ordered) - len(values)], values]
    return ordered, origin, values[values > origin] - origin


def _resample(tails: Tails, weights: np.ndarray) -> Tails:
    kept = np.flatnonzero(weights > 1e-7 * weights.max())
    level = np.array([min(0.01, tails.mass.min() / 2)])
    kept = kept[np.argsort(tails.take(kept).log_isf(level)[:, 0])]
    running = np.cumsum(weights[kept])
    return tails.take(kept[np.searchsorted(running, running[-1] * (np.arange(DRAWS) + 0.5) / DRAWS)])


def _likely_tails(y: np.ndarray) -> tuple[Tails, np.ndarray]:
    """The tails of sorted `y` that can matter, and their likelihoods times the prior of all but the cell."""
    grids, logliks = zip(*_each_threshold(y), strict=True)
    # No law holds exactly, so in a long record the evidence between thresholds counts only in part.
    trust = min(1.0, (_TRUSTED_COUNT / min(len(y), _MOST_EXCESSES)) ** 0.5)
    evidence = [
        np.logaddexp.reduce(one + np.log(priors()[0][grid.cell]))
        for grid, one in zip(grids, logliks, strict=True)
    ]
    loglik = np.concatenate([one - (1 - trust) * total for one, total in zip(logliks, evidence, strict=True)])
    tails = Tails(*map(np.concatenate, zip(*grids, strict=True)))
    score = loglik + np.log(priors()[0][tails.cell])
    kept = np.flatnonzero(score > score.max() - 20)
    return tails.take(kept), np.exp(loglik[kept] - loglik[kept].max())


def _each_threshold(y: np.ndarray) -> Iterator[tuple[Tails, np.ndarray]]:
    """Each threshold halves the tail. One more lies above the widest gap, for losses of two kinds."""
    large = np.sum(y * _NEGLIGIBLE >= max(np.exp(np.log(y[2 * len(y) // 3 :]).mean()), y[-5:][0] / 100))
    depth = int(min(_WIDEST_SHARE * len(y), 10 * len(y) ** 0.5, _MOST_EXCESSES, large - 1))
    gaps = -np.diff(np.log(y[::-1][: min(depth, 2 * len(y) // 5) + 1]))
    apart = int(np.argmax(gaps * np.arange(1, len(gaps) + 1) ** 0.5)) + 1 if gaps.any() else 0
    below = 0.0
    while True:
        higher = depth // 2 if depth // 2 >= _FEWEST_EXCESSES else 0
        tails, loglik, (to_higher, to_gap) = _weigh(y, depth, (higher, min(apart, depth)))
        yield tails, below + loglik
        if higher < apart <= depth:
            # The lowest value above the gap is any of the `apart`, and the gap has a gamma law of shape 2.
            size = 2 * gaps[apart - 1] / _USUAL_GAP
            jump = np.log(_GAP_ODDS * 2 * size / _USUAL_GAP / apart) - size
            tails, loglik, _ = _weigh(y, apart - 1, ())
            yield tails, below + to_gap + jump + loglik
        if not higher:
            return
        depth, below = higher, below + to_higher


def _weigh(y: np.ndarray, depth: int, stops: tuple[int, ...]) -> tuple[Tails, np.ndarray, list[float]]:
    """The tails that hold the `depth` largest values, and their log-likelihoods.

    Also the log-evidence of those values for each of `stops`, if that many of the largest are censored.
    """
    # Deep values stand for their neighbours, so that the cost does not grow with the rows.
    edges = np.unique(np.r_[0, stops, depth, np.geomspace(1, depth + 1, 40)].astype(int).clip(0, depth))
    sums, sizes = np.r_[0, np.log(y[::-1][:depth]).cumsum()], np.diff(edges)
    grid = tail_grid(y, depth, np.exp(np.diff(sums[edges]) / sizes), y[-1 - np.array(stops, int)])
    prior = grid.log_prior + np.log(priors()[0][grid.tails.cell])
    evidence = [
        np.logaddexp.reduce(prior + grid.log_pdf @ (sizes * (edges[1:] > stop)) + stop * log_sf)
        for stop, log_sf in zip(stops, grid.log_sf.T, strict=True)
    ]
    return grid.tails, grid.log_prior + grid.log_pdf @ sizes, evidence
