"""The Joe copula."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import polygamma
from jax.typing import ArrayLike

from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.families.archimedean.base import logistic_tail
from pujax.families.archimedean.series import SeriesArchimedean, log_stirling
from pujax.numerics import random
from pujax.numerics.elementary import as_float, log
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import gauss_legendre
from pujax.numerics.random.frailties import log_geometric
from pujax.numerics.ratios import from_hazard, log_complement, log_softplus, softplus


@register
class Joe(SeriesArchimedean):
    """C(u) = 1 − (1 − ∏_k (1 − (1 − u_k)^θ))^(1/θ), with upper tail dependence 2 − 2^(1/θ).

    θ ≥ 1, where 1 is independence.

    >>> Joe(2.0, dim=3).cdf([0.9, 0.8, 0.95])
    """

    theta: Array = parameter(low=1.0, shape=())

    def _generator(self, log_t: Array) -> Prob:
        return from_hazard(-log_complement(log_t) / self.theta).flip()

    def _log_inverse(self, u: Prob) -> Array:
        hazard = -self.theta * u.log_q()
        return log_softplus(-hazard - log_complement(log(hazard)))

    def _log_slope(self, u: Prob) -> Array:
        log_q = u.log_q()
        return jnp.log(self.theta) + (self.theta - 1) * log_q - log_complement(log(-self.theta * log_q))

    def _coefficients(self, order: int) -> Array:
        j = jnp.arange(1.0, order + 1)
        rising = jnp.cumsum(jnp.log(jnp.where(j > 2, j - 1 - 1 / self.theta, 1.0)))
        return as_float(log_stirling(order)) + rising - jnp.log(self.theta)

    def _terms(self, k: ArrayLike, j: Array, log_t: Array) -> tuple[Array, Array]:
        factors = jnp.where(j > 1, (self.theta - 1) / self.theta, 1.0)
        return factors, (1 - j * self.theta) / self.theta * log_complement(log_t) - j * jnp.exp(log_t)

    def _decays(self, k: ArrayLike, j: Array, log_total: Array, log_t: Array) -> Array:
        growth = softplus(log_complement(log_t) - jnp.exp(log_total) - log_complement(log_total))
        return j * jnp.exp(log_t) + (j * self.theta - 1) / self.theta * growth

    def draw(self, key: Array, n: int) -> Prob:
        if self.dim == 2:
            return super().draw(key, n)
        # The Sibuya frailty is geometric, with a Beta(α, 1 − α) chance of stopping.
        alpha, keys = 1 / self._theta_of_discrete_draws(), random.split(key)
        rest = jnp.maximum(1 - alpha, float_info().eps ** 2)
        logs = random.log_gamma_draws(keys[0], jnp.stack([alpha, rest])[:, None], (2, n))
        w = random.uniform(keys[1], (self.dim + 1, n))
        return self._from_frailty(w[1:], log_geometric(w[0], log_softplus(logs[0] - logs[1])))

    def kendall_matrix(self) -> Array:
        """1 − 2/θ times the mean of the trigamma function between 2 and 1 + 2/θ."""
        nodes, weights = gauss_legendre(16)
        slope = (weights * polygamma(1, 2 + (2 / self.theta - 1) * nodes.p)).sum()
        return self._every_pair(1 - 2 / self.theta * slope)

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        return logistic_tail(self.theta, x, y) if all(upper) else jnp.zeros(())
