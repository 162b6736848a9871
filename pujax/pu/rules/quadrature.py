"""Two-dimensional quadrature, for drivers with no simple pieces and for bases other than independence.

The driver is replaced by its masses on a grid. The grid is even in asinh(logit w), and its edges snap
to those of a discrete partition, so wide cells are summed exactly.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Boxes, Grid, Patches
from pujax.families.fundamental import Independence
from pujax.generic.cells import contract
from pujax.generic.pair_grids import padded_edges
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled, normalise, weighted_sum
from pujax.numerics.xla.rows import materialise
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rectangles import patch_masses
from pujax.pu.rules.boxes import interval_tables

# Intervals per axis for one patch. A base must be evaluated on the whole grid at every point.
_SIZE, _SIZE_WITH_BASE = 384, 80
# Under a base each point adds these edges, in standard deviations of logit w from its peak.
_AROUND_PEAK = (-12.0, -7.5, -5.0, -3.5, -2.5, -1.6, -0.8, 0.0, 0.8, 1.6, 2.5, 3.5, 5.0, 7.5, 12.0)


def _stretch(w: Prob) -> Array:
    limit = -math.log(float_info().eps)
    return jnp.arcsinh(jnp.clip(w.interior().logit(), -limit, limit) / 3)


def _fine_edges(kernel: Kernel, start: Prob, end: Prob, size: int) -> Prob:
    """Edges (dim, boxes, size + 1) from `start` to `end`, each (dim, boxes)."""
    index = jnp.arange(1.0, size)

    def inner(partition: Axis, _: bool, start: Prob, end: Prob) -> Prob:
        origin, far = jax.lax.stop_gradient((_stretch(start), _stretch(end)))
        spacing = (far - origin) / size
        even = Prob.from_logit(3 * jnp.sinh(origin + spacing * index))
        if not partition.discrete:
            return even
        snapped = partition.edge(jax.lax.stop_gradient(jnp.round(partition.position(even))))
        place = (_stretch(jax.lax.stop_gradient(snapped)) - origin) / spacing
        near = (jnp.clip(jnp.round(place), 1, size - 1) == index) & (place > 1e-3) & (place < size - 1e-3)
        return Prob.where(near, snapped, even)

    start, end = start[..., None], end[..., None]
    return Prob.concatenate([start, kernel.map(inner, start, end), end], -1)


def _spread(kernel: Kernel, edges: Prob) -> Array:
    """The variance of S within each interval, relative to that of a continuous latent: 1 − 1 / cells²."""

    def of_axes(partition: Axis, _: bool, edges: Prob) -> Array:
        if not partition.discrete:
            return jnp.ones(edges[..., 1:].shape)
        cells = jnp.nan_to_num(jnp.abs(jnp.diff(partition.position(edges.interior()))), nan=1.0)
        return 1 - 1 / jnp.maximum(cells, 1.0) ** 2

    return jax.lax.stop_gradient(jax.lax.stop_gradient(kernel).map(of_axes, jax.lax.stop_gradient(edges)))


def _sharpen(means: Array, widths: Array, spread: Array) -> Array:
    """Richardson's extrapolation: steepen each pair of interval means (…, size, n) by the slope they miss."""
    means = means.reshape(*means.shape[:-2], -1, 2, means.shape[-1])
    widths, spread = (x.reshape(*x.shape[:-1], -1, 2, 1) for x in (widths, spread))
    shares = widths / widths.sum(-2, keepdims=True)
    gain = (shares**3 * spread).sum(-2, keepdims=True) / (3 * shares.prod(-2, keepdims=True))
    change = jnp.minimum(gain, 1.0) * (means - (shares * means).sum(-2, keepdims=True))
    # Both stay positive, and one gains just what the other loses, however narrow the kernel is.
    lost = jnp.where(change < 0, jnp.maximum(change, -means / 2), 0.0)
    gained = -(shares * lost).sum(-2, keepdims=True) / shares
    return (means + jnp.where(change < 0, lost, gained)).reshape(*means.shape[:-3], -1, means.shape[-1])


def _gauss_nodes(kernel: Kernel, edges: Prob) -> Array:
    """Two latent nodes for each interval; for one or two whole cells they are those cells."""
    spread = _spread(kernel, edges)[..., None]
    offsets = Prob.of(0.5 + jnp.array([-1.0, 1.0]) * jnp.sqrt(spread / 12))
    w = edges[..., :-1, None].towards(edges[..., 1:, None], offsets).interior()

    def latent(partition: Axis, _: bool, w: Prob, spread: Array) -> Array:
        if not partition.discrete:
            return partition.position(w)
        return jnp.where(spread > 0.7, partition.clip_cell(partition.position(w) - 0.5), partition.latent(w))

    return kernel.map(latent, w, spread).reshape(*edges.shape[:-1], -1)


