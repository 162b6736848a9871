"""Integrals along segments: exact sums over cells, and Gauss–Legendre where an axis is smooth.

A panel (see `segment_plan`) is cut at its own equal steps, at each discrete axis's edges and at each
kink. Every piece starts at exactly one cut, so the pieces can be listed without sorting: from a cut,
each axis's nearest cut tells which cell that axis is in and where the piece ends.

Arrays here are (nodes, 1) or (dim, nodes, 1). Only a kink, which moves with the point, widens the last axis.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pujax.core.accuracy import tolerance
from pujax.core.axis import Axis
from pujax.core.pieces import Segments
from pujax.numerics.elementary import expm1
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.ragged import ragged_sum
from pujax.numerics.scaled import LOG_ZERO, Scaled
from pujax.numerics.xla.autodiff import tangent_of
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.rows import add_rows, materialise
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rules.effort import refine
from pujax.pu.rules.segment_plan import (
    GAUSS_ORDER,
    MOST_CELLS,
    Line,
    Plan,
    make_plan,
    reach,
)

_RULES = np.hstack([np.polynomial.legendre.leggauss(order) for order in (1, 2, GAUSS_ORDER)])
_FAR = 1e6
_HALVINGS = 7


def _chunk() -> int:
    """How many nodes are summed at once. A GPU takes all those of a usual driver in one or two passes."""
    return 256 if on_cpu() else 4096


def _step_cut(panel: Plan, index: Array) -> Array:
    return jnp.where(
        index >= panel.steps, panel.end, panel.start + (panel.end - panel.start) * (index / panel.steps)
    )


def _axis_cuts(partition: Axis, _: bool, index: Array, line: Line, kink: Prob) -> Array:
    """The t of each axis's cut number `index`. A kink is cut number 1. Missing cuts lie far outside."""
    if partition.discrete:
        low, high = line.first_cell + 1, line.last_cell
        w = partition.edge(jnp.where((index >= low) & (index <= high), index, 0.5))
    else:
        low, high, w = jnp.ones(()), jnp.ones(()), kink
    t = jnp.where(
        index < low, -_FAR * line.direction, jnp.where(index > high, _FAR * line.direction, line.locate(w))
    )
    return jnp.broadcast_to(t, jnp.broadcast_shapes(t.shape, kink.shape))


def _nearest_cut(partition: Axis, _: bool, w: Prob) -> Array:
    return jnp.round(partition.position(w)) if partition.discrete else jnp.ones(w.shape)


def _pieces(kernel: Kernel, panel: Plan, kinks: Prob, number: Array) -> tuple[Array, Array, Array]:
    """Where the numbered pieces start and end, and each axis's cell in them."""
    rows, direction = jnp.arange(kernel.dim)[:, None, None], panel.line.direction
    offsets = panel.steps + jnp.cumsum(panel.n_edges, 0) - panel.n_edges
    owned = (number >= offsets) & (number < offsets + panel.n_edges)
    own_index, at_or_before_owner = panel.first_edge + number - offsets, number >= offsets
    is_step, active = number < panel.steps, panel.n_edges > 0

    def own_cut(axis_t: Array, step_t: Array) -> Array:
        return jnp.where(is_step, step_t, add_rows(jnp.where(owned, axis_t, 0.0)))

    def cuts(index: Array) -> Array:
        return kernel.map(_axis_cuts, index, panel.line, kinks)

    guess = clip(own_cut(cuts(own_index), _step_cut(panel, number)), panel.start, panel.end)
    nearest = jnp.where(owned, own_index, kernel.map(_nearest_cut, panel.line.at(guess)))
    nearest_step = jnp.where(
        is_step, number, jnp.round((guess - panel.start) / (panel.end - panel.start) * panel.steps)
    )
    nearest, nearest_step = jax.lax.stop_gradient((nearest, nearest_step))
    # Two pieces must agree on which of their cuts comes first, so both read the same stored numbers.
    axis_t, step_t = materialise((cuts(nearest), _step_cut(panel, nearest_step)))
    start = own_cut(axis_t, step_t)
    # Equal cuts are taken in the order: the step, then the axes. The empty pieces between carry gradients.
    passed = (axis_t < start) | ((axis_t == start) & at_or_before_owner)
    following = nearest + direction * passed
    candidates = jnp.where(active, jnp.where(passed, cuts(following), axis_t), _FAR)
    next_axis = add_rows(jnp.where(rows == candidates.argmin(0), candidates, 0.0))
    next_step = jnp.where(step_t <= start, _step_cut(panel, nearest_step + 1), step_t)
    end = jnp.where(next_step <= next_axis, next_step, next_axis)
    real = (start >= panel.start) & (start < panel.end)
    cells = clip(following - (direction > 0), panel.line.first_cell, panel.line.last_cell)
    cells = jnp.where(panel.line.repeats_first, cells[:1], cells)
    return jnp.where(real, start, panel.start), jnp.where(real, end, panel.start), cells


