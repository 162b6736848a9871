"""Observations that are intervals: their checks, ties as intervals, and gaps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fitting.core.float32 import REMEDY, require_below_one
from fitting.core.identification import unseen_pairs
from fitting.core.result import FitResult, warn
from fitting.core.solution import Status
from pujax.core.frames import as_amounts, column_names, describe_column
from pujax.core.intervals import LEAST_POINTS, Wide
from pujax.core.model import is_traced
from pujax.core.ranks import rank_bounds
from pujax.core.tables import (
    finite_table,
    is_on_accelerator,
    require_column_order,
    require_row_order,
    uniform_table,
)

# One value that fills this share of its column, and this many rows, biases a fit to average ranks.
_HEAVY_SHARE, _HEAVY_COUNT = 0.1, 8
_MOST_SCANNED_ROWS = 20_000
_TRACED_ROWS, _TRACED_CANDIDATES = 1024, 64


def checked_intervals(upper: Any, lower: Any, keep_on_device: bool = False) -> tuple[Any, Any]:
    """Both ends as probabilities, with `None` for `lower` if there is no interval. Traced faults give NaN."""
    if lower is None:
        require_below_one(upper)
        return uniform_table(upper, keep_on_device=keep_on_device), None
    high, low = finite_table(upper, "u", min_rows=2, min_columns=2), finite_table(lower, "lower")
    high, low = _in_order(upper, lower, high, low, "u")
    xp: Any = jnp if is_traced(high) else np
    # As the likelihood will see them.
    start, end = (one.astype(jnp.result_type(float)) for one in (low, high))
    outside = (start < 0) | (end > 1) | (end <= 0) | (start >= 1)
    if is_traced(high):
        return xp.where(outside, np.nan, high), low
    if outside.any():
        row, column = np.argwhere(outside)[0]
        raise ValueError(
            f"lower and u must lie in [0, 1], and strictly inside where they agree, but row {row}, "
            f"{describe_column(upper, column)} (counting from 0) has {low[row, column]:g} and "
            f"{high[row, column]:g}. Turn raw data into intervals with pujax.rank_intervals."
            + f" float32 rounds it to the edge. {REMEDY}."
            * bool(0 < low[row, column] <= high[row, column] < 1)
        )
    if (constant := np.flatnonzero(np.ptp(low, axis=0) + np.ptp(high, axis=0) == 0)).size:
        raise ValueError(
            f"Every row has the same interval in {describe_column(upper, constant[0])}, so that column has "
            "no dependence. Leave it out."
        )
    return high, low if (start < end).any() else None


def checked_losses(upper: Any, lower: Any) -> tuple[Any, Any]:
    """Both ends of intervals of raw values, which may be infinite."""
    xp: Any = jnp if is_traced((upper, lower)) else np
    high, low = (xp.asarray(as_amounts(end), float) for end in (upper, lower))
    finite_table(xp.where(high == np.inf, 0.0, high), "x", min_rows=2, min_columns=2)
    finite_table(xp.where(low == -np.inf, 0.0, low), "lower")
    return _in_order(upper, lower, high, low, "x")


def _in_order(upper: Any, lower: Any, high: Any, low: Any, name: str) -> tuple[Any, Any]:
    if low.shape != high.shape:
        raise ValueError(f"lower must have the shape {high.shape} of {name}, but has shape {low.shape}.")
    require_column_order(lower, column_names(upper), "lower", "the data's")
    require_row_order(lower, upper, "lower")
    if is_traced((high, low)):
        return jnp.where(low <= high, high, np.nan), jnp.asarray(low)
    if (low > high).any():
        row, column = np.argwhere(low > high)[0]
        raise ValueError(
            f"lower must not exceed {name}, but row {row}, {describe_column(upper, column)} (counting from "
            f"0) has {low[row, column]:g} and {high[row, column]:g}. Pass the upper ends as {name}; "
            "rank_intervals returns (lower, upper)."
        )
    return high, low


def wide_axes(upper: Any, lower: Any) -> tuple[bool, ...]:
    """Which columns hold an interval, for a likelihood that is summed over these rows; () without `lower`."""
    if lower is None:
        return ()
    if is_traced((upper, lower)):
        return Wide((True,) * upper.shape[1], summed=LEAST_POINTS)
    upper, lower = np.asarray(upper), np.asarray(lower)
    return wide_of(lower < upper, (lower <= 0) & (upper >= 1))


def wide_of(intervals: np.ndarray, missing: Any = False) -> Wide:
    """From flags (rows, columns) of the entries that are intervals, and of those that are the whole axis."""
    return Wide(intervals.any(0), int((intervals & ~np.asarray(missing)).sum(1).max()), summed=LEAST_POINTS)


def tied_shares(x: Any, weights: Any = None) -> np.ndarray:
    """For each column, the share of its commonest value if that makes it heavily tied, and otherwise 0."""
    values = x if is_on_accelerator(x) else as_amounts(x)
    rows = np.arange(len(values)) if weights is None else np.flatnonzero(np.asarray(weights))
    if len(rows) > _MOST_SCANNED_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_SCANNED_ROWS, replace=False)
    weights = np.ones(len(rows)) if weights is None else np.asarray(weights)[rows]

    def share(column: np.ndarray) -> float:
        known = ~np.isnan(column)
        _, group, counts = np.unique(column[known], return_inverse=True, return_counts=True)
        sums = np.bincount(group, weights[known])
        is_heavy = (
            (counts > 1) & (np.maximum(counts, sums) >= _HEAVY_COUNT) & (sums >= _HEAVY_SHARE * sums.sum())
        )
        return (sums[is_heavy] / sums.sum()).max(initial=0.0)

    return np.array([*map(share, np.asarray(values if len(rows) == len(values) else values[rows]).T)])


def nan_if_heavily_tied(values: Any, weights: Any = None) -> Any:
    """For traced data, which cannot choose to become intervals. So common a value is among any few dozen."""
    counted = values if weights is None else jnp.where(weights[:, None] > 0, values, jnp.nan)
    sample = counted[:: -(-len(values) // _TRACED_ROWS)]
    candidates = sample[:: -(-len(sample) // _TRACED_CANDIDATES)]
    most, n = (candidates.T[:, :, None] == sample.T[:, None]).sum(-1).max(), jnp.isfinite(sample[:, 0]).sum()
    return jnp.where((most >= _HEAVY_COUNT) & (most >= _HEAVY_SHARE * n), jnp.nan, values)


def _tie_ends(values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """How far the ties are from being ranks among rows of these weights, and each tie's interval."""
    below, through = rank_bounds(values)
    sums = np.pad(np.cumsum(weights[np.argsort(values, 0)], 0), ((1, 0), (0, 0)))
    lower, upper = (np.take_along_axis(sums / sums[-1], count, 0) for count in (below, through))
    is_tied = (through - below > 1) | (upper - lower > _HEAVY_SHARE) & (weights[:, None] > 1)
    # Ties may have got their lowest, their average or their highest rank.
    misses = [
        np.abs(rank - values).max(0, where=is_tied, initial=0) for rank in (lower, (lower + upper) / 2, upper)
    ]
    is_wide = is_tied & (lower < upper)
    return np.min(misses, 0).max(), np.where(is_wide, upper, values), np.where(is_wide, lower, values)


