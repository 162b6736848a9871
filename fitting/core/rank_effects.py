"""How one row moves the others' scores through their ranks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fitting.core.rows import Rows
from pujax.core.model import is_traced


def _sum_above(levels: Any, terms: Any, at: Any) -> Any:
    """For each entry of `at`, the sum of `terms` over larger `levels` of its column, and half over ties."""
    xp: Any = jnp if is_traced((levels, terms)) else np

    def of_column(levels: Any, terms: Any, at: Any) -> Any:
        order = xp.argsort(levels)
        running = xp.pad(xp.cumsum(terms[order][::-1])[::-1], (0, 1))
        return sum(running[xp.searchsorted(levels[order], at, side)] for side in ("left", "right")) / 2

    if xp is jnp:
        return jax.vmap(of_column, 1, 1)(levels, terms, at)
    return np.stack(list(map(of_column, levels.T, terms.T, at.T)), 1)


def rank_effects(rows: Rows, slopes: Any) -> Any:
    """Each row's W, from the weighted slopes (n, `n_ends`) of one parameter's scores.

    Both ends of an interval are values of the empirical cdf, which counts only the rows that are known.
    """
    xp: Any = jnp if is_traced((rows, slopes)) else np
    upper, dim = xp.asarray(rows.values), rows.values.shape[1]
    if rows.lower is None:
        return _sum_above(upper, slopes, upper).sum(1) / rows.total_weight
    lower = xp.asarray(rows.lower)
    ends, slopes = xp.vstack([upper, lower]), xp.vstack([slopes[:, :dim], slopes[:, dim:]])
    sums = _sum_above(ends, xp.where((ends > 0) & (ends < 1), slopes, 0.0), (lower + upper) / 2)
    known = (lower > 0) | (upper < 1)
    weights = known * (1.0 if rows.weights is None else xp.asarray(rows.weights)[:, None])
    total = weights.sum(0)
    return xp.where(known, (sums - (sums * weights).sum(0) / total) / total, 0.0).sum(1)
