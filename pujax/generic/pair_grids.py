"""The mass that each pair of a copula's axes gives to the cells of a grid.

Points and edges have one row for each axis. A `Table` gives the array for one pair.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.copula import Densities
from pujax.core.pieces import Atoms, Boxes, Grid, LowRankGrid, Patches, Piece, Segments
from pujax.generic.cells import just_inside, relative_position
from pujax.generic.pairs import Pair, all_pairs, on_marginals, sandwich
from pujax.numerics.extrema import clip, minimum
from pujax.numerics.probability import Prob, float_info, ratio
from pujax.numerics.random import sobol
from pujax.numerics.scatter import add_at
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.blocks import map_blocks

Table = Callable[[Pair], Array]
_Points = TypeVar("_Points", Array, np.ndarray)

# Beyond this many values of a cdf, each of many patches is resolved on a coarser grid of its own.
_MOST_POINTS = 2**20
_DRAWS, _BINS = 2**19, 512
_COUNTED = (
    "Kendall's τ of a vine, or of a PU copula with a base, is counted from quasi-random draws, so it has no "
    "gradient. Differentiate spearman_rho, or take finite differences."
)


@runtime_checkable
class KnowsPairCdfs(Protocol):
    """A copula whose cdf on a grid costs far less than at as many scattered points."""

    def pair_cdfs(self, points: Prob) -> Table: ...


def even_edges(size: int) -> Prob:
    """`size` equal intervals, as one row of edges."""
    steps = ratio(jnp.arange(size + 1.0)[None], size)
    return Prob(steps, steps[:, ::-1])


def deep_edges(size: int, reach: float) -> Prob:
    """`size` intervals of (0, 1), even in asinh(logit / 3), whose inner edges go out to logits ± `reach`."""
    stretch = np.arcsinh(reach / 3)
    inner = Prob.from_logit(jnp.asarray(3 * np.sinh(np.linspace(-stretch, stretch, size - 1)), float))
    return Prob.concatenate([Prob.of(jnp.zeros(1)), inner, Prob.of(jnp.ones(1))])


def graded(x: _Points) -> _Points:
    """A map of [0, 1] onto itself that crowds even points towards both ends."""
    return x * x * (3 - 2 * x)


def differences(cdf: Array) -> Array:
    return jnp.diff(jnp.diff(cdf, axis=-1), axis=-2)


def coarsen(masses: Array) -> Array:
    """Join the cells in twos on both of the last axes."""
    rows = masses[..., ::2, :] + masses[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


def pair_cdfs(copula: Densities, points: Prob) -> Table:
    """The cdf at every combination of the pair's `points`."""
    points = just_inside(points)
    if isinstance(copula, KnowsPairCdfs):
        return copula.pair_cdfs(points)

    def on_mesh(marginal: Densities, first: Prob, second: Prob) -> Array:
        mesh = jax.tree.map(lambda x, y: jnp.stack([x.repeat(len(y)), jnp.tile(y, len(x))]), first, second)
        values = map_blocks(marginal.block_cdf, mesh, marginal.point_cost)
        return values.reshape(first.shape + second.shape)

    evaluate = on_marginals(copula, on_mesh)
    return lambda pair: evaluate(pair, *pair.of(points))


def padded_edges(grid: Grid | LowRankGrid) -> Prob:
    """The edges of all axes in one array, filled up with empty cells."""
    size = max(edge.shape[0] for edge in grid.edges)
    return Prob.stack(
        [edge.map(lambda x: jnp.pad(x, (0, size - len(x)), mode="edge")) for edge in grid.edges]
    )


def padded_factors(grid: LowRankGrid) -> Array:
    size = max(factor.shape[1] for factor in grid.factors)
    return jnp.stack([jnp.pad(factor, ((0, 0), (0, size - factor.shape[1]))) for factor in grid.factors])


def own_masses(grid: Grid | LowRankGrid) -> Table:
    """The masses of a grid between its `padded_edges`."""
    if isinstance(grid, LowRankGrid):
        factors = padded_factors(grid)
        return lambda pair: _mixed(grid.weights, *pair.of(factors))
    dim, size = grid.masses.ndim, max(grid.masses.shape)
    sums = [jnp.einsum(grid.masses, range(dim), axes) for axes in all_pairs(dim)]
    stacked = jnp.stack([jnp.pad(x, [(0, size - length) for length in x.shape]) for x in sums])
    return lambda pair: stacked[pair.number]


def _mixed(weights: Array, first: Array, second: Array) -> Array:
    return jnp.matmul(first.T * weights, second, precision="highest")


def _clamped(position: Prob) -> Prob:
    return Prob.where(position.p <= 0, Prob.of(0.0), Prob.where(position.q <= 0, Prob.of(1.0), position))


def _reached(start: Prob, end: Prob, edges: Prob) -> Prob:
    """Where each edge lies on each interval, with the edges on a new last axis."""
    return _clamped(relative_position(start[..., None], end[..., None], edges)[0])


def _shares(start: Prob, end: Prob, edges: Prob) -> Array:
    """The share of each interval that lies in each cell."""
    return jnp.diff(_reached(start, end, edges).p) * jnp.sign(end.minus(start))[..., None]


def _of_boxes(boxes: Boxes, edges: Prob) -> Table:
    return lambda pair: _mixed(boxes.weights, *(_shares(*axis) for axis in pair.of((*boxes[1:], edges))))


