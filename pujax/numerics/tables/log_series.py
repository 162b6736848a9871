"""The integrals behind the log-series partition, tabulated once for real indices up to e⁷⁰⁰.

The alternating sum (3.21) of Pfeifer et al. (2016) cancels completely by i = 60, so these use the
integral (3.23). With z = ln(index), each function is smooth in the logarithm of 1 + z.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.elementary import expm1
from pujax.numerics.extrema import minimum
from pujax.numerics.tables.octaves import Octaves, piecewise
from pujax.numerics.xla.fusion import stored

_CELLS = Octaves(1.0, 735.0, 3)
_LEAST_E1 = 2.0**-58


def _scaled_e1(x: np.ndarray) -> np.ndarray:
    """eˣ E₁(x)."""
    from scipy.special import exp1  # Here, because importing it slows every start-up.

    near, far = np.minimum(x, 600.0), np.maximum(x, 600.0)
    series = np.polynomial.polynomial.polyval(-1 / far, [1, 1, 2, 6, 24, 120]) / far
    return np.where(x < 600, np.exp(near) * exp1(near), series)


def _log_moment(z: np.ndarray, survival: bool) -> np.ndarray:
    """z + log ∫ uⁱ / L du, or z + log P(index ≥ i), at i = eᶻ; trapezoidal in logit u."""
    logit = z[..., None] + np.arange(-40.0, 40.0, 0.25)
    depth, minus_log_u = np.logaddexp(0, logit), np.logaddexp(0, -logit)
    log_power = -np.exp(z[..., None] + np.where(logit > 40, -logit, np.log(minus_log_u + 1e-300)))
    weight = _scaled_e1(depth) if survival else np.exp(-minus_log_u) / depth
    return np.log(0.25 * (np.exp(log_power + z[..., None] - depth) * weight).sum(-1))


def _survival_ratio(z: np.ndarray) -> np.ndarray:
    """t / z, where t = −log P(index ≥ eᶻ)."""
    return 1 - _log_moment(z, survival=True) / z


def _position_ratio(t: np.ndarray) -> np.ndarray:
    """z / t, by iteration. All steps but the last use a cheap interpolant."""
    ratio = np.polynomial.Chebyshev.interpolate(lambda v: _survival_ratio(np.expm1(v)), 80, [0, 6.7])
    z = t
    for _ in range(60):
        z = t / ratio(np.log1p(z))
    return 1 / _survival_ratio(z)


_NORM = piecewise(lambda v: _log_moment(v - 1, survival=False), _CELLS)
_SURVIVAL = piecewise(lambda v: _survival_ratio(v - 1), _CELLS)
_POSITION = piecewise(lambda v: _position_ratio(v - 1), _CELLS)
_E1 = piecewise(_scaled_e1, Octaves(_LEAST_E1, 735.0, 3))


def log_norm(x: Array) -> Array:
    """log ∫₀¹ u^(x + 1) / −ln(1 − u) du."""
    z = jnp.log1p(x)
    return _NORM(1 + z) - z


def log_survival(x: Array) -> Array:
    """The log of the total mass of the cells from x on, counting from 0."""
    z = jnp.log1p(x)
    return -z * _SURVIVAL(1 + z)


def position(log_mass: Array) -> Array:
    """The inverse of `log_survival`."""
    return expm1(stored(-log_mass * _POSITION(stored(1 - log_mass))))


def exponential_integral(x: Array) -> Array:
    """E₁(x). JAX's own takes seconds to compile."""
    return _E1(x) * jnp.exp(-x) - jnp.log(minimum(x / _LEAST_E1, 1.0))
