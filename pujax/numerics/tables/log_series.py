"""The integrals behind the log-series partition, tabulated once for real indices up to e⁷⁰⁰.

The alternating sum (3.21) of Pfeifer et al. (2016) cancels completely by i = 60, so these use the
integral (3.23). With z = ln(index), each function is smooth in ln(1 + z).
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.elementary import expm1, log1p
from pujax.numerics.tables.piecewise import Piecewise
from pujax.numerics.xla.fusion import stored

_REACH = 6.6
_LOWEST_LOG = -40.0


def _scaled_e1(x: np.ndarray) -> np.ndarray:
    """eˣ E₁(x)."""
    from scipy.special import exp1  # Here, because importing it slows every start-up.

    near, far = np.minimum(x, 600.0), np.maximum(x, 600.0)
    series = np.polynomial.polynomial.polyval(-1 / far, [1, 1, 2, 6, 24, 120]) / far
    return np.where(x < 600, np.exp(near) * exp1(near), series)


def _log_moment(z: np.ndarray, survival: bool) -> np.ndarray:
    """z + log ∫ uⁱ / L du, or z + log P(index ≥ i), at i = eᶻ; trapezoidal in logit u."""
    logit = z[:, None] + np.arange(-40.0, 40.0, 0.25)
    depth, minus_log_u = np.logaddexp(0, logit), np.logaddexp(0, -logit)
    log_power = -np.exp(z[:, None] + np.where(logit > 40, -logit, np.log(minus_log_u + 1e-300)))
    weight = _scaled_e1(depth) if survival else np.exp(-minus_log_u) / depth
    return np.log(0.25 * (np.exp(log_power + z[:, None] - depth) * weight).sum(1))


def _position_ratio(v: np.ndarray) -> np.ndarray:
    """z / t, where t = eᵛ − 1 = −log P(index ≥ eᶻ)."""
    table = _survival_table()
    t = np.expm1(v)
    z = t.copy()
    for _ in range(60):
        scaled = np.log1p(z) / table.width
        piece = np.minimum(scaled.astype(int), table.pieces - 1)
        z = t / np.polynomial.polynomial.polyval(
            scaled - piece - 0.5, table.coefficients[:, piece], tensor=False
        )
    return z / t


@cache
def _norm_table() -> Piecewise:
    return Piecewise(lambda v: _log_moment(np.expm1(v), survival=False), 0.0, _REACH, 32)


@cache
def _survival_table() -> Piecewise:
    return Piecewise(lambda v: 1 - _log_moment(np.expm1(v), survival=True) / np.expm1(v), 0.0, _REACH, 32)


@cache
def _position_table() -> Piecewise:
    return Piecewise(_position_ratio, 0.0, _REACH, 32)


@cache
def _e1_table() -> Piecewise:
    return Piecewise(lambda y: np.log(_scaled_e1(np.exp(y))), _LOWEST_LOG, _REACH, 96)


def log_norm(x: Array) -> Array:
    """log ∫₀¹ u^(x + 1) / −ln(1 − u) du."""
    z = jnp.log1p(x)
    return _norm_table()(jnp.log1p(z)) - z


def log_survival(x: Array) -> Array:
    """The log of the total mass of the cells from x on, counting from 0."""
    z = jnp.log1p(x)
    return -z * _survival_table()(jnp.log1p(z))


def position(log_mass: Array) -> Array:
    """The inverse of `log_survival`."""
    return expm1(stored(-log_mass * _position_table()(stored(log1p(-stored(log_mass))))))


def exponential_integral(x: Array) -> Array:
    """E₁(x). JAX's own takes seconds to compile."""
    log_x = jnp.log(x)
    tabulated = jnp.maximum(log_x, _LOWEST_LOG)
    return jnp.exp(_e1_table()(tabulated) - x) + (tabulated - log_x)
