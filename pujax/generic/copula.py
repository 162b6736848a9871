"""The base class of every copula. Each capability has a generic route, which a family may replace."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.copula import Densities, as_axes, log_derivative
from pujax.core.intervals import Wide
from pujax.core.model import owner
from pujax.core.registry import register
from pujax.generic.cells import just_inside
from pujax.generic.conditionals import with_rows
from pujax.generic.draws import Draws
from pujax.generic.measures import Measures
from pujax.numerics.probability import Prob


class Copula(Draws, Measures):
    """A distribution on the unit cube with uniform margins.

    A subclass needs `dim` and `point_cdf`. Densities, draws, conditionals and measures follow from them.

    >>> class FGM(Copula):
    ...     theta: jax.Array = parameter(low=-1.0, high=1.0)
    ...     dim = 2
    ...     def point_cdf(self, u):
    ...         return u[0] * u[1] * (1 + self.theta * (1 - u[0]) * (1 - u[1]))
    >>> round(float(FGM(0.6).spearman_rho()), 4)
    0.2
    """

    def take_axes(self, axes: tuple[int, ...]) -> "Copula":
        return self if axes == tuple(range(self.dim)) else Marginal(self, axes)


@register
class Marginal(Copula):
    """Some `axes` of a copula that has no closed form for them: its cdf with 1 on the others."""

    copula: Copula
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, copula: Copula, axes: Any) -> None:
        self.copula, self.axes = require_copula(copula, "copula"), as_axes(copula, axes)

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def _parts(self) -> tuple[Copula, ...]:
        return (self.copula,)

    def _whole(self, u: Prob) -> Prob:
        return with_rows(just_inside(Prob.of(jnp.ones((self.copula.dim, u.shape[1])))), self.axes, u)

    def block_cdf(self, u: Prob) -> Array:
        return self.copula.block_cdf(self._whole(u))

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return log_derivative(self.copula, self._whole(u), given_within(self.copula, self.axes, given))

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        return self.copula.is_approximate(given_within(self.copula, self.axes, given))

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        return self.copula.block_estimate(self._whole(u), given_within(self.copula, self.axes, given))

    @property
    def _has_own_intervals(self) -> bool:
        return owner(self.copula, "block_interval") is not Densities

    def _wide(self, wide: tuple[bool, ...]) -> Wide:
        """The other axes are missing values."""
        hints = Wide.of(wide)
        flags = [wide[self.axes.index(k)] if k in self.axes else True for k in range(self.copula.dim)]
        return Wide(flags, hints.most, hints.summed)

    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        if not self._has_own_intervals:
            return super().block_interval(lower, upper, wide)
        zeros = Prob.of(jnp.zeros((self.copula.dim, upper.shape[1])))
        ends = with_rows(zeros, self.axes, lower), with_rows(zeros.flip(), self.axes, upper)
        return self.copula.block_interval(*ends, self._wide(wide))

    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        if not self._has_own_intervals:
            return super().is_interval_approximate(wide)
        return self.copula.is_interval_approximate(self._wide(wide))

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return self.copula.take_axes(tuple(self.axes[k] for k in axes))

    @property
    def _has_own_sampler(self) -> bool:
        """The generic one needs a density, and is quicker on fewer axes."""
        return owner(self.copula, "from_uniforms") is not Draws

    @property
    def n_uniforms(self) -> int:
        return self.copula.n_uniforms if self._has_own_sampler else self.dim

    def from_uniforms(self, w: Prob) -> Prob:
        if self._has_own_sampler:
            return self.copula.from_uniforms(w)[np.array(self.axes)]
        return super().from_uniforms(w)

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        if self.copula.dim == 2 and self.axes == (1, 0):
            return self.copula.tail_function(y, x, upper[::-1])
        return super().tail_function(x, y, upper)


def given_within(copula: Copula, axes: tuple[int, ...], given: tuple[bool, ...]) -> tuple[bool, ...]:
    """Which axes of `copula` are given, if `given` flags those of a model that takes its `axes`."""
    return tuple(np.isin(range(copula.dim), np.compress(given, axes)).tolist())


def require_copula(value: Any, name: str, dim: int | None = None) -> Copula:
    """Check an argument that must be a copula, of dimension `dim` if that is given."""
    if not isinstance(value, Copula):
        raise ValueError(f"{name} must be a copula, such as pujax.Independence(2), but is {value!r}.")
    if dim is not None and value.dim != dim:
        raise ValueError(f"{name} must have dimension {dim}, but has dimension {value.dim}.")
    return value
