"""A copula with some of its axes reversed."""

import itertools
from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import UnsupportedError, missing_as_nan
from pujax.core.pieces import Boxes, Piece
from pujax.core.registry import register
from pujax.generic.copula import Copula, require_copula
from pujax.numerics.elementary import log
from pujax.numerics.probability import Prob, float_info

MAX_SUMMED_AXES = 12


@runtime_checkable
class KnowsOrthants(Protocol):
    """A copula with a better route to its orthant masses than differences of its cdf."""

    def orthant(self, u: Prob, above: tuple[bool, ...]) -> Array:
        """The mass beyond `u` on the axes in `above`, and below it on the others."""


@runtime_checkable
class Mirrors(Protocol):
    """A copula that stays of its own kind when axes are reversed."""

    def mirrored(self, flip: tuple[bool, ...]) -> Copula: ...


def by_differences(function: Callable[[Prob], Array], u: Prob, above: Sequence[bool]) -> Array:
    """Inclusion and exclusion: difference `function` between 1 and `u` on each axis in `above`."""
    axes = np.flatnonzero(above)
    if len(axes) == 0:
        return function(u)
    if len(axes) > MAX_SUMMED_AXES:
        raise UnsupportedError(
            f"This cdf is an alternating sum of 2^{len(axes)} terms, one for each subset of the flipped "
            f"axes; at most {MAX_SUMMED_AXES} axes may be flipped. Use marginal, or count draws from sample."
        )
    at_one = np.zeros((2 ** len(axes), len(above), 1), bool)
    at_one[:, axes, 0] = list(itertools.product((False, True), repeat=len(axes)))
    signs = (-1) ** (len(axes) - at_one.sum((1, 2)))
    one = Prob(jnp.ones(()), jnp.asarray(float_info().eps ** 2))

    def add_corner(total: Array, corner: tuple[Array, Array]) -> tuple[Array, None]:
        return total + corner[1] * function(Prob.where(corner[0], one, u)), None

    total = jax.lax.scan(jax.checkpoint(add_corner), jnp.zeros(u.shape[1]), (at_one, signs))[0]
    return jnp.maximum(total, 0.0)


def orthant(copula: Copula, u: Prob, above: tuple[bool, ...]) -> Array:
    """The mass of `copula` beyond `u` on the axes in `above`, and below it on the others."""
    if any(above) and isinstance(copula, KnowsOrthants):
        return copula.orthant(u, above)
    return by_differences(copula.block_cdf, u, above)


@register
class Rotated(Copula):
    """The law of `copula` with U_k replaced by 1 − U_k on each axis where `flip` is true.

    Flipping every axis gives the survival copula, which swaps the tails. Flipping one of two axes
    turns positive dependence into negative.

    >>> Rotated(Clayton(2.0), (True, True)).tail_dependence().upper
    """

    copula: Copula
    flip: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, copula: Copula, flip: Sequence[bool]) -> None:
        self.copula = require_copula(copula, "copula")
        flags = np.asarray(missing_as_nan(flip))
        if flags.shape != (copula.dim,) or not np.isin(flags, (0, 1)).all():
            raise ValueError(f"Rotated: flip must hold {copula.dim} bools, one per axis, but is {flip!r}.")
        self.flip = tuple(bool(flag) for flag in flags)

    @property
    def dim(self) -> int:
        return len(self.flip)

    def _mirror(self, u: Prob) -> Prob:
        return u.flip_where(np.array(self.flip)[:, None])

    @property
    def _parts(self) -> tuple[Copula, ...]:
        return (self.copula,)

    @property
    def n_uniforms(self) -> int:
        return self.copula.n_uniforms

    def from_uniforms(self, w: Prob) -> Prob:
        return self._mirror(self.copula.from_uniforms(w))

    def draw(self, key: Array, n: int) -> Prob:
        return self._mirror(self.copula.draw(key, n))

    def block_logpdf(self, u: Prob) -> Array:
        return self.copula.block_logpdf(self._mirror(u))

    def block_cdf(self, u: Prob) -> Array:
        return orthant(self.copula, self._mirror(u), self.flip)

    def orthant(self, u: Prob, above: tuple[bool, ...]) -> Array:
        return orthant(self.copula, self._mirror(u), tuple(np.not_equal(above, self.flip).tolist()))

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return Rotated(self.copula.marginal(axes), [self.flip[axis] for axis in axes])

    def pieces(self, boxes: Boxes) -> list[Piece]:
        flip = np.array(self.flip)[:, None]
        start, end = Prob.where(flip, boxes.end, boxes.start), Prob.where(flip, boxes.start, boxes.end)
        return self.copula.pieces(Boxes(boxes.weights, start, end))

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        inner = self._mirror(u)
        above = [flip and not known for flip, known in zip(self.flip, given, strict=True)]
        if not any(above):
            return self.copula.block_log_partial(inner, given)
        if not any(given):
            return log(self.block_cdf(u))
        if isinstance(self.copula, Mirrors):
            return self.copula.mirrored(self.flip).block_log_partial(u, given)
        if self.dim == 2 and self.has_density:
            # The conditional cdf comes with its complement, so nothing is subtracted.
            order = (0, 1) if given[0] else (1, 0)
            return self.copula.marginal(order).block_rosenblatt(inner[np.array(order)])[1].interior().log_q()
        return log(by_differences(lambda at: jnp.exp(self.copula.block_log_partial(at, given)), inner, above))

    def block_rosenblatt(self, u: Prob) -> Prob:
        return self._mirror(self.copula.block_rosenblatt(self._mirror(u)))

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return self._mirror(self.copula.block_inverse_rosenblatt(self._mirror(w)))

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        inner = values.flip_where(np.array([[self.flip[axis]] for axis in axes]))
        return self._mirror(self.copula.draw_given(key, axes, inner))

    @property
    def _signs(self) -> Array:
        return jnp.where(np.equal.outer(self.flip, self.flip), 1.0, -1.0)

    def spearman_matrix(self) -> Array:
        return self._signs * self.copula.spearman_matrix()

    def kendall_matrix(self) -> Array:
        return self._signs * self.copula.kendall_matrix()

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        first, second = np.not_equal(self.flip, first_upper), np.not_equal(self.flip, second_upper)
        result = jnp.eye(self.dim)
        for corner in itertools.product((False, True), repeat=2):
            wanted = np.outer(first == corner[0], second == corner[1]) & ~np.eye(self.dim, dtype=bool)
            if wanted.any():
                result = jnp.where(wanted, self.copula.tail_matrix(*corner), result)
        return result
