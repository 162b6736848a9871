"""Bisection over the floats themselves, which needs no scale, no start and no derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.extrema import clip
from pujax.numerics.probability import float_info


def _in_order(bits: Array) -> Array:
    """Between a float's bits and an integer that rises with the float. It is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def first_root(
    excess: Callable[[Array], Array], shape: tuple[int, ...], low: ArrayLike, high: ArrayLike
) -> Array:
    """The least float in (low, high] at which the elementwise, rising `excess` is not negative.

    Gradients are implicit. A NaN is taken for overflow towards the nearer end, unless it lies at the result.
    """
    info = float_info()
    ends = [
        jnp.broadcast_to(clip(jnp.asarray(end, float), -info.max, info.max), shape) for end in (low, high)
    ]

    def as_float(rank: Array) -> Array:
        return jax.lax.bitcast_convert_type(_in_order(rank), info.dtype)

    def search(excess: Callable[[Array], Array], top: Array) -> Array:
        def halve(_: int, bracket: list[Array]) -> list[Array]:
            middle = (bracket[0] | bracket[1]) - ((bracket[0] ^ bracket[1]) >> 1)
            x = as_float(middle)
            value = excess(x)
            short = jnp.where(jnp.isnan(value), x < 1, value < 0)
            return [jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)]

        bits = [
            jax.lax.bitcast_convert_type(end, f"int{info.bits}")
            for end in (jax.lax.stop_gradient(ends[0]), top)
        ]
        root = as_float(jax.lax.fori_loop(0, info.bits, halve, list(map(_in_order, bits)))[1])
        return jnp.where(jnp.isnan(excess(root)), jnp.nan, root)

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, jnp.inf)

    return jax.lax.custom_root(excess, jax.lax.stop_gradient(ends[1]), search, divide)
