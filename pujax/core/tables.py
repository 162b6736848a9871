"""Checks on tables of data, with errors that name the row and the column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from itertools import zip_longest
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.frames import (
    as_amounts,
    as_order,
    column_names,
    describe_column,
    exceeds_float64,
    require_few_columns,
    row_labels,
)
from pujax.core.model import as_numbers, is_traced
from pujax.numerics.xla.compiling import is_outermost, tuned_jit
from pujax.numerics.xla.devices import on_cpu

# A column that spans fewer steps of float64 than this has lost digits that a fit would use.
_LEAST_STEPS = 2**20


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers with named columns. It is accepted wherever data goes in.

    >>> Table(losses, ("storm", "flood")).shape
    (20, 2)
    """

    values: Float[np.ndarray, "rows dim"]
    columns: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(as_amounts(self.values), dtype=dtype, copy=copy)


def numbered(data: Any, name: str) -> Any:
    """The numbers that a user's function gets, as a `Table` if they have names. It may well rank them."""
    values = as_amounts(data, name, number_categories=True)
    return values if (names := column_names(data)) is None else Table(values, names)


def _labels(data: Any) -> tuple[str, ...] | None:
    """`column_names`, or the labels of a pandas Series that has one entry for each column."""
    if (index := row_labels(data)) is None or np.ndim(data) != 1:
        return column_names(data)
    return None if type(index).__name__ == "RangeIndex" else tuple(map(str, index))


def require_column_order(
    data: Any, columns: Sequence[str] | None, name: str, whose: str = "the model's"
) -> None:
    """Columns count by position, so a name that is among `columns` must stand in its place there."""
    if not columns:
        return
    if (names := _labels(data)) and is_misplaced(names, columns):
        raise ValueError(f"{name} has the columns {names}. Put them in {whose} order, {tuple(columns)}.")
    if isinstance(data, list | tuple):
        for row in data:
            if row_labels(row) is not None:
                require_column_order(row, columns, name, whose)


def is_misplaced(names: Sequence[str], columns: Sequence[str]) -> bool:
    """Whether some name is in both, at different positions."""
    known = set(columns)
    return any(name != own and name in known for name, own in zip_longest(names, columns))


def require_row_order(paired: Any, data: Any, name: str) -> None:
    """Rows count by position too, where pandas would match them by their labels."""
    own, wanted = row_labels(paired), row_labels(data)
    if own is not None and wanted is not None and not own.equals(wanted) and set(own) == set(wanted):
        raise ValueError(
            f"{name} has the data's row labels in another order. Pass {name}.loc[data.index] to match "
            f"them by label, or {name}.to_numpy() to match them by position."
        )


def is_on_accelerator(data: Any) -> bool:
    """Whether `data` is a concrete JAX array that a GPU can work on in place, with no value rounded.

    A constant inside a transformation is not: work on it would be traced, and so could not raise.
    """
    if not isinstance(data, Array) or on_cpu() or is_traced(data) or not is_outermost():
        return False
    return isinstance(data.dtype, np.dtype) and np.can_cast(data.dtype, jnp.result_type(float))


