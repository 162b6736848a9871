"""What the descent minimises: a function that JAX differentiates, or the minimum of an inner problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from fitting.core.solution import Tolerances
from pujax.core.model import is_traced


class Objective(eqx.Module):
    """`function(free, args)`, of order 1. With a module-level function, new arrays never recompile."""

    function: Callable[[Any, Any], Any] = eqx.field(static=True)
    args: Any = None

    def at_step(self, step: Array) -> "Objective":
        """The objective of one step, for those that draw a new batch each time."""
        return self

    def value(self, free: Any) -> Array:
        """On the host this reuses the program of the gradient, which is compiled already."""
        return self.function(free, self.args) if is_traced((self, free)) else self.with_gradient(free)[0]

    @jax.jit
    def with_gradient(self, free: Any) -> tuple[Array, Array]:
        """The value, and the gradient as one flat vector."""
        x, unravel = ravel_pytree(free)

        def value(y: Array) -> Array:
            return self.function(unravel(y), self.args)

        if x.size == 0:
            return value(x), x
        # Forward mode is cheaper for one or two parameters.
        if x.size == 1:
            found, slope = jax.jvp(value, (x,), (jnp.ones_like(x),))
            return found, slope[None]
        return (jax.jacfwd if x.size == 2 else jax.grad)(lambda y: (value(y),) * 2, has_aux=True)(x)[::-1]


class Envelope(Objective):
    """`function(free, args)` solves an inner problem, and returns the objective with that solution held.

    By the envelope theorem, the held objective has the value and slope of the minimum. The slope is a
    central difference: the densities' derivatives would take longer to compile than a fit takes to run.
    """

    def value(self, free: Array) -> Array:
        return self.function(free, self.args)(free)

    def with_gradient(self, free: Array) -> tuple[Array, Array]:  # type: ignore[override]
        return with_slopes(self.function(free, self.args), free, is_traced((self, free)))


def difference_step() -> float:
    return Tolerances.default().noise ** (1 / 3)


def with_slopes(function: Callable[[Any], Array], free: Any, traced: bool = False) -> tuple[Array, Array]:
    """The value at `free`, and the central differences along each axis."""
    size, step = len(free), difference_step()
    moves = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]).astype(free.dtype)
    points = (free if traced else np.asarray(free)) + moves
    values: Any = jax.lax.map(function, points) if traced else np.array([function(x) for x in points])
    return values[0], (values[1 : size + 1] - values[size + 1 :]) / (2 * step)
