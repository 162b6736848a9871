"""Exact rank correlations of patchworks and samples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.limits import MOST_PAIRED_ROWS, require_at_most
from pujax.core.ranks import rank_bounds
from pujax.drivers.rank_cells import RankCells
from pujax.generic.copula import Copula
from pujax.generic.measures import concordance, extrapolated
from pujax.generic.pair_grids import differences, even_edges, pair_cdfs
from pujax.generic.pairs import Pair, gram, over_pairs
from pujax.numerics.extrema import minimum
from pujax.numerics.scatter import add_at
from pujax.numerics.xla.blocks import block_layout

_TIED_GRID_SIZE = 32


def _sign_means(values: Array, rows: Any) -> Array:
    """For each pair of columns: the mean product of the signs of two of the first `rows`, and their ties."""
    dim, n = values.shape
    require_at_most(n, MOST_PAIRED_ROWS, "rows", "the exact Kendall's τ", "Use scipy.stats.kendalltau.")
    count, size = block_layout(n, dim * n)

    def add(total: Array, index: Array) -> tuple[Array, None]:
        signs = jnp.sign(values[:, minimum(index, n - 1), None] - values[:, None]).reshape(dim, -1)
        live = jnp.outer(index < rows, jnp.arange(n) < rows).astype(float).ravel()
        return total + jnp.stack([gram(live, signs), gram(live, 1 - jnp.abs(signs))]), None

    sums = jax.lax.scan(add, jnp.zeros((2, dim, dim)), jnp.arange(count * size).reshape(count, size))[0]
    return sums / rows / rows


def _correlation(products: Array) -> Array:
    scales = jnp.sqrt(products.diagonal())
    return products / jnp.outer(scales, scales)


def sample_spearman(rows: Array) -> Array:
    """The correlation of the mid-ranks of a table."""
    below, through = rank_bounds(jax.lax.stop_gradient(rows))
    return _correlation(gram(jnp.ones(len(rows)), ((below + through) / len(rows) - 1).astype(float).T))


def sample_kendall(rows: Array) -> Array:
    """τ_b of a table."""
    return _correlation(_sign_means(jax.lax.stop_gradient(rows).T, len(rows))[0])


def _of_locals(patchwork: RankCells, scales: Array, measure: Callable[[Copula], Array]) -> Array:
    """The mean over rows of scales[j] scales[k] measure(local)[j, k]."""
    total = jnp.zeros((patchwork.dim, patchwork.dim))
    for rows in patchwork.groups():
        own = scales[:, rows.members]
        if rows.stacked:
            each = jax.lax.map(measure, rows.local)
            total += jnp.einsum("jr,kr,rjk->jk", own, own, each, precision="highest")
        else:
            total += gram(patchwork.is_row[rows.members].astype(float), own) * measure(rows.local)
    return total / patchwork.count


def patchwork_spearman(patchwork: RankCells) -> Array:
    weights, start, end = patchwork.boxes()
    between = 3 * gram(weights, start.p - end.q)
    return between + _of_locals(patchwork, end.minus(start), lambda local: local.spearman_matrix())


def _between_tied_rows(patchwork: RankCells, pair: Pair) -> Array:
    """The summed concordance of different rows that share their cell on both axes."""

    def masses_of(local: Copula) -> Array:
        return differences(pair_cdfs(local, even_edges(_TIED_GRID_SIZE))(pair))

    groups = patchwork.groups()
    parts = [
        jax.lax.map(masses_of, rows.local)
        if rows.stacked
        else jnp.tile(masses_of(rows.local), (len(rows.members), 1, 1))
        for rows in groups
    ]
    masses, order = jnp.concatenate(parts), np.concatenate([rows.members for rows in groups])
    first, second = pair.of(patchwork.below[:, order])
    cell = ((first[:, None] == first) & (second[:, None] == second)).argmax(1)
    together = add_at(jnp.zeros_like(masses), (cell,), masses)
    return (extrapolated(concordance, together) - extrapolated(concordance, masses)).sum()


def patchwork_kendall(patchwork: RankCells) -> Array:
    """Two rows tied on one axis alone are as often concordant as discordant."""
    n = patchwork.count
    apart, tied = _sign_means(jax.lax.stop_gradient(patchwork.below), n)
    if not isinstance(patchwork.local, tuple):
        return apart + tied * patchwork.local.kendall_matrix()
    own = _of_locals(patchwork, jnp.ones_like(patchwork.below), lambda local: local.kendall_matrix())
    others = jax.lax.cond(
        (jnp.triu(tied, 1) > (n + 1) / n / n).any(),
        lambda: over_pairs(patchwork.dim, lambda pair: _between_tied_rows(patchwork, pair)),
        lambda: jnp.zeros_like(tied),
    )
    return apart + (own + others / n) / n
