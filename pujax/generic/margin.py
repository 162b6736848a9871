"""The interface of every margin. Casting, NaN and the ends of the support live here alone."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pujax.core.model import (
    Model,
    UnsupportedError,
    as_count,
    as_floats,
    as_key,
    in_working_precision,
    nan_unless_valid,
)
from pujax.numerics import random
from pujax.numerics.probability import Prob


class Margin(Model):
    """A distribution on the real line. The methods act on arrays of any shape, with SciPy's names."""

    def cdf(self, x: Any) -> Array:
        """P(X ≤ x)."""
        return _tails(self, as_floats(x, "x")).p

    def sf(self, x: Any) -> Array:
        """P(X > x), with full relative accuracy far in the tail."""
        return _tails(self, as_floats(x, "x")).q

    def ppf(self, p: Any) -> Array:
        """The smallest x with P(X ≤ x) ≥ p; NaN for p outside [0, 1]."""
        return _quantile(self, p if isinstance(p, Prob) else Prob.of(as_floats(p, "p")))

    def isf(self, q: Any) -> Array:
        """The quantile at 1 − q, with full accuracy for tiny q."""
        return _quantile(self, Prob.of(as_floats(q, "q")).flip())

    def logpdf(self, x: Any) -> Array:
        """The log-density; −inf outside the support."""
        return _logpdf(self, as_floats(x, "x"))

    def pdf(self, x: Any) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(x))

    def sample(self, key: Array, n: int) -> Array:
        """`n` independent draws."""
        return _quantile(self, random.uniform(as_key(key), (as_count(n, "n", least=0),)))

    @abc.abstractmethod
    def block_tails(self, x: Array) -> Prob:
        """P(X ≤ x) and P(X > x), for finite x."""

    @abc.abstractmethod
    def block_quantile(self, u: Prob) -> Array:
        """The quantile, for u strictly inside (0, 1)."""

    def block_logpdf(self, x: Array) -> Array:
        """The log-density, for finite x. It is called only if `has_density`."""
        raise NotImplementedError

    def atom(self, x: Array) -> tuple[Prob, Prob]:
        """P(X < x) and P(X ≤ x), which differ at an atom."""
        tails = self.block_tails(x)
        return tails, tails

    @property
    def has_density(self) -> bool:
        return True

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return -math.inf, math.inf

    @property
    def tail_index(self) -> float:
        """Moments of this order and above are infinite. It is read from concrete parameters only."""
        return math.inf


@jax.jit
def _tails(margin: Margin, x: Array) -> Prob:
    margin = in_working_precision(margin)
    finite = jnp.isfinite(x)
    limit = Prob.of(jnp.where(jnp.isnan(x), jnp.nan, x > 0))
    return nan_unless_valid(margin, Prob.where(finite, margin.block_tails(jnp.where(finite, x, 1.0)), limit))


@jax.jit
def _quantile(margin: Margin, u: Prob) -> Array:
    margin = in_working_precision(margin)
    inside = (u.p > 0) & (u.q > 0)
    low, high = margin.support
    end = jnp.where(u.p == 0, low, jnp.where(u.q == 0, high, jnp.nan))
    value = margin.block_quantile(Prob.where(inside, u, Prob.of(0.5)))
    return nan_unless_valid(margin, jnp.where(inside, value, end))


@jax.jit
def _logpdf(margin: Margin, x: Array) -> Array:
    if not margin.has_density:
        raise UnsupportedError(
            f"This {type(margin).__name__} margin has no density, because it puts mass on single values. "
            "Use cdf or sample, or a continuous margin such as LogNormal."
        )
    margin = in_working_precision(margin)
    finite = jnp.isfinite(x)
    limit = jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf)
    return nan_unless_valid(margin, jnp.where(finite, margin.block_logpdf(jnp.where(finite, x, 1.0)), limit))
