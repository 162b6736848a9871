"""The block of cells that a matrix covers, and the density of each cell and tail at the data."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Boxes
from pujax.families.fundamental import Independence
from pujax.generic.copula import Copula
from pujax.generic.partition import Partition
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob, float_info, ratio
from pujax.numerics.quadrature import gauss_legendre
from pujax.numerics.xla.rows import add_rows
from pujax.pu.copula import Construction
from pujax.pu.integrate import log_integral
from pujax.pu.intervals import log_interval_mean
from pujax.pu.kernels import Kernel
from pujax.pu.spans import OverSpans, Span, wide_axes

# Under a base, a cell of a continuous partition is averaged over this many latents.
NODES_PER_CELL = 6


class Block(NamedTuple):
    """Cell edges (dim, K + 1), padded to the longest axis. Every axis ends at the same total mass."""

    edges: Prob

    @property
    def mass(self) -> Prob:
        return self.edges[0, -1]

    @property
    def margins(self) -> Array:
        """Each cell's share (dim, K) of the block. Cells past the block's end keep a negligible one."""
        shares = self.edges[:, 1:].minus(self.edges[:, :-1]) / self.mass.p
        return maximum(shares, float_info().eps)


def density_kernel(family: Construction, u: Prob | None = None) -> Kernel:
    """For points like `u`, which may be a `Span`."""
    return family.kernel((True,) * family.dim, None if u is None else wide_axes(u))


def has_tail(family: Construction, shape: tuple[int, ...]) -> bool:
    """False if the block holds all cells of every discrete partition."""
    axes = zip(family.each_partition(), shape, strict=True)
    complete = [partition.cells == size for partition, size in axes if partition.discrete]
    return not (complete and all(complete))


def _cell_numbers(shape: tuple[int, ...], beyond: int) -> Array:
    return jnp.asarray(
        np.minimum(np.arange(max(shape) + beyond), np.array(shape)[:, None] - 1 + beyond), float
    )


@partial(jax.jit, static_argnums=1)
def make_block(family: Construction, shape: tuple[int, ...]) -> Block:
    """Discrete axes keep their own cells up to the smallest total mass; continuous ones divide it equally."""
    kernel, numbers = density_kernel(family), _cell_numbers(shape, 1)
    discrete = np.array(kernel.describe(lambda partition: partition.discrete))
    own = kernel.map(lambda partition, _, x: partition.edge(x) if partition.discrete else Prob.of(x), numbers)
    ends = own[np.flatnonzero(discrete), -1]
    mass = Prob(ends.p.min(), ends.q.max()) if discrete.any() else Prob.of(1 / (max(shape) + 1)).flip()
    equal = Prob.of(0.0).towards(mass, Prob.of(ratio(numbers, numbers[:, -1:])))
    return Block(Prob.where(discrete[:, None], Prob.where(own.minus(mass) < 0, own, mass), equal))


@partial(jax.jit, static_argnums=1)
def log_cells(family: Construction, shape: tuple[int, ...], u: Prob) -> Array:
    """The log-density (dim, K, n) of each axis's cells."""

    def of_axes(partition: Axis, _: bool, cells: Array, edges: Prob, u: Prob) -> Array:
        if partition.discrete:
            return partition.log_component(cells, u)
        return log_interval_mean(partition, True, edges[:, :-1], edges[:, 1:], u)

    edges = make_block(family, shape).edges
    return density_kernel(family, u).map(
        of_axes, _cell_numbers(shape, 0)[..., None], edges[..., None], u[:, None]
    )


def _spread(table: Array, axis: int, dim: int) -> Array:
    """A table (..., n) of one axis, with room before and after it for the other axes' tables."""
    width = table.ndim - 1
    return table.reshape((1,) * (axis * width) + table.shape[:-1] + (1,) * ((dim - 1 - axis) * width) + (-1,))


