"""Continued fractions for the ratio of a gamma or beta kernel to one of its tails.

They run backwards from a depth worked out beforehand. That leaves one array as the state of the
loop and no test of convergence, so XLA turns several terms into one vectorised pass.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from pujax.numerics.elementary import polynomial, reciprocal
from pujax.numerics.xla.autodiff import with_forward_partials

# Near the mean the depth grows as the cube root of the shapes; beyond this variance an expansion takes over.
_HUGE_VARIANCE = {"float64": 1e8, "float32": 1e4}
# Φ(u) − ½ = φ(u) Σ u²ᵏ⁺¹ / (2k + 1)!!, and exp(u² / 2), to rounding for |u| ≤ ½.
_ODD_SERIES = [1 / math.prod(range(1, 2 * k + 2, 2)) for k in range(9)]
_EVEN_SERIES = [1 / math.prod(range(2, 2 * k + 1, 2)) for k in range(9)]


def overshoot(smaller_shape: Array) -> Array:
    """How far past the mean, in units of gamma variate, the tail on the short side is still taken.

    The other fraction is slow near 0. A tiny shape leaves little beyond, so its complement cancels sooner,
    as any does in float32.
    """
    return jnp.where(smaller_shape < 0.05, 1.0, 3.0 if smaller_shape.dtype == jnp.float64 else 1.0)


def _is_central(precision: Array, gap: Array) -> Array:
    return (precision < 1 / _HUGE_VARIANCE[gap.dtype.name]) & (gap * (gap * precision) < 0.25)


def _central_ratio(precision: Array, lean: Array | float, gap: Array) -> Array:
    """Kernel over lower tail within half a deviation of the mean, with an error of order shape^(−3/2).

    The logit of a beta variate has the density exp(−u²/2 − c₃u³ − c₄u⁴ − …) in u = gap / deviation.
    `precision` is 1/a + 1/b, and `lean` is (1/a − 1/b) / precision, which is ±1 for a gamma law.
    """
    scale = jnp.sqrt(precision)
    u = jnp.where(_is_central(precision, gap), gap * scale, 0.0)
    # The formula of Lugannani and Rice (1980), with the signed root w of the deviance expanded in u.
    skew, peak = 2 / 3 * lean * scale, (1 + 3 * lean * lean) / 8 * precision
    w = u * (1 + u * (skew / 2 + u * (peak / 2 - skew * skew / 8)))
    mills = math.sqrt(math.pi / 2) * polynomial(_EVEN_SERIES, w * w) - w * polynomial(_ODD_SERIES, w * w)
    correction = skew / 2 + (peak / 2 - 3 / 8 * skew * skew) * u
    return reciprocal(scale * (mills + correction) * (1 + (3 + lean * lean) / 48 * precision))


def _depth(smaller_shape: Array, precision: Array, gap: Array, growth: float) -> Array:
    """Enough terms for every element; `gap` is the distance from the mean, of variance 1 / `precision`."""
    smaller_shape, precision, gap = map(lax.stop_gradient, (smaller_shape, precision, gap))
    # Square roots bound the cube root, and unlike it they are vectorised.
    root = lax.rsqrt(precision)
    cube_root = 0.65 * jnp.sqrt(root) + 0.48 * jnp.sqrt(root * jnp.sqrt(root))
    central = growth * jnp.minimum(cube_root, 30 / (gap * (gap * precision)))
    terms = jnp.where(smaller_shape < 0.05, 96.0, jnp.maximum(32.0, 14 + central))
    terms = jnp.where(_is_central(precision, gap) | jnp.isnan(terms), 0.0, terms)
    return jnp.max(terms, initial=0.0) * (1.0 if gap.dtype == jnp.float64 else 0.55)


def _descend(step: Callable[[Array, Array], Array], like: Array, depth: Array, per_pass: int) -> Array:
    """1 / t₁, where tₘ = step(m, 1 / tₘ₊₁) and the fraction is cut after `depth` terms."""
    passes = jnp.ceil(depth / per_pass)

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        m, inverse = state
        for offset in range(per_pass):
            inverse = reciprocal(step(m - offset, inverse))
        return m - per_pass, inverse

    return lax.while_loop(lambda state: state[0] > 0, one_pass, (passes * per_pass, jnp.zeros_like(like)))[1]


def _gamma_fraction(a: Array, x: Array, is_lower: Array, per_pass: int) -> Array:
    # Legendre's fraction serves the upper tail. The lower one takes a − x + x / (a + 1 − x + 2x / …)
    # at shape a + 1, where its first term cannot cancel.
    gap, precision = jnp.where(is_lower, a - x, x - a), reciprocal(a)

    def step(m: Array, inverse: Array) -> Array:
        return gap + jnp.where(is_lower, m, 2 * m - 1) + m * (jnp.where(is_lower, x, a - m) * inverse)

    inverse = _descend(step, x, _depth(a, precision, gap, 15.0), per_pass)
    fraction = jnp.where(is_lower, a, 1.0) * reciprocal(jnp.where(is_lower, 1 + x * inverse, inverse))
    central = _central_ratio(precision, jnp.where(is_lower, 1.0, -1.0), gap)
    return jnp.where(_is_central(precision, gap), central, fraction)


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

    inverse = _descend(step, x, _depth(jnp.minimum(a, b), precision, gap, 10.0), per_pass)
    central = _central_ratio(precision, (b - a) * reciprocal(a + b), gap)
    return jnp.where(_is_central(precision, gap), central, a * s * beyond(0.0, inverse))


def _differentiable(fraction: Callable[..., Array]) -> Callable[..., Array]:
    """Derivatives carry several arrays through the loop, and gain only compile time from long passes."""
    wrapped = with_forward_partials(partial(fraction, per_pass=4), partial(fraction, per_pass=1))
    return lambda *arguments: wrapped(*jnp.broadcast_arrays(*arguments))


def gamma_fraction(a: Array, x: Array, is_lower: Array) -> Array:
    """xᵃ e⁻ˣ / Γ(a), divided by P(a, x) where `is_lower` and by Q(a, x) elsewhere."""
    return _differentiable(_gamma_fraction)(a, x, is_lower)


def beta_fraction(a: Array, b: Array, x: Array, y: Array) -> Array:
    """xᵃ yᵇ / B(a, b) divided by I_x(a, b), where y = 1 − x and x is not far above the mean."""
    return _differentiable(_beta_fraction)(a, b, x, y)
