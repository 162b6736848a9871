"""Observations that are intervals: their checks, and the warning for ties that should have been intervals."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from fitting.core.result import warn
from pujax.core.frames import as_amounts
from pujax.core.intervals import LEAST_POINTS, Wide
from pujax.core.model import is_traced
from pujax.core.tables import (
    column_names,
    describe_column,
    finite_table,
    is_on_accelerator,
    require_column_order,
    require_row_order,
    uniform_table,
)

# One value that fills this share of its column, and this many rows, biases a fit to average ranks.
_HEAVY_SHARE, _HEAVY_COUNT = 0.1, 8
_MOST_SCANNED_ROWS = 20_000


def checked_intervals(upper: Any, lower: Any, keep_on_device: bool = False) -> tuple[Any, Any]:
    """Both ends as probabilities, with `None` for `lower` if there is no interval. Traced faults give NaN."""
    if lower is None:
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


def tied_shares(x: Any) -> np.ndarray:
    """For each column, the share of its commonest value if that makes it heavily tied, and otherwise 0."""
    values = x if is_on_accelerator(x) else np.asarray(as_amounts(x))
    if len(values) > _MOST_SCANNED_ROWS:
        values = values[np.random.default_rng(0).choice(len(values), _MOST_SCANNED_ROWS, replace=False)]
    known = [column[~np.isnan(column)] for column in np.asarray(values).T]
    counts = np.array([np.unique(column, return_counts=True)[1].max(initial=0) for column in known])
    shares = counts / np.maximum(list(map(len, known)), 1)
    return np.where((counts >= _HEAVY_COUNT) & (shares >= _HEAVY_SHARE), shares, 0.0)


def warn_of_ties(u: Any) -> None:
    """For checked ranks that came without `lower`."""
    if is_traced(u) or not (shares := tied_shares(u)).any():
        return
    where = f" in {count} columns" if (count := np.count_nonzero(shares)) > 1 else ""
    warn(
        f"u is heavily tied{where}: one value fills {100 * shares.max():.0f} % "
        f"of {describe_column(u, int(shares.argmax()))}. Tied ranks bias the fit, and so does breaking the "
        "ties. Use lower, upper = pujax.rank_intervals(x), and pass upper with lower=lower."
    )
