"""A copula's dependence for losses that were simulated elsewhere."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.frames import as_amounts, column_names, permuted_frame
from pujax.core.model import as_floats, as_key, is_built_in, is_traced, walk
from pujax.core.tables import Table, finite_table
from pujax.drivers.empirical import Empirical
from pujax.generic.copula import Copula, require_copula
from pujax.numerics.probability import float_info
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.risk.precision import holds


def reorder(samples: Float[Any, "n dim"], copula: Copula, key: PRNGKeyArray) -> Float[Any, "n dim"]:
    """Each column of `samples` keeps its values, and takes the ranks of `copula.sample(key, len(samples))`.

    An array gives a JAX array, or a NumPy array if JAX would round its values. A frame or a `Table` gives
    the same kind back, with its columns' names and types; its rows are new scenarios, so an index is not
    kept. Tied draws, as of an `Empirical` copula, are ordered at random in each column.

    >>> reorder(np.array([[1.0, 30.0], [2.0, 10.0], [3.0, 20.0]]), Comonotone(2), key).sum(1).max()  # 33
    """
    values = finite_table(samples, "samples", keep_on_device=True, ordinal=True)
    copula = require_copula(copula, "copula")
    if values.shape[1] != copula.dim:
        raise ValueError(
            f"samples must have one column for each of the copula's {copula.dim} axes, but has shape "
            f"{values.shape}. Put one scenario in each row."
        )
    if is_traced(copula):
        copula = forbid_gradient(
            copula, "Ranks jump as the copula changes, so reorder has a gradient in the samples alone."
        )
    draws = copula.sample(key, len(values))
    keys = (_tie_breakers(key, draws.shape), draws) if _may_tie(copula) else (draws,)
    if isinstance(values, Array) or is_traced(draws):
        return _in_order_of(keys, as_floats(samples, "samples"))
    # For each column, the old row of each new one.
    rows = np.empty(values.shape[::-1], int)
    for own, given, *own_keys in zip(rows, values.T, *(np.asarray(one).T for one in keys), strict=True):
        own[np.lexsort(own_keys)] = np.argsort(given)
    if column_names(samples) is not None and not isinstance(samples, Table):
        return permuted_frame(samples, rows)
    result = np.take_along_axis(as_amounts(samples, "samples"), rows.T, 0)
    if isinstance(samples, Table):
        return Table(result, samples.columns)
    return as_floats(result, "samples") if holds(float_info().dtype, result) else result


def _may_tie(copula: Copula) -> bool:
    """Other draws tie only by rounding, where one order for all columns keeps comonotone ones together."""
    return any(isinstance(part, Empirical) or not is_built_in(type(part)) for _, part in walk(copula))


def _tie_breakers(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    # The draws fold their block numbers into the key, and never reach this one.
    return jax.random.bits(jax.random.fold_in(as_key(key), 2**31 - 1), shape, jnp.uint32)


@jax.jit
def _in_order_of(keys: tuple[Array, ...], values: Array) -> Array:
    """The last of the `keys` are the draws."""

    def column(own_keys: list[Array], given: Array) -> Array:
        order = jnp.lexsort(own_keys) if len(own_keys) > 1 else jnp.argsort(own_keys[0])
        return jnp.zeros_like(given).at[order].set(jnp.sort(given), unique_indices=True)

    valid = jnp.isfinite(values).all() & jnp.isfinite(keys[-1]).all()
    return jax.vmap(column, out_axes=1)([one.T for one in keys], values.T) * jnp.where(valid, 1.0, jnp.nan)
