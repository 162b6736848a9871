"""Partitions with Beta components: the binomial and the negative binomial."""

import abc

import jax.numpy as jnp
from jax import Array

from pujax.core.axis import Axis, Quadrants
from pujax.numerics import random
from pujax.numerics.probability import LogTails, Prob
from pujax.numerics.special.gamma_beta import log_beta_kernel, log_beta_norm, log_beta_tails
from pujax.numerics.special.inversion import beta_quantile


class BetaCells(Axis):
    """S < x exactly when U falls below an independent Beta(x, b(x)) threshold."""

    @abc.abstractmethod
    def _second_shape(self, x: Array) -> Array:
        """b(x)."""

    def _component(self, s: Array) -> tuple[Array, Array]:
        return s + 1, self._second_shape(s + 1) + 1

    def edge(self, x: Array) -> Prob:
        b = self._second_shape(x)
        return Prob(x / (x + b), b / (x + b))

    def _log_norm(self, s: Array) -> Array:
        return log_beta_norm(*self._component(s))

    def log_component(self, s: Array, u: Prob) -> Array:
        return self._log_norm(s) + s * u.log_p() + self._second_shape(s + 1) * u.log_q()

    def component_tails(self, s: Array, u: Prob) -> LogTails:
        return log_beta_tails(*self._component(s), u)

    def posterior_tails(self, x: Array, u: Prob) -> LogTails:
        return log_beta_tails(x, self._second_shape(x), u).flip()

    def quadrants(self, x: Array, u: Prob) -> Quadrants:
        w = self.edge(x)
        short = w.minus(u) > 0
        a, b = x, self._second_shape(x)
        a, b, v = jnp.where(short, a, b), jnp.where(short, b, a), u.flip_where(~short)
        # E (v − T)⁺ for T ~ Beta(a, b). With the shape a + 1 the two terms differ at leading order.
        tail = jnp.exp(log_beta_tails(a + 1, b, v).lower)
        gap = jnp.where(short, 1.0, -1.0) * w.minus(u)
        return Quadrants.from_crossing(w, u, v.p * jnp.exp(log_beta_kernel(a, b, v)) / a - gap * tail)

    def component_mean(self, s: Array) -> Array:
        a, b = self._component(s)
        return a / (a + b)

    def mean_below(self, x: Array) -> Array:
        # Half the second moment of the threshold.
        return self.edge(x).p * ((x + 1) / (x + self._second_shape(x) + 1)) / 2

    def component_quantile(self, s: Array, y: Prob) -> Prob:
        return beta_quantile(*self._component(s), y)

    def draw(self, key: Array, s: Array) -> Prob:
        (a, b), (first_key, second_key) = self._component(s), random.split(key)
        # The second shape is either one real number or a whole number for each cell.
        first = random.whole_gamma(first_key, a)
        second = (
            random.whole_gamma(second_key, b) if b.ndim else random.gamma_from_one(second_key, b, s.shape)
        )
        return Prob(first / (first + second), second / (first + second))
