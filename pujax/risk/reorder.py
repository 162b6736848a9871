"""A copula's dependence for losses that were simulated elsewhere."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.model import as_floats, is_traced
from pujax.core.tables import Table, column_names, finite_table
from pujax.generic.copula import Copula, require_copula
from pujax.numerics.xla.autodiff import forbid_gradient


def reorder(samples: Float[Any, "n dim"], copula: Copula, key: PRNGKeyArray) -> Float[Any, "n dim"]:
    """Each column of `samples` keeps its values, and takes the ranks of `copula.sample(key, len(samples))`.

    An array gives a JAX array. A pandas or Polars frame or a `Table` gives the same kind back, with its
    column names; its rows are new scenarios, so an index is not kept.

    >>> reorder(np.array([[1.0, 30.0], [2.0, 10.0], [3.0, 20.0]]), Comonotone(2), key).sum(1).max()  # 33
    """
    values = finite_table(samples, "samples", keep_on_device=True)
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
    if isinstance(values, Array) or is_traced(draws):
        return _in_order_of(draws, values)
    result = np.empty(values.shape[::-1])
    for column, given, uniforms in zip(result, values.T, np.asarray(draws).T, strict=True):
        # Stable, so that tied draws fall as they do under jit.
        column[np.argsort(uniforms, kind="stable")] = np.sort(given)
    if (names := column_names(samples)) is None:
        return as_floats(result.T, "samples")
    if isinstance(samples, Table):
        return Table(result.T, names)
    if hasattr(samples, "index"):
        return type(samples)(result.T, columns=samples.columns)
    return type(samples)(dict(zip(names, result, strict=True)))


@jax.jit
def _in_order_of(draws: Array, values: Array) -> Array:
    def column(uniforms: Array, given: Array) -> Array:
        return jnp.zeros_like(given).at[jnp.argsort(uniforms)].set(jnp.sort(given), unique_indices=True)

    valid = jnp.isfinite(values).all() & jnp.isfinite(draws).all()
    return jax.vmap(column, out_axes=1)(draws.T, values.T) * jnp.where(valid, 1.0, jnp.nan)
