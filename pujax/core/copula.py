"""The first thing that every copula can do: give its cdf and that cdf's derivatives.

A user writes `point_cdf`. The library calls the `block_` routes, which follow from it unless a family has
better ones. They see a `Prob` of shape (dim, n) strictly inside the cube: the long axis comes last because
that is the one XLA vectorises. Casting and shape errors are handled here, and the rest in `evaluation`.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.accuracy import Estimate
from pujax.core.evaluation import OVERFLOWED, evaluate
from pujax.core.intervals import MOST_DIFFERENCED, MOST_WIDE, Wide, by_corners, patterns
from pujax.core.limits import MOST_AXES, MOST_PAIRED_AXES, require_at_most
from pujax.core.model import (
    DefinitionError,
    Model,
    UnsupportedError,
    as_count,
    as_floats,
    as_numbers,
    is_traced,
    owner,
    require_method,
    require_single,
)
from pujax.core.pieces import Boxes, Patches, Piece
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.autodiff import pointwise
from pujax.numerics.xla.sizes import is_on_host

# Each further derivative of a cdf doubles the program.
_MOST_DERIVATIVES = 8


class Densities(Model):
    """A cdf on the unit cube, with its density, its partial derivatives and its marginals."""

    if TYPE_CHECKING:

        @property
        def dim(self) -> int:
            """The number of axes: an attribute, a static field or a property of each model."""

    def __check_init__(self) -> None:
        if not isinstance(getattr(self, "dim", None), int | np.integer) or self.dim < 1:
            raise DefinitionError(
                f"{type(self).__name__} needs dim, its number of axes, two or more. Write `dim = 2` in the "
                "class."
            )
        require_at_most(self.dim, MOST_AXES, "axes", "a copula", "Is each observation in a row?")
        route = "block_cdf" if owner(self, "block_log_partial") is Densities else "block_log_partial"
        require_method(self, "point_cdf", Densities, route, "def point_cdf(self, u): return u[0] * u[1]")

    def logpdf(
        self, u: Float[Any, "*batch dim"], *, return_error: bool = False
    ) -> Float[Array, "*batch"] | Any:
        """The log-density of each point, of shape (...) for points (..., dim); −inf outside the unit cube.

        With `return_error=True` the result is (value, error), with an estimate of the absolute error of any
        numerical integral in it. Otherwise an eager call gives an `AccuracyWarning` if that is too large.

        >>> Clayton(2.0).logpdf([0.5, 0.5])  # 0.3927
        """
        self.require_density()
        return evaluate(self, "logpdf", as_uniforms(self, u), return_error)

    def pdf(self, u: Float[Any, "*batch dim"], *, return_error: bool = False) -> Float[Array, "*batch"] | Any:
        """The density at points of shape (..., dim); 0 outside the unit cube. Errors are as for `logpdf`.

        >>> Clayton(2.0).pdf([0.5, 0.5])  # 1.481
        """
        self.require_density()
        return evaluate(self, "pdf", as_uniforms(self, u), return_error)

    def cdf(self, u: Float[Any, "*batch dim"], *, return_error: bool = False) -> Float[Array, "*batch"] | Any:
        """The cdf at points of shape (..., dim), clamped to the unit cube. Errors are as for `logpdf`.

        >>> Clayton(2.0).cdf([0.5, 0.5])  # 1 / √7 = 0.378
        """
        return evaluate(self, "cdf", as_points(self, u), return_error)

    def marginal(self, axes: Sequence[int]) -> Any:
        """The copula of two or more distinct `axes`, in the order given.

        >>> Clayton(2.0, dim=5).marginal([0, 3]).dim  # 2
        """
        require_single(self)
        chosen = as_axes(self, axes)
        return self if chosen == tuple(range(self.dim)) == self.transform_order else self.take_axes(chosen)

    @property
    def transform_order(self) -> tuple[int, ...]:
        """The order of the axes in the Rosenblatt transform. It starts from 0, and only a vine changes it."""
        orders = (part.transform_order for part in self._parts if part.dim == self.dim)
        return max(orders, default=tuple(range(self.dim)))

    def point_cdf(self, u: Float[Array, " dim"]) -> Float[Array, ""]:
        """The cdf at one point of shape (dim,), strictly inside the cube."""
        return self.cdf(u)

    def point_logpdf(self, u: Float[Array, " dim"]) -> Float[Array, ""]:
        """The log-density at one such point. Write it where the derivative of `point_cdf` cancels."""
        return self.logpdf(u)

    @property
    def _parts(self) -> Sequence["Densities"]:
        """The copulas that this one evaluates in turn, and whose densities it needs."""
        return ()

    @property
    def has_density(self) -> bool:
        """Set it to False if part of the mass is singular."""
        return all(part.has_density for part in self._parts)

    def require_density(self) -> None:
        for part in self._parts:
            part.require_density()
        if not self.has_density:
            raise UnsupportedError(
                f"This {type(self).__name__} copula has no density: part of its mass is singular, on a set "
                "of volume zero. Use cdf or sample, or smooth it as the driver of a PUCopula."
            )

    def require_resolved(self, values: Array, points: Array) -> None:
        """Raise, naming the cause, if a part that gives NaN where it cannot resolve a result did so here."""
        for part in self._parts:
            part.require_resolved(values, points)

    def pruned(self) -> "Densities":
        """The same law without parts that its concrete numbers leave empty, which then need no code."""
        return self

    def block_cdf(self, u: Prob) -> Array:
        if owner(self, "point_cdf") is Densities:
            return jnp.exp(self.block_log_partial(u, (False,) * self.dim))
        return _by_points(type(self).point_cdf, self, u, "point_cdf", is_log=False)

    def block_logpdf(self, u: Prob) -> Array:
        """It is called only if `has_density`."""
        if owner(self, "point_logpdf") is Densities:
            return self.block_log_partial(u, (True,) * self.dim)
        return _by_points(type(self).point_logpdf, self, u, "point_logpdf")

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        """The log of the cdf's derivative in the `given` axes."""
        if owner(self, "point_cdf") is Densities:
            return _log_slope(self.block_cdf, u, given, lambda axis: Prob(axis, -axis))

        def at_point(model: Densities, point: Array) -> Array:
            return _log_slope(model.point_cdf, point, given, lambda axis: axis)

        return _by_points(at_point, self, u, "point_cdf")

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        """Whether that derivative may miss the tolerance. It depends on the model's structure alone."""
        return any(part.is_approximate(given) for part in self._parts)

    @property
    def may_lose_digits(self) -> bool:
        """Whether an exact density may cancel far in a tail, which `block_estimate` then counts as error."""
        return any(part.may_lose_digits for part in self._parts)

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        """`log_derivative` with its error. A model that `is_approximate` must replace it."""
        return Estimate.exact(log_derivative(self, u, given))

    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        """The log of the cdf's derivative where the ends agree, and of its difference between them elsewhere.

        The ends may be 0 or 1. Only the `wide` axes may hold intervals; on the others `lower` is ignored.
        """
        if not any(wide):
            return self.block_estimate(upper, (True,) * self.dim)
        smooth = self.has_density and (owner(self, "pieces") is Densities or self.is_approximate(wide))
        return by_corners(self, lower, upper, wide, smooth)

    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        """As `is_approximate`, for `block_interval`. Many corners may cancel beyond repair."""
        many = sum(wide) > 2 and Wide.of(wide).most > 0
        return many or (sum(wide) <= MOST_WIDE and any(map(self.is_approximate, patterns(wide))))

    def samples_intervals(self, wide: tuple[bool, ...]) -> bool:
        """Whether each row of `block_interval` has its own quasi-random points, so that errors cancel."""
        return bool(self._parts) and all(part.samples_intervals(wide) for part in self._parts)

    @property
    def most_differenced(self) -> int:
        """How many intervals of one row may start above 0. With more, `block_interval` is NaN."""
        if owner(self, "block_interval") is Densities:
            return MOST_DIFFERENCED
        return min((part.most_differenced for part in self._parts), default=self.dim)

    @property
    def absolute_tolerance(self) -> float:
        """An error of the cdf that gives no warning however small the cdf is, for models that count draws."""
        return max((part.absolute_tolerance for part in self._parts), default=0.0)

    @property
    def most_axes(self) -> int:
        """The limit for densities, cdfs and conditional laws. Draws have only that of every copula."""
        return min((part.most_axes for part in self._parts if part.dim > 2), default=MOST_PAIRED_AXES)

    @property
    def least_level(self) -> float:
        """How close to an edge of the cube the density is still resolved."""
        return max((part.least_level for part in self._parts), default=float(float_info().tiny))

    def require_axes(self, limit: int, job: str) -> None:
        remedy = "Take the marginal of the axes that you need, or work from sample."
        require_at_most(self.dim, limit, "axes", f"{job} of this {type(self).__name__}", remedy)

    @property
    def point_cost(self) -> int:
        """About how many values one point occupies while it is evaluated; it sets the block size."""
        return sum(part.point_cost for part in self._parts) or self.dim

    @abc.abstractmethod
    def take_axes(self, axes: tuple[int, ...]) -> Any:
        """`marginal`, for axes that are checked already."""

    def pieces(self, boxes: Boxes) -> list[Piece]:
        """This copula scaled into each of `boxes`, in the simplest pieces it has."""
        return [Patches(boxes, self)]


