"""Margins on the whole numbers 0, 1, 2, …, with SciPy's parameters."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.domains import POSITIVE, Interval
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.margin import Margin
from pujax.numerics.elementary import is_positive, log
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.special.gamma_beta import (
    log_beta_kernel,
    log_beta_tails,
    log_gamma_kernel,
    log_gamma_tails,
)
from pujax.numerics.xla.autodiff import forbid_gradient

# Quantiles are looked up among these counts, and halved in between.
_KNOTS = np.r_[np.arange(-1.0, 384), np.geomspace(384, 2.0**52, 128).round()]
_STEPS = (
    "A count margin is a step function, so a gradient through its draws or quantiles would be biased. "
    "Differentiate logpdf or cdf, or use continuous margins."
)


def _reaches(tails: Prob, u: Prob) -> Array:
    """Whether a cdf is at least `u`, up to rounding, so that ppf(cdf(k)) is k."""
    eps, level = float_info().eps, minimum(u.p, u.q)
    is_complement = (1 - maximum(u.p, u.q) == level) & (level > 64 * eps)
    return tails.minus(u) >= -(8 * eps * level + jnp.where(is_complement, eps, 0.0))


class Count(Margin):
    """`pmf` is the mass at a whole number. `pdf` is the same, as a likelihood needs it."""

    has_atoms = True
    support = (0.0, math.inf)

    @abc.abstractmethod
    def _tails(self, k: Array) -> Prob:
        """The cdf at whole numbers k ≥ 0."""

    @abc.abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    def pmf(self, x: Float[Any, "..."]) -> Float[Array, "..."]:
        """P(X = x)."""
        return self.pdf(x)

    def logpmf(self, x: Float[Any, "..."]) -> Float[Array, "..."]:
        """log P(X = x)."""
        return self.logpdf(x)

    def block_tails(self, x: Array) -> Prob:
        k = jax.lax.stop_gradient(jnp.floor(x))
        return Prob.where(k < 0, Prob.of(0.0), self._tails(clip(k, 0.0, _KNOTS[-1])))

    def atom(self, x: Array) -> tuple[Prob, Prob]:
        tails = self.block_tails(jnp.stack([jnp.ceil(x) - 1, x]))
        return tails[0], tails[1]

    def block_logpdf(self, x: Array) -> Array:
        is_count = (x == jnp.floor(x)) & (x >= 0) & (is_positive(x) == (x > 0))
        return jnp.where(
            is_count, self._log_mass(jax.lax.stop_gradient(jnp.where(is_count, x, 0.0))), -jnp.inf
        )

    def block_quantile(self, u: Prob) -> Array:
        margin, u = forbid_gradient((self, u), _STEPS)
        knots = jnp.asarray(_KNOTS, float)
        table, place = margin.block_tails(knots), jnp.zeros(u.shape, jnp.int32)
        for step in 2 ** np.arange(8, -1, -1, dtype=np.int32):
            place += jnp.where(_reaches(table[place + step], u), 0, step)

        def middle(ends: tuple[Array, Array]) -> Array:
            return jnp.floor((ends[0] + ends[1]) / 2)

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            reached = _reaches(margin.block_tails(k := middle(ends)), u) & (k > ends[0])
            return jnp.where(reached, ends[0], k), jnp.where(reached, k, ends[1])

        def is_open(ends: tuple[Array, Array]) -> Array:
            return ((ends[0] < middle(ends)) & (middle(ends) < ends[1])).any()

        ends = knots[place], knots.at[place + 1].get(mode="fill", fill_value=np.inf)
        return jax.lax.while_loop(is_open, halve, ends)[1]


@register(name="margins.Poisson")
class Poisson(Count):
    """P(X = k) = exp(−mu) mu^k / k!, with the mean mu > 0, as `scipy.stats.poisson`.

    >>> margins.Poisson(2.0).pmf(0)  # 0.1353
    """

    mu: Float[Array, ""] = parameter(constraint=POSITIVE)

    def _tails(self, k: Array) -> Prob:
        return log_gamma_tails(k + 1, self.mu).prob().flip()

    def _log_mass(self, k: Array) -> Array:
        return log_gamma_kernel(k + 1, self.mu) - log(self.mu)


@register(name="margins.NegativeBinomial")
class NegativeBinomial(Count):
    """P(X = k) = Γ(n + k) / (Γ(n) k!) p^n (1 − p)^k, with any n > 0 and 0 < p < 1, as `scipy.stats.nbinom`.

    The mean is n (1 − p) / p, and the variance is the mean divided by p.

    >>> margins.NegativeBinomial(2.0, 0.5).pmf(1)  # 0.25
    """

    n: Float[Array, ""] = parameter(constraint=POSITIVE)
    p: Float[Array, ""] = parameter(constraint=Interval(0.0, 1.0))

    def _tails(self, k: Array) -> Prob:
        return log_beta_tails(self.n, k + 1, Prob.of(self.p)).prob()

    def _log_mass(self, k: Array) -> Array:
        return log_beta_kernel(self.n, k + 1, Prob.of(self.p)) - log((self.n + k) * (1 - self.p))


@register(name="margins.Bernoulli")
class Bernoulli(Count):
    """1 with probability `p` in (0, 1), and otherwise 0, as `scipy.stats.bernoulli`.

    >>> margins.Bernoulli(0.3).cdf(0)  # 0.7
    """

    p: Float[Array, ""] = parameter(constraint=Interval(0.0, 1.0))
    support = (0.0, 1.0)

    def _tails(self, k: Array) -> Prob:
        return Prob.of(jnp.where(k < 1, self.p, 0.0)).flip()

    def _log_mass(self, k: Array) -> Array:
        return jnp.where(k < 1, jnp.log1p(-self.p), jnp.where(k < 2, jnp.log(self.p), -jnp.inf))

    def block_quantile(self, u: Prob) -> Array:
        p, u = forbid_gradient((self.p, u), _STEPS)
        return jnp.where(_reaches(Prob.of(p).flip(), u), 0.0, 1.0)
