"""Gamma and beta kernels and their incomplete integrals, in logs. All arguments broadcast.

The kernels take the saddle-point form of Loader (2000), in which nothing cancels however large the
shapes are. A tail is its kernel over a continued fraction, so it never underflows.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.elementary import (
    as_float,
    atanh_excess,
    is_subnormal,
    log,
    log1p,
    log_with_excess,
    polynomial,
    reciprocal,
)
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.special import fractions
from pujax.numerics.xla.fusion import once, together

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)


def _stirling_lengths(a: Array) -> tuple[int, int]:
    """The even number by which a small argument is raised, and the terms of the series."""
    return (8, 8) if a.dtype == jnp.float64 else (4, 4)


@jax.custom_jvp
def _stirling_error(a: Array) -> Array:
    shift, terms = _stirling_lengths(a)
    small = a < shift
    low = jnp.where(small, a, 1.0)
    inverse = reciprocal(jnp.where(small, a + shift, a))
    series = inverse * polynomial(_STIRLING[:terms], inverse * inverse)
    # (low + 1) ⋯ (low + shift − 1), with the factors paired from both ends.
    outer = low * (low + shift)
    pairs = (outer + k * (shift - k) for k in range(1, shift // 2))
    rising = math.prod(pairs, start=(low + shift // 2) * inverse ** (shift - 1))
    recurrence = (low + 0.5) * log(1 + shift * reciprocal(low)) - shift - log(jnp.where(small, rising, 1.0))
    return once(series + jnp.where(small, recurrence, 0.0))


def _stirling_slope(a: Array) -> Array:
    """ψ(a) − ln a + 1 / (2a)."""
    shift, terms = _stirling_lengths(a)
    small = a < shift
    low = jnp.where(small, a, 1.0)
    inverse, outer, first = reciprocal(jnp.where(small, a + shift, a)), low * (low + shift), reciprocal(low)
    square = inverse * inverse
    series = square * polynomial([-(2 * k + 1) * _STIRLING[k] for k in range(terms)], square)
    pairs = sum(1 / (outer + k * (shift - k)) for k in range(1, shift // 2))
    falling = (first + inverse) / 2 + (2 * low + shift) * pairs + 1 / (low + shift // 2)
    return once(series + jnp.where(small, log(1 + shift * first) - falling, 0.0))


_stirling_error.defjvps(lambda tangent, _, a: tangent * _stirling_slope(a))


@jax.jit
def stirling_error(a: ArrayLike) -> Array:
    """lnΓ(a) − (a − ½) ln a + a − ½ ln 2π, for a > 0."""
    return _stirling_error(as_float(a))


@jax.jit
def log_gamma(a: ArrayLike) -> Array:
    """lnΓ(a) for a > 0."""
    a = as_float(a)
    return (a - 0.5) * log(a) - a + LOG_ROOT_TWO_PI + stirling_error(a)


@jax.custom_jvp
def _log_ratio(a: Array, x: Array, gap: Array) -> Array:
    """ln(x / a), where `gap` is x − a with all its digits."""
    # Scaling by a power of two keeps the ratio from underflowing or overflowing.
    power = float_info().maxexp - 4
    below, above = x < a * 2.0**-power, a < x * 2.0**-power
    scale = jnp.where(below, 2.0**power, jnp.where(above, 2.0**-power, 1.0))
    inverse = reciprocal(a)
    ratio = x * scale * inverse
    shift = jnp.where(below, -power * math.log(2), jnp.where(above, power * math.log(2), 0.0))
    return once(log_with_excess(ratio, jnp.where(below | above, ratio - 1, gap * inverse)) + shift)


@_log_ratio.defjvp
def _log_ratio_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, x, gap), (da, dx, dgap) = primals, tangents
    near, inverse = jnp.abs(gap) < 0.5 * a, reciprocal(x)
    slope = jnp.where(near, dgap, dx) * inverse - da * reciprocal(a) * jnp.where(near, gap * inverse, 1.0)
    return _log_ratio(a, x, gap), slope


@jax.custom_jvp
def deviance(a: Array, x: Array, gap: Array) -> Array:
    """x − a − a ln(x / a), where `gap` is x − a with all its digits."""
    s = gap / (x + a)
    return jnp.where(jnp.abs(s) < 0.17, gap * s - a * atanh_excess(s), gap - a * _log_ratio(a, x, gap))


@deviance.defjvp
def _deviance_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, x, gap), (da, dx, _) = primals, tangents
    return deviance(a, x, gap), gap * (dx * reciprocal(x)) - _log_ratio(a, x, gap) * da


@jax.jit
def log_gamma_ratio(x: ArrayLike, a: ArrayLike) -> Array:
    """lnΓ(x + a) − lnΓ(x), for x > 0 and x + a > 0."""
    x, a = as_float(x), as_float(a)
    total = x + a
    leading = a * log(total) - deviance(x, total, a) - 0.5 * _log_ratio(x, total, a)
    return leading + jnp.subtract(*together(stirling_error, (total,), (x,)))


def _log_beta_peak(a: Array, b: Array) -> Array:
    """`log_beta_kernel` at the mean."""
    whole, first, second = together(stirling_error, (a + b,), (a,), (b,))
    return (whole - first - second) - 0.5 * log(reciprocal(a) + reciprocal(b)) - LOG_ROOT_TWO_PI


@jax.jit
def log_beta_norm(a: ArrayLike, b: ArrayLike) -> Array:
    """−log B(a, b), for a, b ≥ 1."""
    a, b = as_float(a), as_float(b)
    return _log_beta_peak(a, b) + a * log1p(b * reciprocal(a)) + b * log1p(a * reciprocal(b))


def _inside_half_line(x: Array) -> tuple[Array, Array, Array]:
    """Where x is 0, where it is ∞, and x with a harmless value in both places."""
    empty, full = x == 0, x == jnp.inf
    return empty, full, jnp.where(empty | full, 1.0, x)


def inside_interval(x: Prob) -> tuple[Array, Array, Prob]:
    """The same for 0 and 1."""
    empty, full = ((half == 0) & ~is_subnormal(as_float(half)) for half in (x.p, x.q))
    return empty, full, x.map(lambda half: jnp.where(empty | full, 0.5, half))


@jax.jit
def log_gamma_kernel(a: ArrayLike, x: ArrayLike) -> Array:
    """log(xᵃ e⁻ˣ / Γ(a))."""
    a = as_float(a)
    empty, full, x = _inside_half_line(as_float(x))
    peak = 0.5 * log(a) - LOG_ROOT_TWO_PI - stirling_error(a)
    return once(jnp.where(empty | full, -jnp.inf, peak - deviance(a, x, x - a)))


@jax.jit
def log_beta_kernel(a: ArrayLike, b: ArrayLike, x: Prob) -> Array:
    """log(xᵃ (1 − x)ᵇ / B(a, b))."""
    a, b = as_float(a), as_float(b)
    empty, full, x = inside_interval(x)
    total, gap = a + b, a * x.q - b * x.p
    mean = x.map(lambda half: total * half).interior()
    drop = jnp.add(*together(deviance, (a, mean.p, -gap), (b, mean.q, gap)))
    return once(jnp.where(empty | full, -jnp.inf, _log_beta_peak(a, b) - drop))


def _both_tails(log_tail: Array, is_lower: Array, empty: Array, full: Array) -> LogTails:
    lower, upper = LogTails.from_one(once(minimum(log_tail, -float_info().tiny)), is_lower)
    return LogTails(
        jnp.where(empty, -jnp.inf, jnp.where(full, 0.0, lower)),
        jnp.where(empty, 0.0, jnp.where(full, -jnp.inf, upper)),
    )


@jax.jit
def log_gamma_tails(a: ArrayLike, x: ArrayLike) -> LogTails:
    """log P(a, x) and log Q(a, x), for a > 0 and 0 ≤ x ≤ ∞."""
    a = as_float(a)
    empty, full, x = _inside_half_line(as_float(x))
    is_lower = x - a < fractions.overshoot(a)
    log_tail = log_gamma_kernel(a, x) - log(fractions.gamma_fraction(a, x, is_lower))
    return _both_tails(log_tail, is_lower, empty, full)


@jax.jit
def log_beta_tails(a: ArrayLike, b: ArrayLike, x: Prob) -> LogTails:
    """log I_x(a, b) and its complement, for a, b > 0 and 0 ≤ x ≤ 1."""
    a, b = as_float(a), as_float(b)
    empty, full, x = inside_interval(x)
    is_lower = a * x.q - b * x.p > fractions.overshoot(minimum(a, b)) * (x.p - x.q)
    side = x.flip_where(~is_lower)
    fraction = fractions.beta_fraction(jnp.where(is_lower, a, b), jnp.where(is_lower, b, a), side.p, side.q)
    return _both_tails(log_beta_kernel(a, b, x) - log(fraction), is_lower, empty, full)
