"""Derivatives of an estimate by the implicit function theorem: at a maximum the gradient stays zero."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from fitting.core.likelihood import Likelihood, loss
from pujax.core.model import is_traced
from pujax.numerics.probability import float_info
from pujax.numerics.xla.autodiff import with_moving

# In free coordinates. It must dwarf an integral's error, and leaves a relative error of about its square.
_STEP = 0.02


def slope_along(likelihood: Any, function: Callable[[Array], Any], free: Array, direction: Array) -> Any:
    """The derivative of `function`, which is a gradient of `likelihood`."""
    if not likelihood.is_approximate:
        return jax.jvp(function, (free,), (direction,))[1]
    # Nodes that were chosen for an integral's value miss what a moving kink adds to its curvature.
    ends = jax.lax.map(function, free + _STEP * jnp.stack([direction, -direction]))
    return jax.tree.map(lambda pair: (pair[0] - pair[1]) / (2 * _STEP), ends)


def solvable(curvature: Any, logits: np.ndarray) -> Any:
    """`curvature`, or NaN unless it is positive definite but for the coordinates that are `logits`."""
    xp: Any = jnp if is_traced(curvature) else np
    if logits.any():
        # Some changes of logits have no effect, so a trace of curvature holds them. An empty cell's may have
        # either sign, and moves nothing.
        ridge = float_info().eps ** 0.7 * xp.abs(curvature.diagonal()[logits]).max()
        curvature = curvature + ridge * np.diag(logits)
    others = curvature[~logits][:, ~logits]
    if is_traced(curvature):
        return curvature * jnp.where(jnp.isnan(jnp.linalg.cholesky(others)).any(), np.nan, 1.0)
    is_definite = np.isfinite(curvature).all() and (np.linalg.eigvalsh(others) > 0).all()
    return curvature * (1.0 if is_definite else np.nan)


@jax.jit
def _curvature(likelihood: Likelihood, free: Array, at_edge: Array, flat: Array) -> tuple[Array, Array]:
    """Also which coordinates move: those at an edge stay. NaN unless the others are at a smooth maximum."""
    gradient = partial(jax.grad(loss), likelihood=likelihood)
    hessian = jax.lax.map(partial(slope_along, likelihood, gradient, free), jnp.eye(len(free)))
    moves = ~at_edge & (hessian.diagonal() != 0)
    hessian = jnp.where(moves & moves[:, None], hessian, jnp.eye(len(free)))
    is_stationary = (jnp.abs(jnp.where(at_edge, 0.0, gradient(free))) <= flat).all()
    return solvable(hessian, likelihood.parameters.logits) * jnp.where(is_stationary, 1.0, jnp.nan), moves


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
    moving = with_moving(partial(_loss_and_gradient, free), likelihood, tangents[0])
    _, (of_value, of_gradient) = jax.jvp(*moving)
    if not free.size:
        return (free, value), (free, of_value)
    curvature, moves = _curvature(likelihood, free, at_edge, flat)
    return (free, value), (-jnp.linalg.solve(curvature, jnp.where(moves, of_gradient, 0.0)), of_value)
