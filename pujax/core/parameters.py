"""The sets that parameters live in, each with a smooth map from unconstrained space."""

import abc
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Domain(abc.ABC):
    """Where a parameter may lie."""

    @abc.abstractmethod
    def fault(self, value: np.ndarray) -> str | None:
        """Why a concrete value is invalid, as the end of a sentence that starts with its name."""

    @abc.abstractmethod
    def contains(self, value: Array) -> Array:
        """Whether a possibly traced value is valid, as a scalar."""

    @abc.abstractmethod
    def constrain(self, free: Array) -> Array:
        """Map unconstrained numbers into the domain."""

    @abc.abstractmethod
    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`; it has one entry per degree of freedom."""


@dataclass(frozen=True)
class Interval(Domain):
    """One finite number between `low` and `high`."""

    low: float = -math.inf
    high: float = math.inf
    include_low: bool = False
    include_high: bool = False

    def __str__(self) -> str:
        return f"{'(['[self.include_low]}{self.low:g}, {self.high:g}{')]'[self.include_high]}"

    def _holds(self, value: Array | np.ndarray) -> Array | np.ndarray:
        above = value >= self.low if self.include_low else value > self.low
        below = value <= self.high if self.include_high else value < self.high
        return above & below

    def fault(self, value: np.ndarray) -> str | None:
        if value.ndim:
            return f"must be one number in {self}, but has shape {value.shape}; use jax.vmap for a batch"
        return None if self._holds(value) else f"must lie in {self}, but is {value:g}"

    def contains(self, value: Array) -> Array:
        return jnp.all(self._holds(value))

    def constrain(self, free: Array) -> Array:
        if math.isinf(self.low):
            return free if math.isinf(self.high) else self.high - jnp.exp(-free)
        if math.isinf(self.high):
            return self.low + jnp.exp(free)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(free)

    def unconstrain(self, value: Array) -> Array:
        if math.isinf(self.low) and math.isinf(self.high):
            return value
        from_low = 0.0 if math.isinf(self.low) else jnp.log(value - self.low)
        from_high = 0.0 if math.isinf(self.high) else jnp.log(self.high - value)
        return jnp.asarray(from_low - from_high)


class Simplex(Domain):
    """A vector of non-negative weights that sum to 1."""

    def fault(self, value: np.ndarray) -> str | None:
        if value.ndim != 1 or not (value >= 0).all() or abs(value.sum() - 1) > 1e-6:
            return f"must be a list of non-negative numbers that sum to 1, but is {value.tolist()}"
        return None

    def contains(self, value: Array) -> Array:
        return jnp.all(value >= 0) & (jnp.abs(value.sum() - 1) < 1e-3)

    def constrain(self, free: Array) -> Array:
        return jax.nn.softmax(jnp.append(free, 0.0))

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value[:-1]) - jnp.log(value[-1])


REAL = Interval()
POSITIVE = Interval(0.0)
