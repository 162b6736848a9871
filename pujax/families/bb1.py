"""The BB1 copula."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.copula import Copula
from pujax.numerics.elementary import log
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob
from pujax.numerics.ratios import (
    log1p_over,
    log_add,
    log_complement,
    log_exprel,
    log_softplus,
    log_weighted_sum,
    softplus,
)


@register
class BB1(Copula):
    """C(u, v) = (1 + ((u^−θ − 1)^δ + (v^−θ − 1)^δ)^(1/δ))^(−1/θ), for θ > 0 and δ ≥ 1.

    λ_L = 2^(−1/(θδ)) and λ_U = 2 − 2^(1/δ). δ = 1 is `Clayton(θ)`, and θ → 0 gives `Gumbel(δ)`.

    >>> round(float(BB1(2.0, 2.0).kendall_tau()), 4)
    0.75
    """

    theta: Float[Array, ""] = parameter(low=0.0, exclude="low", shape=())
    delta: Float[Array, ""] = parameter(low=1.0, shape=())
    dim = 2

    def _from_hazards(self, x: Array) -> tuple[Array, Array]:
        """At x = −log u: the log of u^−θ − 1 on each axis, and that of their δ-norm."""
        power = self.theta * x
        each = power + log_complement(log(power))
        return each, log_add(self.delta * each[0], self.delta * each[1]) / self.delta

    def block_logpdf(self, u: Prob) -> Array:
        theta, delta, (each, norm) = self.theta, self.delta, self._from_hazards(x := -u.log_p())
        clayton = (1 + theta) * (x[0] + x[1]) - (2 + 1 / theta) * softplus(norm)
        # The norm's reciprocal may overflow, and δ − 1 keeps its gradient at 0 outside a logarithm.
        factors = jnp.stack([1 + theta * delta, theta * (delta - 1)])[:, None]
        bend = log_weighted_sum(factors, jnp.stack([jnp.zeros_like(norm), -norm]))
        return clayton + (delta - 1) * ((each[0] - norm) + (each[1] - norm)) + bend

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        if any(given):
            return self.block_logpdf(u) if all(given) else self._log_conditional(u if given[0] else u[::-1])
        return -softplus(self._from_hazards(-u.log_p())[1]) / self.theta

    def block_rosenblatt(self, u: Prob) -> Prob:
        return Prob.stack([u[0], Prob.from_log(self._log_conditional(u))])

    def _log_conditional(self, u: Prob) -> Array:
        """With g the log of the norm over its first term, −log h is a sum in which nothing cancels."""
        x = -u.log_p()
        # Without its factor θ, whose slope would have to cancel as θ → 0.
        each = log(x) + log_exprel(self.theta * x)
        log_growth = log_softplus(self.delta * (each[1] - each[0])) - jnp.log(self.delta)
        growth = jnp.exp(log_growth)
        size = each[0] - self.theta * x[0] + growth + log_complement(log_growth)
        # Past this size the 1 in log(1 + θ exp(size)) no longer counts.
        excess = maximum(size + jnp.log(self.theta) - 40, 0.0)
        rise = log1p_over(self.theta, jnp.exp(size - excess)) + excess / self.theta
        return -(1 + self.theta) * rise - (self.delta - 1) * growth

    def kendall_matrix(self) -> Array:
        return jnp.full((2, 2), 1 - 2 / (self.delta * (self.theta + 2)))

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        power = self.delta if all(upper) else -self.theta * self.delta
        norm = jnp.exp(jnp.logaddexp(power * jnp.log(x), power * jnp.log(y)) / power)
        return x + y - norm if all(upper) else norm * (not any(upper))
