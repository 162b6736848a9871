"""The density over many boxes, as for a rook patchwork of much data.

Most such boxes meet at most two cells of a discrete partition, or are so narrow that a Gauss rule is exact
to rounding. Either is many times cheaper than the incomplete gamma and beta functions of the closed form.
So each axis sorts its intervals by difficulty into runs, and only a run that needs it takes the closed form.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Boxes
from pujax.numerics.elementary import log
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import gauss_legendre
from pujax.numerics.scaled import LOG_ZERO, Scaled, weighted_sum
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.rows import add_rows, materialise
from pujax.pu.intervals import cell_range, end_cells, log_interval_mean, ordered
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rules import interpolation

_LEAST_BOXES = 128
_RUNS = 16
# The tables of so many boxes at the nodes of a grid fill 90 MB. Points off the grid go in chunks.
_MOST_ON_A_GRID, _CHUNK = 2**15, 32
_NODES = 8
# Eight nodes integrate an exponential that changes by this much in its logarithm to within 1e-12.
_MOST_CHANGE = 4.5


def suits(kernel: Kernel, boxes: Boxes) -> bool:
    smooth = all(kernel.describe(lambda one: one.discrete or (one.profile.known and not one.profile.kinked)))
    of_points = all(kernel.given) and not kernel.over_spans
    return kernel.base is None and smooth and of_points and len(boxes.weights) >= _LEAST_BOXES


def _nodes(partition: Axis, low: Prob, high: Prob) -> tuple[Array, Array]:
    """Latents and their shares, on a new first axis, whose weighted density is a narrow interval's mean."""
    if partition.discrete:
        return end_cells(partition, low, high)
    nodes, weights = jax.tree.map(lambda x: x.reshape(-1, *[1] * len(low.shape)), gauss_legendre(_NODES))
    return materialise(partition.position(low.towards(high, nodes))), weights


def _difficulty(partition: Axis, low: Prob, high: Prob, extremes: Prob) -> Array:
    """At most 1 for intervals (axes, count, 1) that are narrow for all points between two `extremes`."""
    partition, low, high, extremes = jax.lax.stop_gradient((partition, low, high, extremes))
    if partition.discrete:
        first, last = cell_range(partition, low, high)
        return last - first
    # The change across an interval is monotone in u, so the extreme points bound it.
    ends = partition.log_component(partition.position(Prob.stack([low, high]).interior()), extremes)
    change = jnp.abs(ends[1] - ends[0]).max(-1, keepdims=True) / _MOST_CHANGE
    # The logarithm must also be nearly straight, on the scale of the peak and of the way to either end.
    bend = high.minus(low) / minimum(low.p, high.q) * 3 * jnp.sqrt(partition.profile.sharpness)
    return jnp.nan_to_num(maximum(change, bend), nan=jnp.inf)


def _narrow_mean(partition: Axis, low: Prob, high: Prob, u: Prob) -> Array:
    latents, shares = _nodes(partition, low, high)
    logs = jnp.unstack(partition.log_component(latents, u))
    # A node's share may be 0, and then the other one must set the scale.
    ends = [jnp.where(shares[k] > 0, logs[k], LOG_ZERO) for k in (0, -1)]
    shift = jax.lax.stop_gradient(maximum(*ends))
    limit = 0.4 * jnp.log(float_info().max)
    terms = [share * jnp.exp(minimum(one - shift, limit)) for share, one in zip(shares, logs, strict=True)]
    return shift + log(sum(terms))


def _sorted(partition: Axis, _: bool, low: Prob, high: Prob) -> Array:
    """The intervals of each axis, hardest first."""
    return jnp.argsort(
        -_difficulty(partition, low, high, Prob.of(jnp.array([[[0.01, 0.99]]])))[..., 0], axis=1
    )


def _log_means(partition: Axis, _: bool, low: Prob, high: Prob, u: Prob) -> Array:
    """Log means (axes, count, n) in one run, for ends (axes, count, 1) and points (axes, 1, n)."""
    extremes = Prob.stack([Prob(u.p.min(2), u.q.max(2)), Prob(u.p.max(2), u.q.min(2))], 2)
    return jax.lax.cond(
        unvmap_any(_difficulty(partition, low, high, extremes) > 1),
        lambda: log_interval_mean(partition, True, low, high, u),
        lambda: _narrow_mean(partition, low, high, u),
    )


def term(kernel: Kernel, boxes: Boxes) -> Term:
    count, axes = len(boxes.weights), jnp.arange(kernel.dim)[:, None]
    ends = ordered(boxes.start[:, :, None], boxes.end[:, :, None])
    order = kernel.map(_sorted, *ends)
    runs = jnp.pad(order, ((0, 0), (0, -count % _RUNS)), mode="edge").reshape(kernel.dim, _RUNS, -1)
    ends_by_run = jax.tree.map(lambda x: x[axes, jnp.moveaxis(runs, 1, 0)], ends)
    run, place = jnp.divmod(jnp.argsort(order, axis=1), runs.shape[2])

    cost = kernel.dim * count // 2

    @jax.jit
    def log_factors(u: Prob) -> Array:
        of_run = jax.checkpoint(lambda ends: kernel.map(_log_means, *ends, u[:, None]), prevent_cse=False)
        means = jax.lax.map(of_run, ends_by_run)
        return means.at[run, axes, place].get(mode="promise_in_bounds", unique_indices=True)

    def directly(u: Prob) -> Scaled:
        return weighted_sum(add_rows(log_factors(u)), boxes.weights[:, None])

    def in_the_plane(u: Prob) -> Scaled:
        if u.shape[1] < interpolation.LEAST_POINTS:
            return map_blocks(directly, u, cost)
        flipped = np.array(kernel.describe(lambda partition: partition.reflected))[:, None]
        tables = partial(map_blocks, log_factors, cost=cost)
        plane = interpolation.Plane(tables, boxes.weights, kernel.sharpness(), flipped)
        found = interpolation.log_mixture(plane, lambda u: directly(u).log(), _CHUNK, u)
        shift = jax.lax.stop_gradient(maximum(found, LOG_ZERO))
        return Scaled(shift, jnp.exp(found - shift))

    if kernel.dim == 2 and count <= _MOST_ON_A_GRID and on_cpu():
        return Term(1, in_the_plane)
    return Term(cost, directly)


RULES = [Rule(Boxes, term, suits)]
