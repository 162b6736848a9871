"""Where an integral along segments needs work, and how much.

Each segment is extended to the cube's surface and measured in t, the logit of the position on that
line, so that the mass near 1 − u = 1e-9 is as easy to reach as the mass in the middle. Fixed knots cut
the range of t into panels. The partitions' sharpness then decides into how many steps a panel is cut,
and whether a discrete axis is summed cell by cell or is dense enough to be treated as smooth. All points
share the plan, so a node costs one multiply-add per axis and one exponential for each of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import Array
from jax.typing import ArrayLike

from pujax.core.axis import Axis
from pujax.core.pieces import Segments
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.pu.intervals import cell_range, ordered
from pujax.pu.kernels import Kernel

# A panel with more cells than this on one axis is smooth there whatever the error estimate says.
MOST_CELLS = 2**14
GAUSS_ORDER = 8


class Line(NamedTuple):
    """The ends of an extended segment and the cells that the segment itself meets, each (dim, …)."""

    start: Prob
    end: Prob
    first_cell: Array
    last_cell: Array
    direction: Array
    # Which axes have the very cells of the first, as on the diagonal of a shared partition.
    repeats_first: Array

    def at(self, t: Array) -> Prob:
        odds = jnp.exp(t)
        share = 1 / (1 + odds)
        return self.start.towards(self.end, Prob(odds * share, share)).interior()

    def locate(self, w: Prob) -> Array:
        """The inverse of `at`; beyond the line's ends it is very large."""
        return (
            Prob(self.direction * w.minus(self.start), self.direction * self.end.minus(w)).interior().logit()
        )


class Plan(NamedTuple):
    """The last two axes are (segments, panels), or (segments, 1). A panel with no steps is skipped."""

    weight: Array
    start: Array
    end: Array
    steps: Array
    order: Array
    line: Line
    smooth: Array
    first_edge: Array
    n_edges: Array


def reach() -> float:
    """The largest |t|: short of overflow by enough for a cell index times a parameter."""
    return float(-0.65 * np.log(float_info().tiny))


def _cell_limits(partition: Axis, _: bool, start: Prob, end: Prob) -> tuple[Array, Array]:
    if partition.discrete:
        return cell_range(partition, *ordered(start, end))
    return jnp.full(start.shape, -jnp.inf), jnp.full(start.shape, jnp.inf)


def _extend(kernel: Kernel, segments: Segments) -> tuple[Line, Array, Array]:
    """Each segment's line, its own range of t on it, and its weight per unit of the line."""
    empty = (segments.end.minus(segments.start) == 0).any(0)
    start, end = (
        Prob.where(empty, Prob.of(0.0), segments.start),
        Prob.where(empty, Prob.of(1.0), segments.end),
    )
    change = end.minus(start)
    # How many of its own lengths the segment is from the surface, backwards and forwards.
    rooms = jnp.stack([jnp.where(change > 0, start.p, start.q), jnp.where(change > 0, end.q, end.p)])
    before, after = rooms = jax.lax.stop_gradient((rooms / jnp.abs(change)).min(1))
    ends = (
        Prob(start.p - before * change, start.q + before * change),
        Prob(end.p + after * change, end.q - after * change),
    )
    # Rounding may leave an end just outside the cube; move its value, and keep its gradient.
    first, last = jax.tree.map(lambda x: x - jax.lax.stop_gradient(minimum(x, 0.0)), ends)
    limits = clip(jnp.log(rooms / (1 + rooms[::-1])), -reach(), reach()) * jnp.array([[1], [-1]])
    repeats: Any = (np.arange(kernel.dim)[:, None] > 0) & kernel.shared
    for half in jax.tree.leaves((first, last)):
        repeats = (half == half[:1]) & repeats
    direction = jax.lax.stop_gradient(jnp.sign(change))
    first_cell, last_cell = kernel.map(_cell_limits, start, end)
    line = Line(first, last, first_cell, last_cell, direction, repeats)
    return line, jnp.where(empty, 0.0, limits), segments.weights * (1 + before + after)