def ties_as_intervals(values: Any, data: Any, weights: Any = None) -> tuple[Any, Any]:
    """The upper and the lower ends for checked uniforms, which stay points unless they are heavily tied.

    `data` has the columns' names.
    """
    if is_traced((values, weights)):
        return nan_if_heavily_tied(values, weights), None
    if not (shares := tied_shares(values, weights)).any():
        return values, None
    where = f" in {count} columns" if (count := np.count_nonzero(shares)) > 1 else ""
    finding = (
        f"u is heavily tied{where}: one value fills {100 * shares.max():.0f} % of "
        f"{describe_column(data, int(shares.argmax()))}."
    )
    remedy = "take lower, upper = pujax.rank_intervals(x) of the whole table, and pass lower=lower."
    # The rows were ranked as they stand, or as often as they count.
    options = [np.ones(len(values))] + ([] if weights is None else [np.asarray(weights, float)])
    miss, upper, lower = min(
        (_tie_ends(np.asarray(values, float), one) for one in options), key=lambda x: x[0]
    )
    if miss > 2 / len(values) ** 0.5:
        raise ValueError(
            f"{finding} These rows do not show the intervals that the ties stand for, so {remedy}"
        )
    warn(f"{finding} So the log-likelihood is that of the ties' intervals. To ask for that, {remedy}")
    return upper, lower


