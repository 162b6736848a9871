"""The quantile of the density ∝ uⁱ / −ln(1 − u), for every real i ≥ 1 from one table.

The variable r = ln(−i ln u) is close to the log of an exponential variable whatever i is.
"""

import jax
import numpy as np
from jax import Array

from pujax.numerics.elementary import exp, log
from pujax.numerics.probability import Prob
from pujax.numerics.tables.octaves import Octaves
from pujax.numerics.tables.surfaces import Curve, Surface, mills_ratio, solve_upper_tail
from pujax.numerics.xla.fusion import stored


def _energy(r: np.ndarray, log_index: np.ndarray) -> np.ndarray:
    """Minus the log-density of r, up to a constant."""
    # Beyond these bounds −ln(1 − u) / u is linear in r, or is 1.
    bounded = np.clip(r - log_index, -40, 4)
    minus_log_u = np.exp(bounded)
    u = np.exp(-minus_log_u)
    depth = -np.where(u < 0.5, np.log1p(-np.minimum(u, 0.5)), np.log(-np.expm1(-minus_log_u)))
    return np.exp(r) - r + np.log(depth / u + np.maximum(bounded - (r - log_index), 0))


def _solve(depth: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    def side(sign: int) -> tuple[Curve, Curve]:
        return (
            lambda x: _energy(sign * x, parameter - 1),
            lambda x: np.log1p(38 * np.exp(-x)) if sign > 0 else np.full_like(x, 34.0),
        )

    zero = np.zeros_like(parameter)
    log_total = np.log(mills_ratio(*side(1), zero) + mills_ratio(*side(-1), zero)) - side(1)[0](zero)
    return np.stack(
        [
            -solve_upper_tail(*side(-1), depth - 0.3 + zero, log_total - depth),
            solve_upper_tail(*side(1), np.log(depth) + zero, log_total - depth),
        ]
    )


# The parameter is 1 + ln i.
_SURFACE = Surface(_solve, Octaves(1.0, 711.0, 3), 96)


@jax.jit
def component_quantile(index: Array, y: Prob) -> Prob:
    """The u at which the cdf is `y`, for i = `index`."""
    log_index = stored(log(index))
    return Prob.from_log(-exp(stored(_SURFACE(1 + log_index, y.flip()) - log_index))).interior()
