"""The Poisson partition."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e
from jax.typing import ArrayLike

from pujax.domains import POSITIVE, Domain
from pujax.model import as_floats
from pujax.numerics import random
from pujax.numerics.elementary import log
from pujax.numerics.fusion import once
from pujax.numerics.gamma_table import gamma_quantile_from_one
from pujax.numerics.probability import LogTails, Prob
from pujax.numerics.special import log_gamma, log_gamma_tails
from pujax.partitions.base import Partition, Quadrants, Split
from pujax.partitions.gamma_crossing import crossing


class Poisson(Partition):
    """φ_i(u) = (1 − u)^γ (γ L)ⁱ / i! with L = −ln(1 − u) and γ > 0; (3.14) of Pfeifer et al. (2016).

    The diagonal copula has Spearman's ρ = 3γ / (3γ + 4) and no tail dependence.

    >>> PUCopula(Poisson(6.0), Comonotone(2))
    """

    gamma: Array

    def __init__(self, gamma: ArrayLike) -> None:
        self.gamma = as_floats(gamma, "gamma")

    def _domains(self) -> dict[str, Domain]:
        return {"gamma": POSITIVE}

    @property
    def _sharpness(self) -> Array:
        return self.gamma / 2 + 1

    def _edge(self, x: Array) -> Prob:
        return Prob.from_log(-x * jnp.log1p(1 / self.gamma)).flip()

    def _position(self, w: Prob) -> Array:
        return -w.log_q() / jnp.log1p(1 / self.gamma)

    @property
    def _splits(self) -> bool:
        return True

    def _split_density(self, s: Array, u: Prob) -> Split:
        depth = -u.log_q()
        of_point = once(jnp.log1p(self.gamma) - self.gamma * depth)
        return Split(-once(log_gamma(s + 1)), of_point, s, log((1 + self.gamma) * depth))

    def _log_density(self, s: Array, u: Prob) -> Array:
        return self._split_density(s, u).total()

    def _peak(self, u: Prob) -> Prob:
        return self._edge(-(1 + self.gamma) * u.log_q())

    def _log_cdf(self, s: Array, u: Prob) -> LogTails:
        return log_gamma_tails(s + 1, -(1 + self.gamma) * u.log_q())

    def _log_posterior(self, x: Array, u: Prob) -> LogTails:
        return log_gamma_tails(x, -self.gamma * u.log_q()).flip()

    def _quadrants(self, x: Array, u: Prob) -> Quadrants:
        w = self._edge(x)
        mass = crossing(x, jnp.log(self.gamma), jnp.log1p(self.gamma), w.flip(), u.flip())
        return Quadrants.from_crossing(w, u, mass)

    def _from_gamma(self, g: Array) -> Prob:
        # 1 + γ is the rate; Remark 1 of the paper calls it the scale.
        return Prob.from_log(-g / (1 + self.gamma)).flip()

    def _mean(self, s: Array) -> Array:
        return -jnp.expm1(-(s + 1) * jnp.log1p(1 / (1 + self.gamma)))

    def _mean_below(self, x: Array) -> Array:
        return self._edge(x).p + jnp.expm1(-x * jnp.log1p(2 / self.gamma)) / 2

    def _quantile(self, s: Array, y: Prob) -> Prob:
        return self._from_gamma(gamma_quantile_from_one(s + 1, y))

    def _draw(self, key: Array, s: Array) -> Prob:
        return self._from_gamma(random.whole_gamma(key, s + 1))

    def _diagonal_logpdf(self, u: Prob) -> Array:
        gamma, root = self.gamma, jnp.sqrt(-u.log_q())
        product = root[0] * root[1]
        # The Bessel function's growth and ((1 − u)(1 − v))^γ cancel; this is their difference.
        exponent = 2 * product / (1 + jnp.sqrt(1 + 1 / gamma)) - gamma * (root[0] - root[1]) ** 2
        return exponent + jnp.log((1 + gamma) * i0e(2 * jnp.sqrt(gamma * (1 + gamma)) * product))
