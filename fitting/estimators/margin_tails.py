"""Margins with a generalised Pareto tail: its estimator, its threshold, and the body below."""

import math

import numpy as np

from fitting.estimators.margin_estimators import NoEstimateError
from fitting.estimators.margin_misfit import Misfit, has_atom, spread_ties
from pujax import margins
from pujax.margins import Margin
from pujax.margins.empirical import Ogive
from pujax.numerics.probability import float_info

_FEWEST_EXCESSES = 5
# The shape is drawn towards that of a typical loss, with the weight of a few excesses.
_USUAL_SHAPE, _USUAL_WEIGHT = 0.25, 5
# The shares of the rows that a tail may hold. A smaller one is tried only if it has enough rows.
_TAIL_SHARES, _ENOUGH_EXCESSES = (0.25, 0.15, 0.1, 0.05, 0.03, 0.02, 0.01), 30
# A² exceeds this for one fitted Pareto tail in five. A threshold that is too low is the worse error.
_MOST_TAIL_MISFIT = 0.6


def fit_pareto_tail(excess: np.ndarray) -> tuple[float, float]:
    """The shape and scale of sorted excesses, by Zhang and Stephens (2009), drawn to a usual shape.

    They average θ = shape / scale over its profile likelihood, which in small samples has no maximum.
    """
    from scipy.optimize import brentq

    n, y = len(excess), excess / excess[-1]
    count = 30 + math.isqrt(n)
    thetas = (np.sqrt(count / (np.arange(count) + 0.5)) - 1) / (3 * y[max(0, (n + 2) // 4 - 1)]) - 1
    thetas = thetas[thetas != 0]
    shapes = np.array([np.log1p(theta * y).mean() for theta in thetas])
    logliks = n * (np.log(thetas / shapes) - shapes)
    shape = np.log1p(np.average(thetas, weights=np.exp(logliks - logliks.max())) * y).mean()
    # Above −1 the best scale leaves every excess inside the support.
    shape = max((n * shape + _USUAL_WEIGHT * _USUAL_SHAPE) / (n + _USUAL_WEIGHT), -0.95)
    least = max(0.0, -shape)
    room = brentq(lambda t: np.mean((1 + shape) * y / (math.exp(t) + (least + shape * y))) - 1, -200, 1)
    return shape, (least + math.exp(room)) * excess[-1]


def _tail_start(ordered: np.ndarray, share: float) -> int:
    """The position of the first value in a tail of about this share. It parts no tied values."""
    n = len(ordered)
    last = ordered[max(0, n - 1 - max(round(share * n), _FEWEST_EXCESSES))]
    start = int(np.searchsorted(ordered, last, "right"))
    if n - start < _FEWEST_EXCESSES:
        raise NoEstimateError(
            f"only {n - start} values lie above the threshold {last:g}, and a tail needs "
            f"{_FEWEST_EXCESSES}. Use the empirical margin, or empirical-pareto with a higher tail_fraction."
        )
    return start


def fit_empirical_pareto(x: np.ndarray, tail_fraction: float) -> Margin:
    ordered = np.sort(x)
    start = _tail_start(ordered, tail_fraction)
    threshold = ordered[start - 1]
    return margins.EmpiricalPareto(ordered, threshold, *fit_pareto_tail(ordered[start:] - threshold))


def fit_spliced(x: np.ndarray) -> Margin:
    """The lowest threshold above which the data accept a generalised Pareto law, or else the highest."""
    ordered = np.sort(x)
    spread, start = spread_ties(ordered), _tail_start(ordered, _TAIL_SHARES[0])
    higher = np.searchsorted(
        ordered, ordered[[-1 - round(share * len(x)) for share in _TAIL_SHARES]], "right"
    )
    for first in sorted({start, *higher[higher <= len(x) - _ENOUGH_EXCESSES]}):
        threshold = (spread[first - 1] + spread[first]) / 2
        excess = spread[first:] - threshold
        shape, scale = fit_pareto_tail(excess)
        misfit = Misfit.of(np.exp(-np.log1p(shape * excess / scale) / shape))
        if misfit.is_slight(_MOST_TAIL_MISFIT):
            break
    return margins.Spliced(_body(ordered, spread, first, threshold), threshold, shape, scale)


def _body(ordered: np.ndarray, spread: np.ndarray, first: int, threshold: float) -> Margin:
    """A lognormal law if the values before `first` accept one, or else their own, with their exact share."""
    from scipy.special import ndtr, ndtri

    if has_atom(ordered) or ordered[0] == 0:
        return margins.Empirical(ordered)
    if ordered[0] > 0:
        # With the threshold's normal score held, the likelihood's equation for sigma is quadratic.
        share, depths = first / len(ordered), np.log(threshold / spread[:first])
        score = ndtri(share)
        half = score * depths.mean() / 2
        sigma = math.sqrt(half**2 + np.mean(depths**2)) - half
        if Misfit.of(1 - ndtr(score - depths / sigma) / share).is_slight():
            return margins.LogNormal(math.log(threshold) - sigma * score, sigma)
    # Whole hundreds put a knot on each of the tail's shares.
    levels = np.linspace(0, 1, 100 * math.ceil(len(ordered) ** 0.5 / 50) + 1)
    knots = np.quantile(spread, levels, method="hazen" if len(ordered) >= 100 else "linear")
    return Ogive(knots) if np.diff(knots.astype(float_info().dtype)).all() else margins.Empirical(ordered)
