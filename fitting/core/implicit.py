"""Derivatives of an estimate by the implicit function theorem: at a maximum the gradient stays zero."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from fitting.core.curvature import gradient_and_curvature, polished, solvable
from fitting.core.likelihood import Likelihood, loss
from pujax.numerics.linalg import solve
from pujax.numerics.xla.autodiff import with_moving


@jax.custom_jvp
def optimum(likelihood: Likelihood, free: Array, value: Array, at_edge: Array, flat: Array) -> Any:
    """`free` and `value`, the minimum of the loss, with their derivatives in all that `likelihood` holds.

    No entry of the gradient may exceed `flat`.
    """
    return free, value


_loss_and_gradient = jax.jit(jax.value_and_grad(loss))


@partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    (likelihood, _, _, at_edge, flat), (free, value) = primals, optimum(*primals)
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[0])):
        return (free, value), (jnp.zeros_like(free), jnp.zeros_like(value))
    at = polished(likelihood, free, at_edge)
    _, (of_value, of_gradient) = jax.jvp(
        *with_moving(partial(_loss_and_gradient, at), likelihood, tangents[0])
    )
    if not free.size:
        return (free, value), (free, of_value)
    gradient, curvature, moves = gradient_and_curvature(likelihood, at, at_edge)
    curvature = solvable(curvature, likelihood.parameters.logits)
    # On a kink, or after a failed search, the theorem does not hold.
    curvature *= jnp.where((jnp.abs(gradient) <= flat).all(), 1.0, jnp.nan)
    return (free, value), (-solve(curvature, jnp.where(moves, of_gradient, 0.0)), of_value)