def _of_atoms(atoms: Atoms, edges: Prob) -> Table:
    inner, points = jax.lax.stop_gradient((edges.p[:, 1:-1] * (1 + 2 * float_info().eps), atoms.points.p))
    cells, size = jax.vmap(jnp.searchsorted)(inner, points), edges.shape[1] - 1
    return lambda pair: add_at(jnp.zeros((size, size)), pair.of(cells), atoms.weights)


def _of_segments(segments: Segments, edges: Prob) -> Table:
    def table(pair: Pair) -> Array:
        axes = pair.of((*segments[1:], edges))
        first, second = (_reached(*axis).p for axis in axes)
        weights = segments.weights * jnp.sign(axes[0][1].minus(axes[0][0]) * axes[1][1].minus(axes[1][0]))

        def add(cdf: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return cdf + item[0] * minimum(item[1][:, None], item[2]), None

        nothing = jnp.zeros((edges.shape[1],) * 2)
        return differences(jax.lax.scan(jax.checkpoint(add), nothing, (weights, first, second))[0])

    return table


def _of_grid(grid: Grid | LowRankGrid, edges: Prob) -> Table:
    own, masses = padded_edges(grid), own_masses(grid)
    shares = _shares(own[:, :-1], own[:, 1:], edges[:, None])

    def table(pair: Pair) -> Array:
        first, second = pair.of(shares)
        return sandwich(first, masses(pair), second)

    return table


def sum_over_patches(patches: Patches, value: Callable[..., Array]) -> Array:
    """Σ weight · value(local copula, start, end), one patch at a time. The corners have shape (dim,)."""
    boxes = patches.boxes

    def term(item: tuple[Array, Densities | None, Prob, Prob]) -> Array:
        weight, local, start, end = item
        return weight * value(patches.copula if local is None else local, start, end)

    corners = (corner.map(jnp.transpose) for corner in boxes[1:])
    items = (boxes.weights, patches.copula if patches.per_box else None, *corners)
    head = jax.tree.map(lambda x: x[0], items)
    if len(boxes.weights) == 1:
        return term(head)
    recomputed = jax.checkpoint(term)
    nothing = jnp.zeros_like(jax.eval_shape(recomputed, head))
    return jax.lax.scan(lambda total, item: (total + recomputed(item), None), nothing, items)[0]


def _of_patches(patches: Patches, edges: Prob) -> Table:
    boxes, count = patches.boxes, len(patches.boxes.weights)

    def exactly(local: Densities, start: Prob, end: Prob) -> Table:
        cdfs, signs = pair_cdfs(local, _reached(start, end, edges)), jnp.sign(end.minus(start))
        return lambda pair: signs[pair.first] * signs[pair.second] * differences(cdfs(pair))

    def coarsely(pair: Pair, masses: Array, start: Prob, end: Prob) -> Array:
        own = start[:, None].towards(end[:, None], fractions)
        first, second = (_shares(cuts[:-1], cuts[1:], axis) for cuts, axis in pair.of((own, edges)))
        return sandwich(first, masses, second)

    if count == 1 and not patches.per_box:
        table = exactly(patches.copula, boxes.start[:, 0], boxes.end[:, 0])
        return lambda pair: boxes.weights[0] * table(pair)
    if count * edges.shape[1] ** 2 <= _MOST_POINTS:
        return lambda pair: sum_over_patches(patches, lambda *patch: exactly(*patch)(pair))
    fractions = even_edges(min(128, max(16, 2048 // count)))
    shared = None if patches.per_box else pair_cdfs(patches.copula, fractions)

    def of_pair(pair: Pair) -> Array:
        common = None if shared is None else shared(pair)

        def one(local: Densities, start: Prob, end: Prob) -> Array:
            cdf = pair_cdfs(local, fractions)(pair) if common is None else common
            return coarsely(pair, differences(cdf), start, end)

        return sum_over_patches(patches, one)

    return of_pair


def _of_piece(piece: Piece, edges: Prob) -> Table:
    match piece:
        case Boxes():
            return _of_boxes(piece, edges)
        case Atoms():
            return _of_atoms(piece, edges)
        case Segments():
            return _of_segments(piece, edges)
        case Patches():
            return _of_patches(piece, edges)
    return _of_grid(piece, edges)


def pair_masses(copula: Densities, edges: Prob) -> Table:
    """The masses between `edges`, which rise from 0 to 1."""
    edges = edges.map(lambda x: jnp.broadcast_to(x, (copula.dim, x.shape[1])))
    tables = [_of_piece(piece, edges) for piece in copula.pieces(Boxes.unit(copula.dim))]
    return lambda pair: sum((table(pair) for table in tables[1:]), tables[0](pair))


def counted_pair_cdfs(copula: Any, points: Prob) -> Table:
    """For any copula: a histogram of fixed quasi-random draws, read off at `points`."""
    copula, size = forbid_gradient(copula, _COUNTED), 2**14

    def block(start: Array) -> Array:
        u = copula.from_uniforms(sobol.points(jax.random.key(0), copula.n_uniforms, start, size))
        return minimum(u.p * _BINS, _BINS - 1).astype(jnp.int16)

    bins = jax.lax.map(block, jnp.arange(0, _DRAWS, size, dtype=jnp.uint32)).swapaxes(0, 1)
    covered = clip(points.p[:, None] * _BINS - jnp.arange(_BINS)[:, None], 0.0, 1.0)

    def table(pair: Pair) -> Array:
        first, second = pair.of(covered)
        cells = tuple(axis.astype(jnp.int32) for axis in pair.of(bins))
        return sandwich(first, jnp.zeros((_BINS, _BINS)).at[cells].add(1 / _DRAWS), second)

    return table
