"""The empirical margin with a generalised Pareto tail, and that tail's estimator."""

import math

import numpy as np

from fitting.estimators.margin_estimators import NoEstimateError
from pujax import margins
from pujax.margins import Margin

_FEWEST_EXCESSES = 5
# The shape is drawn towards that of a typical loss, with the weight of a few excesses.
_USUAL_SHAPE, _USUAL_WEIGHT = 0.25, 5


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


def fit_empirical_pareto(x: np.ndarray, tail_fraction: float) -> Margin:
    """The tail holds about `tail_fraction` of the values, and parts no tied ones."""
    ordered = np.sort(x)
    threshold = ordered[max(0, len(x) - 1 - max(round(tail_fraction * len(x)), _FEWEST_EXCESSES))]
    if len(excess := ordered[ordered > threshold] - threshold) < _FEWEST_EXCESSES:
        raise NoEstimateError(
            f"only {len(excess)} values lie above the threshold {threshold:g}, and a tail needs "
            f"{_FEWEST_EXCESSES}. Use the empirical margin, or empirical-pareto with a higher tail_fraction."
        )
    return margins.EmpiricalPareto(ordered, threshold, *fit_pareto_tail(excess))
