"""Spearman's ρ of a PU copula, and the cdf grids from which its Kendall's τ follows.

With an independent base, ρ = 12 E[g_j(W_j) g_k(W_k)], where g(w) = E[U | W = w] − ½. That needs no
incomplete function, and is a matrix product over the driver's pieces.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Atoms, Boxes, Grid, LowRankGrid, Patches, Piece, Segments
from pujax.generic.cells import just_inside, relative_position
from pujax.generic.copula import Copula
from pujax.generic.pair_grids import (
    Table,
    differences,
    graded,
    own_masses,
    padded_edges,
    pair_cdfs,
    pair_masses,
    sum_over_patches,
)
from pujax.generic.pairs import Pair, gram, over_pairs, sandwich
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import tanh_sinh
from pujax.numerics.ragged import ragged_sum
from pujax.numerics.scaled import Scaled
from pujax.numerics.xla.blocks import block_elements, map_blocks
from pujax.pu.intervals import log_interval_mean
from pujax.pu.kernels import Kernel

_NODES = 49
# Steps per unit of w along a segment. Only cells narrower than a step are merged.
_STEPS = 4096
_LATENT_SIZE, _BASE_SIZE = 512, 384


def _centred(partition: Axis, _: bool, w: Prob) -> Array:
    """g(w)."""
    return partition.component_mean(partition.latent(just_inside(w))) - 0.5


def _interval_mean(partition: Axis, given: bool, start: Prob, end: Prob) -> Array:
    """The mean of g between `start` and `end`."""
    if not partition.discrete:
        nodes, weights = tanh_sinh(_NODES)
        values = _centred(partition, given, start[..., None].towards(end[..., None], nodes))
        return jnp.matmul(values, weights, precision="highest")
    ends = Prob.stack([start, end])
    cells = jax.lax.stop_gradient(partition).latent(jax.lax.stop_gradient(just_inside(ends)))
    means = partition.component_mean(cells)
    running = partition.mean_below(cells) + ends.minus(partition.edge(cells)) * means
    width = end.minus(start)
    wide = jnp.abs(width) > 16 * float_info().eps
    return jnp.where(wide, (running[1] - running[0]) / jnp.where(wide, width, 1.0), means[0]) - 0.5


def _cuts(partition: Axis, _: bool, start: Prob, end: Prob, steps: Array) -> Array:
    """Fractions of the way from `start` to `end` at `steps` in [0, 1], moved to the nearest cell edges."""
    fractions = graded(steps)
    if not partition.discrete:
        return jnp.broadcast_to(fractions, jnp.broadcast_shapes(start.shape, steps.shape))
    fixed, w = jax.lax.stop_gradient((partition, just_inside(start.towards(end, Prob.of(fractions)))))
    snapped = relative_position(start, end, partition.edge(jnp.round(fixed.position(w))))[0].p
    snapped = jnp.where(snapped <= 0, 0.0, jnp.where(snapped >= 1, 1.0, snapped))
    return jnp.where((steps <= 0) | (steps >= 1), steps, snapped)


def _all_cuts(kernel: Kernel, start: Prob, end: Prob, size: int) -> Prob:
    steps = jnp.broadcast_to(jnp.asarray(np.linspace(0, 1, size + 1), float), (kernel.dim, size + 1))
    return Prob.of(kernel.map(_cuts, start, end, steps))


def latent_edges(kernel: Kernel, size: int) -> Prob:
    """Edges in w, at most `size` + 1 an axis, between which the latent is constant or nearly so."""
    shape = kernel.lattice_shape
    if shape is not None and max(shape) <= 2 * size:
        return kernel.lattice_edges()
    return _all_cuts(kernel, *Boxes.unit(kernel.dim)[1:], size)


def _smooth_segments(kernel: Kernel, segments: Segments) -> Array:
    nodes, weights = tanh_sinh(_NODES)

    def at_node(node: Prob, weight: Array) -> Array:
        return weight * gram(
            segments.weights, kernel.map(_centred, segments.start.towards(segments.end, node))
        )

    batch = min(_NODES, max(1, 16 * block_elements() // segments.start.p.size))
    return jax.lax.map(lambda item: at_node(*item), (nodes, weights), batch_size=batch).sum(0)


def _stepped_segments(kernel: Kernel, segments: Segments) -> Array:
    """Row j cuts each segment where axis j's latent jumps, and takes exact means of all axes between."""
    dim, count = kernel.dim, len(segments.weights)
    widths = jax.lax.stop_gradient(jnp.abs(segments.end.minus(segments.start)).max(0))
    counts = jnp.ceil(_STEPS * minimum(widths, 1.0)) + 4

    def chunk_sum(chosen: Array, step: Array, live: Array) -> Scaled:
        start, end = segments.start[:, None, chosen], segments.end[:, None, chosen]
        steps = jnp.stack([step / counts[chosen], 1 - (counts[chosen] - step - 1) / counts[chosen]])
        cuts = kernel.map(_cuts, start, end, jnp.broadcast_to(steps, (dim, *steps.shape)))
        means = kernel.map(_interval_mean, *(start.towards(end, Prob.of(cuts[:, side])) for side in (0, 1)))
        own = jnp.einsum("jjn->jn", means) * (cuts[:, 1] - cuts[:, 0]) * live * segments.weights[chosen]
        return Scaled(jnp.zeros(dim * dim), jnp.einsum("jn,kjn->jk", own, means, precision="highest").ravel())

    chunk = min(512, max(8, block_elements() // dim**2))
    # Counts of steps are 32-bit integers.
    capacity = min(count * (_STEPS + 4), 2**30)
    return ragged_sum(chunk_sum, counts, chunk, capacity, dim * dim).value.reshape(dim, dim)


def _grid_products(kernel: Kernel, grid: Grid | LowRankGrid) -> Array:
    edges, masses = padded_edges(grid), own_masses(grid)
    means = kernel.map(_interval_mean, edges[:, :-1], edges[:, 1:])
    return over_pairs(kernel.dim, lambda pair: sandwich(means[pair.first], masses(pair), means[pair.second]))


def _patch_products(kernel: Kernel, patches: Patches) -> Array:
    size = 2 * math.ceil(max(6, (192 if kernel.dim == 2 else 96) / len(patches.boxes.weights) ** 0.6))

    def one(local: Copula, start: Prob, end: Prob) -> Array:
        cuts = _all_cuts(kernel, start[:, None], end[:, None], size)
        edges, cdfs = start[:, None].towards(end[:, None], cuts), pair_cdfs(local, cuts)
        means, widths = kernel.map(_interval_mean, edges[:, :-1], edges[:, 1:]), jnp.diff(cuts.p)
        # Richardson's extrapolation from intervals joined in twos, on the continuous axes.
        shares = widths[:, ::2] / maximum(widths[:, ::2] + widths[:, 1::2], float_info().eps)
        joined = shares * means[:, ::2] + (1 - shares) * means[:, 1::2]
        smooth = ~np.array(kernel.describe(lambda partition: partition.discrete))[:, None]
        steeper = means + smooth * (means - joined.repeat(2, 1)) / 3

        def of_pair(pair: Pair) -> Array:
            return sandwich(steeper[pair.first], differences(cdfs(pair)), steeper[pair.second])

        return over_pairs(kernel.dim, of_pair)

    return sum_over_patches(patches, one)


def _products(kernel: Kernel, piece: Piece) -> Array:
    """E[g_j g_k] over one piece of the driver."""
    match piece:
        case Boxes():
            return gram(piece.weights, kernel.map(_interval_mean, piece.start, piece.end))
        case Atoms():
            return gram(piece.weights, kernel.map(_centred, piece.points))
        case Segments():
            stepped = any(kernel.describe(lambda partition: partition.discrete))
            return (_stepped_segments if stepped else _smooth_segments)(kernel, piece)
        case Patches():
            return _patch_products(kernel, piece)
    return _grid_products(kernel, piece)


def _one_for_all(kernel: Kernel) -> Kernel:
    """A kernel of one axis if that stands for all of them."""
    return Kernel(kernel.groups[0].partition, None, (False,)) if kernel.shared else kernel


def _spearman_with_base(kernel: Kernel, driver: Copula, base: Copula) -> Array:
    """U = F⁻¹(S, Y) on a grid of S and Y, weighted by the masses of the driver and of the base."""

    def quantiles(partition: Axis, _: bool, edges: Prob) -> Array:
        s = partition.position(just_inside(edges[:, :-1].towards(edges[:, 1:], Prob.of(0.5))))
        if partition.discrete:
            single = jnp.diff(partition.position(just_inside(edges))) < 1.5
            s = partition.clip_cell(jnp.where(single, jnp.floor(s), s - 0.5))
        return partition.component_quantile(s[..., None], just_inside(middles)).p - 0.5

    axes = _one_for_all(kernel)
    edges, levels = latent_edges(axes, _BASE_SIZE), Prob.of(graded(np.linspace(0, 1, _BASE_SIZE + 1))[None])
    middles = levels[0, :-1].towards(levels[0, 1:], Prob.of(0.5))
    tables, of_driver, of_base = (
        axes.map(quantiles, edges),
        pair_masses(driver, edges),
        pair_masses(base, levels),
    )

    def of_pair(pair: Pair) -> Array:
        (first, second), masses, widths = pair.of(tables), of_driver(pair), jnp.diff(levels.p[0])
        means = sandwich(masses.sum(1), first, widths) * sandwich(masses.sum(0), second, widths)
        return 12 * ((masses * sandwich(first.T, of_base(pair), second.T)).sum() - means)

    return over_pairs(kernel.dim, of_pair)


def spearman_rho(kernel: Kernel, driver: Copula) -> Array:
    if kernel.base is not None:
        return _spearman_with_base(kernel, driver, kernel.base)
    products = [_products(kernel, piece) for piece in driver.pieces(Boxes.unit(kernel.dim))]
    return 12 * sum(products[1:], products[0])


def smooth_pair_cdfs(kernel: Kernel, driver: Copula, points: Prob) -> Table:
    """With an independent base: the driver's masses, between two tables of the components' cdfs."""
    axes = _one_for_all(kernel) if points.shape[0] == 1 else kernel
    edges = latent_edges(axes, _LATENT_SIZE)

    def components(u: Prob) -> Array:
        return jnp.exp(axes.map(log_interval_mean, edges[:, :-1, None], edges[:, 1:, None], u[:, None]))

    points = points.map(lambda x: jnp.broadcast_to(x, (axes.dim, x.shape[1])))
    tables, masses = map_blocks(components, points, 4 * edges.p.size), pair_masses(driver, edges)

    def table(pair: Pair) -> Array:
        first, second = pair.of(tables)
        return sandwich(first, masses(pair), second)

    return table
