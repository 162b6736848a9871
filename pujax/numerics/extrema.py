"""The namesakes of `jax.numpy`, with derivatives that survive fusion.

JAX finds the smaller argument by its equality with the result. XLA may compute that argument twice, once
with a fused multiply-add, and the derivative is then lost. These compare the arguments with each other.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


def _choosing(choose: Callable[..., Array], wins: Callable[..., Array]) -> Callable[[Any, Any], Array]:
    chosen = jax.custom_jvp(lambda x, y: choose(x, y))

    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
        value, pairs = chosen(*primals), (primals, primals[::-1])
        terms = [
            tangent * (wins(x, y).astype(value.dtype) + 0.5 * (x == y).astype(value.dtype))
            for tangent, (x, y) in zip(tangents, pairs, strict=True)
            if not isinstance(tangent, SymbolicZero)
        ]
        return value, sum(terms[1:], terms[0]) if terms else SymbolicZero(jax.typeof(value))

    def extreme(x: Any, y: Any) -> Array:
        return (chosen if jnp.issubdtype(jnp.result_type(x, y), jnp.floating) else choose)(x, y)

    chosen.defjvp(rule, symbolic_zeros=True)
    return jax.jit(extreme, inline=True)


minimum, maximum = _choosing(jnp.minimum, jnp.less), _choosing(jnp.maximum, jnp.greater)


def clip(x: Any, low: Any, high: Any) -> Array:
    """`x`, or the nearer of `low` and `high` if it lies outside them. `high` may be `None`."""
    return maximum(x, low) if high is None else minimum(maximum(x, low), high)
