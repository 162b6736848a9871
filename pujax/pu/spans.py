"""Intervals in place of points. An axis's density becomes its mean over the interval.

Given the latent, the axes of a PU copula without a base are independent. So every rule that integrates the
density also integrates the likelihood of intervals, with no sum over corners.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.axis import Axis, Profile
from pujax.core.intervals import Wide, is_point
from pujax.numerics.elementary import log1mexp
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.scaled import LOG_ZERO
from pujax.numerics.xla.rows import materialise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Span(Prob):
    """Intervals between `lower` and `upper`, which agree at a point. As a `Prob` it is their middle."""

    lower: Prob
    upper: Prob
    wide: tuple[bool, ...] = field(metadata={"static": True})

    @staticmethod
    def between(lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> "Span":
        """From a block (dim, n). Where a difference would lose more than the middle errs, that stands in."""
        points = is_point(lower, upper, wide)
        middle = Prob.where(points, upper, lower.towards(upper, Prob.of(0.5)))
        room = minimum(lower.p, upper.q) * (1e-5 if float_info().bits == 64 else 3e-3)
        points |= upper.minus(lower) < room
        lower, upper = Prob.where(points, middle, lower), Prob.where(points, middle, upper)
        return Span(middle.p, middle.q, lower, upper, Wide.of(wide))

    def map(self, rearrange: Callable[[Array], Array]) -> "Span":
        return jax.tree.map(rearrange, self)

    def __getitem__(self, index: Any) -> "Span":
        return self.map(lambda x: x[index])

    @property
    def middle(self) -> Prob:
        return Prob(self.p, self.q)


def wide_axes(u: Prob) -> tuple[bool, ...] | None:
    return u.wide if isinstance(u, Span) else None


def _log_mean(tails: LogTails, whole: Array, u: Span) -> Array:
    """The mass per unit of width, from the masses below and above both ends, in the smaller tail."""
    at_zero, at_one, width = u.lower.p <= 0, u.upper.q <= 0, u.upper.minus(u.lower)
    below = jnp.where(at_zero, LOG_ZERO, tails.lower[0]), jnp.where(at_one, whole, tails.lower[1])
    above = jnp.where(at_zero, whole, tails.upper[0]), jnp.where(at_one, LOG_ZERO, tails.upper[1])
    from_below = below[1] < above[0]
    larger = maximum(jnp.where(from_below, below[1], above[0]), LOG_ZERO)
    smaller = maximum(jnp.where(from_below, below[0], above[1]), LOG_ZERO)
    mass = larger + log1mexp(minimum(smaller - larger, -float_info().eps))
    return mass - jnp.log(jnp.where(width > 0, width, 1.0))


def _ends(u: Span, ndim: int) -> Prob:
    """Both ends on a new first axis, which stands before all `ndim` of the latent's too."""
    ends = Prob.stack([u.lower, u.upper]).map(lambda x: x.reshape(2, *[1] * (ndim - len(u.shape)), *u.shape))
    return Prob.where((ends.p <= 0) | (ends.q <= 0), Prob.of(0.5), ends)


def _by_level(function: Callable[[Array, Span], Any], s: Array, u: Span) -> Any:
    """`function(s, u)` at the intervals. Ties repeat a few of them, and each is then worked out once."""
    levels, n = Wide.of(u.wide).levels, u.shape[-1]
    if not 0 < 2 * levels <= n or s.shape[-1:] != (1,):
        return function(s, u)
    held = jax.lax.stop_gradient(u)
    ends = jnp.stack(jax.tree.leaves((held.lower, held.upper)))

    def take_next(level: Array, number: Array) -> tuple[Array, Array]:
        first = (level == levels).argmax(-1, keepdims=True)
        alike = (ends == jnp.take_along_axis(ends, first[None], -1)).all(0)
        return jnp.where(alike & (level == levels), number, level), first[..., 0]

    start = jnp.where(held.upper.minus(held.lower) > 0, levels, 0).astype(int)
    level, firsts = jax.lax.scan(take_next, start, jnp.arange(levels))
    tables = materialise(
        function(s, u.map(lambda x: jnp.take_along_axis(x, jnp.moveaxis(firsts, 0, -1), -1)))
    )
    return jax.tree.map(
        lambda x: jnp.take_along_axis(x, level.reshape((1,) * (x.ndim - level.ndim) + level.shape), -1),
        tables,
    )


class OverSpans(Axis):
    """The routes of `axis` that a density needs, for a `Span`. Unless `wide`, that holds only points."""

    axis: Axis
    wide: bool = eqx.field(static=True)

    discrete = property(lambda self: self.axis.discrete)
    cells = property(lambda self: self.axis.cells)
    reflected = property(lambda self: self.axis.reflected)

    @property
    def profile(self) -> Profile:
        return self.axis.profile._replace(point_cost=3 * self.axis.profile.point_cost)

    def edge(self, x: Array) -> Prob:
        return self.axis.edge(x)

    def position(self, w: Prob) -> Array:
        return self.axis.position(w)

    def latent(self, w: Prob) -> Array:
        return self.axis.latent(w)

    def peak(self, u: Any) -> Prob:
        """That of the end which lies deepest in a tail, short of 0 and 1."""
        ends = _ends(u, 0)
        depth = jnp.where(jnp.stack([u.lower.p, u.upper.q]) > 0, minimum(ends.p, ends.q), 1.0)
        return self.axis.peak(Prob.where(depth[0] < depth[1], ends[0], ends[1]))

    def log_component(self, s: Array, u: Any) -> Array:
        density = self.axis.log_component(s, u.middle)
        if not self.wide:
            return density
        return jnp.where(u.upper.minus(u.lower) > 0, _by_level(self._mean_component, s, u), density)

    def _mean_component(self, s: Array, u: Span) -> Array:
        return _log_mean(self.axis.component_tails(s[None], _ends(u, s.ndim)), jnp.zeros(()), u)

    def posterior_tails(self, x: Array, u: Any) -> LogTails:
        at_points = self.axis.posterior_tails(x, u.middle)
        if not self.wide:
            return at_points
        means = _by_level(self._mean_posterior, x, u)
        return jax.tree.map(partial(jnp.where, u.upper.minus(u.lower) > 0), means, at_points)

    def _mean_posterior(self, x: Array, u: Span) -> LogTails:
        w, joint = self.edge(x).interior(), self.axis.quadrants(x[None], _ends(u, x.ndim))
        logs = [jnp.log(maximum(part, float_info().tiny)) for part in joint]
        return LogTails(
            _log_mean(LogTails(*logs[::2]), w.log_p(), u), _log_mean(LogTails(*logs[1::2]), w.log_q(), u)
        )

    def _unused(self, *_: Any) -> Any:
        raise NotImplementedError("Intervals take the place of a density's points only.")

    component_tails = quadrants = component_quantile = component_mean = _unused  # type: ignore[assignment]