def _edges_at_peaks(kernel: Kernel, u: Prob) -> Prob:
    """Edges (dim, n, count) that resolve each point's factors, however narrow they are."""

    def of_axes(partition: Axis, _: bool, u: Prob) -> Prob:
        held, u = jax.lax.stop_gradient((partition, u))
        peak = held.peak(u).interior()
        # The factor is a density in w, so its height tells its width.
        log_height = held.log_component(held.latent(peak), u) + jnp.log(peak.p * peak.q)
        width = jnp.clip(
            jnp.nan_to_num(0.4 * jnp.exp(-log_height)), 0.3 / jnp.sqrt(held.profile.sharpness), 2.0
        )
        limit = -0.4 * math.log(float_info().tiny)
        edges = Prob.from_logit(jnp.clip(peak.logit() + width * jnp.array(_AROUND_PEAK), -limit, limit))
        return partition.edge(jnp.round(held.position(edges))) if partition.discrete else edges

    return kernel.map(of_axes, u[..., None])


def _refine(own: Prob, extra: Prob) -> tuple[Prob, Array, Array]:
    """Merge edges on the last axis. Also the `own` interval that holds each new one, and its share of it."""
    first, last = own[..., :1], own[..., -1:]
    direction = jnp.sign(last.minus(first))
    extra = Prob.where(direction * extra.minus(first) > 0, extra, first)
    merged = Prob.concatenate([own, Prob.where(direction * last.minus(extra) > 0, extra, last)], -1)
    order = jnp.argsort(jax.lax.stop_gradient(direction * merged.interior().logit()), stable=True)
    edges = merged.map(lambda x: jnp.take_along_axis(x, order, -1))
    cell = jnp.clip(jnp.cumsum(order < own.shape[-1], -1)[..., :-1] - 1, 0, own.shape[-1] - 2)
    widths = jnp.take_along_axis(own[..., 1:].minus(own[..., :-1]), cell, -1)
    return edges, cell, jnp.abs(edges[..., 1:].minus(edges[..., :-1]) / jnp.where(widths == 0, 1.0, widths))


def _divided(masses: Array, cell: Array, shares: Array) -> Array:
    """The masses of the cells that `_refine` made on both axes."""
    rows, columns = (..., slice(None), None), (..., None, slice(None))
    return masses[cell[0][rows], cell[1][columns]] * shares[0][rows] * shares[1][columns]


def _coupled_term(kernel: Kernel, masses: Array, edges: Prob) -> Term:
    """For masses (boxes, size, size) between edges (2, boxes, size + 1)."""
    cost = 4 * (masses.shape[-1] + len(_AROUND_PEAK)) ** 2 * kernel.cost

    def pairs(table: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(table[0, :, :, None], table[1, :, None]))

    def at(u: Prob) -> Scaled:
        extra = _edges_at_peaks(kernel, u)

        @jax.checkpoint
        def in_box(box: tuple[Array, Prob]) -> Scaled:
            fine, cell, shares = _refine(box[1].map(lambda x: x[:, None].repeat(u.shape[1], 1)), extra)
            weights = _divided(box[0], cell, shares).repeat(2, 1).repeat(2, 2) / 4
            factors = materialise(kernel.factors(_gauss_nodes(kernel, fine), u[..., None]))
            return weighted_sum(kernel.combine(jax.tree.map(pairs, factors)), weights, (1, 2))

        return weighted_sum(*jax.lax.map(in_box, (masses, edges.map(lambda x: x.swapaxes(0, 1)))))

    return Term(cost, at)


def patches_term(kernel: Kernel, patches: Patches) -> Term:
    count = len(patches.boxes.weights)
    size = max(12, 2 * math.ceil((_SIZE if kernel.base is None else _SIZE_WITH_BASE) / (2 * count**0.4)))
    edges = _fine_edges(kernel, patches.boxes.start, patches.boxes.end, size)
    masses = patch_masses(patches, [edges[0], edges[1]])
    if kernel.base is not None:
        return _coupled_term(kernel, masses, edges)
    start, end = (part.map(lambda x: x.reshape(2, -1)) for part in (edges[..., :-1], edges[..., 1:]))
    widths = jax.lax.stop_gradient(jnp.abs(end.minus(start))).reshape(2, count, size) + float_info().tiny
    spread = _spread(kernel, edges)

    def at(u: Prob) -> Scaled:
        shifts, means = normalise(interval_tables(kernel, start, end, u).reshape(2, count, size, -1), 2)
        return weighted_sum(
            shifts.sum(0), jax.vmap(contract, (0, 1))(masses, _sharpen(means, widths, spread))
        )

    return Term(8 * count * size, at)


def coupled_grid_term(kernel: Kernel, grid: Grid) -> Term:
    """A grid under a base: its own edges are merged with a fine grid's, so that no cell straddles one."""
    own = padded_edges(grid)
    fine = _fine_edges(kernel, own[:, :1], own[:, -1:], _SIZE_WITH_BASE)[:, 0, 1:-1]
    edges, cell, shares = _refine(own, fine)
    padded = jnp.pad(grid.masses, [(0, own.shape[1] - 1 - size) for size in grid.masses.shape])
    return _coupled_term(kernel, _divided(padded, cell, shares)[None], edges[:, None])


RULES = [
    Rule(Patches, patches_term, lambda kernel, _: kernel.dim == 2),
    Rule(Grid, coupled_grid_term, lambda kernel, _: kernel.dim == 2 and kernel.base is not None),
    Rule(
        Boxes,
        lambda kernel, boxes: patches_term(kernel, Patches(boxes, Independence(2))),
        lambda kernel, _: kernel.dim == 2 and kernel.lattice_shape is None,
    ),
]
