"""Scale a positive array to given margins, to rounding and differentiably.

A matrix is held as ratios r = p / ⊗ margins, which stay of order 1 where a cell's mass vanishes.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.probability import float_info


def along(vector: Array, axis: int, ndim: int) -> Array:
    return vector.reshape([-1 if k == axis else 1 for k in range(ndim)])


def outer(vectors: Sequence[Array]) -> Array:
    return functools.reduce(jnp.multiply, [along(v, k, len(vectors)) for k, v in enumerate(vectors)])


def _mean_given(ratios: Array, margins: Sequence[Array], axes: tuple[int, ...]) -> Array:
    """The mean of `ratios` over all but `axes`, under independence."""
    weights = outer([jnp.ones(1) if k in axes else margin for k, margin in enumerate(margins)])
    return (ratios * weights).sum([k for k in range(ratios.ndim) if k not in axes])


def _sweep(ratios: Array, margins: Sequence[Array]) -> Array:
    for k in range(ratios.ndim):
        ratios = ratios / along(_mean_given(ratios, margins, (k,)), k, ratios.ndim)
    return ratios


def _newton_step(ratios: Array, margins: Sequence[Array]) -> tuple[Array, Array]:
    """Better ratios, and the largest relative error in a margin before the step."""
    axes = range(ratios.ndim)
    means = [_mean_given(ratios, margins, (k,)) for k in axes]

    def block(j: int, k: int) -> Array:
        if j == k:
            # A factor can move freely from one axis to another; the last term pins it down.
            return jnp.diag(means[k] * (1 + 16 * float_info().eps)) + (margins[k] if k else 0.0)
        pair = _mean_given(ratios, margins, (j, k))
        return (pair if j < k else pair.T) * margins[k]

    errors = 1 - jnp.concatenate(means)
    jacobian = jax.lax.stop_gradient(jnp.block([[block(j, k) for k in axes] for j in axes]))
    step = jnp.linalg.solve(jacobian, errors)
    step = step / jax.lax.stop_gradient(jnp.maximum(1.0, jnp.abs(step).max()))
    return ratios * outer(jnp.split(jnp.exp(step), np.cumsum(ratios.shape)[:-1])), jnp.abs(errors).max()


def scale_to_margins(ratios: Array, margins: Sequence[Array]) -> Array:
    """`ratios` times one factor per index and axis, so that ratios · ⊗ margins has those margins.

    Each margin sums to 1. Sinkhorn's sweeps alone crawl near a sparse matrix, so they alternate with
    Newton steps. The last step starts at the fixed point, which makes its derivative the implicit one.
    """
    frozen, frozen_margins = jax.lax.stop_gradient((ratios, margins))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return *_newton_step(_sweep(state[0], frozen_margins), frozen_margins), state[2] + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 0.1 * float_info().eps ** 0.5) & (state[2] < 200)

    scaled, _, _ = jax.lax.while_loop(unfinished, improve, (frozen, jnp.ones(()), jnp.int32(0)))
    scaled, error = _newton_step(ratios * (scaled / frozen), margins)
    return scaled * jnp.where(error < float_info().eps ** 0.5, 1.0, jnp.nan)
