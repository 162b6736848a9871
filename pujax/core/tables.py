"""Checks on tables of data, with errors that name the row and the column."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from pujax.core.model import is_traced


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers with named columns. It is accepted wherever data goes in."""

    values: np.ndarray
    columns: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)


def column_names(data: Any) -> tuple[str, ...] | None:
    """The names in a `Table`, or a pandas or Polars frame; `None` for a plain array."""
    columns = getattr(data, "columns", None)
    return None if columns is None else tuple(str(name) for name in columns)


def describe_column(data: Any, index: int) -> str:
    names = column_names(data)
    return f"column {index}" if names is None else f"column {names[index]!r}"


def finite_table(data: Any, name: str, *, min_rows: int = 1, min_columns: int = 1) -> Any:
    """`data` as a float64 NumPy array of shape (rows, columns). Traced data keeps its type."""
    if is_traced(data):
        values: Any = jnp.asarray(data, float)
    else:
        try:
            values = np.asarray(data, np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must hold numbers only, in rows of equal length ({error}). "
                "Leave out text and date columns, and rows with missing values."
            ) from None
    if values.ndim != 2 or values.shape[1] < min_columns:
        raise ValueError(
            f"{name} must have shape (rows, columns) with at least {min_columns} column(s), "
            f"but has shape {values.shape}. Put one observation in each row."
        )
    if len(values) < min_rows:
        raise ValueError(f"{name} needs at least {min_rows} rows, but has {len(values)}. Supply more data.")
    if not is_traced(values) and not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        found = "NaN" if np.isnan(values[row, column]) else "an infinite value"
        raise ValueError(
            f"{name} has {found} in row {row}, {describe_column(data, column)} (counting from 0). "
            "Fill in the value or drop the row."
        )
    return values


def varying_table(data: Any, name: str, *, min_rows: int = 2, min_columns: int = 1) -> Any:
    """As `finite_table`, and no column is constant."""
    values = finite_table(data, name, min_rows=min_rows, min_columns=min_columns)
    if not is_traced(values) and (constant := np.flatnonzero(np.ptp(values, axis=0) == 0)).size:
        raise ValueError(
            f"{name} is constant in {describe_column(data, constant[0])}, so that column has no ranks "
            "and no dependence. Leave it out."
        )
    return values


def uniform_table(data: Any, name: str = "u", *, min_rows: int = 2) -> Any:
    """As `varying_table`, with two or more columns and every value strictly inside (0, 1)."""
    values = varying_table(data, name, min_rows=min_rows, min_columns=2)
    if not is_traced(values):
        rounded = values.astype(jnp.result_type(float))
        if (outside := np.argwhere((rounded <= 0) | (rounded >= 1))).size:
            row, column = outside[0]
            raise ValueError(
                f"{name} must lie strictly inside (0, 1), but row {row}, {describe_column(data, column)} "
                f"(counting from 0) is {values[row, column]:g}. "
                "Turn raw data into uniforms with pujax.pseudo_observations."
            )
    return values
