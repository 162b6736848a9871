"""The laws of the sum, product and ratio of two independent uniforms, in both tails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.elementary import log, log1p, polynomial, reciprocal
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob
from pujax.numerics.special.gamma_beta import deviance


def sum_level(inputs: Prob) -> Prob:
    """The cdf of U₁ + U₂ at the first two rows of `inputs`."""
    below, above = inputs.p[0] + inputs.p[1], inputs.q[0] + inputs.q[1]
    tail = jnp.where(above < below, above, below) ** 2 / 2
    return Prob(tail, 1 - tail).flip_where(above < below)


def sum_quantile(level: Prob) -> tuple[Array, Array, Array]:
    """The sum s at this level, its density min(s, 2 − s), and whether s > 1."""
    upper = level.q < level.p
    width = jnp.sqrt(2 * jnp.where(upper, level.q, level.p))
    return jnp.where(upper, 2 - width, width), width, upper


def inputs_with_sum(level: Prob, position: Prob) -> Prob:
    """The point at `position` along the line where the sum is at `level`; U₁ rises along it."""
    _, width, upper = sum_quantile(level)
    position = position.flip_where(upper)
    return Prob.of(width * jnp.stack([position.p, position.q])).flip_where(upper)


def _gap(x: Array) -> Array:
    """x − log(1 + x)."""
    return deviance(jnp.ones(()), 1 + x, x)


def product_level(x: Array) -> Prob:
    """The cdf G(p) = p (1 − ln p) of U₁ U₂, at p = e⁻ˣ."""
    return Prob.from_log(-_gap(x))


def product_quantile(level: Prob) -> Array:
    """The x with G(e⁻ˣ) = level."""
    target = -level.log_p()
    start = target + log1p(jnp.sqrt(2 * target) + target)
    return jax.lax.fori_loop(0, 4, lambda _, x: x - (_gap(x) - target) * (1 + x) * reciprocal(x), start)


def ratio_level(inputs: Prob) -> Prob:
    """The cdf of U₁ / U₂."""
    first, second = inputs.p[0], inputs.p[1]
    tail = minimum(first, second) / (2 * maximum(first, second))
    return Prob(tail, 1 - tail).flip_where(first > second)


def scaled_exponential_integrals(x: Array) -> tuple[Array, Array]:
    """eˣ E₁(x) and eˣ E₂(x) for x > 0: by the power series below 2, by the continued fraction above."""
    small = x < 2
    near, far = jnp.where(small, x, 1.0), jnp.where(small, 2.0, x)
    series = polynomial([(-1) ** k / ((k + 1) * math.factorial(k + 1)) for k in range(24)], near)
    first = jnp.exp(near) * (near * series - np.euler_gamma - log(near))

    def deepen(rest: Array, k: Array) -> tuple[Array, None]:
        return k * k / (far + 2 * k + 1 - rest), None

    rest = jax.lax.scan(deepen, jnp.zeros_like(far), jnp.arange(50.0, 0.0, -1.0))[0]
    fraction = 1 / (far + 1 - rest)
    return jnp.where(small, first, fraction), jnp.where(small, 1 - near * first, (1 - rest) * fraction)