def are_ranks(values: Any, lower: Any = None) -> Any:
    """Whether every column is rank / (n + 1), or a variant such as (rank − ½) / n, or `rank_intervals`."""
    slack = 0.51 + len(values) * float(jnp.finfo(values.dtype).eps)
    xp: Any = jnp if is_traced((values, lower)) else np
    upper = xp.asarray(values, float)
    lower = upper if lower is None else xp.asarray(lower, float)
    known = (lower > 0) | (upper < 1)
    (below, through), count = rank_bounds(xp.where(known, lower + upper, 2.0)), known.sum(0)
    as_point = (upper * (count + 1) >= below + 1 - slack) & (upper * (count + 1) <= through + slack)
    # A censored rank starts anywhere in its tie.
    as_interval = (xp.abs(upper * count - through) <= slack) & (lower * count >= below - slack)
    return xp.where(lower < upper, as_interval | ~known, as_point).all()


def kaplan_meier(values: Any, censored: Any) -> Any:
    """Each column's cdf at its values, allowing for those that are `censored`.

    A known value is scaled by n / (n + 1), so a column without censoring gets its pseudo-observations.
    """
    xp: Any = jnp if is_traced((values, censored)) else np
    n = len(values)

    def of_column(column: Any, flags: Any) -> Any:
        order = xp.lexsort((flags, column))
        cdf = 1 - xp.cumprod(1 - ~flags[order] / (n - xp.arange(n)))
        first, last = (
            cdf[xp.searchsorted(column[order], column)],
            cdf[xp.searchsorted(column[order], column, "right") - 1],
        )
        return xp.where(flags, last, (first + last) / 2 * n / (n + 1))

    if xp is jnp:
        return jax.vmap(of_column, 1, 1)(values, censored)
    return np.stack(list(map(of_column, values.T, censored.T)), 1)


def allowing_for_censoring(values: Any, censored: Any) -> Any:
    """Kaplan–Meier estimates in place of plain ranks, even of a part of a table. Other uniforms stay."""
    xp: Any = jnp if is_traced((values, censored)) else np
    levels, n = kaplan_meier(values, censored), len(values)
    to_levels, to_ranks = (
        xp.abs(one - values).max(0) for one in (levels, sum(rank_bounds(values)) / (2 * n))
    )
    is_plain = are_ranks(values) | ((to_levels > 2 / n**0.5) & (to_levels > 3 * to_ranks))
    return xp.where(is_plain, levels, values)


def known_values(lower: Any, upper: Any, least: float = 0.0, most: float = 1.0) -> Any:
    """Whether each entry is less than the whole range from `least` to `most`."""
    return (lower > least) | (upper < most)


def with_unseen_pairs(result: FitResult, known: Any) -> FitResult:
    """For a model in which each pair of columns has its own dependence, which only common rows determine."""
    unseen = unseen_pairs(known)
    if is_traced((unseen, result.status)):
        is_flat = unseen.any() & (result.status != Status.NOT_FINITE.value)
        return result.replace(status=jnp.where(is_flat, Status.UNDETERMINED.value, result.status))
    if not unseen.any() or result.status == Status.NOT_FINITE:
        return result
    first, second = (describe_column(result, k) for k in np.argwhere(np.triu(unseen, 1))[0].tolist())
    return result.replace(
        status=Status.UNDETERMINED,
        at_edge={f"the dependence of {first} and {second}, which have no row in common": True},
    )
