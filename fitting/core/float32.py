"""Refuse data that float32 cannot hold, where it is the working precision."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from pujax.core.frames import describe_column
from pujax.core.model import is_traced
from pujax.core.tables import finite_table
from pujax.numerics.probability import float_info

# As a share of a column's spread. Coarser numbers move a fitted location or scale noticeably.
_COARSEST_STEP = 0.01
_SAMPLED_ROWS = 4096
REMEDY = 'Call jax.config.update("jax_enable_x64", True) first'


def resolved(values: Any, name: str, data: Any = None) -> Any:
    """`values` (rows, columns), if rounding leaves their spread. Traced columns that lose it become NaN.

    `data` has the columns' names. Infinite values and NaN are left to other checks.
    """
    limits = float_info()
    if limits.bits == 64:
        return values
    if is_traced(values):
        finite = jnp.isfinite(values)
        centre = jnp.mean(values, 0, where=finite)
        spread = jnp.mean(jnp.abs(values - centre), 0, where=finite)
        return jnp.where(_COARSEST_STEP * spread < limits.eps * jnp.abs(centre), jnp.nan, values)
    for index, column in enumerate(np.asarray(values).T):
        if fault := _fault(column[np.isfinite(column)].astype(np.float64)):
            raise ValueError(
                f"float32 cannot hold {describe_column(data, index)} of {name}: {fault}. {REMEDY}, or shift "
                "and scale that column."
            )
    return values


def _fault(column: np.ndarray) -> str | None:
    if len(distinct := np.unique(column[:: len(column) // _SAMPLED_ROWS + 1])) < 2:
        return None
    limits, largest = float_info(), np.abs(column).max()
    # Quartiles, since one stray value would hide that the rest are rounded together.
    low, centre, high = np.quantile(distinct, [0.25, 0.5, 0.75])
    if largest > float(limits.max) or largest * float(limits.eps) < float(limits.tiny):
        return f"values of the size {largest:.3g} are beyond its range"
    if _COARSEST_STEP * (high - low) < float(limits.eps) * abs(centre):
        return f"the values lie near {centre:.6g} and differ by only about {high - low:.3g}"
    return None


def require_below_one(u: Any) -> None:
    """For a table that is not yet checked. Uniforms next to 0 or 1 would be rounded to them."""
    if float_info().bits == 64 or is_traced(u) or getattr(u, "dtype", None) == np.float32:
        return
    values = finite_table(u, "u")
    inside, rounded = (values > 0) & (values < 1), values.clip(0, 1).astype(np.float32)
    if (lost := np.argwhere(inside & ((rounded == 1) | (rounded < float_info().tiny)))).size:
        row, column = lost[0]
        raise ValueError(
            f"float32 rounds {float(values[row, column])!r} in row {row}, {describe_column(u, column)} of u "
            f"(counting from 0) to {values[row, column]:.0f}, where a copula has no density. {REMEDY}."
        )