def as_points(copula: Densities, u: Any, name: str = "u") -> Array:
    copula.require_axes(copula.most_axes, "the densities, cdfs and conditional laws")
    points = as_floats(u, name)
    if points.shape[-1:] != (copula.dim,):
        raise ValueError(
            f"{name} must have shape (..., {copula.dim}) for this copula, but has shape {points.shape}. "
            "Put one point in each row."
        )
    return points


def as_uniforms(copula: Densities, u: Any, name: str = "u") -> Array:
    """`as_points`, for a density or a conditional law, which may be far from its limit near the surface."""
    if float_info().bits < 64 and not is_traced(u := as_numbers(u, name)) and is_on_host(u) and u.size:
        values = np.asarray(u)
        if values.min() < 1e-15 or values.max() > 1 - 1e-7:
            # Subnormal numbers are extrapolated to, unless a rule stops short of them.
            least = copula.least_level if copula.least_level > float_info().tiny else 2.0**-149
            if (
                lost := values[((values > 0) & (values < least)) | ((values < 1) & (1 - values <= 2.0**-25))]
            ).size:
                raise ValueError(
                    f"{name} holds {lost[0]:.17g}, which this copula cannot tell from the edge of the unit "
                    "cube in float32. Set jax_enable_x64."
                )
    return as_points(copula, u, name)


