"""Univariate mixtures of normal laws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.numerics.newton import solve_rising
from pujax.numerics.probability import Prob
from pujax.numerics.ratios import log_weighted_sum
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.rows import add_rows


class NormalMixture(NamedTuple):
    """Components lie along the first axis of each field, and the other axes broadcast against points."""

    weights: Array
    means: Array
    scales: Array

    def scores(self, x: Array) -> Array:
        return (x - self.means) * (1 / self.scales)

    def tails(self, x: Array) -> Prob:
        return normal_tails(self.scores(x)).map(lambda half: add_rows(self.weights * half))

    def log_components(self, x: Array) -> Array:
        return -0.5 * self.scores(x) ** 2 - jnp.log(math.sqrt(2 * math.pi) * self.scales)

    def logpdf(self, x: Array) -> Array:
        return log_weighted_sum(self.weights, self.log_components(x))

    def quantile(self, u: Prob) -> Array:
        """Solved on the logit scale, which keeps the digits of both tails."""
        target, unit = u.logit(), jax.lax.stop_gradient(self.scales.min(0))
        each = (self.means + self.scales * normal_quantile(u)) / unit

        def excess(x: Array) -> Array:
            return self.tails(x * unit).interior().logit() - target

        return unit * solve_rising(excess, (self.weights * each).sum(0), each.min(0) - 1, each.max(0) + 1)
