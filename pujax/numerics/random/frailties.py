"""Draws of positive mixing variables, as logarithms, since at strong dependence they overflow."""

import math

import jax.numpy as jnp
from jax import Array

from pujax.numerics.elementary import log
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info


def log_exponential(w: Prob) -> Array:
    """The log of a standard exponential variable, from a uniform one."""
    return log(-w.log_p())


def log_stable(w: Prob, alpha: Array) -> Array:
    """log V, where E exp(−t V) = exp(−t^α) and 0 < α ≤ 1, from two rows of uniforms (Kanter 1975)."""
    angle, rest = w[0], maximum(1 - alpha, float_info().eps ** 2)

    def log_sine(share: Array, other: Array) -> Array:
        return log(jnp.sin(math.pi * minimum(share * angle.p, angle.q + other * angle.p)))

    whole = log(jnp.sin(math.pi * minimum(angle.p, angle.q)))
    return log_sine(alpha, rest) + (rest * (log_sine(rest, alpha) - log_exponential(w[1])) - whole) / alpha


def log_geometric(w: Prob, log_rate: Array) -> Array:
    """log V, where P(V > k) = exp(−k rate) for k = 0, 1, …, from a uniform variable."""
    log_size = log_exponential(w) - log_rate
    return jnp.where(log_size > 36, log_size, log(jnp.floor(jnp.exp(minimum(log_size, 36.0))) + 1))
