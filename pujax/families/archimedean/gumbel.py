"""The Gumbel copula."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.families.archimedean.base import logistic_tail
from pujax.families.archimedean.growth import first_growth, halley_steps, most_growth
from pujax.families.archimedean.series import ABSENT, SeriesArchimedean
from pujax.numerics import random
from pujax.numerics.elementary import exp, expm1, log, log1p, reciprocal
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random.frailties import log_exponential, log_stable
from pujax.numerics.ratios import from_hazard, softplus


@register
class Gumbel(SeriesArchimedean):
    """C(u) = exp(−((−ln u₁)^θ + … + (−ln u_d)^θ)^(1/θ)), with upper tail dependence 2 − 2^(1/θ).

    θ ≥ 1, where 1 is independence.

    >>> Gumbel(2.0).kendall_tau()  # 1 − 1 / θ = 0.5
    """

    theta: Float[Array, ""] = parameter(low=1.0, shape=())

    def _hazard(self, log_t: Array) -> Array:
        return jnp.exp(minimum(log_t / self.theta, 40.0))

    def _generator(self, log_t: Array) -> Prob:
        return from_hazard(self._hazard(log_t))

    def _log_inverse(self, u: Prob) -> Array:
        return self.theta * log_exponential(u)

    def _log_slope(self, u: Prob) -> Array:
        return jnp.log(self.theta) + (self.theta - 1) * log_exponential(u) - u.log_p()

    def _coefficients(self, order: int) -> Array:
        j = jnp.arange(1.0, order + 1)

        def next_row(row: Array, k: Array) -> tuple[Array, Array]:
            # Term k of row k is the one without the factor 1 − 1/θ, which it gains here.
            kept = row + jnp.log(jnp.where(j < k, k - j / self.theta, k))
            raised = jnp.concatenate([jnp.full(1, ABSENT), row[:-1]])
            return jnp.where(j <= k + 1, jnp.logaddexp(kept, raised), ABSENT), row

        return jax.lax.scan(next_row, jnp.where(j == 1, 0.0, ABSENT), j)[1] - j * jnp.log(self.theta)

    def _terms(self, k: ArrayLike, j: Array, log_t: Array) -> tuple[Array, Array]:
        factors = jnp.where(j < k, (self.theta - 1) / self.theta, 1.0)
        return factors, (j - k * self.theta) / self.theta * log_t - self._hazard(log_t)

    def _decays(self, k: ArrayLike, j: Array, log_total: Array, log_t: Array) -> Array:
        growth = softplus(log_t - log_total)
        added = self._hazard(log_total + growth) * from_hazard(growth / self.theta).q
        return (k * self.theta - j) / self.theta * growth + added

    def block_logpdf(self, u: Prob) -> Array:
        if self.dim > 2:
            return super().block_logpdf(u)
        # Half as many logarithms as the series, and none is multiplied by θ before it cancels.
        x, y = -u[0].log_p(), -u[1].log_p()
        small, large = jnp.where(x < y, x, y), jnp.where(x < y, y, x)
        log_ratio = log(small * reciprocal(large))
        growth = log1p(jnp.exp(self.theta * log_ratio)) / self.theta
        total, excess = large * jnp.exp(growth), self.theta - 1
        return x + y - total + excess * (log_ratio - 2 * growth) + log1p(excess * reciprocal(total))

    # With x = −log u and the growth g = log(−log C / x), a pair has −log h(v | u) = x (eᵍ − 1) + (θ − 1) g.

    def block_rosenblatt(self, u: Prob) -> Prob:
        if self.dim > 2:
            return super().block_rosenblatt(u)
        x, y = -u[0].log_p(), -u[1].log_p()
        growth = softplus(self.theta * (log(y) - log(x))) / self.theta
        hazard = x * expm1(minimum(growth, most_growth())) + (self.theta - 1) * growth
        return Prob.stack([u[0], Prob.from_log(-hazard)])

    def _extend(self, known: Prob, w: Prob) -> Prob:
        if self.dim > 2:
            return super()._extend(known, w)
        x, hazard, excess = -known.log_p(), -w.log_p(), self.theta - 1
        log_x = log(x)

        def miss(growth: Array) -> tuple[Array, Array, Array]:
            added = x * expm1(growth)
            return added + excess * growth - hazard, added + x + excess, added + x

        growth = halley_steps(miss, first_growth(log_x, x, excess, hazard), 2)
        rest = log(maximum(-expm1(-self.theta * growth), float_info().tiny)) / self.theta
        return Prob.from_log(-exp(log_x + growth + rest))

    @property
    def n_uniforms(self) -> int:
        return 2 if self.dim == 2 else self.dim + 2

    def from_uniforms(self, w: Prob) -> Prob:
        if self.dim == 2:
            return self.block_inverse_rosenblatt(w)
        return self._from_frailty(w[2:], log_stable(w[:2], 1 / self.theta))

    def draw(self, key: Array, n: int) -> Prob:
        if self.dim > 2:
            return super().draw(key, n)
        # −log C(U) is one exponential variable, plus a second with probability 1/θ (Genest and Rivest 1993).
        w = random.uniform(key, (3, n))
        total = -w[0].log_p() - log(minimum(self.theta * w.p[1], 1.0))
        shares = Prob.stack([w[2], w[2].flip()])
        return from_hazard(total * jnp.exp(shares.log_p() / self.theta)).interior()

    def kendall_matrix(self) -> Array:
        return self._every_pair((self.theta - 1) / self.theta)

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        return logistic_tail(self.theta, x, y) if all(upper) else jnp.zeros(())
