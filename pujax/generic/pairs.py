"""One compiled program for all pairs of axes, however many there are."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.copula import Densities
from pujax.core.model import stack_alike


class Pair(NamedTuple):
    """Axes `first` < `second`, and their place in the list of all such pairs. All three may be traced."""

    number: Any
    first: Any
    second: Any

    def of(self, rows: Any) -> tuple[Any, Any]:
        """Both axes' entries of a pytree with one row for each axis, or with one row for all."""

        def take(axis: Any) -> Any:
            return jax.tree.map(lambda x: jnp.asarray(x)[axis if len(x) > 1 else 0], rows)

        return take(self.first), take(self.second)


def all_pairs(dim: int) -> list[tuple[int, int]]:
    return [(j, k) for j in range(dim) for k in range(j + 1, dim)]


def over_pairs(dim: int, value: Callable[[Pair], Array]) -> Array:
    """The symmetric matrix (dim, dim, …) of each pair's `value`, with zeros on its diagonal."""
    first, second = np.triu_indices(dim, 1)
    if dim == 2:
        values = value(Pair(0, 0, 1))[None]
    else:
        values = jax.lax.map(jax.checkpoint(value), Pair(np.arange(len(first)), first, second))
    matrix = jnp.zeros((dim, dim, *values.shape[1:])).at[first, second].set(values)
    return matrix + matrix.swapaxes(0, 1)


def on_marginals(copula: Densities, function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a pair and further arguments, which passes the pair's own copula to `function`."""
    if copula.dim == 2:
        return lambda _, *arguments: function(copula, *arguments)
    distinct: dict[Any, tuple[int, Densities]] = {}
    identities = []
    for axes in all_pairs(copula.dim):
        marginal = copula.take_axes(axes)
        leaves, structure = jax.tree.flatten(marginal)
        # The marginals of an exchangeable family hold the very same arrays.
        identity = (structure, *map(id, leaves))
        identities.append(distinct.setdefault(identity, (len(distinct), marginal))[0])
    groups = stack_alike([marginal for _, marginal in distinct.values()])
    places = np.zeros((len(distinct), 2), np.int32)
    for number, (members, _, _) in enumerate(groups):
        places[members, 0], places[members, 1] = number, range(len(members))

    def branch(model: Densities, stacked: bool, slot: Array, *arguments: Any) -> Any:
        return function(jax.tree.map(lambda x: x[slot], model) if stacked else model, *arguments)

    def apply(pair: Pair, *arguments: Any) -> Any:
        group, slot = jnp.asarray(places[identities])[pair.number]
        branches = [partial(branch, model, stacked) for _, model, stacked in groups]
        return jax.lax.switch(group, branches, slot, *arguments)

    return apply


def gram(weights: Array, rows: Array) -> Array:
    """Σ_i weights[i] rows[j, i] rows[k, i], for all j and k."""
    return jnp.matmul(rows * weights, rows.T, precision="highest")


def sandwich(first: Array, masses: Array, second: Array) -> Array:
    """firstᵀ masses second, for vectors or matrices."""
    return jnp.matmul(jnp.matmul(first.T, masses, precision="highest"), second, precision="highest")
