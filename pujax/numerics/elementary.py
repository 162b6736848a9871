"""Elementary functions that XLA can vectorise.

On a CPU, XLA takes a float64 logarithm by calling libm once per value, which also keeps everything
fused with it from being vectorised. These are plain arithmetic, within 4 ulp, and otherwise behave
as their namesakes in `jax.numpy` do. Some backends, the CPU among them, take a subnormal number for zero
in all arithmetic and comparisons; the logarithm reads its bits instead.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pujax.numerics.extrema import minimum
from pujax.numerics.xla.compiling import favours_speed
from pujax.numerics.xla.fusion import once

_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
# ln 2 in two parts, the first short enough to multiply by an exponent exactly.
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10

_may_be_subnormal = jax.make_user_context(True)
# A context for code whose inputs were lifted to normal numbers. There the logarithm is a third shorter.
without_subnormals = partial(_may_be_subnormal, False)


def _series_pays(x: Array) -> bool:
    """XLA's float32 logarithm is vectorised, and a few values do not repay the time to compile."""
    return x.dtype == jnp.float64 and x.size >= 512 and favours_speed()


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x. The derivative of a plain quotient squares x, and so overflows long before its value does."""
    return 1 / x


reciprocal.defjvps(lambda tangent, value, _: -(tangent * value) * value)


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Σ coefficients[k] xᵏ, with no loop left for XLA."""
    if len(coefficients) > 5:
        # Estrin's pairs do not wait for each other, as the steps of Horner's rule do.
        pairs = [polynomial(coefficients[k : k + 2], x) for k in range(0, len(coefficients), 2)]
        return polynomial(pairs, x * x)
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def atanh_excess(s: Array) -> Array:
    """2 (atanh(s) − s) for |s| ≤ 0.172, where 1 + s and 1 − s are within a factor of √2."""
    terms = 10 if s.dtype == jnp.float64 else 4
    square = s * s
    return s * square * polynomial([2 / (2 * k + 3) for k in range(terms)], square)


def _bits(x: Array) -> Array:
    """Floats that are not negative have the order of their bits."""
    return lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))


def is_subnormal(x: Array) -> Array:
    """Whether x is positive, but below the smallest normal number."""
    return _bits(x) - 1 < 2 ** jnp.finfo(x.dtype).nmant - 1


def is_positive(x: Array) -> Array:
    """x > 0, for subnormal numbers too."""
    return (x > 0) | is_subnormal(x)


def smaller(x: Array, y: Array) -> Array:
    """The smaller of two probabilities, even if it is subnormal. It has no gradient."""
    x, y = as_float(x), as_float(y)
    return jnp.where(
        (x < 0) | (y < 0), jnp.nan, lax.bitcast_convert_type(minimum(_bits(x), _bits(y)), x.dtype)
    )


def _scaled_up(x: Array) -> tuple[Array, Array]:
    """x, divided by the smallest normal number if it lies below it, and where that is."""
    info = jnp.finfo(x.dtype)
    below = _bits(x) < 2**info.nmant
    with_exponent_of_one = _bits(x) | (1 - info.minexp) << info.nmant
    return jnp.where(below, lax.bitcast_convert_type(with_exponent_of_one, x.dtype) - 1, x), below


def _log_by_xla(x: Array) -> Array:
    return _log_of_bits(x) if _may_be_subnormal.value else lax.log(x)


@jax.jit
def _log_of_bits(x: Array) -> Array:
    x, scaled = _scaled_up(x)
    return lax.log(x) + jnp.where(scaled, jnp.finfo(x.dtype).minexp * math.log(2), 0.0)


@jax.jit
def _log_by_series(x: Array, excess: Array | None) -> Array:
    """The float64 logarithm; `excess`, if given, is x − 1 without rounding."""
    x, scaled = _scaled_up(x) if _may_be_subnormal.value else (x, None)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    if scaled is not None:
        exponent = jnp.where(scaled, exponent - 1022, exponent)
    if excess is not None:
        f = jnp.where(exponent == 0, excess, f)
    # A quotient that is used twice would end the kernel; a product does not.
    s = f * (1 / (2 + f))
    # Only AVX-512 converts 64-bit integers in vectors.
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + (f - (s * f - atanh_excess(s)))
    return once(jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan)))


@jax.custom_jvp
def _log(x: Array) -> Array:
    return _log_by_series(x, None) if _series_pays(x) else _log_by_xla(x)


_log.defjvps(lambda tangent, _, x: tangent * reciprocal(x))


