"""Gamma and beta quantiles for any shapes, with implicit derivatives. All arguments broadcast."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from pujax.numerics.elementary import as_float, log, log1p
from pujax.numerics.extrema import clip, maximum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.special.gamma_beta import (
    inside_interval,
    log_beta_kernel,
    log_beta_tails,
    log_gamma,
    log_gamma_kernel,
    log_gamma_tails,
)
from pujax.numerics.special.normal import normal_quantile
from pujax.numerics.tables.gamma import log_relative_quantile
from pujax.numerics.tables.octaves import tabulated

_MAX_STEPS = 60

# At t, a law gives the logs of its cdf and density, and the slope of the latter. Both logs are concave.
_Law = Callable[..., tuple[Array, Array, Array]]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _invert(law: _Law, shapes: tuple[Array, ...], log_mass: Array, search: tuple[Array, ...]) -> Array:
    """The t at which the log-cdf is `log_mass`, by Halley's method; NaN if it does not converge.

    `search` holds a start, a lower and an upper bound, and where the start needs no improvement.
    """
    start, low, high, converged = search
    eps, tolerance = float(float_info().eps), 1e-4 if start.dtype == jnp.float64 else 5e-3

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, done, count = state
        log_cdf, log_density, bend = law(t, *shapes)
        excess, run = log_cdf - log_mass, jnp.exp(log_cdf - log_density)
        moved = clip(t - excess * run / clip(1 + excess * (1 - bend * run) / 2, 0.5, 2.0), low, high)
        # The step cubes the error, so a small excess before it means none after it.
        close = (jnp.abs(excess) < tolerance) | ~(jnp.abs(moved - t) > 4 * eps * jnp.abs(t))
        return jnp.where(done, t, moved), done | close, count + 1

    t, done, _ = lax.while_loop(
        lambda s: ~s[1].all() & (s[2] < _MAX_STEPS), step, (start, converged, jnp.array(0))
    )
    return jnp.where(done, t, jnp.nan)


@partial(_invert.defjvp, symbolic_zeros=True)
def _invert_jvp(law: _Law, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    shapes, t = primals[0], _invert(law, *primals)
    moving = {k: change for k, change in enumerate(tangents[0]) if not isinstance(change, SymbolicZero)}

    def at_root(changed: dict[int, Array]) -> tuple[Array, Array]:
        return law(t, *(changed.get(k, shape) for k, shape in enumerate(shapes)))[:2]

    (log_cdf, log_density), (drift, _) = jax.jvp(at_root, ({k: shapes[k] for k in moving},), (moving,))
    change = -drift if isinstance(tangents[1], SymbolicZero) else tangents[1] - drift
    return t, change * jnp.exp(log_cdf - log_density)


def _reach() -> float:
    """The largest |t| at which exp(t) is safely a normal float."""
    return -math.log(float_info().tiny) - 8


def _signed_log_gamma(t: Array, a: Array, sign: Array) -> tuple[Array, Array, Array]:
    """The law of sign · log G."""
    x = jnp.exp(sign * t)
    lower, upper = log_gamma_tails(a, x)
    return jnp.where(sign > 0, lower, upper), log_gamma_kernel(a, x), sign * (a - x)


def _log_small_shape_quantile(a: Array, y: Prob, wanted: Array) -> Array:
    """log G for a ≤ 1. Entries that are not `wanted` cost no steps."""
    log_p, log_q, log_factorial = y.log_p(), y.log_q(), log_gamma(a + 1)
    # P(a, x) ≤ xᵃ / Γ(a + 1), with equality where x underflows; and Q(a, x) ≤ e⁻ˣ.
    least, most = (log_p + log_factorial) / a, log(1 - log_q)
    far = maximum(log(a) - log_q - log_factorial, 1.0)
    start = jnp.where(far > 1, maximum(log(far - (1 - a) * log(far + 0.5)), least), least)
    sign, underflows = jnp.where(y.p < y.q, 1.0, -1.0), least < -_reach()
    bounds = jnp.where(sign > 0, least, -most), jnp.where(sign > 0, most, -least)
    search = (sign * jnp.where(underflows, 0.0, start), *bounds, underflows | ~wanted)
    log_mass = jnp.where(sign > 0, log_p, log_q)
    t = _invert(
        _signed_log_gamma, (a, sign), log_mass, lax.stop_gradient(tuple(jnp.broadcast_arrays(*search)))
    )
    return jnp.where(underflows, least, sign * t)


def _log_relative_quantile(a: Array, y: Prob) -> Array:
    small = a < 1
    below_one = jnp.where(small, a, 1.0)
    by_search = _log_small_shape_quantile(below_one, y, small) - log(below_one)
    return jnp.where(small, by_search, log_relative_quantile(jnp.where(small, 1.0, a), y))


@jax.jit
def gamma_quantile(a: ArrayLike, y: Prob) -> Array:
    """The x with P(a, x) = y, for a > 0. Where a ≥ 1 is certain, `tables.gamma` compiles far sooner."""
    a, (empty, full, inside) = as_float(a), inside_interval(y)
    if a.size == 1:
        logarithm = tabulated(partial(_log_relative_quantile, a.reshape(())), inside)
    else:
        logarithm = _log_relative_quantile(a, inside)
    return jnp.where(empty, 0.0, jnp.where(full, jnp.inf, a * jnp.exp(logarithm)))


def _logit_beta(t: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    x = Prob.from_logit(t)
    return log_beta_tails(a, b, x).lower, log_beta_kernel(a, b, x), a * x.q - b * x.p


def _beta_guess(a: Array, b: Array, y: Prob) -> Array:
    """About logit X = log G_a − log G_b below its median, as if the two shortfalls added in squares."""
    a, b, score = maximum(a, 0.5), maximum(b, 0.5), -normal_quantile(y)
    first, second = score * lax.rsqrt(a), score * lax.rsqrt(b)
    first, second = first * (1 + first / 6), log1p(second * (1 + second / 3))
    return log((a - 0.3) / (b - 0.3)) - jnp.sqrt(first * first + second * second)


@jax.jit
def beta_quantile(a: ArrayLike, b: ArrayLike, y: Prob) -> Prob:
    """The x with I_x(a, b) = y, for a, b > 0."""
    upper, (empty, full, inside) = y.q < y.p, inside_interval(y)
    a, b = jnp.where(upper, as_float(b), as_float(a)), jnp.where(upper, as_float(a), as_float(b))
    lower = inside.flip_where(upper)
    mean, log_mass = Prob(a / (a + b), b / (a + b)), lower.log_p()
    log_beta = a * mean.log_p() + b * mean.log_q() - log_beta_kernel(a, b, mean)
    # The logit's density is below both exp(a t) / B and exp(−b t) / B, and equal to them far out.
    least, most = (log_mass + log(a) + log_beta) / a, -(lower.log_q() + log(b) + log_beta) / b
    below, above = least < -_reach(), most > _reach()
    start = jnp.where(below | above, 0.0, clip(_beta_guess(a, b, lax.stop_gradient(lower)), least, most))
    search = lax.stop_gradient(tuple(jnp.broadcast_arrays(start, least, most, below | above)))
    t = jnp.where(below, least, jnp.where(above, most, _invert(_logit_beta, (a, b), log_mass, search)))
    return Prob.where(empty | full, y, Prob.from_logit(t).flip_where(upper))
