"""The parts of a `Spliced` margin that follows a given quantile function."""

import math
from collections.abc import Callable

import numpy as np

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
    less than one of the `n` values or too few knots of an `ogive`.
    """
    from scipy.special import exprel

    median, share = isf(np.array([0.5]))[0], start[0] if start else _WIDEST_SHARE
    while True:
        hazards = np.linspace(0, math.log(share * max(2000, 50 * n)), 17)
        found = isf(share * np.exp(-hazards))
        threshold = start[1] if start else found[0]
        # Errors count relative to the distance from the body.
        sizes = np.maximum(found[1:], threshold) - min(median, threshold) + np.ptp(found) / 1e4
        excess, curves = (found[1:] - threshold) / sizes, hazards[1:] * exprel(_SHAPES * hazards[1:]) / sizes
        scales = np.maximum(curves @ excess / (curves**2).sum(1), 1e-6 * sizes[0])
        misfits = np.abs(scales[:, None] * curves - excess)
        best = (misfits**2).sum(1).argmin()
        if start or misfits[best].max() <= _MOST_MISFIT or share < max(2 / n, 16 / _knot_count(n)):
            return share, threshold, _SHAPES[best, 0], scales[best]
        share /= 2


def ogive(isf: Quantiles, n: int, is_positive: bool) -> Margin | None:
    """A body with the quantiles `isf`, or `None` if the working precision cannot tell them apart.

    It reaches below the smallest value, so that a new one has a density.
    """
    count = _knot_count(n)
    found = isf(np.arange(count, -1, -1).clip(0.5, count - 0.5) / count)
    reach = 3 * np.abs(found - found[count // 2]).mean()
    found[0] -= min(reach, found[0]) if is_positive else reach
    # Where few values leave the quantiles flat, they rise to the end of that stretch.
    rises = np.flatnonzero(np.diff(found, append=np.inf) > 0)
    knots = np.interp(np.arange(count + 1), rises, found[rises])
    return Ogive(knots) if (np.diff(knots.astype(float_info().dtype)) > 0).all() else None


def _knot_count(n: int) -> int:
    """A power of two puts a knot on each threshold, and lets tables of similar length share a program."""
    return 2 ** max(8, math.ceil(math.log2(32 * n**0.5)))
