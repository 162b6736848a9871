"""The two spherical laws behind the elliptical copulas, with one interface.

A *score* is a quantile of the law. Student scores are divided by √df, and by a further factor
exp(log_scale) per point where they would otherwise overflow, which small df soon makes them do.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics import random
from pujax.numerics.elementary import expm1, log_with_excess
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.special import normal, student
from pujax.numerics.xla.rows import add_rows, largest_row, materialise, times


def sum_before(rows: Array) -> Array:
    """The sum of the rows that come before each row."""
    return times(jnp.tri(len(rows), k=-1), rows)


class NormalLaw(NamedTuple):
    """Independent standard normal variables."""

    def given(self, count: ArrayLike) -> NormalLaw:
        """The law of the other axes once `count` of them are known, up to `spread`."""
        return self

    def spread(self, square: Array, log_scale: Array) -> Array:
        """The scale of the other axes, once known axes have this sum of squares."""
        return jnp.ones_like(square)

    def quantile(self, u: Prob, log_scale: ArrayLike = 0.0) -> Array:
        return normal.normal_quantile(u)

    def scores(self, u: Prob) -> tuple[Array, Array]:
        """The scores of points (dim, ...), and a log-scale for each point."""
        return self.quantile(u), jnp.zeros(u.shape[1:])

    def tails(self, scores: Array, log_scale: ArrayLike = 0.0) -> Prob:
        return normal.normal_tails(scores)

    def log_tails(self, scores: Array) -> LogTails:
        return normal.log_normal_tails(scores)

    def from_uniforms(self, w: Prob) -> tuple[Array, Array]:
        """Spherical scores and log-scales, by inverting each axis given those before it."""
        return self.scores(w)

    def draw(self, key: Array, dim: int, n: int) -> tuple[Array, Array]:
        return random.normal(key, (dim, n)), jnp.zeros(n)

    def log_density_ratio(self, u: Prob, whitener: Array) -> Array:
        """The log of the spherical density at the whitened scores over the margins' densities."""
        x = self.quantile(u)
        z = times(whitener, x)
        return 0.5 * add_rows((x - z) * (x + z))

    def log_density(self, square: Array, count: Array, log_scale: ArrayLike, most: int) -> Array:
        """That of `count` ≤ `most` axes with this sum of squares; for t, up to a constant per axis."""
        return -(square + count * math.log(2 * math.pi)) / 2

    def log_beyond(self, square: Array, log_scale: Array) -> Array:
        """The log of the mass outside a circle of this squared radius, in two dimensions."""
        return -square / 2

    def reach(self, square: Array, log_scale: Array, drop: float) -> Array:
        """How much a squared radius must grow for `log_beyond` − log(radius) to fall by `drop`."""
        return jnp.full_like(square, 2 * drop)


def _log_scale(log_size: Array) -> Array:
    """What to take out of a score of this log-size, so that its square has room to spare."""
    return jax.lax.stop_gradient(maximum(log_size - 0.15 * math.log(float_info().max), 0.0))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _log_chi(df: Array, key: Array, n: int) -> Array:
    """The logarithms of `n` draws of √χ²."""
    return 0.5 * (math.log(2) + random.log_gamma_draws(key, df / 2, (n,)))


@_log_chi.defjvp
def _log_chi_jvp(n: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Reverse mode through the gamma table would repeat all later work in each of its scatters.
    df, key = primals
    value, slope = materialise(jax.jvp(lambda df: _log_chi.fun(df, key, n), (df,), (jnp.ones_like(df),)))
    return value, slope * tangents[0]


class StudentLaw(NamedTuple):
    """Standard normal variables over the root of one χ² variable. The methods are `NormalLaw`'s."""

    df: Array

    def given(self, count: ArrayLike) -> StudentLaw:
        return StudentLaw(self.df + count)

    def spread(self, square: Array, log_scale: Array) -> Array:
        return jnp.sqrt(jnp.exp(-2 * log_scale) + square + float_info().tiny)

    def quantile(self, u: Prob, log_scale: ArrayLike = 0.0) -> Array:
        depth = student.depth_quantile(self.df, u)
        return student.ratio_of(depth, maximum(log_scale, _log_scale(depth * depth / 4) * 2))

    def scores(self, u: Prob) -> tuple[Array, Array]:
        return self._scores_at(student.depth_quantile(self.df, u))

    def _scores_at(self, depth: Array) -> tuple[Array, Array]:
        log_scale = _log_scale(largest_row(depth * depth) / 2)
        return student.ratio_of(depth, log_scale), log_scale

    def tails(self, scores: Array, log_scale: ArrayLike = 0.0) -> Prob:
        return student.depth_tails(self.df, student.depth_of(scores, log_scale))

    def log_tails(self, scores: Array) -> LogTails:
        return student.log_depth_tails(self.df, student.depth_of(scores))

    def from_uniforms(self, w: Prob) -> tuple[Array, Array]:
        depth = student.depth_quantile(self.df + jnp.arange(w.shape[0])[:, None], w)
        # 1 + |z|² is the product of exp(depth²) over the axes so far.
        growth = depth * depth / 2
        log_scale = _log_scale(add_rows(growth))
        return student.ratio_of(depth, log_scale - sum_before(growth)), log_scale

    def draw(self, key: Array, dim: int, n: int) -> tuple[Array, Array]:
        normal_key, gamma_key = random.split(key)
        log_size = -_log_chi(self.df, gamma_key, n)
        log_scale = _log_scale(log_size)
        return materialise((random.normal(normal_key, (dim, n)) * jnp.exp(log_size - log_scale), log_scale))

    def log_density_ratio(self, u: Prob, whitener: Array) -> Array:
        depth, dim = student.depth_quantile(self.df, u), len(whitener)
        x, log_scale = self._scores_at(depth)
        joint = (self.df + dim) / self.df * self.log_beyond(add_rows(times(whitener, x) ** 2), log_scale)
        counts = jnp.arange(dim)
        heights = student.log_density_at_zero(self.df + counts) + 0.5 * jnp.log1p(counts / self.df)
        return (heights - heights[0]).sum() + joint + (self.df + 1) / 2 * add_rows(depth * depth)

    def log_density(self, square: Array, count: Array, log_scale: ArrayLike, most: int) -> Array:
        counts = jnp.arange(most)
        heights = student.log_density_at_zero(self.df + counts) + 0.5 * jnp.log1p(counts / self.df)
        fall = (self.df + count) / self.df * self.log_beyond(square, jnp.asarray(log_scale, float))
        return jnp.where(count > 0, jnp.cumsum(heights - heights[0])[count - 1] + fall, 0.0)

    def log_beyond(self, square: Array, log_scale: Array) -> Array:
        one = jnp.exp(-2 * log_scale)
        return -self.df * (log_scale + log_with_excess(one + square, (one - 1) + square) / 2)

    def reach(self, square: Array, log_scale: Array, drop: float) -> Array:
        return (jnp.exp(-2 * log_scale) + square) * expm1(2 * drop / (self.df + 1))


Law = NormalLaw | StudentLaw
