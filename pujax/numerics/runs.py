"""A mean over as many runs as it takes, with derivatives that cost no more runs than the value."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial


def hoisted(function: Callable[[Array], Any]) -> Partial:
    """A function of a run's number as a pytree, whose leaves are the values that it closes over."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(jnp.int32(0))
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    return Partial(
        lambda values, run: jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, values, run)),
        traced.consts,
    )


@jax.custom_jvp
def mean_of_runs(term: Partial, count: Array, known: Array | None = None) -> Array:
    """The mean of the vectors `term(run)` for run < `count`; if it is `known`, only derivatives take work.

    Reverse mode cannot pass a loop of traced length, and a bounded loop would pay for every run that it
    skips. So the Jacobian is found as another such mean.
    """
    if known is not None:
        return known
    start = jnp.zeros_like(jax.eval_shape(term, count))
    return jax.lax.fori_loop(jnp.int32(0), count, lambda run, total: total + term(run), start) / count


@partial(mean_of_runs.defjvp, symbolic_zeros=True)
def _mean_of_runs_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (leaves, structure), changes = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
    moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    value = mean_of_runs(*primals)
    if not moving:
        return value, jnp.zeros_like(value)

    def jacobian(leaves: list[Array], run: Array) -> Array:
        blocks = jax.jacrev(lambda *values: jax.tree.unflatten(structure, values)(run), moving)(*leaves)
        return jnp.concatenate([block.reshape(len(block), -1) for block in blocks], 1).ravel()

    slopes = mean_of_runs(Partial(jacobian, leaves), primals[1], None).reshape(len(value), -1)
    return value, (slopes * jnp.concatenate([changes[k].ravel() for k in moving])).sum(1)
