"""The interface of every copula. Casting, batching, shape errors and the cube's edges live here alone.

A model implements the underscore methods. They see one block of points as a `Prob` of shape
(dim, n), strictly inside the cube: the long axis comes last because that is the one XLA vectorises.
"""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.model import (
    Model,
    UnsupportedError,
    as_count,
    as_floats,
    as_key,
    in_working_precision,
    nan_unless_valid,
)
from pujax.core.pieces import Boxes, Patches, Piece
from pujax.generic import conditionals, measures
from pujax.numerics import random
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random import sobol
from pujax.numerics.xla.blocks import map_rows, stack_blocks
from pujax.numerics.xla.fusion import jit_wide


class TailDependence(NamedTuple):
    """The limits λ_L and λ_U: scalars in two dimensions, matrices above."""

    lower: Array
    upper: Array


class Copula(Model):
    """A distribution on the unit cube with uniform margins."""

    if TYPE_CHECKING:

        @property
        def dim(self) -> int:
            """The number of axes: a static field or a property of each model."""

    def sample(self, key: Array, n: int, *, qmc: bool = False) -> Array:
        """`n` draws of shape (n, dim), strictly inside (0, 1). `qmc=True` uses scrambled Sobol points."""
        return _sample(self, as_key(key), as_count(n, "n", least=0), bool(qmc))

    def logpdf(self, u: Any) -> Array:
        """The log-density at points of shape (..., dim); −inf outside the unit cube."""
        self.require_density()
        return _logpdf(self, self._points(u))

    def pdf(self, u: Any) -> Array:
        """The density at points of shape (..., dim); 0 outside the unit cube."""
        self.require_density()
        return _pdf(self, self._points(u))

    def cdf(self, u: Any) -> Array:
        """The cdf at points of shape (..., dim), which are first clamped to the unit cube."""
        return _cdf(self, self._points(u))

    def marginal(self, axes: Sequence[int]) -> Copula:
        """The copula of two or more distinct `axes`, in the order given."""
        chosen = tuple(as_count(axis, "each of axes", least=0) for axis in axes)
        if len(chosen) < 2 or len(set(chosen)) < len(chosen) or max(chosen) >= self.dim:
            raise ValueError(f"axes must be two or more distinct axes in 0..{self.dim - 1}, but is {axes}.")
        return self if chosen == tuple(range(self.dim)) else self.take_axes(chosen)

    def spearman_rho(self) -> Array:
        """Spearman's ρ: a scalar in two dimensions, a matrix above."""
        return measures.spearman_rho(self)

    def kendall_tau(self) -> Array:
        """Kendall's τ: a scalar in two dimensions, a matrix above."""
        return measures.kendall_tau(self)

    def tail_dependence(self) -> TailDependence:
        """The limits `.lower` and `.upper`. `pujax.tail_concentration` gives values at a finite level."""
        return TailDependence(*measures.tail_dependence(self))

    def rosenblatt(self, u: Any) -> Array:
        """The cdf of each coordinate given those before it, at points of shape (..., dim)."""
        return conditionals.rosenblatt(self, self._points(u))

    def inverse_rosenblatt(self, w: Any) -> Array:
        """The inverse of `rosenblatt`: it turns independent uniforms into draws."""
        return conditionals.inverse_rosenblatt(self, self._points(w, "w"))

    def sample_conditional(self, key: Array, n: int, given: Mapping[int, Any]) -> Array:
        """`n` draws of shape (n, dim) with the axes in `given` held at their values, as in {0: 0.995}."""
        return conditionals.sample_conditional(self, as_key(key), as_count(n, "n", least=0), given)

    def _points(self, u: Any, name: str = "u") -> Array:
        points = as_floats(u, name)
        if points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"{name} must have shape (..., {self.dim}) for this copula, but has shape {points.shape}. "
                "Put one point in each row."
            )
        return points

    @property
    @abc.abstractmethod
    def n_uniforms(self) -> int:
        """How many independent uniforms `from_uniforms` turns into one draw."""

    @abc.abstractmethod
    def from_uniforms(self, w: Prob) -> Prob:
        """Draws (dim, n) from uniforms (_n_uniforms, n), the most important uniforms first."""

    @abc.abstractmethod
    def block_cdf(self, u: Prob) -> Array:
        """The cdf, of shape (n,)."""

    @abc.abstractmethod
    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        """The copula of two or more distinct axes, in that order."""

    def draw(self, key: Array, n: int) -> Prob:
        """Pseudo-random draws (dim, n). Override it where something beats inversion."""
        return self.from_uniforms(random.uniform(key, (self.n_uniforms, n)))

    @property
    def has_density(self) -> bool:
        return True

    def block_logpdf(self, u: Prob) -> Array:
        """The log-density, of shape (n,). It is called only if `has_density`."""
        raise NotImplementedError

    def require_density(self) -> None:
        if not self.has_density:
            raise UnsupportedError(
                f"This {type(self).__name__} copula has no density: part of its mass is singular, on a set "
                "of volume zero. Use cdf or sample, or smooth it as the driver of a PUCopula."
            )

    @property
    def point_cost(self) -> int:
        """About how many values one point occupies while it is evaluated; it sets the block size."""
        return self.dim

    def pieces(self, boxes: Boxes) -> list[Piece]:
        """This copula scaled into each of `boxes`, in the simplest pieces it has."""
        return [Patches(boxes, self)]

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        """The log of the cdf's derivative in the `given` axes, of shape (n,)."""
        return conditionals.log_partial_by_autodiff(self, u, given)

    def log_derivative(self, u: Prob, given: tuple[bool, ...]) -> Array:
        """`block_log_partial`, or the log-density or the log of the cdf if all axes or none are given."""
        if all(given):
            return self.block_logpdf(u)
        if any(given):
            return self.block_log_partial(u, given)
        return jnp.log(jnp.maximum(self.block_cdf(u), float_info().tiny))

    def mirrored(self, flip: tuple[bool, ...]) -> Copula | None:
        """The copula with 1 − U on the `flip` axes, if it is a model of this same kind."""
        return None

    def block_rosenblatt(self, u: Prob) -> Prob:
        return conditionals.rosenblatt_by_partials(self, u)

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return conditionals.inverse_rosenblatt_by_search(self, w)

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        """One draw (dim, n) for each column of `values` (len(axes), n), with `axes` held at it."""
        return conditionals.draw_given_by_rosenblatt(self, key, axes, values)

    def spearman_matrix(self) -> Array:
        """The (dim, dim) matrix; only entries above its diagonal are read, as in the next two methods."""
        return measures.spearman_by_quadrature(self)

    def kendall_matrix(self) -> Array:
        return measures.kendall_by_quadrature(self)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        """The (dim, dim) matrix of tail limits in one corner: (True, True) is λ_U, (False, False) λ_L."""
        raise UnsupportedError(
            f"The tail dependence of this {type(self).__name__} copula is not known. "
            "pujax.tail_concentration gives the value at a finite level."
        )


