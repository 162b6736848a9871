"""Random draws, all by inversion: they need no loop, and are differentiable in their parameters."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.elementary import as_float, log
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob
from pujax.numerics.random.bits import as_probability, mixed, threefry
from pujax.numerics.special.normal import normal_quantile
from pujax.numerics.tables.gamma import (
    gamma_quantile_from_one,
    log_relative_quantile,
    one_shape_draws,
    whole_shape_draws,
)
from pujax.numerics.xla.fusion import once_words, stored
from pujax.numerics.xla.rows import materialise


def fold_in(key: Array, index: ArrayLike) -> Array:
    """`jax.random.fold_in` for each `index`, in one kernel, which compiles sooner than JAX's loop."""
    x, y = threefry(key, 0, jnp.asarray(index, jnp.uint32)[..., None])
    # Fused with the draws, a chain of keys takes a time to compile that is exponential in its length.
    return jax.random.wrap_key_data(materialise(jnp.where(np.arange(2) == 0, x, y)), impl="threefry2x32")


def split(key: Array, count: int = 2) -> tuple[Array, ...]:
    """A few new keys."""
    return tuple(fold_in(key, np.arange(count)))


def uniform(key: Array, shape: tuple[int, ...]) -> Prob:
    """Uniform draws strictly inside (0, 1). Both tails resolve 2⁻⁶³, in float32 too."""
    rows, columns = math.prod(shape[:-1]), math.prod(shape[-1:])
    # A kernel that writes one word runs nearly three times as fast as one that needs both. So the digits
    # beyond the 32nd come from one more word for the whole column, mixed with each entry's leading ones.
    row = jnp.arange(1, rows + 2, dtype=jnp.uint32)[:, None]
    words = once_words(threefry(key, row, jnp.arange(columns, dtype=jnp.uint32))[0])
    return as_probability(words[:-1], mixed(words[:-1] ^ words[-1:])).map(lambda half: half.reshape(shape))


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normal draws."""
    return normal_quantile(uniform(key, shape))


def gamma_from_one(key: Array, a: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Gamma draws for shapes `a` ≥ 1, which broadcast to `shape`."""
    a = as_float(a)
    return (gamma_quantile_from_one if a.ndim else one_shape_draws)(a, uniform(key, shape))


def whole_gamma(key: Array, a: Array) -> Array:
    """One gamma draw for each whole shape `a` ≥ 1."""
    return whole_shape_draws(as_float(a), uniform(key, a.shape))


def log_gamma_draws(key: Array, a: ArrayLike, shape: tuple[int, ...]) -> Array:
    """The logs of gamma draws for shapes `a` > 0, which stay finite where the draws would underflow."""
    a, (first, second) = as_float(a), split(key)
    # Gamma(a) = Gamma(a + 1) U^(1/a).
    relative = stored(log_relative_quantile(a + 1, uniform(first, shape)))
    return log(a + 1) + (relative + uniform(second, shape).log_p() / a)


def categorical(weights: Array, w: Prob) -> Array:
    """The index at which the running sum of `weights`, scaled to 1, passes each `w`."""
    running = jax.lax.stop_gradient(jnp.cumsum(weights))
    method = "compare_all" if len(weights) <= 8 else "scan"
    index = jnp.searchsorted(running, jax.lax.stop_gradient(w.p) * running[-1], side="right", method=method)
    # Rounding must not carry a draw past the last cell that has any weight.
    return minimum(index, jnp.max(jnp.where(weights > 0, jnp.arange(len(weights), dtype=index.dtype), 0)))


def resample(log_weights: Array, w: Prob, least_size: int) -> tuple[Array, Array]:
    """A member of a weighted pool for each `w`, and whether the pool's effective size is enough."""
    weights = jax.nn.softmax(log_weights)
    return categorical(weights, w), (weights**2).sum() * least_size <= 1
