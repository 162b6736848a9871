"""What the descent minimises: a function that JAX differentiates, or the minimum of an inner problem."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from fitting.core.solution import Tolerances
from pujax.core.model import is_traced
from pujax.numerics.probability import float_info
from pujax.numerics.xla.autodiff import forward_slopes
from pujax.numerics.xla.compiling import Effort, tuned_jit


class Objective(eqx.Module):
    """`function(free, args)`, of order 1. With a module-level function, new arrays never recompile."""

    function: Callable[[Any, Any], Any] = eqx.field(static=True)
    args: Any = None
    effort: Effort = eqx.field(static=True, default=Effort.FULL)
    # Whether an eager descent must ask for each value from Python.
    needs_host: ClassVar[bool] = False

    def at_step(self, step: Array) -> "Objective":
        """The objective of one step, for those that draw a new batch each time."""
        return self

    def value(self, free: Any) -> Array:
        """On the host this reuses the program of the gradient, which is compiled already."""
        return self.function(free, self.args) if is_traced((self, free)) else self.with_gradient(free)[0]

    @partial(tuned_jit, effort=lambda self, _: self.effort)
    def with_gradient(self, free: Any) -> tuple[Array, Array]:
        """The value, and the gradient as one flat vector."""
        x, unravel = ravel_pytree(free)

        def value(y: Array) -> Array:
            return self.function(unravel(y), self.args)

        if x.size == 0:
            return value(x), x
        # Forward mode is cheaper for one or two parameters.
        return forward_slopes(value, x) if x.size <= 2 else jax.value_and_grad(value)(x)


class Differenced(Objective):
    """`function` runs on the host, and central differences are its slopes, so no derivative is compiled."""

    needs_host = True

    def value(self, free: Array) -> Array:
        return self.function(free, self.args)

    def with_gradient(self, free: Array) -> tuple[Array, Array]:
        # The step at which rounding and the third derivative err alike, with room for the tables' errors.
        found = with_slopes(self.value, free, 2e-5 if float_info().bits == 64 else 1e-2)
        return tuple(np.asarray(part, free.dtype) for part in found)  # type: ignore[return-value]


class Envelope(Objective):
    """`function(free, args)` solves an inner problem, and returns the objective with that solution held.

    By the envelope theorem, the held objective has the value and slope of the minimum. The slope is a
    central difference: the densities' derivatives would take longer to compile than a fit takes to run.
    """

    needs_host = True

    def value(self, free: Array) -> Array:
        return self.function(free, self.args)(free)

    def with_gradient(self, free: Array) -> tuple[Array, Array]:
        return with_slopes(self.function(free, self.args), free, difference_step(), is_traced((self, free)))


def difference_step() -> float:
    return Tolerances.default().noise ** (1 / 3)


def with_slopes(
    function: Callable[[Any], Array], free: Any, step: float, traced: bool = False
) -> tuple[Array, Array]:
    """The value at `free`, and the central differences along each axis."""
    size = len(free)
    moves = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]).astype(free.dtype)
    points = (free if traced else np.asarray(free)) + moves
    values: Any = jax.lax.map(function, points) if traced else np.array([function(x) for x in points])
    with np.errstate(invalid="ignore"):
        return values[0], (values[1 : size + 1] - values[size + 1 :]) / (2 * step)