def _latent(partition: Axis, _: bool, w: Prob, cells: Array, smooth: Array) -> Array:
    position = partition.position(w)
    return jnp.where(smooth, maximum(position - 0.5, 0.0), cells) if partition.discrete else position


def _nodes(kernel: Kernel, panel: Plan, kinks: Prob, slot: Array) -> tuple[Array, Array]:
    """The latents and the weight of each panel's node number `slot`."""
    number = jnp.floor((slot + 0.5) / panel.order)
    if any(kernel.describe(lambda partition: partition.discrete or partition.profile.kinked)):
        start, end, cells = materialise(_pieces(kernel, panel, kinks, number))
    else:
        start, end, cells = _step_cut(panel, number), _step_cut(panel, number + 1), panel.first_edge
    rule = (slot - number * panel.order + minimum(panel.order - 1, 3)).astype(jnp.int32)
    node, weight = jnp.asarray(_RULES, float)[:, rule]
    t = (start + end + (end - start) * node) / 2
    # One node means a constant integrand, which gets the exact length of its piece.
    single = panel.order == 1
    density = 1 / ((1 + jnp.exp(-jnp.where(single, end, t))) * (1 + jnp.exp(jnp.where(single, start, t))))
    mass = density * jnp.where(single, -expm1(start - end), weight * (end - start) / 2)
    return kernel.map(_latent, panel.line.at(t), cells, panel.smooth), mass * panel.weight


def _packed(plan: Plan, shape: tuple[int, ...]) -> Callable[[Array], Plan]:
    """A function that picks panels by flat index. One gather from one table compiles faster than a dozen."""
    leaves, structure = jax.tree.flatten(plan)
    rows = [
        jnp.broadcast_to(x, x.shape[:-2] + shape).reshape(-1, math.prod(shape)).astype(float) for x in leaves
    ]
    table, ends = jnp.concatenate(rows), np.cumsum([len(row) for row in rows])

    def take(panels: Array) -> Plan:
        parts = jnp.split(materialise(table.at[:, panels].get(mode="clip")), ends[:-1])
        return jax.tree.unflatten(
            structure,
            [
                part.reshape(*x.shape[:-2], -1, 1).astype(x.dtype)
                for part, x in zip(parts, leaves, strict=True)
            ],
        )

    return take


def closest() -> float:
    """The mass of a point nearer to the surface than this would lie outside the panels."""
    return float(np.exp(-0.75 * reach()))


def _may_jump(kernel: Kernel) -> bool:
    return not all(kernel.describe(lambda one: one.discrete or one.profile.known))


def _is_planned(kernel: Kernel) -> bool:
    """The plan knows neither a base's ridges nor the shape of a user's continuous φ."""
    return kernel.base is None and not _may_jump(kernel)


