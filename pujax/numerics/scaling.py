"""Scale a positive array to given margins, to rounding and differentiably.

A matrix is held as ratios r = p / ⊗ margins, which stay of order 1 where a cell's mass vanishes.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.extrema import maximum
from pujax.numerics.linalg import solve
from pujax.numerics.probability import float_info

# Logits this far apart need no stages. It covers an entry that is 1 beside one that is rounding.
_WIDEST = 48.0
_STAGE_ERROR, _MOST_STEPS = 1e-4, 500


def along(vector: Array, axis: int, ndim: int) -> Array:
    return vector.reshape([-1 if k == axis else 1 for k in range(ndim)])


def outer(vectors: Sequence[Array]) -> Array:
    return functools.reduce(jnp.multiply, [along(v, k, len(vectors)) for k, v in enumerate(vectors)])


def _mean_given(ratios: Array, margins: Sequence[Array], axes: tuple[int, ...]) -> Array:
    """The mean of `ratios` over all but `axes`, under independence."""
    weights = outer([jnp.ones(1) if k in axes else margin for k, margin in enumerate(margins)])
    return (ratios * weights).sum([k for k in range(ratios.ndim) if k not in axes])


def margin_errors(ratios: Array, margins: Sequence[Array]) -> Array:
    """The relative excess of each margin of ratios · ⊗ margins, axis after axis."""
    return jnp.concatenate([_mean_given(ratios, margins, (k,)) for k in range(ratios.ndim)]) - 1


def _sweep(logs: Array, margins: Sequence[Array]) -> Array:
    for k in range(logs.ndim):
        logs = logs - along(jnp.log(_mean_given(jnp.exp(logs), margins, (k,))), k, logs.ndim)
    return logs


def _cancelling(errors: Array, ratios: Array, margins: Sequence[Array]) -> Array:
    """The change in log ratios, one term per index and axis, that cancels `errors` to first order."""
    axes = range(ratios.ndim)

    def block(j: int, k: int) -> Array:
        if j == k:
            # A factor can move freely from one axis to another; the last term pins it down.
            means = _mean_given(ratios, margins, (k,))
            return jnp.diag(means * (1 + 16 * float_info().eps)) + (margins[k] if k else 0.0)
        pair = _mean_given(ratios, margins, (j, k))
        return (pair if j < k else pair.T) * margins[k]

    step = solve(jnp.block([[block(j, k) for k in axes] for j in axes]), -errors)
    terms = jnp.split(step, np.cumsum(ratios.shape)[:-1])
    return functools.reduce(jnp.add, [along(term, k, ratios.ndim) for k, term in enumerate(terms)])


@jax.custom_jvp
def log_scaled(logits: Array, margins: Sequence[Array]) -> Array:
    """`logits` plus one term per index and axis, such that exp(result) · ⊗ margins has those margins.

    Each margin sums to 1. Sinkhorn's sweeps alone crawl near a sparse matrix, so they alternate with
    Newton steps. Logits that are far apart start nearer together, and are doubled as each stage converges.
    Derivatives of every order are implicit.
    """
    half = logits / 2 - logits.max() / 2
    doublings = jnp.ceil(jnp.log2(maximum(-2 / _WIDEST * half.min(), 1.0))).astype(jnp.int32)
    tolerance = 256 * float_info().eps

    def improve(state: Any) -> Any:
        logs, error, left, steps = state
        onward = (error <= _STAGE_ERROR) & (left > 0)
        logs = _sweep(jnp.where(onward, 2 * maximum(logs, -float_info().max / 4), logs), margins)
        errors = margin_errors(ratios := jnp.exp(logs), margins)
        change = _cancelling(errors, ratios, margins)
        # Newton's model of exp holds for a rise of about 1, but a negligible entry may rise much further.
        excess = (change / maximum(1.0, -logs / 2)).max()
        logs += change / maximum(1.0, excess)
        return logs, jnp.abs(errors).max(), left - onward, jnp.where(onward, 0, steps + 1)

    def unfinished(state: Any) -> Array:
        _, error, left, steps = state
        return ((error > tolerance) | (left > 0)) & (steps < _MOST_STEPS) & ~jnp.isnan(error)

    start = half * 2.0 ** (1.0 - doublings), jnp.ones(()), doublings, jnp.int32(0)
    logs, error, left, _ = jax.lax.while_loop(unfinished, improve, start)
    return logs + jnp.where((error < float_info().eps ** 0.5) & (left == 0), 0.0, jnp.nan)


@log_scaled.defjvp
def _log_scaled_jvp(primals: tuple[Array, Sequence[Array]], tangents: tuple[Array, Any]) -> Any:
    logs, margins = log_scaled(*primals), primals[1]
    ratios = jnp.exp(logs)
    _, errors = jax.jvp(margin_errors, (ratios, margins), (ratios * tangents[0], tangents[1]))
    return logs, tangents[0] + _cancelling(errors, ratios, margins)


def scale_to_margins(ratios: Array, margins: Sequence[Array]) -> Array:
    """`log_scaled` for positive ratios."""
    return jnp.exp(log_scaled(jnp.log(ratios), margins))
