"""Sums of terms whose sizes differ by more than a float can hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import float_info

LOG_ZERO = -1e30


class Scaled(NamedTuple):
    """value · exp(shift), with a constant shift. Unlike a logarithm it keeps a zero weight's gradient."""

    shift: Array
    value: Array

    def log(self) -> Array:
        empty = self.value <= 0
        return jnp.where(empty, -jnp.inf, self.shift + jnp.log(jnp.where(empty, 1.0, self.value)))


def weighted_sum(log_terms: Array, weights: ArrayLike, axis: int | tuple[int, ...] = 0) -> Scaled:
    """Σ weights · exp(log_terms) along `axis`, for non-negative weights that broadcast."""
    sizes = jnp.where(jnp.asarray(weights) > 0, log_terms, LOG_ZERO)
    shift = jax.lax.stop_gradient(maximum(sizes.max(axis, keepdims=True), LOG_ZERO))
    # A term with no weight may dwarf the others; it must stay finite for 0 · term to be 0.
    terms = jnp.exp(minimum(log_terms - shift, 0.4 * jnp.log(float_info().max)))
    return Scaled(shift.squeeze(axis), (weights * terms).sum(axis))


def total(parts: Sequence[Scaled]) -> Scaled:
    if len(parts) == 1:
        return parts[0]
    return weighted_sum(jnp.stack([part.shift for part in parts]), jnp.stack([part.value for part in parts]))


def normalise(log_table: Array, axis: int) -> tuple[Array, Array]:
    """The largest entry along `axis`, as a constant, and the table in units of it."""
    shift = jax.lax.stop_gradient(log_table.max(axis, keepdims=True))
    return shift.squeeze(axis), jnp.exp(log_table - shift)


def unless_underflowed(quick: Scaled, careful: Callable[[], Scaled]) -> Scaled:
    """`quick`, unless one of its values is too near underflow; `careful` runs only then, even under vmap."""
    lost = unvmap_any(quick.value < float_info().tiny ** 0.6)
    return jax.lax.cond(lost, jax.checkpoint(careful), lambda: quick)
