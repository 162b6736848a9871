"""Integrals over boxes and grids when the base is independence: products of interval means."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from pujax.core.pieces import Boxes, Grid, LowRankGrid
from pujax.generic.cells import contract
from pujax.generic.pair_grids import padded_edges, padded_factors
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled, normalise, total, unless_underflowed, weighted_sum
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.rows import add_rows, materialise
from pujax.pu.intervals import log_interval_mean
from pujax.pu.kernels import Kernel, Rule, Term


def interval_tables(kernel: Kernel, start: Prob, end: Prob, u: Prob) -> Array:
    """Log interval means (dim, count, n), for ends (dim, count)."""
    return kernel.map(log_interval_mean, start[:, :, None], end[:, :, None], u[:, None, :])


def boxes_term(kernel: Kernel, boxes: Boxes) -> Term:
    def at(u: Prob) -> Scaled:
        tables = materialise(interval_tables(kernel, boxes.start, boxes.end, u))
        return weighted_sum(add_rows(tables), boxes.weights[:, None])

    return Term(4 * kernel.dim * len(boxes.weights), at)


def contract_logs(masses: Array, log_tables: Sequence[Array]) -> Scaled:
    """`contract` for tables in logs: by matrix products, or term by term where those underflow."""
    shifts, tables = zip(*(normalise(table, 0) for table in log_tables), strict=True)

    def term_by_term(tables: Sequence[Array]) -> Scaled:
        axes = range(masses.ndim)
        spread = [jnp.expand_dims(table, [j for j in axes if j != k]) for k, table in enumerate(tables)]
        return weighted_sum(sum(spread[1:], spread[0]), masses[..., None], tuple(axes))

    quick = Scaled(jnp.stack(shifts).sum(0), contract(masses, tables))
    return unless_underflowed(quick, lambda: map_blocks(term_by_term, list(log_tables), masses.size))


def _grid_tables(kernel: Kernel, grid: Grid | LowRankGrid, *boxes: Boxes) -> Callable[[Prob], Array]:
    """Those of any `boxes` follow the grid's own."""
    padded = padded_edges(grid)
    start = Prob.concatenate([padded[:, :-1], *(one.start for one in boxes)], 1)
    end = Prob.concatenate([padded[:, 1:], *(one.end for one in boxes)], 1)
    return lambda u: interval_tables(kernel, start, end, u)


def grid_term(kernel: Kernel, grid: Grid, *boxes: Boxes) -> Term:
    """Boxes beside a grid, such as a matrix's tail, can share its code."""
    shape, tables = grid.masses.shape, _grid_tables(kernel, grid, *boxes)
    weights = jnp.concatenate([jnp.zeros(0), *(one.weights for one in boxes)])

    def at(u: Prob) -> Scaled:
        logs = tables(u)
        own = contract_logs(grid.masses, [logs[k, :size] for k, size in enumerate(shape)])
        return total([own, weighted_sum(add_rows(logs[:, max(shape) :]), weights[:, None])]) if boxes else own

    return Term(4 * kernel.dim * (max(shape) + len(weights)) + math.prod(shape[:-1]), at)


def low_rank_term(kernel: Kernel, grid: LowRankGrid) -> Term:
    tables, factors = _grid_tables(kernel, grid), padded_factors(grid)
    size = factors.shape[-1]

    def term_by_term(log_tables: Array) -> Scaled:
        return weighted_sum(log_tables[:, None], factors[..., None], 2)

    def at(u: Prob) -> Scaled:
        log_tables = tables(u)
        shifts, scaled = normalise(log_tables, 1)
        means = jnp.matmul(factors, scaled, precision="highest")
        quick = Scaled(jnp.broadcast_to(shifts[:, None], means.shape), means)
        exact = unless_underflowed(quick, lambda: map_blocks(term_by_term, log_tables, factors.size))
        log_means = exact.shift + jnp.log(maximum(exact.value, float_info().tiny))
        return weighted_sum(log_means.sum(0), grid.weights[:, None])

    return Term(kernel.dim * (4 * size + len(grid.weights)), at)


RULES = [
    Rule(kind, term, lambda kernel, _: kernel.base is None)
    for kind, term in ((Boxes, boxes_term), (Grid, grid_term), (LowRankGrid, low_rank_term))
]
