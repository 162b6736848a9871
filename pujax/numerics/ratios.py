"""Elementary functions with a removable singularity, whose derivatives are right there too."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.elementary import exp, expm1, log, log1p, polynomial, reciprocal
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.fusion import stored
from pujax.numerics.xla.rows import add_rows, largest_row


def magnitude(x: Array) -> Array:
    """|x|, continued from the right at 0, so that a smooth function written with it stays smooth."""
    return jnp.where(x < 0, -x, x)


def exprel(x: Array) -> Array:
    """(eˣ − 1) / x."""
    small = jnp.abs(x) < 0.35
    terms = 13 if x.dtype == jnp.float64 else 7
    series = polynomial([1 / math.factorial(k + 1) for k in range(terms)], jnp.where(small, x, 0.0))
    large = jnp.where(small, 1.0, x)
    return jnp.where(small, series, (jnp.exp(large) - 1) * reciprocal(large))


def log_exprel(x: Array) -> Array:
    """log((eˣ − 1) / x), without overflow."""
    return jnp.where(x < 0, 0.0, x) + log(exprel(-magnitude(x)))


def log1p_over(theta: ArrayLike, x: Array) -> Array:
    """log(1 + θ x) / θ, which is x at θ = 0."""
    y = theta * x
    reach, terms = (0.01, 8) if y.dtype == jnp.float64 else (0.1, 7)
    small = jnp.abs(y) < reach
    series = polynomial([(-1) ** k / (k + 1) for k in range(terms)], jnp.where(small, y, 0.0))
    return jnp.where(small, x * series, log1p(y) / jnp.where(small, 1.0, theta))


def power_gap(log_x: Array, c: Array) -> Array:
    """x − x^(1 + c), which keeps its digits near x = 1 and near c = 0."""
    return stored(-exp(log_x) * expm1(c * log_x))


def geometric_sum(u: Prob, v: Prob) -> Array:
    """1 / (1 − uv), formed from the complements."""
    return reciprocal(u.q + u.p * v.q)


def softplus(x: Array) -> Array:
    """log(1 + eˣ)."""
    return jnp.where(x < 0, 0.0, x) + log1p(jnp.exp(-magnitude(x)))


def log_sigmoids(s: Array) -> tuple[Array, Array]:
    """log σ and log(1 − σ) from logit σ."""
    shared = log1p(jnp.exp(jnp.where(s < 0, s, -s)))
    return jnp.where(s < 0, s, 0.0) - shared, jnp.where(s < 0, 0.0, -s) - shared


def log_add(a: Array, b: Array) -> Array:
    """log(eᵃ + eᵇ) of finite arguments."""
    return jnp.where(a < b, b, a) + log1p(jnp.exp(-magnitude(a - b)))


def log_softplus(x: Array) -> Array:
    """log(log(1 + eˣ)), without underflow."""
    return jnp.where(x < -40, x, log(softplus(maximum(x, -41.0))))


def from_hazard(x: Array) -> Prob:
    """The probability e⁻ˣ, for finite x ≥ 0."""
    p, small = jnp.exp(-x), x < 0.3
    return Prob(p, jnp.where(small, x * exprel(-jnp.where(small, x, 0.0)), 1 - p))


def log_complement(log_x: Array) -> Array:
    """log(1 − e⁻ˣ) from log x, so that x itself may underflow."""
    x = jnp.exp(minimum(log_x, 7.0))
    small = x < 0.7
    return jnp.where(small, log_x + log(exprel(-x)), log1p(-jnp.exp(-jnp.where(small, 1.0, x))))


def shifted_terms(factors: Array, logs: Array) -> tuple[Array, Array]:
    """Terms factors · exp(logs − shift) whose largest is 1, and that shift, over the first axis.

    A factor of 0 keeps its gradient, which it would lose inside a logarithm.
    """
    shift = jax.lax.stop_gradient(largest_row(logs + log(factors)))
    shift = jnp.where(jnp.isinf(shift), 0.0, shift)
    return factors * jnp.exp(minimum(logs - shift, 0.9 * math.log(float_info().max))), shift


def log_weighted_sum(factors: Array, logs: Array) -> Array:
    """log Σ factors · exp(logs) over the first axis, for factors ≥ 0."""
    terms, shift = shifted_terms(factors, logs)
    return shift + log(add_rows(terms))