def _log_coupling(family: Construction, base: Copula, shape: tuple[int, ...], u: Prob) -> Array:
    """The log of the base's mean density (*shape, n) in each cell."""
    kernel, dim = density_kernel(family), family.dim
    counts = kernel.describe(lambda partition: 1 if partition.discrete else NODES_PER_CELL)
    nodes, weights = gauss_legendre(max(counts))
    edges = make_block(family, shape).edges
    w = edges[:, :-1, None].towards(edges[:, 1:, None], nodes).interior()
    latents = kernel.map(
        lambda partition, _, cells, w: cells + 0 * nodes.p if partition.discrete else partition.position(w),
        _cell_numbers(shape, 0)[..., None],
        w,
    )
    factors = kernel.factors(latents[..., None], u[:, None, None])
    assert factors.cdf is not None
    cdfs, log_shares = [], jnp.zeros(())
    for k, (size, count) in enumerate(zip(shape, counts, strict=True)):
        cdfs.append(factors.cdf[k, :size, :count].map(lambda x, k=k: _spread(x, k, dim)))  # type: ignore[misc]
        logs = factors.log[k, :size, :count] + jnp.log(weights[:count, None])
        own = jax.nn.log_softmax(logs, axis=1) if count > 1 else jnp.zeros_like(logs)
        log_shares = log_shares + _spread(own, k, dim)
    points = jax.tree.map(lambda *halves: jnp.stack(jnp.broadcast_arrays(*halves)).reshape(dim, -1), *cdfs)
    terms = base.block_logpdf(points).reshape(log_shares.shape) + log_shares
    if max(counts) == 1:
        return terms.reshape(*shape, -1)
    return jax.nn.logsumexp(terms, axis=tuple(range(1, 2 * dim, 2)))


def log_products(family: Construction, shape: tuple[int, ...], u: Prob) -> Array:
    """The log-density (*shape, n) of each cell of the whole block."""
    cells = log_cells(family, shape, u)
    total = sum((_spread(cells[k, :size], k, len(shape)) for k, size in enumerate(shape)), jnp.zeros(()))
    return total if family.coupling is None else total + _log_coupling(family, family.coupling, shape, u)


def _log_quick_tail(family: Construction, shape: tuple[int, ...], tail: Copula, u: Prob) -> Array | None:
    """The closed form, if there is one, of a corner that starts on a cell's edge."""
    partition = family.partitions
    square = family.coupling is None and shape == (shape[0],) * len(shape)
    if not (square and isinstance(partition, Partition) and partition.discrete):
        return None
    block, axis = make_block(family, shape), partition.axis()
    if isinstance(u, Span):
        axis = OverSpans(axis, True)
    if isinstance(tail, Independence):
        beyond = axis.posterior_tails(jnp.asarray(shape[0], float), u).upper
        return add_rows(beyond) - (len(shape) - 1) * block.mass.log_q()
    if len(shape) > 2 or (whole := axis.diagonal_logpdf(u)) is None:
        return None
    # The diagonal less its first cells loses digits only where it is negligible beside those cells.
    first = jnp.exp(log_cells(family, shape, u).sum(0) - whole) * (block.mass.p * block.margins[0, :, None])
    return whole + jnp.log(maximum(1 - first.sum(0), float_info().eps))


def log_tails(family: Construction, shape: tuple[int, ...], tails: tuple[Copula, ...], u: Prob) -> Array:
    """The log-density (len(tails), n) of the corner past the block in each shape, times the corner's mass."""
    mass, unit = make_block(family, shape).mass, Boxes.unit(family.dim)
    corner = Boxes(mass.q[None], mass.map(lambda x: jnp.full((family.dim, 1), x)), unit.end)

    def of_tail(tail: Copula) -> Array:
        quick = _log_quick_tail(family, shape, tail, u)
        return log_integral(density_kernel(family, u), tail.pieces(corner), u) if quick is None else quick

    return jnp.stack([of_tail(tail) for tail in tails]) if tails else jnp.zeros((0, u.shape[1]))
