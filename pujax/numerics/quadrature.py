"""Fixed quadrature rules on (0, 1), as nodes and weights in the working precision."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.probability import Prob


def _as_rule(p: np.ndarray, q: np.ndarray, weights: np.ndarray) -> tuple[Prob, Array]:
    lower, upper, masses = (jnp.asarray(x.astype(jnp.result_type(float))) for x in (p, q, weights))
    return Prob(lower, upper), masses


def gauss_legendre(n: int) -> tuple[Prob, Array]:
    """The rule for integrands that are smooth on the closed interval."""
    x, weights = np.polynomial.legendre.leggauss(n)
    return _as_rule((1 + x) / 2, (1 - x) / 2, weights / 2)


def tanh_sinh(n: int) -> tuple[Prob, Array]:
    """The rule for bounded integrands with singular derivatives or thin layers at the ends."""
    t = np.linspace(-3.0, 3.0, n)
    logit = np.pi * np.sinh(t)
    p, q = 1 / (1 + np.exp(-logit)), 1 / (1 + np.exp(logit))
    weights = p * q * np.cosh(t)
    return _as_rule(p, q, weights / weights.sum())


def square_rule(n: int) -> tuple[Prob, Prob, Array]:
    """`tanh_sinh(n)` on both axes of the unit square, as flat arrays."""
    nodes, weights = tanh_sinh(n)
    first, second = nodes.map(lambda x: jnp.repeat(x, n)), nodes.map(lambda x: jnp.tile(x, n))
    return first, second, jnp.outer(weights, weights).ravel()
