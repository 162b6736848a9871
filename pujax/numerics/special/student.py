"""Student's t law for any real df > 0, differentiable in df.

The work is done in the *depth* r = sign(x) √log(1 + x² / df). In it the law is close to normal for
every df, and it stays small where x itself would overflow.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from pujax.numerics.elementary import as_float, log, polynomial, reciprocal, smaller
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.ratios import exprel, log1p_over, magnitude
from pujax.numerics.special.gamma_beta import inside_interval
from pujax.numerics.special.normal import erfcx, normal_quantile

# The series of (sinh(t / 2) / (t / 2))^(−1/2) in t².
_SINH_SERIES = (1.0, -1 / 48, 1 / 2560, -61 / 7741440, 1261 / 7431782400, -79 / 20761804800)


def _lengths(x: Array) -> tuple[int, int]:
    """How many terms of the power series and of the expansion reach the precision of `x`."""
    return (16, 6) if x.dtype == jnp.float64 else (6, 3)


def _series_ratios(df: Array, count: int) -> Array:
    return 1 - 0.5 / (df[..., None] / 2 + jnp.arange(1, count + 1))


def _tail_series(df: Array, depth: Array) -> Array:
    """df B(a, ½) z⁻ᵃ P(T > x) for depth ≥ 0, where a = df / 2 and z = exp(−depth²).

    The tail is I_z(a, ½) / 2. The first terms of its power series raise a, and what is left follows
    the expansion for large a of DiDonato and Morris (1992), so there is no branch and no loop.
    """
    shift, orders = _lengths(depth)
    a, square = df / 2, depth * depth
    ratios = _series_ratios(df, shift)
    z, series = jnp.exp(-square), jnp.ones_like(square)
    for j in reversed(range(shift - 1)):
        series = 1 + ratios[..., j] * z * series
    head = depth * jnp.sqrt(exprel(-square)) * series

    rate = a + shift - 0.25
    # Beyond this depth the rest is below rounding, and its powers could overflow.
    power = minimum(depth, 2.5)
    step, moment = power * power, jnp.sqrt(math.pi / rate) * erfcx(jnp.sqrt(rate) * power)
    rest = moment
    for m in range(2 * orders - 2):
        moment, power = ((m + 0.5) * moment + power) * (1 / rate), power * step
        if m % 2:
            rest = rest + _SINH_SERIES[(m + 1) // 2] * moment
    return head + jnp.exp((0.25 - shift) * square) * (ratios.prod(-1) * (a + shift)) * rest


# Reverse mode through the series would sum over all points once for each of its coefficients.
_scaled_tail = jax.custom_jvp(_tail_series)


def _scaled_tail_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (df, depth), value = primals, _scaled_tail(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        change += tangents[0] * jax.jvp(lambda df: _tail_series(df, depth), (df,), (jnp.ones_like(df),))[1]
    if not isinstance(tangents[1], SymbolicZero):
        change += tangents[1] * (df * (depth * value - jax.lax.rsqrt(exprel(-depth * depth))))
    return value, change


_scaled_tail.defjvp(_scaled_tail_jvp, symbolic_zeros=True)


@jax.jit
def _normaliser(df: Array) -> Array:
    """df B(df / 2, ½), free of the cancellation between log-gammas at large df."""
    shift, orders = _lengths(df)
    ratios, rate = _series_ratios(df, shift), df / 2 + shift - 0.25
    moments = [_SINH_SERIES[k] * math.gamma(2 * k + 0.5) for k in range(orders)]
    return 2 * ratios.prod(-1) * (rate + 0.25) * jax.lax.rsqrt(rate) * polynomial(moments, (1 / rate) ** 2)


def log_density_at_zero(df: ArrayLike) -> Array:
    """log(Γ((df + 1) / 2) / (Γ(df / 2) √(π df)))."""
    df = as_float(df)
    return log(jnp.sqrt(df) / _normaliser(df))


@jax.jit
def _log_tail(df: Array, depth: Array) -> Array:
    return log(_scaled_tail(df, depth) / _normaliser(df)) - df / 2 * depth * depth


@jax.jit
def depth_tails(df: Array, depth: Array) -> Prob:
    """The cdf and its complement at a finite depth."""
    size = magnitude(depth)
    tail = _scaled_tail(df, size) * jnp.exp(-df / 2 * size * size) * (1 / _normaliser(df))
    return Prob(1 - tail, tail).flip_where(depth < 0)


def log_depth_tails(df: Array, depth: Array) -> LogTails:
    """The logarithms of `depth_tails`."""
    return LogTails.from_one(_log_tail(df, magnitude(depth)), depth < 0)


@jax.custom_jvp
@jax.jit
def depth_quantile(df: Array, y: Prob) -> Array:
    """The depth at which the cdf is `y`, for y strictly inside (0, 1)."""
    tail = smaller(y.p, y.q)
    log_tail, log_scale = log(tail), log(_normaliser(df))
    # Wallace's (1959) normal approximation, held between two bounds that are tight at small df.
    guess = normal_quantile(y) * (8 * df + 3) / ((8 * df + 1) * jnp.sqrt(df))
    least, most = (-2 / df * (log_tail + offset) for offset in (log_scale, math.log(2)))
    start = jnp.sqrt(maximum(clip(guess * guess, least, most), 0.0))

    def halley(_: int, depth: Array) -> Array:
        square, scaled = depth * depth, _scaled_tail(df, depth)
        ratio = exprel(-square)
        hazard = df * reciprocal(scaled * jnp.sqrt(ratio))
        newton = (log(scaled) - df / 2 * square - log_scale - log_tail) * reciprocal(hazard)
        bend = jnp.where(depth < 0.01, depth / 2, (1 - jnp.exp(-square) / ratio) / depth)
        return maximum(depth + newton / maximum(1 + newton * (hazard - df * depth + bend) / 2, 0.5), 0)

    steps = jnp.where(df.min() < 2.5, 3, 2) if tail.dtype == jnp.float64 else 2
    depth = jax.lax.fori_loop(0, steps, halley, start)
    return jnp.where(tail == 0.5, 0.0, jnp.where(y.p < y.q, -depth, depth))


def _depth_quantile_jvp(primals: tuple[Array, Prob], tangents: tuple[Array, Prob]) -> tuple[Array, Array]:
    (df, y), (df_change, y_change) = primals, tangents
    depth = depth_quantile(df, y)
    size, lower = magnitude(depth), depth < 0
    tail = jnp.where(lower, y.p, y.q)
    p_change, q_change = (
        jnp.zeros_like(y.p) if isinstance(x, SymbolicZero) else x for x in (y_change.p, y_change.q)
    )
    change = jnp.where(lower, p_change, -q_change) / tail
    if not isinstance(df_change, SymbolicZero):
        slope = jax.jvp(lambda df: _log_tail(df, size), (df,), (jnp.ones_like(df),))[1]
        change = change + jnp.where(lower, -slope, slope) * df_change
    return depth, change * (_scaled_tail(df, size) * jnp.sqrt(exprel(-size * size)) / df)


depth_quantile.defjvp(_depth_quantile_jvp, symbolic_zeros=True)


def depth_of(ratio: Array, log_scale: ArrayLike = 0.0) -> Array:
    """The depth of x = √df · ratio · exp(log_scale), a product that need not be representable."""
    # Past this size 1 + x² is x², so the excess is simply added to the logarithm.
    reach = float(float_info().max) ** 0.2
    size = magnitude(ratio) * jnp.exp(minimum(log_scale, 4 * math.log(reach)))
    huge = size > reach
    moderate = jnp.where(huge, 0.0, size)
    near = moderate * jnp.sqrt(log1p_over(moderate * moderate, jnp.ones_like(moderate)))
    far = jnp.sqrt(2 * jnp.where(huge, log(jnp.where(huge, magnitude(ratio), 1.0)) + log_scale, 1.0))
    return jnp.where(ratio < 0, -1.0, 1.0) * jnp.where(huge, far, near)


def ratio_of(depth: Array, log_scale: ArrayLike = 0.0) -> Array:
    """The inverse of `depth_of`."""
    square = depth * depth
    return depth * jnp.sqrt(exprel(-square)) * jnp.exp(square / 2 - log_scale)


def student_tails(df: ArrayLike, x: ArrayLike) -> Prob:
    """P(T ≤ x) and P(T > x)."""
    df, x = as_float(df), as_float(x)
    infinite = jnp.isinf(x)
    tails = depth_tails(df, depth_of(jnp.where(infinite, 0.0, x), -log(df) / 2))
    return Prob.where(infinite, Prob.of(x > 0), tails)


def student_quantile(df: ArrayLike, y: Prob) -> Array:
    """The x with P(T ≤ x) = y."""
    df, (empty, full, inside) = as_float(df), inside_interval(y)
    x = ratio_of(depth_quantile(df, inside), -log(df) / 2)
    return jnp.where(empty, -jnp.inf, jnp.where(full, jnp.inf, x))


def student_logpdf(df: ArrayLike, x: ArrayLike) -> Array:
    """The log-density."""
    df = as_float(df)
    return log_density_at_zero(df) - (df + 1) / 2 * depth_of(as_float(x), -log(df) / 2) ** 2
