"""The two hypergeometric functions in the closed-form diagonal densities, for real parameters."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array
from jax.scipy.special import gammaln

from pujax.numerics.elementary import log, log1mexp, log1p, polynomial
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import float_info
from pujax.numerics.special.gamma_beta import log_gamma_ratio
from pujax.numerics.xla.autodiff import with_forward_partials

_TERMS = 64
# Below this β the power series converges too slowly at z = 1; above the next it needs more terms.
_SLOW_BETA, _LARGE_BETA = 2.25, 50.0
# The slow series is handed over smoothly to an integral, whose nodes 4 · 2^(j/2) give zˣ by squaring.
_NODES = 4 * 2 ** (np.arange(48) / 2)


def _handed_over(x: np.ndarray) -> np.ndarray:
    return np.array([math.erfc(-math.log(max(item, 1e-9) / 17) / 0.40) / 2 for item in x])


def _whole_terms(beta: Array, z: Array) -> Array:
    i = np.arange(1.0, _TERMS)
    coefficients = jnp.cumprod(jnp.append(1.0, (beta - i) * (beta + 2 - i) / i**2))
    coefficients *= jnp.where(beta < _SLOW_BETA, jnp.asarray(1 - _handed_over(np.arange(_TERMS)), float), 1.0)

    def sixteen_terms(total: Array, block: Array) -> tuple[Array, None]:
        return polynomial([*block, total], z), None

    return jax.lax.scan(sixteen_terms, jnp.zeros_like(z), coefficients.reshape(-1, 16), reverse=True)[0]


def _handed_over_terms(beta: Array, z: Array) -> Array:
    """The coefficients, continued to real indices by the reflection formula, integrated over `_NODES`."""
    x = jnp.asarray(_NODES, float)
    falling = log_gamma_ratio(jnp.stack([x + 1, x - 1]) - beta, jnp.stack([beta, beta + 2])[:, None])
    scale = (
        (beta * jnp.sinc(beta)) ** 2
        * beta
        * (beta + 1)
        * jnp.exp(2 * gammaln(beta) - falling[0] - falling[1])
    )
    weights = scale * jnp.asarray(math.log(2) / 2 * _NODES * _handed_over(_NODES), float)

    def eight_nodes(
        state: tuple[Array, Array, Array], block: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        total, even, odd = state
        for j in range(0, 8, 2):
            total, even, odd = total + block[j] * even + block[j + 1] * odd, even * even, odd * odd
        return (total, even, odd), None

    start = jnp.zeros_like(z), z**4, jnp.exp(_NODES[1].item() * log(maximum(z, float_info().tiny)))
    return jax.lax.scan(eight_nodes, start, weights.reshape(-1, 8))[0][0]


def _by_integral(beta: Array, z: Array) -> tuple[Array, Array]:
    """Laplace's integral over a circle, by the midpoint rule on the arc that carries it."""
    r = jnp.sqrt(maximum(z, float_info().eps ** 2))
    depth = 4 * r / (1 + r) ** 2
    arc = jax.lax.stop_gradient(jnp.arcsin(jnp.sqrt(minimum(1.0, 32 / (depth * (beta - 1))))))

    def add_node(total: Array, fraction: Array) -> tuple[Array, None]:
        sine = jnp.sin(arc * fraction) ** 2
        cosine = 1 - 2 * sine
        height = 1 + 2 * r * cosine + z * (2 * cosine**2 - 1)
        return total + jnp.exp((beta - 1) * log1p(-depth * sine)) * height, None

    # All nodes at once would make every call reserve their memory, though few take this branch.
    total = jax.lax.scan(add_node, jnp.zeros_like(z), jnp.asarray((np.arange(16) + 0.5) / 16, float))[0]
    return 1 + r, total * arc / (8 * jnp.pi * (1 + r) ** 2)


@with_forward_partials
def legendre_series(beta: Array, z: Array) -> tuple[Array, Array]:
    """(r, s) with r^(2β) s = ₂F₁(1 − β, −1 − β; 1; z), for one β > 0 and z in [0, 1]. s cannot overflow."""
    slow, large = beta < _SLOW_BETA, beta > _LARGE_BETA
    series = _whole_terms(jnp.where(large, 3.0, beta), z)

    def with_integral_tail() -> Array:
        return series + jnp.where(slow, _handed_over_terms(jnp.where(slow, beta, 1.0), z), 0.0)

    # Under vmap a plain cond would run both branches for every member of the batch.
    series = jax.lax.cond(unvmap_any(slow), with_integral_tail, lambda: series)

    def with_integral() -> tuple[Array, Array]:
        root, integral = _by_integral(jnp.where(large, beta, _LARGE_BETA), z)
        return jnp.where(large, root, 1.0), jnp.where(large, integral, series)

    return jax.lax.cond(unvmap_any(large), with_integral, lambda: (jnp.ones_like(z), series))


@with_forward_partials
def log_tricomi(a: Array, z: Array) -> Array:
    """log(z^(2a + 1) U(a, 2a + 2, z) / Γ(a + 1)), for Tricomi's U, a > 0 and z > 0.

    U is ∫ s^(a − 1) (1 + s)^(a + 1) e^(−zs) ds / Γ(a). Taking 1 from the middle factor leaves an integrand
    that decays on both sides of its mode for every a, so one trapezoidal rule in log s suits all.
    """
    slope = 2 * a + 1 - z
    radical = jnp.sqrt(slope**2 + 4 * z * (a + 1))
    mode = jnp.where(slope > 0, (slope + radical) / (2 * z), 2 * (a + 1) / (radical + jnp.abs(slope)))
    width = (a + 1 + a * (mode / (1 + mode)) ** 2) ** -0.5
    mode, width = jax.lax.stop_gradient((mode, width))
    steps = 0.375 * np.arange(-21, 19).reshape(-1, *[1] * z.ndim)
    stretch = 0.1 * np.exp(-steps / 1.5)
    offsets = width * jnp.asarray(steps - stretch, float)
    s = mode * jnp.exp(offsets)
    spacing = width * jnp.asarray(0.375 * (1 + stretch / 1.5), float)
    growth = (a + 1) * log1p(s)
    terms = a * (log(z * mode) + offsets) - z * s + growth + log1mexp(-growth)
    remainder = jax.nn.logsumexp(terms, 0, spacing) - gammaln(a)
    return jnp.logaddexp(0.0, remainder) + (a + 1) * jnp.log(z) - gammaln(a + 1)
