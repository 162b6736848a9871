"""The Poisson partition."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e
from jaxtyping import Float

from pujax.core.axis import ExponentialFamily, Profile, Quadrants, Split
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.partition import DiscretePartition
from pujax.numerics import random
from pujax.numerics.elementary import expm1, log
from pujax.numerics.probability import LogTails, Prob
from pujax.numerics.special.gamma_beta import log_gamma, log_gamma_tails
from pujax.numerics.tables.gamma import gamma_quantile_from_one
from pujax.partitions.gamma_crossing import crossing


@register
class Poisson(DiscretePartition, ExponentialFamily):
    """φ_i(u) = (1 − u)^γ (γ L)ⁱ / i! with L = −ln(1 − u) and γ > 0; (3.14) of Pfeifer et al. (2016).

    The diagonal copula has Spearman's ρ = 3γ / (3γ + 4) and no tail dependence.

    >>> Poisson(2.0).phi(0, 0.5)  # 0.25
    >>> copula = PUCopula(Poisson(6.0), Comonotone(2))
    """

    gamma: Float[Array, ""] = parameter(low=0.0, exclude="low", shape=())

    @property
    def profile(self) -> Profile:
        return Profile(self.gamma / 2 + 1)

    def edge(self, x: Array) -> Prob:
        return Prob.from_log(-x * jnp.log1p(1 / self.gamma)).flip()

    def position(self, w: Prob) -> Array:
        return -w.log_q() / jnp.log1p(1 / self.gamma)

    def split_component(self, s: Array, u: Prob) -> Split:
        depth = -u.log_q()
        of_point = jnp.log1p(self.gamma) - self.gamma * depth
        return Split(-log_gamma(s + 1), of_point, s, log((1 + self.gamma) * depth))

    def peak(self, u: Prob) -> Prob:
        return self.edge(-(1 + self.gamma) * u.log_q())

    def component_tails(self, s: Array, u: Prob) -> LogTails:
        return log_gamma_tails(s + 1, -(1 + self.gamma) * u.log_q())

    def posterior_tails(self, x: Array, u: Prob) -> LogTails:
        return log_gamma_tails(x, -self.gamma * u.log_q()).flip()

    def quadrants(self, x: Array, u: Prob) -> Quadrants:
        w = self.edge(x)
        mass = crossing(x, jnp.log(self.gamma), jnp.log1p(self.gamma), w.flip(), u.flip())
        return Quadrants.from_crossing(w, u, mass)

    def _from_gamma(self, g: Array) -> Prob:
        # 1 + γ is the rate; Remark 1 of the paper calls it the scale.
        return Prob.from_log(-g / (1 + self.gamma)).flip()

    def component_mean(self, s: Array) -> Array:
        return -expm1(-(s + 1) * jnp.log1p(1 / (1 + self.gamma)))

    def mean_below(self, x: Array) -> Array:
        return self.edge(x).p + expm1(-x * jnp.log1p(2 / self.gamma)) / 2

    def component_quantile(self, s: Array, y: Prob) -> Prob:
        return self._from_gamma(gamma_quantile_from_one(s + 1, y))

    def draw(self, key: Array, s: Array) -> Prob:
        return self._from_gamma(random.whole_gamma(key, s + 1))

    def diagonal_logpdf(self, u: Prob) -> Array:
        gamma, root = self.gamma, jnp.sqrt(-u.log_q())
        product = root[0] * root[1]
        # The Bessel function's growth and ((1 − u)(1 − v))^γ cancel; this is their difference.
        exponent = 2 * product / (1 + jnp.sqrt(1 + 1 / gamma)) - gamma * (root[0] - root[1]) ** 2
        return exponent + jnp.log((1 + gamma) * i0e(2 * jnp.sqrt(gamma * (1 + gamma)) * product))
