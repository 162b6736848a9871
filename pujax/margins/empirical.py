"""Margins that resample the data."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from pujax.core.domains import POSITIVE, REAL
from pujax.core.frames import as_amounts
from pujax.core.limits import USE_FLOAT64
from pujax.core.model import as_floats, is_traced
from pujax.core.parameters import constant, parameter
from pujax.core.registry import register
from pujax.generic.margin import Margin
from pujax.margins.gaps import Gapped
from pujax.margins.pareto_tail import excess_quantile, finite_end, hazard_at, tail_index_of, tails_above
from pujax.numerics.extrema import clip, minimum
from pujax.numerics.probability import Prob, float_info, ratio
from pujax.numerics.xla.autodiff import forbid_gradient


@register(name="margins.Empirical")
class Empirical(Margin):
    """Mass 1/n on each of n `values`. It never exceeds the largest.

    >>> margins.Empirical([3.0, 1.0, 2.0, 4.0]).cdf(3.0)  # 0.75
    """

    values: Array = constant(ndim=1)
    has_density = False

    def __init__(self, values: Float[Any, " n"]) -> None:
        self.values = _sorted_values(values)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.values[0], self.values[-1]

    def is_valid(self) -> Array:
        return jnp.isfinite(self.values).all()

    def block_tails(self, x: Array) -> Prob:
        return _share(self.values, x, "right")

    def atom(self, x: Array) -> tuple[Prob, Prob]:
        return _share(self.values, x, "left"), self.block_tails(x)

    def block_quantile(self, u: Prob) -> Array:
        return self.values[_position(len(self.values), u)]


@register(name="margins.EmpiricalPareto")
class EmpiricalPareto(Gapped):
    """The empirical distribution of `values` up to `threshold`, and a generalised Pareto tail above it.

    P(X > x) = ζ (1 + shape · (x − threshold) / scale)^(−1 / shape) for x above the threshold, where ζ
    is the share of `values` above it. scale > 0. A shape of 0 gives an exponential tail, and a
    negative one a bounded tail. `fitting.fit_margins(x, "empirical-pareto")` estimates it.

    >>> margins.EmpiricalPareto([3.0, 1.0, 2.0, 4.0], 3.0, 1.0, 1.0).sf(7.0)  # 0.05
    """

    values: Array = constant(ndim=1)
    threshold: Array = constant(ndim=0)
    shape: Array = parameter(constraint=REAL)
    scale: Array = parameter(constraint=POSITIVE)
    has_density = False

    def __init__(
        self,
        values: Float[Any, " n"],
        threshold: Float[Any, ""],
        shape: Float[Any, ""],
        scale: Float[Any, ""],
    ) -> None:
        self.values = _sorted_values(values)
        self.threshold = as_floats(threshold, "threshold")
        self.shape, self.scale = shape, scale
        if not is_traced((self.values, self.threshold)):
            data, level = np.asarray(self.values), np.asarray(self.threshold)
            if level.ndim or not data[0] <= level < data[-1]:
                raise ValueError(
                    f"EmpiricalPareto: threshold must be one number in [{data[0]:g}, {data[-1]:g}), so that "
                    f"both the body and the tail hold some of the values, but is {level}."
                )

    def is_valid(self) -> Array:
        splits = (self.values[0] <= self.threshold) & (self.threshold < self.values[-1])
        return super().is_valid() & splits & jnp.isfinite(self.values).all()

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.values[0], finite_end(self.threshold, self.shape, self.scale, self.shape < 0, math.inf)

    @property
    def tail_index(self) -> float:
        return tail_index_of(self.shape)

    def gap_field(self) -> str:
        return "threshold"

    def block_tails(self, x: Array) -> Prob:
        excess = jnp.where(x > self.threshold, x - self.threshold, 0.0) / self.scale
        return tails_above(_share(self.values, minimum(x, self.threshold), "right"), self.shape, excess)

    def atom(self, x: Array) -> tuple[Prob, Prob]:
        tails = self.block_tails(x)
        return Prob.where(x > self.threshold, tails, _share(self.values, x, "left")), tails

    def log_between_atoms(self, x: Array) -> Array:
        above, mass = x > self.threshold, jnp.mean(self.values > self.threshold, dtype=float)
        hazard, outside = hazard_at(self.shape, jnp.where(above, x - self.threshold, 0.0) / self.scale)
        return jnp.where(above & ~outside, jnp.log(mass / self.scale) - (1 + self.shape) * hazard, -jnp.inf)

    def block_quantile(self, u: Prob) -> Array:
        body = self.values[_position(len(self.values), u)]
        excess = excess_quantile(jnp.mean(self.values > self.threshold, dtype=float), self.shape, u.q)
        return jnp.where(body > self.threshold, self.threshold + self.scale * excess, body)


@register(name="margins.Ogive")
class Ogive(Margin):
    """Equal mass spread evenly between neighbouring `knots`: the body of a `Spliced` that no family fits."""

    knots: Array = constant(ndim=1)

    def __init__(self, knots: Any) -> None:
        self.knots = _sorted_values(knots)
        if len(self.knots) < 2 or not (is_traced(self.knots) or np.diff(np.asarray(self.knots)).all()):
            raise ValueError("Ogive: knots must be two or more numbers, all different.")

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.knots[0], self.knots[-1]

    def is_valid(self) -> Array:
        return jnp.isfinite(self.knots).all() & (jnp.diff(self.knots) > 0).all()

    def block_tails(self, x: Array) -> Prob:
        return Prob.of(jnp.interp(x, self.knots, np.linspace(0, 1, len(self.knots))))

    def block_quantile(self, u: Prob) -> Array:
        position = u.p * (len(self.knots) - 1)
        index = clip(position.astype(jnp.int32), 0, len(self.knots) - 2)
        return self.knots[index] + (position - index) * jnp.diff(self.knots)[index]

    def block_logpdf(self, x: Array) -> Array:
        widths = jnp.diff(self.knots)
        index = jnp.searchsorted(self.knots[1:-1], jax.lax.stop_gradient(x))
        inside = (self.knots[0] <= x) & (x <= self.knots[-1])
        return jnp.where(inside, -jnp.log(len(widths) * widths)[index], -jnp.inf)


def _sorted_values(values: Any) -> Array:
    data = as_floats(values, "values")
    if data.ndim != 1 or not data.size:
        raise ValueError(f"values must be one column of numbers, but has shape {data.shape}.")
    if is_traced(data):
        return jnp.sort(data)
    given = np.asarray(as_amounts(values), np.float64)
    if (bad := np.flatnonzero(~np.isfinite(given))).size:
        raise ValueError(f"values has NaN or an infinite value in row {bad[0]}. Fill it in or drop it.")
    ordered = np.sort(np.asarray(data))
    if ordered.dtype != given.dtype and _is_spoilt(ordered, np.sort(given)):
        raise ValueError(
            f"float32 merges these values, which run from {given.min():.10g} to {given.max():.10g}. "
            f"{USE_FLOAT64}"
        )
    return as_floats(ordered, "values")


def _is_spoilt(rounded: np.ndarray, exact: np.ndarray) -> bool:
    """Whether rounding moves the cdf by over 0.5 %. In a long record some neighbours always merge."""
    # Values such as 0.1 + 0.2 and 0.3 are meant to be equal.
    below = np.searchsorted(exact, exact + 1e-13 * np.abs(exact), "right")
    merged = np.searchsorted(rounded, rounded, "right") - below
    return bool(merged.max() > 0.005 * len(exact))


def _share(values: Array, x: Array, side: str) -> Prob:
    count = jnp.searchsorted(values, jax.lax.stop_gradient(x), side=side).astype(float)
    return Prob(ratio(count, len(values)), ratio(len(values) - count, len(values)))


def _position(n: int, u: Prob) -> Array:
    """The index of the quantile among n sorted values."""
    u = forbid_gradient(
        u,
        "An empirical margin is a step function, so a gradient through it to the copula's parameters would "
        "be biased. Use continuous margins, or differentiate in the margins' parameters only.",
    )
    # A product such as 0.07 · 100 is rounded to just above the whole number that it stands for.
    return clip(jnp.ceil(u.p * (n * (1 - 2 * float_info().eps))).astype(jnp.int32) - 1, 0, n - 1)
