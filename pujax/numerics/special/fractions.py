"""The ratio of a gamma or beta kernel to one of its tails.

Continued fractions run backwards from a depth worked out beforehand. That leaves one array as the state of
the loop and no test of convergence, so XLA turns several terms into one vectorised pass. Near the mean of
large shapes they would need thousands of terms, and there a Gauss rule integrates the tail instead.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from pujax.numerics.elementary import log1p, polynomial, reciprocal
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.xla.autodiff import with_forward_partials
from pujax.numerics.xla.compiling import favours_speed
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.fusion import together

_MOST_TERMS = 96


def overshoot(smaller_shape: Array) -> Array:
    """How far past the mean, in units of gamma variate, the tail on the short side is still taken.

    The other fraction is slow near 0. A tiny shape leaves little beyond, so its complement cancels sooner,
    as any does in float32.
    """
    return jnp.where(smaller_shape < 0.05, 1.0, 3.0 if smaller_shape.dtype == jnp.float64 else 1.0)


def _terms(smaller_shape: Array, precision: Array, gap: Array, growth: float) -> Array:
    """How many terms reach float64; `gap` is the distance from the mean, of variance 1 / `precision`."""
    smaller_shape, precision, gap = map(lax.stop_gradient, (smaller_shape, precision, gap))
    # Square roots bound the cube root, and unlike it they are vectorised.
    root = lax.rsqrt(precision)
    cube_root = 0.65 * jnp.sqrt(root) + 0.48 * jnp.sqrt(root * jnp.sqrt(root))
    central = growth * minimum(cube_root, 30 / (gap * (gap * precision)))
    return jnp.where(smaller_shape < 0.05, _MOST_TERMS, maximum(32.0, 14 + central))


def _descend(step: Callable[[Array, Array], Array], terms: Array, per_pass: int) -> Array:
    """1 / t₁, where tₘ = step(m, 1 / tₘ₊₁) and the fraction is cut after enough `terms` for every element."""
    share = 1.0 if terms.dtype == jnp.float64 else 0.55

    def one_pass(m: Array, inverse: Array) -> Array:
        for offset in range(per_pass):
            inverse = reciprocal(step(m - offset, inverse))
        return inverse

    if on_cpu():
        depth = jnp.max(jnp.where(terms <= _MOST_TERMS, terms, 0.0), initial=0.0) * share
        passes = jnp.ceil(depth / per_pass).astype(jnp.int32)
    else:
        # A GPU would have to stop and report a depth that it found.
        passes = math.ceil(_MOST_TERMS * share / per_pass)  # type: ignore[assignment]
    return lax.fori_loop(
        0,
        passes,
        lambda k, x: one_pass(jnp.asarray((passes - k) * per_pass, x.dtype), x),
        jnp.zeros_like(terms),
    )


def _exp_excess(v: Array) -> Array:
    """eᵛ − 1 − v for |v| < 0.9."""
    return (
        v * v * polynomial([1 / math.factorial(k) for k in range(2, 18 if v.dtype == jnp.float64 else 11)], v)
    )


def _unless_central(
    fraction: Array, terms: Array, gap: Array, variance: Array, bend: Callable[[Array], Array]
) -> Array:
    """1 / ∫₀^∞ exp(−gap v − bend(v)) dv where `terms` are too many; bend(v) is about variance v² / 2."""
    central = terms > _MOST_TERMS
    nodes, weights = np.polynomial.legendre.leggauss(28 if gap.dtype == jnp.float64 else 16)
    rule = jnp.asarray(np.stack([nodes + 1, weights], 1) / 2, gap.dtype)

    def integrated() -> Array:
        reach = lax.stop_gradient(96 / (gap + jnp.sqrt(gap * gap + 96 * variance)))
        reach = jnp.where(central, reach, 0.0)

        def add(total: Array, row: Array) -> tuple[Array, None]:
            v = reach * row[0]
            return total + row[1] * jnp.exp(-gap * v - bend(v)), None

        unroll = 1 if on_cpu() else 4
        total = lax.scan(add, jnp.zeros_like(gap), rule, unroll=unroll)[0]
        return jnp.where(central, reciprocal(reach * total), fraction)

    return lax.cond(unvmap_any(central), integrated, lambda: fraction)


def _gamma_fraction(a: Array, x: Array, is_lower: Array, per_pass: int) -> Array:
    # Legendre's fraction serves the upper tail. The lower one takes a − x + x / (a + 1 − x + 2x / …)
    # at shape a + 1, where its first term cannot cancel.
    gap, precision = jnp.where(is_lower, a - x, x - a), reciprocal(a)

    def step(m: Array, inverse: Array) -> Array:
        return gap + jnp.where(is_lower, m, 2 * m - 1) + m * (jnp.where(is_lower, x, a - m) * inverse)

    inverse = _descend(step, terms := _terms(a, precision, gap, 15.0), per_pass)
    fraction = jnp.where(is_lower, a, 1.0) * reciprocal(jnp.where(is_lower, 1 + x * inverse, inverse))
    return _unless_central(fraction, terms, gap, x, lambda v: x * _exp_excess(jnp.where(is_lower, -v, v)))


def _beta_fraction(a: Array, b: Array, x: Array, y: Array, per_pass: int) -> Array:
    # The fraction of DiDonato and Morris (1992), with term m multiplied by (a + 2m − 1)(a + 2m + 1) s²
    # to clear its divisions, and grouped so that no product of two shapes overflows.
    gap, s = a * y - b * x, reciprocal(a + 1)
    precision = reciprocal(a) + reciprocal(b)

    def beyond(m: Array | float, inverse: Array) -> Array:
        numerator = (a + b + m) * x * s * (m + 1) * ((a + (2 * m + 3)) * s)
        return gap + 1 + m * (1 + y) + numerator * ((b - (m + 1)) * x * inverse)

    def step(m: Array, inverse: Array) -> Array:
        before, after = (a + (2 * m - 1)) * s, (a + (2 * m + 1)) * s
        return m * after * (before + (b - m) * x * s) + (a + m) * s * before * beyond(m, inverse)

    def bend(v: Array) -> Array:
        up, down = together(_exp_excess, (x * v,), (-y * v,))
        return (a + b) * log1p(y * up + x * down)

    inverse = _descend(step, terms := _terms(minimum(a, b), precision, gap, 10.0), per_pass)
    return _unless_central(a * s * beyond(0.0, inverse), terms, gap, (a + b) * x * y, bend)


def _differentiable(fraction: Callable[..., Array]) -> Callable[..., Array]:
    """Derivatives carry several arrays through the loop, and gain only compile time from long passes."""
    plain, moving = (16, 8) if not on_cpu() else (4 if favours_speed() else 1, 1)
    wrapped = with_forward_partials(partial(fraction, per_pass=plain), partial(fraction, per_pass=moving))
    return lambda *arguments: wrapped(*jnp.broadcast_arrays(*arguments))


def gamma_fraction(a: Array, x: Array, is_lower: Array) -> Array:
    """xᵃ e⁻ˣ / Γ(a), divided by P(a, x) where `is_lower` and by Q(a, x) elsewhere."""
    return _differentiable(_gamma_fraction)(a, x, is_lower)


def beta_fraction(a: Array, b: Array, x: Array, y: Array) -> Array:
    """xᵃ yᵇ / B(a, b) divided by I_x(a, b), where y = 1 − x and x is not far above the mean."""
    return _differentiable(_beta_fraction)(a, b, x, y)
