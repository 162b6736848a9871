"""The base class of every margin. Casting, NaN and the ends of the support live here alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.model import (
    DefinitionError,
    Model,
    UnsupportedError,
    as_count,
    as_floats,
    as_key,
    as_numbers,
    compiled,
    effort_for,
    is_traced,
    nan_unless_valid,
    owner,
    require_method,
)
from pujax.numerics import random
from pujax.numerics.bisection import first_root
from pujax.numerics.elementary import is_positive, is_subnormal
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.autodiff import pointwise
from pujax.numerics.xla.sizes import for_blocks, in_chunks, stack_draws


class Margin(Model):
    """A distribution on the real line. The methods act on arrays of any shape, with SciPy's names.

    A subclass needs `point_cdf`, or `point_sf`, which keeps the digits of the upper tail. It sets `support`
    unless that is the whole line. The density and the quantile follow.

    >>> class Rayleigh(pj.margins.Margin):
    ...     scale: jax.Array = parameter(low=0.0, exclude="low")
    ...     support = (0.0, np.inf)
    ...     def point_sf(self, x):
    ...         return jnp.exp(-((x / self.scale) ** 2) / 2)
    >>> round(float(Rayleigh(1.0).isf(np.exp(-2.0))), 4)
    2.0
    """

    def __check_init__(self) -> None:
        method = "point_cdf" if owner(self, "point_sf") is Margin else "point_sf"
        require_method(self, method, Margin, "block_tails", "def point_cdf(self, x): return 1 - jnp.exp(-x)")

    def cdf(self, x: Float[Any, "*batch"]) -> Float[Array, "*batch"]:
        """P(X ≤ x)."""
        return _tails(self, as_floats(x, "x")).p

    def sf(self, x: Float[Any, "*batch"]) -> Float[Array, "*batch"]:
        """P(X > x), with full relative accuracy far in the tail."""
        return _tails(self, as_floats(x, "x")).q

    def ppf(self, p: Float[Any, "*batch"]) -> Float[Array, "*batch"]:
        """The smallest x with P(X ≤ x) ≥ p; NaN for p outside [0, 1]."""
        return _quantile(self, p if isinstance(p, Prob) else _as_levels(p, "p"))

    def isf(self, q: Float[Any, "*batch"]) -> Float[Array, "*batch"]:
        """The quantile at 1 − q, with full accuracy for tiny q."""
        return _quantile(self, _as_levels(q, "q").flip())

    def logpdf(self, x: Float[Any, "*batch"]) -> Float[Array, "*batch"]:
        """The log-density; −inf outside the support."""
        return _logpdf(self, as_floats(x, "x"))

    def pdf(self, x: Float[Any, "*batch"]) -> Float[Array, "*batch"]:
        """The density."""
        return in_chunks(jnp.exp, self.logpdf(x), 0)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, " n"]:
        """`n` independent draws."""
        self.require_resolved()
        key, n = as_key(key), as_count(n, "n", least=0)
        return stack_draws(lambda *blocks: _sample(self, key, *blocks), n, 1) if n else jnp.zeros(0)

    def require_resolved(self) -> None:
        """Refuse a concrete location so large beside the scale that float32 rounds the law to steps."""
        fields: Any = getattr(self, "loc", None), getattr(self, "scale", None)
        are_numbers = all(isinstance(x, Array) and not x.ndim for x in fields) and not is_traced(fields)
        if are_numbers and float_info().bits < 64:
            loc, scale = map(float, map(np.asarray, fields))
            if 0 < scale < 50 * float_info().eps * abs(loc):
                raise ValueError(
                    f"float32 cannot resolve a scale of {scale:g} at the location {loc:g}. Subtract that "
                    "location from the losses, or set jax_enable_x64."
                )

    def point_cdf(self, x: Float[Array, ""]) -> Float[Array, ""]:
        """P(X ≤ x) for one x strictly inside the support."""
        return self.cdf(x) if owner(self, "point_sf") is Margin else 1 - self.point_sf(x)

    def point_sf(self, x: Float[Array, ""]) -> Float[Array, ""]:
        """P(X > x) for one such x."""
        return self.sf(x) if owner(self, "point_cdf") is Margin else 1 - self.point_cdf(x)

    def point_logpdf(self, x: Float[Array, ""]) -> Float[Array, ""]:
        """The log-density at one such x, by default from the slope of the smaller tail."""
        (p, _), slopes = jax.jvp(lambda x: (self.point_cdf(x), -self.point_sf(x)), (x,), (jnp.ones_like(x),))
        return jnp.log(maximum(jnp.where(p < 0.5, slopes[0], slopes[1]), 0.0))

    def _inside(self, function: Callable[[Any, Array], Array], x: Array, below: float, above: float) -> Array:
        def checked(margin: Margin, x: Array) -> Array:
            if shape := jnp.shape(value := function(margin, x)):
                raise DefinitionError(
                    f"{type(margin).__name__}.{function.__name__} must give one number for one x, but gives "
                    f"shape {shape}. For a batch of parameters, use jax.vmap."
                )
            return value

        low, high = self.support
        value = pointwise(checked, self, x, excused=(x <= low) | (x >= high))
        return jnp.where(x <= low, below, jnp.where(x >= high, above, value))

    def block_tails(self, x: Array) -> Prob:
        """P(X ≤ x) and P(X > x), for finite x."""
        return Prob(
            self._inside(type(self).point_cdf, x, 0.0, 1.0), self._inside(type(self).point_sf, x, 1.0, 0.0)
        )

    def block_quantile(self, u: Prob) -> Array:
        """The quantile, for u strictly inside (0, 1)."""

        def excess(x: Array) -> Array:
            tails = self.block_tails(x)
            return jnp.where(u.p < u.q, tails.p - u.p, u.q - tails.q)

        return nan_if_subnormal(u, first_root(excess, u.shape, *self.support))

    def block_logpdf(self, x: Array) -> Array:
        """The log-density, for finite x. It is called only if `has_density`."""
        return self._inside(type(self).point_logpdf, x, -math.inf, -math.inf)

    def atom(self, x: Array) -> tuple[Prob, Prob]:
        """P(X < x) and P(X ≤ x), which differ at an atom."""
        tails = self.block_tails(x)
        if not self.has_atoms:
            return tails, tails
        limits = float_info()
        before = self.block_tails(x - maximum(limits.eps * jnp.abs(x), limits.tiny))
        jumps = tails.minus(before) > limits.eps**0.5 * minimum(tails.p, before.q)
        return Prob.where(jumps, before, tails), tails

    def log_between_atoms(self, x: Array) -> Array:
        """The log-density at finite x that are no atoms. A margin may have one only in part of its range."""
        return self.block_logpdf(x) if self.has_density else jnp.full(x.shape, -jnp.inf)

    has_density: ClassVar[Any] = True

    support: ClassVar[Any] = (-math.inf, math.inf)

    @property
    def has_atoms(self) -> bool:
        """Whether single values have mass. A margin that has both atoms and a density sets it."""
        return not self.has_density

    @property
    def tail_index(self) -> float:
        """Moments of this order and above are infinite. It is read from concrete parameters only."""
        if owner(self, "block_tails") is not Margin:
            return math.inf
        # Only quantiles are known, so it is the slope of the far tail on logarithmic scales.
        with jax.core.eval_context():
            near, far = np.abs(np.asarray(self.isf(float_info().eps ** 0.75 * np.array([30.0, 1.0]))))
        return round(math.log(30) / math.log(far / near), 2) if far > near > 0 else math.inf


def _as_levels(p: Any, name: str) -> Prob:
    """The complement is taken before float32 rounds a level near 1."""
    if isinstance(levels := as_numbers(p, name), Array):
        return in_chunks(Prob.of, as_floats(levels, name), 0)
    return Prob(as_floats(levels, name), as_floats(1.0 - levels, name))


def nan_if_subnormal(u: Prob, quantile: Array) -> Array:
    """For a route that takes a subnormal level for 0."""
    return jnp.where(is_subnormal(u.p) | is_subnormal(u.q), jnp.nan, quantile)


def _compiled(function: Callable[[Margin, Any], Any]) -> Callable[[Margin, Any], Any]:
    at_points = compiled(function, effort=lambda _, x: effort_for((), math.prod(x.shape)))

    def call(margin: Margin, x: Any) -> Any:
        margin.require_resolved()
        return in_chunks(partial(at_points, margin), x, own_axes=0)

    return call


@_compiled
def _tails(margin: Margin, x: Array) -> Prob:
    finite = jnp.isfinite(x)
    limit = Prob.of(jnp.where(jnp.isnan(x), jnp.nan, x > 0))
    return nan_unless_valid(margin, Prob.where(finite, margin.block_tails(jnp.where(finite, x, 1.0)), limit))


@_compiled
def _quantile(margin: Margin, u: Prob) -> Array:
    inside = is_positive(u.p) & is_positive(u.q)
    low, high = margin.support
    end = jnp.where(u.p == 0, low, jnp.where(u.q == 0, high, jnp.nan))
    value = margin.block_quantile(Prob.where(inside, u, Prob.of(0.5)))
    return nan_unless_valid(margin, jnp.where(inside, value, end))


@partial(compiled, effort=lambda *arguments: effort_for((), arguments[-1]), static_argnums=3)
@for_blocks
def _sample(margin: Margin, key: Array, index: Array, size: int) -> Array:
    return _quantile(margin, random.uniform(random.fold_in(key, index), (size,)))


@_compiled
def _logpdf(margin: Margin, x: Array) -> Array:
    if not margin.has_density:
        raise UnsupportedError(
            f"This {type(margin).__name__} margin has no density, because it puts mass on single values. "
            "Use cdf or sample, or a continuous margin such as LogNormal."
        )
    finite = jnp.isfinite(x)
    limit = jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf)
    value = jnp.where(finite, margin.block_logpdf(jnp.where(finite, x, 1.0)), limit)
    taken_for_zero = is_subnormal(x) & jnp.isinf(value) & (margin.support[0] == 0)
    return nan_unless_valid(margin, jnp.where(taken_for_zero, jnp.nan, value))
