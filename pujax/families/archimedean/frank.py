"""The Frank copula. Each formula is written with (eˣ − 1) / x, so θ = 0 needs no special case."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Float

from pujax.core.domains import REAL, Interval
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.families.archimedean.series import SeriesArchimedean, log_stirling
from pujax.numerics import random
from pujax.numerics.elementary import as_float, log, log1p, polynomial
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.quadrature import tanh_sinh
from pujax.numerics.random.frailties import log_geometric
from pujax.numerics.ratios import log1p_over, log_add, log_complement, log_exprel, log_softplus, softplus

# B₂ₖ / (2k)! for k = 1, 2, …
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000)


def _tilted_quantile(theta: Array, level: LogTails) -> Array:
    """−log(1 − p (1 − e^−θ)) / θ: the p-quantile of the density on (0, 1) proportional to e^(−θu)."""
    size = jnp.exp(minimum(level.lower + log_exprel(-theta), 1.0))
    small = (jnp.abs(theta * size) < 0.5) & (size < 2)
    far = -log_add(level.upper, level.lower - theta) / jnp.where(small, 1.0, theta)
    return jnp.where(small, log1p_over(-theta, jnp.where(small, size, 0.0)), far)


@register
class Frank(SeriesArchimedean):
    """C(u) = −ln(1 + ∏_k (exp(−θu_k) − 1) / (exp(−θ) − 1)^(d−1)) / θ, with no tail dependence.

    θ ≥ 0, where 0 is independence. In two dimensions θ is any real number.

    >>> Frank(-3.0).spearman_rho()
    """

    theta: Float[Array, ""] = parameter(
        constraint=lambda model: REAL if model.dim == 2 else Interval(0.0, include_low=True)
    )

    def _untilt(self, level: LogTails) -> Prob:
        return Prob(_tilted_quantile(self.theta, level), _tilted_quantile(-self.theta, level.flip()))

    def _tilt(self, u: Prob) -> Array:
        """The logit of e⁻ᵗ, less θu."""
        return u.log_p() - u.log_q() + log_exprel(-self.theta * u.p) - log_exprel(-self.theta * u.q)

    def _generator(self, log_t: Array) -> Prob:
        return self._untilt(LogTails(-jnp.exp(log_t), log_complement(log_t)))

    def _log_inverse(self, u: Prob) -> Array:
        return log_softplus(-self._tilt(u) - self.theta * u.p)

    def _log_slope(self, u: Prob) -> Array:
        return -u.log_p() - log_exprel(self.theta * u.p)

    def _coefficients(self, order: int) -> Array:
        return as_float(log_stirling(order)) + gammaln(jnp.arange(1.0, order + 1))

    def _log_odds(self, log_t: Array) -> Array:
        """log(z / (1 − z) / θ), where z = (1 − e^−θ) e⁻ᵗ."""
        t = jnp.exp(log_t)
        return log_exprel(-self.theta) - t - log_add(log_complement(log_t), -self.theta - t)

    def _terms(self, k: ArrayLike, j: Array, log_t: Array) -> tuple[Array, Array]:
        # Of θ^(j−1), three powers stay outside the logarithm, for the derivatives at θ = 0.
        theta = self.theta
        factors = jnp.select([j == 1, j == 2, j == 3], [1.0, theta, theta**2], theta**3)
        log_theta = jnp.log(maximum(theta, float_info().eps ** 2))
        return factors, maximum(j - 4, 0) * log_theta + j * self._log_odds(log_t)

    def _decays(self, k: ArrayLike, j: Array, log_total: Array, log_t: Array) -> Array:
        power, most = self._log_odds(log_total) + log_complement(log_t), 0.45 * math.log(float_info().max)
        growth = log1p(self.theta * jnp.exp(minimum(power, most))) + maximum(power - most, 0.0)
        return j * (jnp.exp(log_t) + growth)

    # Two dimensions have closed forms, which hold for θ < 0 as well.

    def _conditional_logit(self, u: Prob) -> Array:
        return self._tilt(u[1]) + self.theta * u[1].minus(u[0])

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        if self.dim > 2 or not any(given):
            return super().block_log_partial(u, given)
        if not all(given):
            return -softplus(-self._conditional_logit(u if given[0] else u[np.array([1, 0])]))
        half_gap, v = self.theta * u[1].minus(u[0]) / 2, u[1]
        below, above = v.log_p() + log_exprel(-self.theta * v.p), v.log_q() + log_exprel(-self.theta * v.q)
        return log_exprel(-self.theta) - 2 * log_add(below + half_gap, above - half_gap)

    def block_rosenblatt(self, u: Prob) -> Prob:
        if self.dim > 2:
            return super().block_rosenblatt(u)
        return Prob.stack([u[0], Prob.from_logit(self._conditional_logit(u))])

    def _extend(self, known: Prob, w: Prob) -> Prob:
        if self.dim > 2:
            return super()._extend(known, w)
        logit = w.log_p() - w.log_q() + self.theta * known.p
        return self._untilt(LogTails(-softplus(-logit), -softplus(logit)))

    def draw(self, key: Array, n: int) -> Prob:
        if self.dim == 2:
            return super().draw(key, n)
        # The log-series frailty is geometric, with the chance exp(−θW) of stopping (Kemp 1981).
        w = random.uniform(key, (self.dim + 2, n))
        hazard = maximum(self._theta_of_discrete_draws() * w.p[0], float_info().tiny)
        log_rate = log_softplus(-hazard - log_complement(log(hazard)))
        return self._from_frailty(w[2:], log_geometric(w[1], log_rate))

    def _debye_moments(self) -> tuple[Array, Array]:
        """Nodes s and weights of (x / (eˣ − 1) − 1 + x/2) / θ at x = θs: Debye's integrand less its line."""
        nodes, weights = tanh_sinh(128)
        x = self.theta * nodes.p
        small = jnp.abs(x) < 0.4
        far = jnp.where(small, 1.0, x)
        series = polynomial(_BERNOULLI, jnp.where(small, x * x, 0.0))
        curve = jnp.where(small, series, (far / 2 / jnp.tanh(far / 2) - 1) / far**2)
        return nodes.p, weights * x * nodes.p * curve

    def kendall_matrix(self) -> Array:
        return self._every_pair(4 * self._debye_moments()[1].sum())

    def spearman_matrix(self) -> Array:
        s, weights = self._debye_moments()
        return self._every_pair(12 * ((2 * s - 1) * weights).sum())

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        return jnp.zeros(())
