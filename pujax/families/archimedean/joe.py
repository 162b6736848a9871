"""The Joe copula."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import polygamma
from jax.typing import ArrayLike
from jaxtyping import Float

from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.families.archimedean.base import logistic_tail
from pujax.families.archimedean.growth import first_growth, halley_steps, most_growth
from pujax.families.archimedean.series import SeriesArchimedean, log_stirling
from pujax.numerics import random
from pujax.numerics.elementary import as_float, exp, expm1, log, log1p
from pujax.numerics.extrema import maximum, minimum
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

    theta: Float[Array, ""] = parameter(low=1.0, shape=())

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

    # With a = (1 − u)^θ, b = (1 − v)^θ and the growth g = log(1 + b / (a (1 − b))), a pair has
    # −log h(v | u) = (1 − 1/θ) g − log(1 − b) / θ.

    def _growth(self, u: Prob) -> tuple[Array, Array, Array, Array]:
        """log a, log b, log(1 − b) and g."""
        log_a, log_b = self.theta * u[0].log_q(), self.theta * u[1].log_q()
        log_rest = Prob.from_log(log_b).log_q()
        return log_a, log_b, log_rest, softplus(log_b - log_a - log_rest)

    def block_logpdf(self, u: Prob) -> Array:
        if self.dim > 2:
            return super().block_logpdf(u)
        log_a, log_b, log_rest, growth = self._growth(u)
        excess, rise = self.theta - 1, log_rest + growth
        log_sum = log_a + rise
        return (
            excess / self.theta * (log_b - log_sum - rise) - log_sum / self.theta + log(excess + exp(log_sum))
        )

    def block_rosenblatt(self, u: Prob) -> Prob:
        if self.dim > 2:
            return super().block_rosenblatt(u)
        *_, log_rest, growth = self._growth(u)
        return Prob.stack([u[0], Prob.from_log((log_rest - (self.theta - 1) * growth) / self.theta)])

    def _extend(self, known: Prob, w: Prob) -> Prob:
        if self.dim > 2:
            return super()._extend(known, w)
        log_a, hazard, excess = self.theta * known.log_q(), -self.theta * w.log_p(), self.theta - 1
        a = exp(log_a)

        def miss(growth: Array) -> tuple[Array, Array, Array]:
            power = minimum(log_a + growth, most_growth())
            odds = exp(power) * -expm1(-growth)
            slope = (odds + a) * (1 / (1 + odds))
            value = log1p(odds) + (log_a + growth - power) + excess * growth - hazard
            return value, slope + excess, slope * (1 - slope)

        # log(1 + odds) lies below the odds, which gives the start, and above log a + g, which gives a bound.
        growth = halley_steps(miss, first_growth(log_a, a, excess, hazard), 3, (hazard - log_a) / self.theta)
        log_odds = log_a + growth + log(maximum(-expm1(-growth), float_info().tiny))
        return Prob.from_log(-softplus(-log_odds) / self.theta).flip()

    def draw(self, key: Array, n: int) -> Prob:
        if self.dim == 2:
            return super().draw(key, n)
        # The Sibuya frailty is geometric, with a Beta(α, 1 − α) chance of stopping.
        alpha, keys = 1 / self._theta_of_discrete_draws(), random.split(key)
        rest = maximum(1 - alpha, float_info().eps ** 2)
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
