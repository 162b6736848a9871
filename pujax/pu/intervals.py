"""The mean of one axis's factor over an interval of w, in closed form."""

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array

from pujax.core.axis import Axis
from pujax.numerics.elementary import log1mexp
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.scaled import LOG_ZERO, weighted_sum
from pujax.numerics.xla.rows import materialise

# Up to this many cells, summing them all is quicker than an incomplete beta function.
_FEW_CELLS = 32


def ordered(start: Prob, end: Prob) -> tuple[Prob, Prob]:
    """The lower and the upper end. An empty interval becomes (0, 1), where everything is finite."""
    width = end.minus(start)
    low, high = Prob.where(width > 0, start, end), Prob.where(width > 0, end, start)
    return Prob.where(width == 0, Prob.of(0.0), low), Prob.where(width == 0, Prob.of(1.0), high)


def cell_range(partition: Axis, low: Prob, high: Prob) -> tuple[Array, Array]:
    """The first and the last cell of a discrete partition that an interval meets; the last may be infinite.

    An end within rounding of an edge is on it: near the cube's surface the next cell's density can be
    larger by more than the inverse of that rounding.
    """
    partition, low, high = jax.lax.stop_gradient((partition, low, high))
    slack = 64 * float_info().eps
    first = partition.clip_cell(jnp.floor((partition.position(low.interior()) + slack) * (1 + slack)))
    last = partition.clip_cell(jnp.ceil((partition.position(high.interior()) - slack) * (1 - slack)) - 1)
    if partition.cells is None:
        last = jnp.where(high.q <= 0, jnp.inf, last)
    return first, maximum(first, last)


def _log_between(partition: Axis, given: bool, x: Array, at_zero: Array, at_one: Array, u: Prob) -> Array:
    """The log of the factor's integral between the edges x[0] and x[1], or from w = 0, or up to w = 1."""
    tiny = float_info().tiny
    if given:
        tails, whole = partition.posterior_tails(x, u), jnp.zeros(())
    else:
        joint, whole = partition.quadrants(x, u), u.log_p()
        tails = LogTails(*(jnp.log(maximum(part, tiny)) for part in (joint.below_below, joint.above_below)))
    lower = jnp.where(at_zero, LOG_ZERO, tails.lower[0]), jnp.where(at_one, whole, tails.lower[1])
    upper = jnp.where(at_zero, whole, tails.upper[0]), jnp.where(at_one, LOG_ZERO, tails.upper[1])
    from_below = lower[1] < upper[0]
    larger, smaller = jnp.where(from_below, lower[1], upper[0]), jnp.where(from_below, lower[0], upper[1])
    return larger + log1mexp(minimum(smaller - larger, -float_info().eps))


def _continuous_mean(partition: Axis, given: bool, low: Prob, high: Prob, u: Prob) -> Array:
    at_zero, at_one, half = low.p <= 0, high.q <= 0, Prob.of(0.5)
    x = partition.position(Prob.stack([Prob.where(at_zero, half, low), Prob.where(at_one, half, high)]))
    x = jax.lax.optimization_barrier(x)
    return _log_between(partition, given, x, at_zero, at_one, u) - jnp.log(high.minus(low))


def end_cells(partition: Axis, low: Prob, high: Prob) -> tuple[Array, Array]:
    """The first and the last cell that an interval meets, and its share in each, on a new first axis."""
    first, last = cell_range(partition, low, high)
    unbounded, single = jnp.isinf(last), last == first
    last = jnp.where(unbounded, first + 1, last)
    width = high.minus(low)
    in_first = jnp.where(single, width, partition.edge(first + 1).minus(low))
    in_last = jnp.where(single | unbounded, 0.0, high.minus(partition.edge(last)))
    return jax.lax.optimization_barrier((jnp.stack([first, last]), jnp.stack([in_first, in_last]) / width))


def _discrete_mean(partition: Axis, given: bool, low: Prob, high: Prob, u: Prob) -> Array:
    """Part of a first cell, whole cells, and part of a last one: no difference of nearly equal numbers."""
    first, last = cell_range(partition, low, high)
    unbounded, has_middle, width = jnp.isinf(last), last > first + 1, high.minus(low)
    cells, shares = end_cells(partition, low, high)
    ends = partition.log_component(cells, u) if given else partition.component_tails(cells, u).lower

    def middle() -> Array:
        edges = jnp.where(has_middle, jnp.stack([first + 1, cells[1]]), 0.5)
        return _log_between(partition, given, edges, jnp.asarray(False), unbounded, u) - jnp.log(width)

    if partition.cells is None:
        between = middle()
    else:
        between = jax.lax.cond(unvmap_any(has_middle), middle, lambda: jnp.zeros(ends.shape[1:]))
    mean = weighted_sum(jnp.concatenate([ends, between[None]]), jnp.concatenate([shares, has_middle[None]]))
    return mean.log()


def _mean_of_all_cells(partition: Axis, given: bool, start: Prob, end: Prob, u: Prob) -> Array:
    cells = jnp.arange(partition.cells, dtype=float).reshape(-1, *[1] * len(u.shape))
    table = partition.log_component(cells, u) if given else partition.component_tails(cells, u).lower
    shares = jnp.moveaxis(overlaps(partition.edge(jnp.arange(partition.cells + 1.0)), start, end), -1, 0)
    return weighted_sum(materialise(table), shares).log()


def log_interval_mean(partition: Axis, given: bool, start: Prob, end: Prob, u: Prob) -> Array:
    """log of the mean of f(Q(w), u), or of F(Q(w), u) if not `given`, for w between `start` and `end`.

    The ends and `u` have the same number of axes, and broadcast.
    """
    if partition.cells is not None and partition.cells <= _FEW_CELLS:
        return _mean_of_all_cells(partition, given, start, end, u)
    mean = _discrete_mean if partition.discrete else _continuous_mean
    return mean(partition, given, *ordered(start, end), u)


def overlaps(edges: Prob, start: Prob, end: Prob) -> Array:
    """The share of each interval that lies in each cell between the `edges`, which are on a new last axis."""
    low, high = (bound.p[..., None] for bound in ordered(start, end))
    slack, cells = 64 * float_info().eps, jnp.arange(edges.shape[-1] - 1)
    inner = jnp.where(edges.q > 0, edges.p, jnp.inf)[..., 1:]
    first = (inner <= low + slack).sum(-1, keepdims=True)
    last = maximum(first, (inner < high - slack).sum(-1, keepdims=True))
    length = jnp.where(cells == last, high, edges.p[..., 1:]) - jnp.where(
        cells == first, low, edges.p[..., :-1]
    )
    shares = jnp.where(first == last, 1.0, length / jnp.where(first == last, 1.0, high - low))
    return jnp.where((cells >= first) & (cells <= last), shares, 0.0)
