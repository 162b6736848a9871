"""A copula with some of its axes reversed."""

import itertools
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate, tolerance
from pujax.core.frames import as_amounts
from pujax.core.model import UnsupportedError
from pujax.core.pieces import Boxes, Piece
from pujax.core.registry import register
from pujax.generic.cells import estimate_of
from pujax.generic.copula import Copula, require_copula
from pujax.numerics.elementary import expm1, log
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob, float_info

MAX_SUMMED_AXES = 12


@runtime_checkable
class KnowsOrthants(Protocol):
    """A copula whose orthant masses keep their digits in two dimensions, unlike differences of its cdf."""

    def orthant(self, u: Prob, above: tuple[bool, ...]) -> Array:
        """The mass beyond `u` on the axes in `above`, and below it on the others."""


@runtime_checkable
class Mirrors(Protocol):
    """A copula that stays of its own kind when axes are reversed."""

    def mirrored(self, flip: tuple[bool, ...]) -> Copula: ...


def by_differences(
    copula: Copula, u: Prob, above: Sequence[bool], given: tuple[bool, ...] | None = None
) -> tuple[Array, Array]:
    """Inclusion and exclusion: the cdf, or its derivative in `given`, differenced from `u` to 1 on `above`.

    The second result is the absolute error.
    """
    axes, given = np.flatnonzero(above), given or (False,) * len(above)
    if len(axes) > MAX_SUMMED_AXES:
        raise UnsupportedError(
            f"This cdf is an alternating sum of 2^{len(axes)} terms, one for each subset of the flipped "
            f"axes; at most {MAX_SUMMED_AXES} axes may be flipped. Use marginal, or count draws from sample."
        )
    at_one = np.zeros((2 ** len(axes), len(above), 1), bool)
    at_one[:, axes, 0] = list(itertools.product((False, True), repeat=len(axes)))
    signs = (-1) ** (len(axes) - at_one.sum((1, 2)))
    one = Prob(jnp.ones(()), jnp.asarray(float_info().eps ** 2))

    def add_corner(sums: Array, corner: tuple[Array, Array]) -> tuple[Array, None]:
        at = Prob.where(corner[0], one, u)
        if any(given) or copula.is_approximate(given):
            log_value, error = copula.block_estimate(at, given)
            value, error = jnp.exp(log_value), jnp.exp(log_value + error) * -expm1(-error)
        else:
            value, error = copula.block_cdf(at), jnp.zeros(u.shape[1])
        return sums + jnp.stack([corner[1] * value, value, error]), None

    total, size, error = jax.lax.scan(
        jax.checkpoint(add_corner), jnp.zeros((3, u.shape[1])), (at_one, signs)
    )[0]
    # Rounding counts only in a corner. Elsewhere what it hides is negligible, and is often a true zero.
    volume = jnp.where(np.array(given)[:, None], 1.0, u.flip_where(np.array(above)[:, None]).p).prod(0)
    hidden = 2 * float_info().eps > tolerance(len(above), True) * volume / size
    return maximum(total, 0.0), error + jnp.where(hidden, 2 * float_info().eps * size, 0.0)


def orthant(copula: Copula, u: Prob, above: tuple[bool, ...]) -> Array:
    """The mass of `copula` beyond `u` on the axes in `above`, and below it on the others."""
    if not any(above):
        return copula.block_cdf(u)
    if isinstance(copula, Mirrors):
        return copula.mirrored(above).block_cdf(u.flip_where(np.array(above)[:, None]))
    return (
        copula.orthant(u, above) if isinstance(copula, KnowsOrthants) else by_differences(copula, u, above)[0]
    )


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
        flags = as_amounts(flip, "flip")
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

    def mirrored(self, flip: tuple[bool, ...]) -> Copula:
        return Rotated(self.copula, np.not_equal(flip, self.flip).tolist())

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return Rotated(self.copula.marginal(axes), [self.flip[axis] for axis in axes])

    def pieces(self, boxes: Boxes) -> list[Piece]:
        flip = np.array(self.flip)[:, None]
        start, end = Prob.where(flip, boxes.end, boxes.start), Prob.where(flip, boxes.start, boxes.end)
        return self.copula.pieces(Boxes(boxes.weights, start, end))

    def _above(self, given: tuple[bool, ...]) -> list[bool]:
        return [flip and not known for flip, known in zip(self.flip, given, strict=True)]

    def _subtracts(self, given: tuple[bool, ...]) -> bool:
        """Whether this derivative has no better route than inclusion and exclusion."""
        if not any(self._above(given)) or isinstance(self.copula, Mirrors):
            return False
        return self.dim > 2 or not (
            self.has_density if any(given) else isinstance(self.copula, KnowsOrthants)
        )

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        if any(self._above(given)) and isinstance(self.copula, Mirrors):
            return self.copula.mirrored(self.flip).is_approximate(given)
        return self._subtracts(given) or self.copula.is_approximate(given)

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        if not any(self._above(given)):
            return self.copula.block_log_partial(self._mirror(u), given)
        if isinstance(self.copula, Mirrors):
            return self.copula.mirrored(self.flip).block_log_partial(u, given)
        return self.block_estimate(u, given).log

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        inner, above = self._mirror(u), self._above(given)
        if not any(above):
            return self.copula.block_estimate(inner, given)
        if isinstance(self.copula, Mirrors):
            return self.copula.mirrored(self.flip).block_estimate(u, given)
        if self._subtracts(given):
            return estimate_of(*by_differences(self.copula, inner, above, given))
        if not any(given):
            return Estimate.exact(log(maximum(self.block_cdf(u), float_info().tiny)))
        # The conditional cdf comes with its complement, so nothing is subtracted.
        order = (0, 1) if given[0] else (1, 0)
        level = self.copula.marginal(order).block_rosenblatt(inner[np.array(order)])[1]
        return Estimate.exact(level.interior().log_q())

    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        lower, flip = Prob.where(np.array(wide)[:, None], lower, upper), np.array(self.flip)[:, None]
        return self.copula.block_interval(
            Prob.where(flip, upper.flip(), lower), Prob.where(flip, lower.flip(), upper), wide
        )

    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        return self.copula.is_interval_approximate(wide)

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
