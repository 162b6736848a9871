"""Columns and rows that repeat others, and so bring no new information."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fitting.core.spearman import pairwise_correlations
from pujax.core.frames import describe_column
from pujax.core.model import is_traced
from pujax.core.ranks import rank_bounds

# Fewer rows have the same ranks by chance too often.
_LEAST_ROWS = 6
# Columns are copies if their common rows have this many orders for each pair of columns, and take one.
# Ties and gaps need more, since rare events often fall in the same few rows.
_LEAST_ORDERS, _LEAST_TIED_ORDERS = 100, 1e6
_SCREENED_ROWS = 2048
# Columns are as good as copies if their ranks differ by at most this share of the rows, and this many places.
_NEAR_SHARE, _NEAR_PLACES = 0.005, 10


class Copies(NamedTuple):
    """For each column, the first one that it repeats or else itself, and whether it runs against that one."""

    originals: np.ndarray
    falling: np.ndarray

    @property
    def any(self) -> bool:
        return bool((self.originals != np.arange(len(self.originals))).any())

    def describe(self, data: Any) -> str:
        """As in "column 3 has the same ranks as column 0"."""
        clauses = [
            f"{describe_column(data, k)} has the {'opposite ranks to' if falls else 'same ranks as'} "
            + describe_column(data, original)
            for k, (original, falls) in enumerate(zip(self.originals.tolist(), self.falling, strict=True))
            if original != k
        ]
        return "; ".join(clauses[:10]) + f"; and {len(clauses) - 10} more" * (len(clauses) > 10)


def copied_columns(values: Any, near: bool = False) -> Copies:
    """The columns with the same or opposite ranks, but for gaps (NaN) and fine rounding.

    With `near`, neighbouring ranks of a long table may also have changed places.
    """
    n, dim = values.shape
    originals, falling = np.arange(dim), np.zeros(dim, bool)
    sample = np.asarray(values[:: -(-n // _SCREENED_ROWS)])
    gaps = np.isnan(sample)
    ranks = np.where(gaps, np.nan, sum(rank_bounds(np.where(gaps, np.inf, sample))))
    rho = np.abs(pairwise_correlations(ranks, np.ones(len(ranks))))
    # With different gaps the same order has other ranks.
    alike = rho > (0.95 if gaps.any() else 0.998)
    if (rare := np.flatnonzero(np.isnan(rho.diagonal()))).size:
        # The sample has missed all their events, of which copies have equally many.
        counts = (np.abs(np.asarray(values[:, rare]) - np.fmax.reduce(sample[:, rare])) > 0).sum(0)
        alike[np.ix_(rare, rare)] = np.equal.outer(counts, counts)
    for later, first in np.argwhere(np.tril(alike, -1)) if n >= _LEAST_ROWS else ():
        if originals[later] == later and (
            sign := _agreement(np.asarray(values[:, [first, later]]), near, dim)
        ):
            originals[later], falling[later] = originals[first], falling[first] ^ (sign < 0)
    return Copies(originals, falling)


def _agreement(pair: np.ndarray, near: bool, dim: int) -> int:
    """1 if two columns have the same order, −1 if the opposite, and otherwise 0."""
    gaps = np.isnan(pair)
    below, through = rank_bounds(pair[~gaps.any(1)])
    n, sizes = len(below), through - below
    rho = pairwise_correlations((below + through).astype(float), np.ones(n))[0, 1]
    if not abs(rho) > 0.998:
        return 0
    if rho < 0:
        below[:, 1], through[:, 1] = n - through[:, 1], n - below[:, 1]
    places = below.max(1) - through.min(1) + 1
    if places.max() > near * min(_NEAR_SHARE * n, _NEAR_PLACES):
        return 0
    ties = sizes[np.unique(below[:, 0], return_index=True)[1], 0]
    log_orders = math.lgamma(n + 1) - sum(map(math.lgamma, (ties[ties > 1] + 1).tolist()))
    least = _LEAST_TIED_ORDERS if gaps.any() or ties.max() > 1 else _LEAST_ORDERS
    is_telling = log_orders >= math.log(least * dim * (dim - 1) / 2)
    return int(np.sign(rho)) * bool(is_telling)


def is_distinctive(values: Any) -> Any:
    """Whether each row has a rare value in a column of many values, so that an equal row is a copy of it.

    Other equal rows, such as those of counts or of losses that are all 0, are observations of their own.
    """
    xp: Any = jnp if is_traced(values) else np
    below, through = rank_bounds(values)
    sizes, root = through - below, len(values) ** 0.5
    return xp.any((sizes <= 2 * root) & ((1 / sizes).sum(0) > root), 1)


def row_groups(values: Any, lower: Any = None) -> np.ndarray:
    """Numbers 0, 1, … for the rows in their order, which a copy shares with the row that it repeats."""
    table = np.asarray(values) if lower is None else np.hstack([values, lower])
    _, first, group = np.unique(table, return_index=True, return_inverse=True, axis=0)
    rows = np.arange(len(table))
    if len(first) == len(table):
        return rows
    return np.unique(np.where(is_distinctive(table), first[group.ravel()], rows), return_inverse=True)[1]
