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


def splice(isf: Quantiles, n: int) -> tuple[float, float, float, float]:
    """The share, threshold, shape and scale of a generalised Pareto tail that follows `isf`.

    The share is halved until the tail is well within the sampling error of `n` values, or would hold less
    than one of them or too few knots of an `ogive`.
    """
    share = _WIDEST_SHARE
    while True:
        threshold = isf(np.array([share]))[0]
        shape, scale, misfit = _follow(isf, n, share, threshold, _SHAPES)
        if misfit <= min(_MOST_MISFIT, (share * n) ** -0.5) or share < max(2 / n, 16 / _knot_count(n)):
            return share, threshold, shape, scale
        share /= 2


def tail_above(isf: Quantiles, n: int, share: float, threshold: float) -> tuple[float, float]:
    """The shape and scale for a body that leaves `share` above `threshold`, a little off the curve `isf`."""
    # The shape is the curve's own, since a free one would bend to make up for the threshold.
    shape, scale, _ = _follow(isf, n, share, isf(np.array([share]))[0], _SHAPES)
    return shape, max(_follow(isf, n, share, threshold, np.array([[shape]]))[1], scale / 2)


def _follow(isf: Quantiles, n: int, share: float, threshold: float, shapes: np.ndarray) -> tuple[float, ...]:
    """The best of the `shapes` by least squares, its scale, and its largest relative error."""
    from scipy.special import exprel

    hazards = np.linspace(0, math.log(share * max(2000, 50 * n)), 17)[1:]
    below, found = isf(np.array([min(1.5 * share, 0.9)]))[0], isf(share * np.exp(-hazards))
    # Errors count relative to the distance from a little below the threshold.
    sizes = np.maximum(found, threshold) - min(below, threshold) + np.ptp(found) / 1e4
    excess, curves = (found - threshold) / sizes, hazards * exprel(shapes * hazards) / sizes
    scales = np.maximum(curves @ excess / (curves**2).sum(1), 1e-6 * sizes[0])
    misfits = np.abs(scales[:, None] * curves - excess)
    best = (misfits**2).sum(1).argmin()
    return shapes[best, 0], scales[best], misfits[best].max()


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
