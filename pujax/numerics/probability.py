"""A probability carried together with its complement, so that both tails keep their digits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.elementary import exp, expm1, log, log1mexp, log_with_excess
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.fusion import once, stored


def float_info() -> Any:
    """The limits of the working precision, which follows JAX's x64 flag."""
    return jnp.finfo(jnp.result_type(float))


def ratio(part: Any, whole: Any) -> Any:
    """part / whole for counts, which is 1 where they are equal and below 1 elsewhere. NumPy stays NumPy.

    XLA may multiply by a reciprocal instead, and a GPU's float32 quotient can be off by two ulp.
    """
    quotient = part / whole
    if not isinstance(quotient, Array):
        return quotient
    return jnp.where(part == whole, 1.0, minimum(quotient, 1 - jnp.finfo(quotient.dtype).epsneg))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prob:
    """Probabilities `p` and `q` = 1 − p of one shape, each with full relative accuracy."""

    p: Array
    q: Array

    @staticmethod
    def of(p: ArrayLike | list[float]) -> Prob:
        p = jnp.asarray(p, float)
        return Prob(p, 1 - p)

    @staticmethod
    def from_logit(t: Array) -> Prob:
        odds = jnp.exp(jnp.where(t < 0, t, -t))
        large = 1 / (1 + odds)
        return Prob(odds * large, large).flip_where(t >= 0)

    @staticmethod
    def from_log(log_p: Array) -> Prob:
        if not on_cpu():
            # A GPU's one kernel drops the half that nothing uses.
            return Prob(exp(log_p), -expm1(log_p))
        log_p = stored(log_p)
        # One kernel finds the smaller half, where two would each take an exponential.
        is_low = log_p < -0.69
        smaller = once(jnp.where(is_low, exp(log_p), -expm1(log_p)))
        return Prob(1 - smaller, smaller).flip_where(is_low)

    @staticmethod
    def stack(items: Sequence[Prob], axis: int = 0) -> Prob:
        return Prob(jnp.stack([x.p for x in items], axis), jnp.stack([x.q for x in items], axis))

    @staticmethod
    def concatenate(items: Sequence[Prob], axis: int = 0) -> Prob:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *items)

    @staticmethod
    def where(condition: ArrayLike, yes: Prob, no: Prob) -> Prob:
        return Prob(jnp.where(condition, yes.p, no.p), jnp.where(condition, yes.q, no.q))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.p.shape

    def __getitem__(self, index: Any) -> Prob:
        return Prob(self.p[index], self.q[index])

    def map(self, rearrange: Callable[[Array], Array]) -> Prob:
        """Apply a reshape, transpose or gather to both halves."""
        return Prob(rearrange(self.p), rearrange(self.q))

    def flip(self) -> Prob:
        return Prob(self.q, self.p)

    def flip_where(self, condition: ArrayLike) -> Prob:
        return Prob.where(condition, self.flip(), self)

    def log_p(self) -> Array:
        return log_with_excess(self.p, -self.q)

    def log_q(self) -> Array:
        return log_with_excess(self.q, -self.p)

    def logit(self) -> Array:
        return log(self.p) - log(self.q)

    def minus(self, other: Prob) -> Array:
        """self − other, taken in the smaller tail."""
        return jnp.where(self.p + other.p < 1, self.p - other.p, other.q - self.q)

    def towards(self, end: Prob, fraction: Prob) -> Prob:
        """The point that lies `fraction` of the way from here to `end`."""
        return Prob(self.p * fraction.q + end.p * fraction.p, self.q * fraction.q + end.q * fraction.p)

    def interior(self) -> Prob:
        """Lift an underflowed half to the smallest normal number, so that its logarithm is finite."""
        tiny = float_info().tiny
        return Prob(maximum(self.p, tiny), maximum(self.q, tiny))


class LogTails(NamedTuple):
    """The logarithms of a cdf and of its complement."""

    lower: Array
    upper: Array

    @staticmethod
    def from_one(log_tail: Array, is_lower: Array) -> LogTails:
        other = log1mexp(log_tail)
        return LogTails(jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail))

    def flip(self) -> LogTails:
        return LogTails(self.upper, self.lower)

    def prob(self) -> Prob:
        return Prob(jnp.exp(self.lower), jnp.exp(self.upper))