@jax.custom_jvp
def log_with_excess(x: Array, excess: Array) -> Array:
    """log(x), given also `excess` = x − 1, which holds the digits that x loses near 1.

    In float32 a subnormal x may count as 0: reading its bits here slows Clayton's density by 40 %.
    """
    x, excess = jnp.broadcast_arrays(x, excess)
    if _series_pays(x):
        return _log_by_series(x, excess)
    # The second term restores what rounding took from x, at the cost of one logarithm, not two.
    near = jnp.abs(excess) < 0.5
    chosen = jnp.where(near, 1 + excess, x)
    logarithm = _log_by_xla(chosen) if x.dtype == jnp.float64 else jnp.log(chosen)
    # That term is below one ulp of x, so 2 − x will do for 1 / x.
    return logarithm + jnp.where(near, (excess - (chosen - 1)) * (2 - chosen), 0.0)


@log_with_excess.defjvp
def _log_with_excess_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, excess = primals
    return log_with_excess(x, excess), jnp.where(x < 0.5, *tangents) * reciprocal(x)


def as_float(x: ArrayLike) -> Array:
    """`x` as an array of the working precision."""
    return jnp.asarray(x, jnp.result_type(float))


def log(x: ArrayLike) -> Array:
    """The natural logarithm."""
    return _log(as_float(x))


@jax.custom_jvp
def _log1p_by_xla(x: Array) -> Array:
    return jnp.log1p(x)


_log1p_by_xla.defjvps(lambda tangent, _, x: tangent * reciprocal(1 + x))


def log1p(x: ArrayLike) -> Array:
    """log(1 + x)."""
    x = as_float(x)
    return log_with_excess(1 + x, x) if _series_pays(x) else _log1p_by_xla(x)


def _exp_parts(x: Array) -> tuple[Array, Array, Array]:
    """Powers of two u and v, and m, with eˣ = (1 + m) u v. One power would overflow before eˣ does."""
    x = jnp.where(x < -750, -750.0, jnp.where(x > 750, 750.0, x))
    k = lax.round(x * math.log2(math.e), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - k * _LOG_TWO_HIGH) - k * _LOG_TWO_LOW
    whole = k.astype(jnp.int32).astype(jnp.int64)
    u, v = (lax.bitcast_convert_type((n + 1023) << 52, x.dtype) for n in (whole >> 1, whole - (whole >> 1)))
    return u, v, r + r * r * polynomial([1 / math.factorial(n) for n in range(2, 14)], r)


@jax.custom_jvp
@jax.jit
def _exp(x: Array) -> Array:
    u, v, m = _exp_parts(x)
    return once((m * u + u) * v)


@jax.jit
def _expm1_by_series(x: Array) -> Array:
    u, v, m = _exp_parts(x)
    return once(jnp.where(jnp.abs(x) < 0.34, m, (m * u + u) * v - 1))


@jax.custom_jvp
def _expm1(x: Array) -> Array:
    return _expm1_by_series(x) if _series_pays(x) else lax.expm1(x)  # noqa: TID251


_exp.defjvps(lambda tangent, value, _: tangent * value)
_expm1.defjvps(lambda tangent, _, x: tangent * jnp.exp(x))


def exp(x: ArrayLike) -> Array:
    """eˣ. It runs twice as fast as `jnp.exp` but takes longer to compile, so it is for hot paths."""
    x = as_float(x)
    return _exp(x) if _series_pays(x) else jnp.exp(x)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def bounded_exp(x: Array, most: float) -> Array:
    """exp(min(x, most)), for terms of a sum: it is quicker, but stops near the smallest normal number."""
    if not _series_pays(x):
        return jnp.exp(minimum(x, most))
    x = jnp.where(x < -708, -708.0, jnp.where(x > most, most, x))
    k = lax.round(x * math.log2(math.e), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - k * _LOG_TWO_HIGH) - k * _LOG_TWO_LOW
    # Beside 2⁵² a whole number lies in the last bits, from which a shift makes it an exponent.
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52, x.dtype)
    return power * polynomial([1 / math.factorial(n) for n in range(13)], r)


bounded_exp.defjvp(lambda most, x, tangent: (value := bounded_exp(x[0], most), value * tangent[0]))


def expm1(x: ArrayLike) -> Array:
    """eˣ − 1. JAX's own takes the value plus 1 for its slope, which is 0 from x = −38 down."""
    return _expm1(as_float(x))


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0."""
    return log_with_excess(-expm1(x), -exp(x))
