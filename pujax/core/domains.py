"""The sets that parameters live in, each with a smooth map from unconstrained space."""

import abc
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.extrema import maximum
from pujax.numerics.linalg import cholesky, exceeds


def wrong_shape(wanted: str, shape: tuple[int, ...]) -> str:
    return f"must {wanted}, but has shape {shape}; use jax.vmap for a batch"


class Domain(abc.ABC):
    """Where a parameter may lie."""

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        """As `fault`, for the shape alone, which a traced value has too. It is asked first."""
        return None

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
    """Finite numbers between `low` and `high`: one by default, and an array of any shape for `shape=None`."""

    low: float = -math.inf
    high: float = math.inf
    include_low: bool = False
    include_high: bool = False
    shape: tuple[int, ...] | None = field(default=(), compare=False)

    def __str__(self) -> str:
        return f"{'(['[self.include_low]}{self.low:g}, {self.high:g}{')]'[self.include_high]}"

    def _holds(self, value: Array | np.ndarray) -> Array | np.ndarray:
        above = value >= self.low if self.include_low else value > self.low
        below = value <= self.high if self.include_high else value < self.high
        return above & below

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        if self.shape is None or shape == tuple(self.shape):
            return None
        return wrong_shape(f"have shape {self.shape}" if self.shape else f"be one number in {self}", shape)

    def fault(self, value: np.ndarray) -> str | None:
        outside = value[~self._holds(value)]
        return (
            f"must lie in {self}, but {'holds' if value.ndim else 'is'} {outside[0]:g}"
            if outside.size
            else None
        )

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


@dataclass(frozen=True)
class Logits(Interval):
    """An array of real numbers, in which a term that depends on one index alone has no effect."""

    ndim: int = 2

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        return None if len(shape) == self.ndim else wrong_shape(f"be {self.ndim}-dimensional", shape)

    @staticmethod
    def centred(logits: Array) -> Array:
        """Equivalent logits whose mean is 0 at each index of each axis."""
        axes = set(range(logits.ndim))
        for axis in axes:
            logits = logits - logits.mean(tuple(axes - {axis}), keepdims=True)
        return logits


class Simplex(Domain):
    """A vector of non-negative weights that sum to 1."""

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        return (
            None if len(shape) == 1 else wrong_shape("be a list of non-negative numbers that sum to 1", shape)
        )

    def fault(self, value: np.ndarray) -> str | None:
        if not (value >= 0).all() or abs(value.sum() - 1) > 1e-6:
            return f"must be a list of non-negative numbers that sum to 1, but is {value.tolist()}"
        return None

    def contains(self, value: Array) -> Array:
        return jnp.all(value >= 0) & (jnp.abs(value.sum() - 1) < 1e-3)

    def constrain(self, free: Array) -> Array:
        return jax.nn.softmax(jnp.append(free, 0.0))

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value[:-1]) - jnp.log(value[-1])


def _tolerance(matrix: Any) -> float:
    """How far from valid a matrix may be, if only rounding in float32 is to blame."""
    return 1e-6 + 2 * matrix.shape[-1] * float(jnp.finfo(matrix.dtype).eps)


class Correlation(Domain):
    """Symmetric positive semi-definite matrices with a unit diagonal.

    The free numbers are asinh(L_ij / L_ii) of the Cholesky factor: Fisher's z in two dimensions.
    """

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        is_square = len(shape) == 2 and 2 <= shape[0] == shape[1]
        return None if is_square else wrong_shape("be a square matrix of two or more rows", shape)

    def fault(self, value: np.ndarray) -> str | None:
        if not np.isfinite(value).all():
            return "must hold finite numbers, but holds NaN or infinity"
        tolerance = _tolerance(value)
        if np.abs(value - value.T).max() > tolerance:
            i, j = np.unravel_index(np.abs(value - value.T).argmax(), value.shape)
            return f"must be symmetric, but has {value[i, j]:g} at [{i}, {j}] and {value[j, i]:g} opposite"
        if (wrong := np.abs(value.diagonal() - 1) > tolerance).any():
            return (
                f"must have 1 on its diagonal, but has {value.diagonal()[wrong][0]:g}; "
                "divide a covariance matrix by its standard deviations first"
            )
        if not exceeds(value, -tolerance):
            least = np.linalg.eigvalsh(value.astype(float))[0]
            return (
                f"must be positive semi-definite, but its smallest eigenvalue is {least:.6g}; "
                "shrink the entries off the diagonal, or estimate them all from the same rows"
            )
        return None

    def contains(self, value: Array) -> Array:
        value, tolerance = jax.lax.stop_gradient(value), 2 * _tolerance(value)
        factor = cholesky(value + tolerance * jnp.eye(len(value)))
        errors = maximum(jnp.abs(value - value.T), jnp.abs(value.diagonal() - 1))
        return (errors <= tolerance).all() & jnp.isfinite(factor).all()

    def constrain(self, free: Array) -> Array:
        dim = (1 + math.isqrt(1 + 8 * len(free))) // 2
        rows = jnp.eye(dim).at[np.tril_indices(dim, -1)].set(jnp.sinh(free))
        rows = rows / jnp.linalg.norm(rows, axis=1, keepdims=True)
        return as_matrix(jnp.matmul(rows, rows.T, precision="highest"))

    def unconstrain(self, value: Array) -> Array:
        factor = cholesky(value)
        return jnp.arcsinh(factor / factor.diagonal()[:, None])[np.tril_indices(len(value), -1)]


def as_matrix(corr: Array) -> Array:
    """A scalar or a matrix as an exactly symmetric matrix with an exact unit diagonal."""
    dim = len(corr) if corr.ndim else 2
    return jnp.where(np.eye(dim, dtype=bool), 1.0, (corr + corr.T) / 2)


REAL = Interval()
POSITIVE = Interval(0.0)
