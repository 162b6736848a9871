"""The Clayton copula. It is worked in x = −log u, in which θ = 0 and θ < 0 need no special case."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.domains import Interval
from pujax.core.limits import MOST_AXES
from pujax.core.model import is_traced
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.families.archimedean.base import Archimedean
from pujax.numerics.elementary import log1p
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import square_rule
from pujax.numerics.ratios import exprel, from_hazard, log1p_over, magnitude
from pujax.numerics.xla.rows import add_rows


@register
class Clayton(Archimedean):
    """C(u) = max(u₁^−θ + … + u_d^−θ − d + 1, 0)^(−1/θ), with lower tail dependence 2^(−1/θ) for θ > 0.

    θ ≥ 0, where 0 is independence. In two dimensions θ ≥ −1, where −1 is `Countermonotone`.

    >>> Clayton(2.0, dim=3).logpdf([0.1, 0.2, 0.15])
    """

    theta: Float[Array, ""] = parameter(
        constraint=lambda model: Interval(-1.0 if model.dim == 2 else 0.0, include_low=True)
    )
    most_axes = MOST_AXES

    @property
    def has_density(self) -> bool:
        return is_traced(self.theta) or not (np.asarray(self.theta) == -1).any()

    def _stretch(self, log_factor: Array, x: Array) -> tuple[Array, Array]:
        """log(1 + exp(log_factor) (exp(θx) − 1)) / θ, and where that logarithm exists."""
        theta, most = self.theta, 0.45 * math.log(float_info().max)
        power = log_factor + jnp.where(theta < 0, 0.0, theta * x)
        # Past this power the 1 no longer counts, so the excess is simply added to the logarithm.
        huge = power > most
        size = x * exprel(-magnitude(theta) * x) * jnp.exp(jnp.where(huge, most, power))
        exists = theta * size > -1
        excess = jnp.where(huge, power - most, 0.0) / jnp.where(huge, theta, 1.0)
        return log1p_over(theta, jnp.where(exists, size, 0.0)) + excess, exists

    def _increments(self, x: Array) -> tuple[Array, Array]:
        """What each axis after the first adds to −log C, and where C stays positive."""
        if len(x) == 2:
            return self._stretch(-self.theta * x[:1], x[1:])

        def step(total: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            added = self._stretch(-self.theta * total, row)
            return total + added[0], added

        return jax.lax.scan(step, x[0], x[1:])[1]

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        x, k = -u.log_p(), sum(given)
        increments, exists = self._increments(x)
        known = add_rows(x if all(given) else x[np.flatnonzero(given)]) if k else 0.0
        value = (1 + self.theta) * known - (1 + k * self.theta) * (x[0] + add_rows(increments))
        return jnp.where(exists.all(0), value + log1p(jnp.arange(k) * self.theta).sum(), -jnp.inf)

    def log_partial_where(self, u: Prob, given: Array) -> Array:
        x, k = -u.log_p(), given.sum(0)
        total = x[0] + add_rows(self._increments(x)[0])
        value = (1 + self.theta) * add_rows(jnp.where(given, x, 0.0)) - (1 + k * self.theta) * total
        return value + jnp.cumsum(log1p(jnp.arange(self.dim) * self.theta))[maximum(k - 1, 0)]

    def block_rosenblatt(self, u: Prob) -> Prob:
        increments, exists = self._increments(-u.log_p())
        rest = from_hazard((1 + jnp.arange(1, u.shape[0])[:, None] * self.theta) * increments)
        return Prob.concatenate([u[:1], Prob.where(exists, rest, Prob.of(0.0))])

    def _extend(self, known: Prob, w: Prob) -> Prob:
        x = -known.log_p()
        total = x[0] + add_rows(self._increments(x)[0]) if len(x) > 1 else x[0]
        rates = 1 + jnp.arange(len(x), len(x) + w.shape[0])[:, None] * self.theta
        increments = -w.log_p() / maximum(rates, float_info().eps ** 2)
        if len(increments) > 1:
            total = jax.lax.scan(lambda total, row: (total + row, total), total, increments)[1]
        x, exists = self._stretch(self.theta * total, increments)
        return Prob.where(exists, from_hazard(x), Prob.of(0.0))

    def kendall_matrix(self) -> Array:
        return self._every_pair(self.theta / (self.theta + 2))

    def spearman_matrix(self) -> Array:
        """For θ < 0 the cdf has a kink, so 12 E[UV] − 3 is taken over the conditional quantile."""
        first, level, weights = square_rule(96)
        second = self._extend(first[None], level[None]).p[0]
        negative = 12 * (weights * first.p * (second - level.p)).sum()
        return jnp.where(self.theta < 0, negative, super().spearman_matrix())

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        if any(upper):
            return jnp.where((self.theta == -1) & (not all(upper)), minimum(x, y), 0.0)
        power = -jnp.where(self.theta > 0, self.theta, 1.0)
        return jnp.where(
            self.theta > 0, jnp.exp(jnp.logaddexp(power * jnp.log(x), power * jnp.log(y)) / power), 0.0
        )
