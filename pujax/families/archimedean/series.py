"""Archimedean families in which |ψ⁽ᵏ⁾(t)| is a sum of k positive terms, each falling in t.

Nothing cancels in such a sum, so it holds in any dimension. Every t is carried as its logarithm,
since at strong dependence t leaves the range of floating-point numbers.
"""

import abc
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pujax.families.archimedean.base import Archimedean
from pujax.numerics.elementary import log
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.newton import solve_rising
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random.frailties import log_exponential
from pujax.numerics.ratios import from_hazard, log_add, log_weighted_sum, shifted_terms
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.rows import add_rows, materialise

# The log of a coefficient that is 0; −inf would spoil gradients.
ABSENT = -1e30


@functools.cache
def log_stirling(dim: int) -> np.ndarray:
    """log S(k, j) at [k − 1, j − 1], for the Stirling numbers of the second kind."""
    table = np.full((dim + 1, dim + 1), -np.inf)
    table[0, 0] = 0.0
    for k in range(dim):
        table[k + 1, 1:] = np.logaddexp(np.log(np.arange(1, dim + 1)) + table[k, 1:], table[k, :-1])
    return np.maximum(table[1:, 1:], ABSENT)


def _log_total(log_t: Array) -> Array:
    if len(log_t) <= 2:
        return functools.reduce(log_add, log_t)
    return log_weighted_sum(jnp.ones(()), log_t)


class SeriesArchimedean(Archimedean):
    """A family supplies its generator and the terms of its derivatives."""

    @abc.abstractmethod
    def _generator(self, log_t: Array) -> Prob:
        """ψ(t)."""

    @abc.abstractmethod
    def _log_inverse(self, u: Prob) -> Array:
        """log t, where ψ(t) = u."""

    @abc.abstractmethod
    def _log_slope(self, u: Prob) -> Array:
        """log |dt / du|."""

    @abc.abstractmethod
    def _coefficients(self, order: int) -> Array:
        """The log of the constant in term j of |ψ⁽ᵏ⁾|, at [k − 1, j − 1], for j and k up to `order`."""

    @abc.abstractmethod
    def _terms(self, k: ArrayLike, j: Array, log_t: Array) -> tuple[Array, Array]:
        """The rest of term j, as a factor that vanishes at independence and a logarithm."""

    @abc.abstractmethod
    def _decays(self, k: ArrayLike, j: Array, log_total: Array, log_t: Array) -> Array:
        """How far the log of term j falls when t is added to the total, to full relative accuracy."""

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        k, log_total = sum(given), _log_total(self._log_inverse(u))
        if k == 0:
            return self._generator(log_total).log_p()
        factors, logs = self._terms(k, jnp.arange(1.0, k + 1)[:, None], log_total)
        slopes = self._log_slope(u if all(given) else u[np.flatnonzero(given)])
        return log_weighted_sum(factors, logs + self._coefficients(k)[-1, :, None]) + add_rows(slopes)

    def log_partial_where(self, u: Prob, given: Array) -> Array:
        log_total, k = _log_total(self._log_inverse(u)), maximum(given.sum(0), 1)
        j = minimum(jnp.arange(1.0, self.dim + 1)[:, None], k)
        factors, logs = self._terms(k.astype(float), j, log_total)
        slopes = add_rows(jnp.where(given, self._log_slope(Prob.where(given, u, Prob.of(0.5))), 0.0))
        value = log_weighted_sum(factors, logs + self._coefficients(self.dim)[k - 1].T) + slopes
        return jnp.where(given.any(0), value, self._generator(log_total).log_p())

    def block_cdf(self, u: Prob) -> Array:
        return self._generator(_log_total(self._log_inverse(u))).p

    def _shares(self, k: Array, coefficients: Array, log_total: Array) -> tuple[Array, Array]:
        """The indices of the terms of |ψ⁽ᵏ⁾| at the total, and each one's share of their sum."""
        j = minimum(jnp.arange(1.0, len(coefficients) + 1)[:, None], k)
        factors, logs = self._terms(k, j, log_total)
        terms = shifted_terms(factors, logs + coefficients[:, None])[0]
        return j, terms / add_rows(terms)

    def _conditional(self, k: Array, j: Array, shares: Array, log_total: Array, log_t: Array) -> Prob:
        """ψ⁽ᵏ⁾(total + t) / ψ⁽ᵏ⁾(total): the cdf of one axis, given k others."""
        return from_hazard(self._decays(k, j, log_total, log_t)).map(lambda half: add_rows(shares * half))

    def block_rosenblatt(self, u: Prob) -> Prob:
        def step(log_total: Array, axis: tuple[Array, Array, Array]) -> tuple[Array, Prob]:
            k, coefficients, log_t = axis
            level = self._conditional(k, *self._shares(k, coefficients, log_total), log_total, log_t)
            return log_add(log_total, log_t), level

        log_t, dim = self._log_inverse(u), u.shape[0]
        rest = jax.lax.scan(step, log_t[0], (jnp.arange(1.0, dim), self._coefficients(dim - 1), log_t[1:]))[1]
        return Prob.concatenate([u[:1], rest])

    def _extend(self, known: Prob, w: Prob) -> Prob:
        self.require_axes(self.most_axes, "the conditional quantiles, and so the quasi-random draws,")
        edge = Prob.of(jnp.asarray(float_info().tiny * 1e3))
        low, high = self._log_inverse(edge.flip()), self._log_inverse(edge)

        def step(log_total: Array, axis: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            k, coefficients, target = axis
            j, shares = self._shares(k, coefficients, log_total)

            # log(−log cdf) is nearly linear in log t at both ends.
            def miss(log_t: Array) -> Array:
                return log(-self._conditional(k, j, shares, log_total, log_t).interior().log_p()) - target

            log_t = solve_rising(miss, clip(log_total - 2, low, high), low, high)
            return log_add(log_total, log_t), log_t

        count, last = known.shape[0], known.shape[0] + w.shape[0] - 1
        axes = (jnp.arange(count, last + 1.0), self._coefficients(last)[count - 1 :], log_exponential(w))
        return self._generator(jax.lax.scan(step, _log_total(self._log_inverse(known)), axes)[1])

    def _from_frailty(self, w: Prob, log_frailty: Array) -> Prob:
        """Marshall and Olkin's (1988) draws ψ(E_k / V), where ψ is the Laplace transform of V."""
        return self._generator(log_exponential(w) - materialise(log_frailty)).interior()

    def _theta_of_discrete_draws(self) -> Array:
        return forbid_gradient(
            self.theta,
            f"{type(self).__name__} draws above two dimensions mix over a whole number, so their pathwise "
            "gradient in theta would be biased. Use sample(..., qmc=True) or inverse_rosenblatt, which are "
            "smooth in theta.",
        )