def require_copula(value: Any, name: str, dim: int | None = None) -> Copula:
    """Check an argument that must be a copula, of dimension `dim` if that is given."""
    if not isinstance(value, Copula):
        raise ValueError(f"{name} must be a copula, such as pujax.Independence(2), but is {value!r}.")
    if dim is not None and value.dim != dim:
        raise ValueError(f"{name} must have dimension {dim}, but has dimension {value.dim}.")
    return value


@partial(jit_wide, is_small=lambda copula, key, n, qmc: n * copula.dim <= 2**15, static_argnums=(2, 3))
def _sample(copula: Copula, key: Array, n: int, qmc: bool) -> Array:
    copula = in_working_precision(copula)

    def block(index: Array, size: int) -> Array:
        if qmc:
            u = copula.from_uniforms(sobol.points(key, copula.n_uniforms, index * size, size))
        else:
            u = copula.draw(random.fold_in(key, index), size)
        inside = jnp.clip(u.p, float_info().tiny, 1 - float_info().epsneg)
        return nan_unless_valid(copula, inside)

    return stack_blocks(block, n, copula.dim)


def _evaluate(copula: Copula, method: str, u: Array) -> Array:
    """Run `block_logpdf` or `block_cdf` on any points, with those off the open cube moved just inside it."""
    copula = in_working_precision(copula)
    if u.size == 0:
        return jnp.zeros(u.shape[:-1])

    def block(points: Array) -> Array:
        edge = float_info().eps ** 2
        missing = jnp.isnan(points)
        p = jnp.where(missing, 0.5, points)
        low, high = p < float_info().tiny, p >= 1
        p = jnp.where(low, edge, jnp.where(high, 1.0, p))
        value = getattr(copula, method)(Prob(p, jnp.where(high, edge, 1 - p)))
        if method == "block_cdf":
            value = jnp.where(low.any(0), 0.0, jnp.where(value > 1, 1.0, jnp.where(value < 0, 0.0, value)))
        else:
            value = jnp.where(((points < 0) | (points > 1)).any(0), -jnp.inf, value)
        return nan_unless_valid(copula, jnp.where(missing.any(0), jnp.nan, value))

    return map_rows(block, u.reshape(-1, copula.dim), copula.point_cost).reshape(u.shape[:-1])


def _is_little_work(copula: Copula, u: Array) -> bool:
    return u.size <= 256 or (u.size <= 4096 and sum(leaf.size for leaf in jax.tree.leaves(copula)) <= 256)


_jit_at_points = partial(jit_wide, is_small=_is_little_work)


@_jit_at_points
def _logpdf(copula: Copula, u: Array) -> Array:
    return _evaluate(copula, "block_logpdf", u)


@_jit_at_points
def _pdf(copula: Copula, u: Array) -> Array:
    return jnp.exp(_logpdf(copula, u))


@_jit_at_points
def _cdf(copula: Copula, u: Array) -> Array:
    return _evaluate(copula, "block_cdf", u)