def _knots(limits: Array, sharpness: Array) -> Array:
    """The ends of the panels, (segments, knots). Most panels of a short segment are empty."""
    half = np.r_[np.arange(1.0, 26, 2), np.arange(29.0, 50, 4), np.geomspace(60, 460, 7)]
    half = half[half < reach()]
    low, high = limits[:, :, None]
    # Where a segment stops short of the peak the integrand can be steep, so panels shrink towards its ends.
    rim = jnp.where((high - low) * sharpness > 0.15, minimum((high - low) / 2, 1.0), 0.0)
    grading = jnp.array([0, 1 / 128, 1 / 32, 1 / 8, 1 / 2])
    inner = clip(jnp.asarray(np.r_[-half[::-1], half], float), low + rim / 2, high - rim / 2)
    return jnp.concatenate([low + rim * grading, inner, high - rim * grading[::-1]], 1)


def make_plan(kernel: Kernel, segments: Segments, u: Prob, fineness: ArrayLike) -> Plan:
    """Steps are divided by `fineness`. Arrays here are (segments, panels) or (dim, segments, panels)."""
    line, limits, weights = _extend(kernel, segments)
    line = jax.tree.map(lambda x: x[..., None], line)
    kernel, fixed, u = jax.lax.stop_gradient((kernel, line, u))
    precise, sharpness = float_info().bits == 64, kernel.sharpness()[:, None, None]
    knots = _knots(limits, sharpness.max())
    start, end = knots[:, :-1], knots[:, 1:]

    # Beyond every factor's peak the integrand falls as e^(−|t|). All ordinary points have the same core.
    peaks = kernel.peaks(u).interior()
    core = maximum(
        23.0 if precise else 15.0, unvmap_max(jnp.abs(peaks.logit()).max().astype(jnp.int32)) + 1.0
    )
    importance = minimum(0.0, core - maximum(start, -end))
    matters = (end > start) & (importance > (-25.0 if precise else -13.0))
    if not any(kernel.given) and not any(kernel.describe(lambda partition: partition.reflected)):
        # A cdf falls along a rising line, so its upper end counts only for the mass that is there.
        importance = jnp.where((fixed.direction > 0).all(0), minimum(importance, -start), importance)

    w = fixed.at(knots)
    spans = sharpness * jnp.diff(w.logit()) ** 2
    positions = kernel.map(lambda partition, _, w: partition.position(w), w)
    low, high = (
        minimum(positions[..., :-1], positions[..., 1:]),
        maximum(positions[..., :-1], positions[..., 1:]),
    )
    # Smoothing a staircase errs by about (its change per cell) × (everything's change per cell) / 12.
    # Cells are sparser than their mean at one end of a panel, which uses up the 12.
    error = jnp.exp(importance) * jnp.sqrt(spans * spans.sum(0)) / (high - low) ** 2
    dense = (high - low > 64) & (error * fineness**4 < (3e-6 if precise else 1e-3)) | (
        high - low > MOST_CELLS
    )
    smooth = dense | ~jnp.array(kernel.describe(lambda partition: partition.discrete))[:, None, None]
    first_edge = maximum(jnp.ceil(low - 0.25), fixed.first_cell + 1)
    n_edges = maximum(minimum(jnp.floor(high + 0.25), fixed.last_cell) - first_edge + 1, 0.0)
    n_edges = jnp.where(smooth | fixed.repeats_first, 0.0, n_edges)

    needed = (end - start) / 4 + jnp.sqrt(jnp.where(smooth, spans, 0.0).sum(0)) / (
        3.5 if kernel.base is None else 2
    )
    steps = jnp.where(smooth.any(0), fineness * jnp.ceil(needed * jnp.exp(importance / 16)), 1.0)
    order = jnp.where(smooth.any(0), jnp.where(n_edges.max(0) > 128 * steps, 2.0, GAUSS_ORDER), 1.0)
    steps = jnp.where(matters, jnp.nan_to_num(steps, nan=0.0), 0.0)
    return Plan(weights[:, None], start, end, steps, order, line, smooth, first_edge, n_edges)