def jit_unless_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled if its first argument is a JAX array. A GPU then runs its traced route."""
    compiled = tuned_jit(function)

    @wraps(function)
    def call(values: Any, *rest: Any) -> Any:
        return (compiled if isinstance(values, Array) else function)(values, *rest)

    return call


@partial(tuned_jit, static_argnums=0)
def _has_fault(is_faulty: Callable[[Any], Any], values: Array) -> Array:
    return is_faulty(values).any()


def first_fault(is_faulty: Callable[[Any], Any], values: Any) -> tuple[int, ...] | None:
    """The first index where `is_faulty(values)`, or `None`, as always for traced values.

    A JAX array is tested on its device, and only fetched if it has a fault.
    """
    if is_traced(values) or (isinstance(values, Array) and not _has_fault(is_faulty, values)):
        return None
    faults = is_faulty(np.asarray(values))
    return tuple(np.argwhere(faults)[0].tolist()) if faults.any() else None


def is_not_finite(values: Any) -> Any:
    return ~values.__array_namespace__().isfinite(values)


def _is_infinite(values: Any) -> Any:
    return values.__array_namespace__().isinf(values)


def _is_constant(values: Any) -> Any:
    # NumPy's own nanmax warns of a column that has no value.
    most, least = (jnp.nanmax, jnp.nanmin) if is_traced(values) else (np.fmax.reduce, np.fmin.reduce)
    return ~(most(values, axis=0) > least(values, axis=0))


def _is_not_uniform(values: Any) -> Any:
    rounded = values.astype(jnp.result_type(float))
    return (rounded <= 0) | (rounded >= 1)


def _in_float64(values: np.ndarray, name: str) -> np.ndarray:
    rounded = np.asarray(values, np.float64)
    if values.dtype.kind in "iu" and values.ndim == 2 and exceeds_float64(values):
        spacing, spread = np.spacing(np.abs(rounded).max(0)), values.max(0) - values.min(0)
        if ((spacing > 1) & (spread > 0) & (spread < _LEAST_STEPS * spacing)).any():
            raise ValueError(
                f"{name} holds whole numbers that differ too little for float64, beside their size. "
                "Subtract an origin, such as the least of them."
            )
    return rounded


def finite_table(
    data: Any,
    name: str,
    *,
    min_rows: int = 1,
    min_columns: int = 1,
    gaps: bool = False,
    keep_on_device: bool = False,
    ordinal: bool = False,
) -> Any:
    """`data` as a float64 NumPy array (rows, columns), with NaN only if `gaps`. Traced data stays so.

    With `keep_on_device`, data that `is_on_accelerator` is checked there, and stays a JAX array.
    With `ordinal`, the result has only the order of each column, and is fit for nothing but ranking.
    """
    if is_traced(data) or (keep_on_device and is_on_accelerator(data)):
        values: Any = jnp.asarray(as_numbers(data, name), None if ordinal else float)
    else:
        values = _in_float64((as_order if ordinal else as_amounts)(data, name), name)
    if values.ndim != 2 or values.shape[1] < min_columns:
        raise ValueError(
            f"{name} must have shape (rows, columns) with at least {min_columns} column(s), "
            f"but has shape {values.shape}. Put one observation in each row."
        )
    require_few_columns(values.shape[1], name)
    if len(values) < min_rows:
        raise ValueError(f"{name} needs at least {min_rows} rows, but has {len(values)}. Supply more data.")
    if fault := first_fault(_is_infinite if gaps else is_not_finite, values):
        row, column = fault
        found = "NaN" if (is_gap := np.isnan(values[row, column])) else "an infinite value"
        raise ValueError(
            f"{name} has {found} in row {row}, {describe_column(data, column)} (counting from 0). "
            "Fill in the value or drop the row."
            + " A fit can use it through pujax.rank_intervals and lower=."
            * bool(is_gap)
        )
    return values


def varying_table(data: Any, name: str, *, min_rows: int = 2, **options: Any) -> Any:
    """As `finite_table`, and no column is constant."""
    values = finite_table(data, name, min_rows=min_rows, **options)
    if constant := first_fault(_is_constant, values):
        fault = "has no value" if np.isnan(values[:, constant[0]]).all() else "is constant"
        raise ValueError(
            f"{name} {fault} in {describe_column(data, constant[0])}, so that column has no ranks "
            "and no dependence. Leave it out."
        )
    return values


def uniform_table(data: Any, name: str = "u", *, min_rows: int = 2, keep_on_device: bool = False) -> Any:
    """As `varying_table`, with two or more columns and every value strictly inside (0, 1)."""
    values = varying_table(data, name, min_rows=min_rows, min_columns=2, keep_on_device=keep_on_device)
    if outside := first_fault(_is_not_uniform, values):
        row, column = outside
        raise ValueError(
            f"{name} must lie strictly inside (0, 1), but row {row}, {describe_column(data, column)} "
            f"(counting from 0) is {values[row, column]:g}. "
            "Turn raw data into uniforms with pujax.pseudo_observations."
            + " The upper ends of intervals need their lower= too."
            * bool(values.max() == 1)
        )
    return values
