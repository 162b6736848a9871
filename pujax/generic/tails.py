"""The tail function Λ(x, y) = lim P(U_j within t x of its end, U_k within t y of its end) / t.

Λ(1, 1) is the tail dependence coefficient, and a copula built on another needs the other's whole Λ.
`upper` says which end of each of the pair's axes is meant. NaN stands for a limit that is not known.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pujax.core.pieces import Boxes, Patches, Segments
from pujax.families.archimedean import Clayton, Gumbel, Joe
from pujax.families.elliptical import StudentT
from pujax.generic.copula import Copula
from pujax.generic.pair_grids import sum_over_patches
from pujax.generic.pairs import Pair, over_pairs
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.special.student import student_tails

Ends = tuple[Array, Array]


class Corner(NamedTuple):
    """One piece's part of Λ, for positive x and y. It is smooth except where x : y is as the two `widths`."""

    widths: tuple[Array, Array]
    at: Callable[[Array, Array], Array]


@singledispatch
def _own_function(copula: Copula, pair: Pair, upper: Ends, x: Array, y: Array) -> Array:
    """What follows from the coefficient alone: Λ on the diagonal, and all of it if that is 0 or 1."""
    ends = (False, True)
    table = jnp.array([[copula.tail_matrix(j, k)[pair.first, pair.second] for k in ends] for j in ends])
    coefficient = table[upper[0].astype(int), upper[1].astype(int)]
    known = (coefficient == 0) | (coefficient == 1) | (jnp.abs(x - y) <= 64 * float_info().eps * x)
    return jnp.where(known, coefficient * jnp.minimum(x, y), jnp.nan)


def _log_norm(power: Array, x: Array, y: Array) -> Array:
    return jnp.logaddexp(power * jnp.log(x), power * jnp.log(y)) / power


@_own_function.register
def _(copula: Clayton, pair: Pair, upper: Ends, x: Array, y: Array) -> Array:
    positive = copula.theta > 0
    lower = jnp.exp(_log_norm(-jnp.where(positive, copula.theta, 1.0), x, y))
    across = jnp.where((copula.theta == -1) & (upper[0] != upper[1]), jnp.minimum(x, y), 0.0)
    return jnp.where(positive & ~upper[0] & ~upper[1], lower, across)


@_own_function.register
def _(copula: Gumbel | Joe, pair: Pair, upper: Ends, x: Array, y: Array) -> Array:
    # x + y − (x^θ + y^θ)^(1/θ), without cancelling the larger one.
    small, large = jnp.minimum(x, y), jnp.maximum(x, y)
    value = small - large * jnp.expm1(_log_norm(copula.theta, small / large, jnp.ones(())))
    return jnp.where(upper[0] & upper[1] & (copula.theta > 1), value, 0.0)


@_own_function.register
def _(copula: StudentT, pair: Pair, upper: Ends, x: Array, y: Array) -> Array:
    """Nikoloulopoulos, Joe and Li (2009)."""
    signed = copula._off_diagonal[pair.first, pair.second] * jnp.where(upper[0] == upper[1], 1.0, -1.0)
    rho, sides = jnp.where(jnp.abs(signed) < 1, signed, 0.0), jnp.stack(jnp.broadcast_arrays(x, y))
    ratios = jnp.exp(jnp.minimum(jnp.log(sides / sides[::-1]) / copula.df, 40.0))
    shares = student_tails(copula.df + 1, jnp.sqrt((copula.df + 1) / (1 - rho**2)) * (rho - ratios)).p
    return jnp.where(jnp.abs(signed) < 1, (sides * shares).sum(0), (signed > 0) * jnp.minimum(x, y))


def _touches(pair: Pair, upper: Ends, point: Prob) -> tuple[Array, Array]:
    first, second = (jnp.where(end, w.q, w.p) <= 0 for end, w in zip(upper, pair.of(point), strict=True))
    return first, second


def _widths(pair: Pair, boxes: Boxes | Segments, chosen: Array) -> tuple[Array, Array]:
    """The sides of the `chosen` boxes. Those of one piece that meet in a corner are all alike."""
    sides = jnp.where(chosen, jnp.abs(jnp.stack(pair.of(boxes.end.minus(boxes.start)))), 0.0).max(1)
    first, second = jnp.where(sides > 0, sides, 1.0)
    return first, second


def _of_segments(segments: Segments, pair: Pair, upper: Ends) -> Corner:
    starts, ends = (jnp.logical_and(*_touches(pair, upper, point)) for point in segments[1:])
    weight, (a, b) = (segments.weights * (starts | ends)).sum(), _widths(pair, segments, starts | ends)
    return Corner((a, b), lambda x, y: weight * jnp.minimum(x / a, y / b))


def _of_patches(patches: Patches, pair: Pair, upper: Ends) -> Corner:
    boxes = patches.boxes
    starts, ends = (_touches(pair, upper, point) for point in boxes[1:])
    chosen = (starts[0] | ends[0]) & (starts[1] | ends[1]) & (boxes.weights > 0)
    # In a mirrored box the local copula's other end meets the corner.
    own = ((ends[0] & chosen).any(), (ends[1] & chosen).any())
    weights, (a, b) = boxes.weights * chosen, _widths(pair, boxes, chosen)

    def shared(x: Array, y: Array) -> Array:
        value = _own_function(patches.copula, pair, own, x / a, y / b)
        return weights.sum() * jnp.where(chosen.any(), value, 0.0)

    def each(x: Array, y: Array) -> Array:
        def one(local: Copula, start: Prob, end: Prob) -> Array:
            here = jnp.logical_and(*map(jnp.logical_or, *(_touches(pair, upper, w) for w in (start, end))))
            return jnp.where(here, tail_function(local, pair, own, x / a, y / b), 0.0)

        return sum_over_patches(patches, one)

    return Corner((a, b), each if patches.per_box else shared)


def corners(copula: Copula, pair: Pair, upper: Ends) -> list[Corner]:
    """The parts of Λ. Boxes, grids and atoms have none."""
    return [
        _of_segments(piece, pair, upper) if isinstance(piece, Segments) else _of_patches(piece, pair, upper)
        for piece in copula.pieces(Boxes.unit(copula.dim))
        if isinstance(piece, Segments | Patches)
    ]


def tail_function(copula: Copula, pair: Pair, upper: Ends, x: Array, y: Array) -> Array:
    nothing = jnp.zeros(jnp.broadcast_shapes(x.shape, y.shape))
    return sum((corner.at(x, y) for corner in corners(copula, pair, upper)), nothing)


def coefficient_by_pieces(copula: Copula, first_upper: bool, second_upper: bool) -> Array:
    upper, one = (jnp.asarray(first_upper), jnp.asarray(second_upper)), jnp.ones(())
    return over_pairs(copula.dim, lambda pair: tail_function(copula, pair, upper, one, one))
