"""Univariate mixtures of normal laws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.extrema import clip
from pujax.numerics.newton import solve_rising
from pujax.numerics.probability import Prob
from pujax.numerics.ratios import log_weighted_sum
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.rows import add_rows

_PANELS, _NODES = 64, np.polynomial.chebyshev.chebpts1(12)
# A table ends this many standard deviations beyond every component.
_REACH = 7.0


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
        z = normal_quantile(u)
        each = (self.means + self.scales * z) / unit
        mean = (self.weights * self.means).sum(0)
        spread = jnp.sqrt((self.weights * (self.scales**2 + (self.means - mean) ** 2)).sum(0))

        def excess(x: Array) -> Array:
            return self.tails(x * unit).interior().logit() - target

        low, high = each.min(0) - 1, each.max(0) + 1
        return unit * solve_rising(excess, clip((mean + spread * z) / unit, low, high), low, high)


class LogitTable(NamedTuple):
    """The logit of the cdfs of a mixture with fields (C, dim, 1), at Chebyshev nodes on panels.

    Its cost at a point does not grow with the number of components.
    """

    edges: Array
    nodes: Array
    logits: Array

    @staticmethod
    def of(law: NormalMixture) -> "LogitTable":
        means, scales = jax.lax.stop_gradient((law.means, law.scales))
        low, high = (means - _REACH * scales).min(0), (means + _REACH * scales).max(0)
        coarse = low + (high - low) * np.linspace(0, 1, 2 * _PANELS + 1)
        # Panels are short where a narrow component is near.
        lengths = (scales + jnp.abs((coarse[:, 1:] + coarse[:, :-1]) / 2 - means) / 4).min(0)
        count = jnp.pad(jnp.cumsum(1 / lengths, 1), ((0, 0), (1, 0)))
        edges = jax.vmap(jnp.interp)(count[:, -1:] * np.linspace(0, 1, _PANELS + 1), count, coarse)
        nodes = (edges[:, :-1, None] + jnp.diff(edges)[..., None] * (1 + _NODES) / 2).reshape(len(edges), -1)
        return LogitTable(
            edges, nodes, map_blocks(lambda x: law.tails(x).interior().logit(), nodes, means.size)
        )

    def logit(self, x: Array) -> tuple[Array, Array]:
        """At points (dim, n), with the size of the last terms of the series; inf outside the table."""
        dim, held = len(x), jax.lax.stop_gradient(x)
        panel = clip(jax.vmap(jnp.searchsorted)(self.edges, held) - 1, 0, _PANELS - 1)
        low, high = (jnp.take_along_axis(self.edges, panel + side, 1) for side in (0, 1))
        t = (2 * x - low - high) / (high - low)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, len(_NODES) - 1))
        series = jnp.matmul(self.logits.reshape(dim, _PANELS, -1), to_series.T, precision="highest")
        terms = series[jnp.arange(dim)[:, None], panel]
        # Clenshaw's recurrence.
        current = previous = jnp.zeros_like(t)
        for k in range(len(_NODES) - 1, 0, -1):
            current, previous = terms[..., k] + 2 * t * current - previous, current
        inside = (x >= self.edges[:, :1]) & (x <= self.edges[:, -1:])
        error = jnp.where(inside, jnp.abs(terms[..., -1]) + jnp.abs(terms[..., -2]), jnp.inf)
        return terms[..., 0] + t * current - previous, jax.lax.stop_gradient(error)