def _integral(kernel: Kernel, segments: Segments, u: Prob, fineness: ArrayLike = 1.0) -> Scaled:
    kinked = np.array(kernel.describe(lambda partition: partition.profile.kinked))[:, None, None]
    capacity = 32 * MOST_CELLS * kernel.dim + 2 ** (13 if _is_planned(kernel) else 16) * len(segments.weights)
    u = dataclasses.replace(u, p=maximum(u.p, closest()), q=maximum(u.q, closest()))
    plan = make_plan(kernel, segments, u, fineness)
    plan = plan._replace(first_edge=jnp.where(kinked, 1.0, plan.first_edge), n_edges=plan.n_edges + kinked)
    kinks = kernel.peaks(u)[:, None] if kinked.any() else Prob.of(jnp.full((kernel.dim, 1, 1), 0.5))
    counts = jnp.where(plan.steps > 0, (plan.steps + add_rows(plan.n_edges)) * plan.order, 0.0)

    take = _packed(plan, counts.shape)

    def chunk_sum(panels: Array, slots: Array, live: Array) -> Scaled:
        panel = take(panels)
        latents, weights = materialise(_nodes(kernel, panel, kinks, slots[:, None].astype(float)))
        return kernel.sum_at(latents, jnp.where(live[:, None], weights, 0.0), u)

    return ragged_sum(chunk_sum, counts.ravel(), _chunk(), capacity, u.shape[1])


def _distance(log: Array, other: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(log == other, 0.0, jnp.abs(log - other)))


class _Halving(NamedTuple):
    found: Scaled
    error: Array
    change: Array
    fineness: Array


def _by_halving(kernel: Kernel, segments: Segments, u: Prob) -> tuple[Scaled, Array]:
    """Steps are halved until each point's result stays."""
    held = jax.lax.stop_gradient((kernel, segments, u))

    def is_open(state: _Halving) -> Array:
        aim = jnp.asarray(tolerance(2, False) / 10)
        if not any(kernel.given):
            aim *= clip(held[1].weights.sum() / jnp.exp(state.found.log()) - 1, 0.0, 1.0)
        return state.error > aim + 8 * float_info().eps

    def halve(state: _Halving, step: Array) -> _Halving:
        finer = _integral(*held, 2.0**step)
        # Past the budget of nodes the result is NaN, and the last one stays.
        wanted = (step == 0) | (is_open(state) & ~jnp.isnan(finer.value))
        change = jnp.where(step == 0, jnp.inf, _distance(finer.log(), state.found.log()))
        # At a jump the error only halves with the step, and two results often agree by chance.
        error = maximum(change, state.change / 2) if _may_jump(kernel) else change
        found, error, change = jax.tree.map(partial(jnp.where, wanted), (finer, error, change), state[:3])
        return _Halving(found, error, change, jnp.where(wanted.any(), 2.0**step, state.fineness))

    zeros = jnp.zeros(u.shape[1])
    start = _Halving(Scaled(zeros + LOG_ZERO, zeros), zeros, zeros, jnp.ones(()))
    found, error, _, fineness = refine(halve, lambda state: is_open(state).any(), start, _HALVINGS + 1)[0]
    again = _integral(kernel, segments, u, fineness)
    moving = tangent_of(again.value * jnp.exp(again.shift - found.shift))
    return found._replace(value=found.value + moving), error


def segments_term(kernel: Kernel, segments: Segments) -> Term:
    at, cost = partial(_integral, kernel, segments), _chunk() * kernel.pair_cost // 8

    def estimate(u: Prob) -> tuple[Scaled, Array]:
        if _is_planned(kernel):
            both = jax.lax.map(partial(at, u), jnp.array([1.0, 2.0]))
            found, error = Scaled(both.shift[0], both.value[0]), 2 * _distance(*both.log())
        else:
            found, error = _by_halving(kernel, segments, u)
        cut_off = ((minimum(u.p, u.q) < closest()) & np.array(kernel.given)[:, None]).any(0)
        return found, jnp.where(cut_off | jnp.isnan(error), jnp.inf, error)

    return Term(cost, at, estimate) if _is_planned(kernel) else Term.estimated(cost, estimate)


RULES = [Rule(Segments, segments_term)]
