"""The equation x (eᵍ − 1) + k g = h, on which the conditional quantiles of Gumbel and Joe pairs rest.

A start that is close everywhere leaves a fixed few steps, which take a fifth of the time of a search.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.elementary import log, log1p
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import float_info
from pujax.numerics.ratios import softplus
from pujax.numerics.xla.fusion import once


def most_growth() -> float:
    """Its exponential is still finite."""
    return math.log(float_info().max) - 1


def first_growth(log_x: Array, x: Array, k: Array, h: Array) -> Array:
    """g to within 0.02. z = x eᵍ / k solves z + log z = c, so it is a value of Lambert's W."""
    k = maximum(k, 1e4 * float_info().tiny)
    log_ratio = log_x - jnp.log(k)
    c = (x + h) / k + log_ratio
    rough = softplus(c)
    z = rough * (1 - log1p(rough) / (2 + rough))
    growth = jnp.where(c < -10, c, log(z)) - log_ratio
    return clip(growth, 0.0, h / (x + k))


def halley_steps(
    miss: Callable[[Array], tuple[Array, Array, Array]], start: Array, count: int, most: ArrayLike = math.inf
) -> Array:
    """The root of a convex rising function, given with two derivatives. Gradients pass the last two steps."""
    x = start
    for left in range(count, 0, -1):
        x = once(jax.lax.stop_gradient(x) if left >= 2 else x)
        value, slope, bend = miss(x)
        newton = value / slope
        moved = x - newton / maximum(1 - newton * bend / (2 * slope), 0.5)
        x = minimum(moved, most) if left > 2 else moved
    return x
