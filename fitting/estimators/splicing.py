"""The parts of a `Spliced` margin that follows a given quantile function."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel, log_ndtr, ndtr, ndtri

from fitting.estimators.margin_misfit import Misfit, spread_ties
from pujax import margins
from pujax.margins import Margin
from pujax.margins.empirical import Ogive
from pujax.numerics.probability import float_info

# From falling probabilities of being exceeded to quantiles.
Quantiles = Callable[[np.ndarray], np.ndarray]

# No shape is negative, since a record cannot show that losses have an upper end.
_SHAPES = np.linspace(0, 2.5, 1001)[:, None]
_WIDEST_SHARE, _MOST_MISFIT = 0.25, 0.03


def splice(isf: Quantiles, n: int, start: tuple[float, float] | None = None) -> tuple[float, ...]:
    """The share, threshold, shape and scale of a generalised Pareto tail that follows `isf`.

    `start` fixes the first two. Otherwise the share is halved until the tail follows closely, or would hold
    less than one of the `n` values.
    """
    median, share = isf(np.array([0.5]))[0], start[0] if start else _WIDEST_SHARE
    while True:
        hazards = np.linspace(0, math.log(share * max(2000, 50 * n)), 17)
        found = isf(share * np.exp(-hazards))
        threshold = start[1] if start else found[0]
        # Errors count relative to the distance from the body.
        sizes = (
            np.maximum(found[1:], threshold)
            - min(median, threshold)
            + (np.ptp(found[:3]) / 10 or abs(threshold))
        )
        excess, curves = (found[1:] - threshold) / sizes, hazards[1:] * exprel(_SHAPES * hazards[1:]) / sizes
        scales = np.maximum(curves @ excess / (curves**2).sum(1), 1e-6 * sizes[0])
        misfits = np.abs(scales[:, None] * curves - excess)
        best = (misfits**2).sum(1).argmin()
        if start or misfits[best].max() <= _MOST_MISFIT or share * n < 2:
            return share, threshold, _SHAPES[best, 0], scales[best]
        share /= 2


def plain_body(ordered: np.ndarray, isf: Quantiles, share: float, threshold: float) -> Margin | None:
    """A law that leaves `share` above `threshold`, and has the mean of `isf` below it.

    It is lognormal, or normal for values of both signs, if they accept that, and otherwise an ogive.
    """
    # Whole powers of two put a knot on the threshold, and let columns of similar length share a program.
    count = 2 ** max(7, math.ceil(math.log2(8 / share)), (len(ordered).bit_length() + 5) // 2)
    levels = np.arange(2 * count, 0, -1) / (2 * count)
    curve = isf(levels)
    mean, score = curve[1::2][levels[1::2] > share].mean(), -ndtri(share)
    below = spread_ties(ordered)[ordered < threshold]
    if mean < threshold and len(below):
        if ordered[0] > 0:
            wanted = math.log((1 - share) * mean / threshold)
            sigma = brentq(lambda s: s * s / 2 - s * score + log_ndtr(score - s) - wanted, 0, 1e4)
            law: Margin = margins.LogNormal(math.log(threshold) - sigma * score, sigma)
            depths = np.log(threshold / below)
        else:
            sigma = (threshold - mean) / (
                score + math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi) / (1 - share)
            )
            law, depths = margins.Normal(threshold - sigma * score, sigma), threshold - below
        if len(below) < 10 or Misfit.of(1 - ndtr(score - depths / sigma) / (1 - share)).is_slight():
            return law
    # The ends of the sample's quantile function are flat, and a density needs it to rise.
    knots = np.append(curve[::2], 2 * curve[-1] - curve[-2])
    flat = np.flatnonzero(knots > knots[0])[0]
    lowest = 2 * knots[0] - knots[min(2 * flat, count)]
    lowest = max(lowest, 0.0) if ordered[0] > 0 else lowest
    knots[:flat] = np.linspace(lowest, knots[flat - 1], flat) if flat > 1 else lowest
    return Ogive(knots) if (np.diff(knots.astype(float_info().dtype)) > 0).all() else None