def as_axes(copula: Densities, axes: Sequence[int]) -> tuple[int, ...]:
    chosen = tuple(as_count(axis, "each of axes", least=0) for axis in axes)
    if len(chosen) < 2 or len(set(chosen)) < len(chosen) or max(chosen) >= copula.dim:
        raise ValueError(f"axes must be two or more distinct axes in 0..{copula.dim - 1}, but is {axes}.")
    return chosen


def log_derivative(copula: Densities, u: Prob, given: tuple[bool, ...]) -> Array:
    """`block_log_partial`, or the log-density or the log of the cdf if all axes or none are given."""
    if all(given):
        return copula.block_logpdf(u)
    if any(given):
        return copula.block_log_partial(u, given)
    return jnp.log(maximum(copula.block_cdf(u), float_info().tiny))


def _log_slope(
    cdf: Callable[[Any], Array], u: Any, given: tuple[bool, ...], tangent: Callable[[Array], Any]
) -> Array:
    if sum(given) > _MOST_DERIVATIVES:
        raise UnsupportedError(
            f"This needs the cdf's derivative in {sum(given)} axes, and pujax takes at most "
            f"{_MOST_DERIVATIVES}. Write point_logpdf for the density, or from_uniforms for draws."
        )

    def along(function: Callable[[Any], Array], axis: int) -> Callable[[Any], Array]:
        return lambda at: jax.jvp(function, (at,), (tangent(jnp.zeros(u.shape).at[axis].set(1.0)),))[1]

    for axis in np.flatnonzero(given).tolist():
        cdf = along(cdf, axis)
    value = cdf(u)
    return jnp.where(value <= 0, -jnp.inf, jnp.log(jnp.where(value <= 0, 1.0, value)))


def _by_points(
    function: Callable[[Any, Array], Array], copula: Densities, u: Prob, name: str, is_log: bool = True
) -> Array:
    def checked(copula: Densities, point: Array) -> Array:
        if (value := jnp.asarray(function(copula, point), float)).shape:
            raise DefinitionError(
                f"{type(copula).__name__}.{name} must give one number for one point, but gives shape "
                f"{value.shape}. For a batch of parameters, use jax.vmap."
            )
        return value

    points = u.p + jax.lax.stop_gradient(clip(u.p, float_info().tiny, 1 - float_info().epsneg) - u.p)
    near_surface = (minimum(u.p, u.q) < 1e-3).any(0)
    value = pointwise(checked, copula, points.T, excused=near_surface, own_axes=1)
    return jnp.where(near_surface & ~(value < jnp.inf), OVERFLOWED, value) if is_log else value
