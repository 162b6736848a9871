"""What the seven cases share. Each writes its formulas for (u, v) in the papers' order."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pujax.core.model import UnsupportedError, as_floats, in_working_precision, nan_unless_valid
from pujax.core.parameters import arguments
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.elementary import log
from pujax.numerics.extrema import clip, maximum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import square_rule


class Envelope(NamedTuple):
    """The least and the greatest second coordinate that can occur with a given first one.

    A canonical case gives it through `.envelope(u)`.

    >>> lower, upper = canonical.sum_product().envelope(0.5)
    """

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]


def share(below: Array, above: Array) -> Prob:
    """A position in an interval from the distances to its ends; outside it, one of them is negative."""
    below, above = maximum(below, 0.0), maximum(above, 0.0)
    return Prob(below / (below + above), above / (below + above))


def log_inside(inside: Array, density: Array) -> Array:
    """The log of `density` on the support, and −inf off it."""
    return jnp.where(inside, log(jnp.where(inside, density, 1.0)), -jnp.inf)


class Case(Copula):
    """A bivariate construction in closed form. `swapped` exchanges its axes, for `marginal((1, 0))`."""

    swapped: bool = eqx.field(static=True, default=False, kw_only=True)

    dim = 2
    _fills_square: ClassVar[bool] = False
    _lower_tail: ClassVar[float] = 0.0
    _upper_tail: ClassVar[float] = 0.0

    @abc.abstractmethod
    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        """(u, v) from the independent uniforms."""

    @abc.abstractmethod
    def _mass(self, u: Prob, v: Prob) -> Array:
        """The cdf."""

    @abc.abstractmethod
    def _log_density(self, u: Prob, v: Prob) -> Array: ...

    @abc.abstractmethod
    def _conditional(self, axis: int, u: Prob, v: Prob) -> Prob:
        """The cdf of one coordinate given the other, which is `axis`."""

    @abc.abstractmethod
    def _quantile(self, axis: int, known: Prob, level: Prob) -> Prob:
        """The inverse of `_conditional`."""

    def envelope(self, u: Any) -> Envelope:
        """The curves `.lower` and `.upper` between which all draws lie, at first coordinates `u`."""
        if self._fills_square:
            raise UnsupportedError(f"{type(self).__name__} has no envelope: its draws fill the unit square.")
        return _envelope(self, as_floats(u, "u"))

    def _pair(self, u: Prob) -> tuple[Prob, Prob]:
        return (u[1], u[0]) if self.swapped else (u[0], u[1])

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return self if axes == (0, 1) else type(self)(**{**arguments(self), "swapped": not self.swapped})

    def from_uniforms(self, w: Prob) -> Prob:
        return Prob.stack(self._outputs(w)[:: -1 if self.swapped else 1]).interior()

    def block_cdf(self, u: Prob) -> Array:
        return self._mass(*self._pair(u))

    def block_logpdf(self, u: Prob) -> Array:
        return self._log_density(*self._pair(u))

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        if given[0] == given[1]:
            return self.block_logpdf(u) if given[0] else log(self.block_cdf(u))
        level = self._conditional(int(given[1]) ^ self.swapped, *self._pair(u))
        return jnp.where(level.p > 0, level.interior().log_p(), -jnp.inf)

    def block_rosenblatt(self, u: Prob) -> Prob:
        return Prob.stack([u[0], self._conditional(int(self.swapped), *self._pair(u))])

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return Prob.stack([w[0], self._quantile(int(self.swapped), w[0], w[1]).interior()])

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        if len(axes) == 1:
            level = random.uniform(key, values.shape[1:])
            drawn = self._quantile(axes[0] ^ self.swapped, values[0], level).interior()
            values = Prob.stack([values[0], drawn])
        return values[::-1] if axes[0] else values

    def _nodes(self) -> tuple[Prob, Prob, Array]:
        """Points (u, v) and weights that integrate against the copula, with its kinks on their edges."""
        u, level, weights = square_rule(64)
        half = Prob.of(u.p / 2)
        u, level = Prob.concatenate([half, half.flip()]), Prob.concatenate([level, level])
        return u, self._quantile(0, u, level).interior(), jnp.tile(weights / 2, 2)

    def spearman_matrix(self) -> Array:
        u, v, weights = self._nodes()
        return jnp.full((2, 2), 12 * (weights * (u.p - 0.5) * (v.p - 0.5)).sum())

    def kendall_matrix(self) -> Array:
        u, v, weights = self._nodes()
        return jnp.full((2, 2), 4 * (weights * self._mass(u, v)).sum() - 1)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        same_side = self._upper_tail if first_upper else self._lower_tail
        return jnp.full((2, 2), same_side if first_upper == second_upper else 0.0)


@jax.jit
def _envelope(case: Case, u: Array) -> Envelope:
    case, tiny = in_working_precision(case), float_info().tiny
    known, valid = Prob.of(clip(u, 0.0, 1.0)).interior(), (u >= 0) & (u <= 1)
    levels = (Prob.of(jnp.full(u.shape, level)).interior() for level in (0.0, 1.0))
    bounds = (case._quantile(int(case.swapped), known, level).p for level in levels)
    # The ends were moved just inside the square, and go back to its edge.
    ends = (jnp.where(valid, jnp.where(end < tiny**0.9, 0.0, end), jnp.nan) for end in bounds)
    return nan_unless_valid(case, Envelope(*ends))
