"""The tail function Λ(x, y) = lim P(U_j within t x of its end, U_k within t y of its end) / t.

Λ(1, 1) is the tail dependence coefficient, and a copula built on another needs the other's whole Λ.
`upper` says which end of each of the pair's axes is meant. NaN stands for a limit that is not known.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.model import owner
from pujax.core.pieces import Boxes, Patches, Segments
from pujax.generic.copula import Copula
from pujax.generic.measures import Measures
from pujax.generic.pair_grids import sum_over_patches
from pujax.generic.pairs import Pair, on_marginals, over_pairs
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob, float_info

Ends = tuple[Array, Array]


class Corner(NamedTuple):
    """One piece's part of Λ, for positive x and y. It is smooth except where x : y is as the two `widths`."""

    widths: tuple[Array, Array]
    at: Callable[[Array, Array], Array]


def _own_function(copula: Copula, pair: Pair, upper: Ends, x: Array, y: Array) -> Array:
    ends, chosen = [(j, k) for j in (False, True) for k in (False, True)], 2 * upper[0] + upper[1]
    if owner(copula, "tail_matrix") is Measures or owner(copula, "tail_function") is not Measures:

        def in_corner(marginal: Copula) -> Array:
            values = [jnp.asarray(marginal.tail_function(x, y, corner), float) for corner in ends]
            return jax.lax.select_n(chosen.astype(jnp.int32), *jnp.broadcast_arrays(*values, x, y)[:4])

        return on_marginals(copula, in_corner)(pair)
    # The coefficient alone gives Λ on the diagonal, and all of it if that is 0 or 1.
    coefficient = jnp.array([copula.tail_matrix(*corner)[pair.first, pair.second] for corner in ends])[chosen]
    known = (coefficient == 0) | (coefficient == 1) | (jnp.abs(x - y) <= 64 * float_info().eps * x)
    return jnp.where(known, coefficient * minimum(x, y), jnp.nan)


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
    return Corner((a, b), lambda x, y: weight * minimum(x / a, y / b))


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
