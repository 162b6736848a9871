"""From raw data to ranks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.frames import as_order, column_names, frame_like
from pujax.core.model import as_floats, as_key, as_numbers, is_traced
from pujax.core.tables import Table, is_on_accelerator, jit_unless_numpy, varying_table
from pujax.numerics.probability import float_info, ratio


def _column_bounds(column: Array) -> tuple[Array, Array]:
    """Each run of equal values in the sorted column gives its ends to its members."""
    n, places = len(column), jnp.arange(len(column))
    ordered, order = jax.lax.sort_key_val(jax.lax.stop_gradient(column), places, is_stable=False)
    starts = ordered != jnp.roll(ordered, 1)
    below = jax.lax.cummax(jnp.where(starts, places, 0))
    through = jax.lax.cummin(jnp.where(jnp.roll(starts, -1), places + 1, n), reverse=True)
    unsorted = places.at[order]
    return unsorted.set(below, unique_indices=True), unsorted.set(through, unique_indices=True)


def rank_bounds(values: Any) -> tuple[Any, Any]:
    """For each entry of a (rows, columns) table, how many in its column are smaller, and how many no larger.

    Concrete data is ranked by NumPy in float64, so that float32 cannot create ties.
    """
    if is_traced(values):
        # A GPU has its radix sort only along the last axis.
        return jax.vmap(_column_bounds, out_axes=1)(values.T)
    below, through = np.empty(values.shape, np.int64), np.empty(values.shape, np.int64)
    for k, column in enumerate(values.T):
        _, group, sizes = np.unique(column, return_inverse=True, return_counts=True)
        through[:, k] = np.cumsum(sizes)[group]
        below[:, k] = through[:, k] - sizes[group]
    return below, through


def nan_unless_finite(values: Any, ranks: Any) -> Any:
    """A NaN in traced data cannot raise, and must not pass for the largest value."""
    return jnp.where(jnp.isfinite(values).all(), ranks, jnp.nan) if is_traced(values) else ranks


def _is_one_column(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return all(np.ndim(item) == 0 for item in x[:1])
    return column_names(x) is None and np.ndim(x) == 1


def _as_table(column: Any) -> Any:
    on_device = is_traced(column) or is_on_accelerator(column)
    return (as_numbers(column, "x") if on_device else as_order(column, "x"))[:, None]


def require_exact_ranks(n: int) -> None:
    if n > 2 ** (float_info().nmant + 1):
        raise ValueError(f"float32 cannot tell {n} ranks apart; enable jax_enable_x64.")


def pseudo_observations(
    x: Float[Any, "rows dim"], ties: str = "average", *, key: PRNGKeyArray | None = None
) -> Float[Any, "rows dim"]:
    """The ranks of each column of `x`, divided by n + 1.

    Tied values share their average rank; `ties="random"` orders them at random with `key`. An array gives
    a JAX array. A pandas, Polars or Arrow frame or a `Table` gives the same kind back, with its column names.

    >>> pseudo_observations([[5.0, 1.0], [9.0, 3.0], [7.0, 2.0]])[:, 0]  # 0.25, 0.75, 0.5
    """
    if ties not in ("average", "random"):
        raise ValueError(f'ties must be "average" or "random", but is {ties!r}.')
    if ties == "random" and key is None:
        raise ValueError('ties="random" needs a key, such as key=jax.random.key(0).')
    if _is_one_column(x):
        return pseudo_observations(_as_table(x), ties, key=key)[:, 0]
    values = varying_table(x, "x", keep_on_device=True, ordinal=True)
    return _like(x, _scaled_ranks(values, as_key(key) if ties == "random" else None))


@jit_unless_numpy
def _scaled_ranks(values: Any, key: Array | None) -> Any:
    below, through = rank_bounds(values)
    if key is None:
        ranks = (below + through + 1) / 2
    else:
        shuffle = jax.random.uniform(key, values.shape)
        xp: Any = jnp if is_traced((below, shuffle)) else np
        ranks = xp.argsort(xp.lexsort((shuffle.T, below.T))).T + 1
    return ratio(nan_unless_finite(values, ranks), len(values) + 1)


def rank_intervals(x: Float[Any, "rows ..."]) -> tuple[Float[Any, "rows ..."], Float[Any, "rows ..."]]:
    """`(lower, upper)`, each shaped like `x`: the interval of a uniform that each value stands for.

    Among the m known values of a column, a tied one has the ends (number below) / m and (number at most) / m.
    An untied one has both at its pseudo-observation, rank / (m + 1). A missing one (NaN, NaT or null) has
    (0, 1). Pass them on as `fit(copula, upper, lower=lower)`. Frames come back as frames. An ordered
    category ranks in its own order.

    >>> lower, upper = rank_intervals([0.0, 0.0, 2.5, 7.0, np.nan])
    >>> [round(float(end), 2) for end in upper]
    [0.5, 0.5, 0.6, 0.8, 1.0]
    """
    if _is_one_column(x):
        lower, upper = rank_intervals(_as_table(x))
        return lower[:, 0], upper[:, 0]
    lower, upper = _interval_ends(varying_table(x, "x", gaps=True, keep_on_device=True, ordinal=True))
    return _like(x, lower), _like(x, upper)


@jit_unless_numpy
def _interval_ends(values: Any) -> tuple[Any, Any]:
    xp: Any = jnp if is_traced(values) else np
    missing = xp.isnan(values)
    last = xp.where(missing, np.inf, values) if jnp.issubdtype(values.dtype, jnp.floating) else values
    (below, through), known = rank_bounds(last), (~missing).sum(0)
    lower, upper = (
        xp.where(missing, end, xp.where(through - below > 1, ratio(count, known), ratio(through, known + 1)))
        for end, count in ((0.0, below), (1.0, through))
    )
    present = xp.where(missing, 0.0, values)
    return nan_unless_finite(present, lower), nan_unless_finite(present, upper)


def _like(x: Any, u: Any) -> Any:
    """The table `u` as the kind of table that `x` is."""
    names = column_names(x)
    if names is None or is_traced(u):
        require_exact_ranks(len(u))
        return as_floats(u, "x")
    return Table(u, names) if isinstance(x, Table) else frame_like(x, np.asarray(u))
