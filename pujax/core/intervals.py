"""The likelihood of intervals for any copula: differences of the cdf's derivatives over a box's corners.

Two guards keep its digits. A narrow interval is integrated by two Gauss nodes in place of its two ends, and
a box whose corners still cancel, as they do far in a tail, by a quadrature of the density.
"""

import itertools
import math
from functools import partial
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.evaluation import plain_logs
from pujax.core.model import UnsupportedError, nan_unless_valid
from pujax.numerics.elementary import expm1, without_subnormals
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import tanh_sinh
from pujax.numerics.random import sobol
from pujax.numerics.scaled import LOG_ZERO, normalise
from pujax.numerics.xla.blocks import map_blocks, map_chosen

# Each further interval with two ends doubles the corners of its row.
MOST_DIFFERENCED = 10
# Each further axis that is sometimes a point and sometimes not doubles the program.
MOST_WIDE = 4
LEAST_POINTS = 2**8
_GAUSS = (1 - 3**-0.5) / 2
_NODES, _SCRAMBLES, _RUN = 33, 8, 128


@runtime_checkable
class KnowsAnyPartial(Protocol):
    """A copula with one exact formula for all derivatives of its cdf."""

    def log_partial_where(self, u: Prob, given: Array) -> Array:
        """`block_log_partial` with other `given` axes at each point, as flags shaped like `u`."""


@jax.tree_util.register_static
class Wide(tuple[bool, ...]):
    """Which axes may hold an interval, with hints that a plain tuple of flags leaves open.

    No row has more than `most` intervals, the missing values (0, 1) aside. If the rows are to be `summed`,
    that is how many points a quasi-random rule spends on each; their errors cancel from row to row. With 0
    it works until each row meets the tolerance. Unless `levels` is 0, no axis has more distinct intervals.
    """

    most: int
    summed: int
    levels: int

    def __new__(cls, flags: Any = (), most: int | None = None, summed: int = 0, levels: int = 0) -> "Wide":
        wide = super().__new__(cls, map(bool, flags))
        wide.most, wide.summed, wide.levels = sum(wide) if most is None else most, summed, levels
        return wide

    @staticmethod
    def of(wide: tuple[bool, ...]) -> "Wide":
        return wide if isinstance(wide, Wide) else Wide(wide)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple) and super().__eq__(other) and vars(self) == vars(Wide.of(other))

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


def is_point(lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Array:
    """Where the ends agree, in a block (dim, n)."""
    return (upper.minus(lower) <= 0) | ~np.array(wide)[:, None]


def finite_ends(lower: Prob, upper: Prob, points: Array) -> tuple[Prob, Array]:
    """Both ends (2, dim, n), and flags of the open ones, which become ½. A point keeps its upper end."""
    is_open = jnp.stack([points | (lower.p <= 0), ~points & (upper.q <= 0)])
    return Prob.where(is_open, Prob.of(0.5), Prob.stack([lower, upper])).interior(), is_open


def log_widths(lower: Prob, upper: Prob, points: Array) -> Array:
    """The logarithm of each interval's width, and 0 at the `points`."""
    return jnp.log(jnp.where(points, 1.0, upper.minus(lower)))


def patterns(wide: tuple[bool, ...]) -> list[tuple[bool, ...]]:
    """The sets of axes that may be points in one row."""
    return list(itertools.product(*((True, False) if flag else (True,) for flag in wide)))


def _inside(u: Prob) -> Prob:
    edge = float_info().eps ** 2
    return Prob.where(u.q <= 0, Prob.of(edge).flip(), u).interior()


def _partials(copula: Any, u: Prob, given: Array, used: Array, wide: tuple[bool, ...]) -> Estimate:
    """The cdf's derivative at the `used` points, each in its own `given` axes."""
    if copula.dim > 2 and isinstance(copula, KnowsAnyPartial):
        return Estimate.exact(copula.log_partial_where(u, given))
    found = nothing = Estimate.exact(jnp.zeros(u.shape[1]))
    for pattern in patterns(wide):
        own = used & (given == np.array(pattern)[:, None]).all(0)
        if all(pattern) and not copula.has_density:
            new = Estimate.exact(jnp.full(own.shape, jnp.nan))
        else:
            route = partial(_one_partial, copula, pattern)
            new = jax.lax.cond(unvmap_any(own), route, lambda _: nothing, Prob.where(own, u, Prob.of(0.5)))
        found = jax.tree.map(partial(jnp.where, own), new, found)
    return found


def _one_partial(copula: Any, given: tuple[bool, ...], u: Prob) -> Estimate:
    if copula.is_approximate(given):
        return copula.block_estimate(u, given)
    if any(given):
        return Estimate.exact(copula.block_logpdf(u) if all(given) else copula.block_log_partial(u, given))
    return Estimate.exact(jnp.log(maximum(copula.block_cdf(u), float_info().tiny)))


def _corner_sum(copula: Any, wide: tuple[bool, ...], smooth: bool, ends: tuple[Prob, Prob]) -> Estimate:
    """Here the error counts rounding too."""
    (lower, upper), eps = ends, float_info().eps
    points, (dim, n) = is_point(lower, upper, wide), upper.shape
    room = minimum(lower.p, upper.q) * (1e-3 if float_info().bits == 64 else 0.02)
    narrow = ~points & (upper.minus(lower) < room) & smooth
    paired, given = ~points & (lower.p > 0), points | narrow
    first = _inside(Prob.where(narrow, upper.towards(lower, Prob.of(_GAUSS)), upper))
    second = _inside(Prob.where(narrow, lower.towards(upper, Prob.of(_GAUSS)), lower))
    digit, count = clip(jnp.cumsum(paired, 0) - 1, 0, MOST_DIFFERENCED), paired.sum(0)
    most = min(Wide.of(wide).most, MOST_DIFFERENCED)
    too_many, together = count > most, 2 ** min(most, 2)
    corners = 1 << jnp.where(too_many, 0, count)

    def add(sums: tuple[Array, Array], start: Array) -> tuple[Array, Array]:
        """A shift, and in its units the signed sum, the unsigned sum and the error."""
        number = start + jnp.arange(together)[:, None]
        used = number < corners
        is_second = paired[:, None] & used & ((number >> digit[:, None]) & 1 == 1)
        at = Prob.where(is_second, second[:, None], first[:, None]).map(lambda x: x.reshape(dim, -1))
        found = _partials(copula, at, jnp.tile(given, together), used.ravel(), wide)
        logs, errors = (x.reshape(together, n) for x in found)
        logs = jnp.where(used, maximum(logs, LOG_ZERO), LOG_ZERO)
        shift = jax.lax.stop_gradient(maximum(sums[0], logs.max(0)))
        sizes = jnp.where(used, jnp.exp(logs - shift), 0.0)
        signs = 1 - 2 * ((is_second & ~narrow[:, None]).sum(0) % 2)
        parts = jnp.stack(
            [
                signs * sizes,
                sizes,
                jax.lax.stop_gradient(sizes * jnp.where(corners > 1, expm1(errors), errors)),
            ]
        )
        return shift, sums[1] * jnp.exp(sums[0] - shift) + parts.sum(1)

    def add_if_needed(sums: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        return jax.lax.cond(unvmap_any(start < corners), add, lambda sums, _: sums, sums, start), None

    sums = jnp.full(n, LOG_ZERO, float), jnp.zeros((3, n))
    if most <= 2:
        sums = add(sums, jnp.zeros((), int))
    else:
        starts = jnp.arange(0, 2**most, together)
        sums = jax.lax.scan(jax.checkpoint(add_if_needed, prevent_cse=False), sums, starts)[0]
    shift, (mass, size, error) = sums
    # A cdf far below its upper bound may itself be a difference.
    bound = jnp.where(given.any(0), 0.0, jnp.exp(minimum(jnp.log(first.p.min(0)) - shift, 60.0)))
    mass = jnp.where(mass < eps * size, jax.lax.stop_gradient(eps * size), mass)
    error = jax.lax.stop_gradient((error + 4 * eps * maximum(size, bound)) / mass)
    shares = jnp.where(narrow, log_widths(lower, upper, ~narrow) - math.log(2), 0.0).sum(0)
    return Estimate(jnp.where(too_many, jnp.nan, shift + jnp.log(mass) + shares), error)


def _cube_rule(count: int) -> tuple[Prob, Array]:
    """Nodes (count, size) that crowd towards the unit cube's faces, and the weights of several rules."""
    if count > 2:
        w = sobol.replicates(count, _SCRAMBLES, _RUN, jnp.int32(0))
        weights = (6 * w.p * w.q).prod(0) * jnp.repeat(jnp.eye(_SCRAMBLES), _RUN, 1)
        return Prob(w.p**2 * (1 + 2 * w.q), w.q**2 * (1 + 2 * w.p)), weights / weights.sum(1, keepdims=True)
    size = _NODES if count == 2 else 2 * _NODES - 1
    (nodes, fine), index = tanh_sinh(size), np.indices((size,) * count).reshape(count, -1)
    weights = jnp.stack([fine, fine * (np.arange(size) % 2 == 0)])[:, index].prod(1)
    return nodes[index], weights / weights.sum(1, keepdims=True)


def _by_quadrature(copula: Any, wide: tuple[bool, ...], ends: tuple[Prob, Prob]) -> Estimate:
    (lower, upper), (nodes, weights) = ends, _cube_rule(sum(wide))
    points = is_point(lower, upper, wide)
    at = lower[:, None].towards(upper[:, None], nodes[np.maximum(np.cumsum(wide) - 1, 0), :, None])
    at = Prob.where(points[:, None], upper[:, None], at).interior()
    logs = copula.block_logpdf(at.map(lambda x: x.reshape(len(x), -1))).reshape(at.shape[1:])
    top, terms = normalise(maximum(logs, LOG_ZERO), 0)
    means = jnp.matmul(weights, terms, precision="highest")
    if len(weights) == 2:
        # Halving the step of this rule about squares its error.
        mean, error = means[0], jnp.abs(means[1] / means[0] - 1) ** 1.5
    else:
        mean, error = means.mean(0), 3 * means.std(0, ddof=1) / means.mean(0) / math.sqrt(_SCRAMBLES)
    return Estimate(
        top + jnp.log(mean) + log_widths(lower, upper, points).sum(0), jax.lax.stop_gradient(error)
    )


def by_corners(copula: Any, lower: Prob, upper: Prob, wide: tuple[bool, ...], smooth: bool) -> Estimate:
    """`block_interval`. The guards against cancellation need a `smooth` density."""
    if sum(wide) > MOST_WIDE and not isinstance(copula, KnowsAnyPartial):
        raise UnsupportedError(
            f"This {type(copula).__name__} copula takes intervals (ties, censored or missing values) in at "
            f"most {MOST_WIDE} columns, but {sum(wide)} have them. Gaussian, StudentT and PU copulas without "
            "a base take any number."
        )
    found = map_blocks(partial(_corner_sum, copula, wide, smooth), (lower, upper), 4 * copula.point_cost)
    if not smooth or Wide.of(wide).most == 0 or copula.is_approximate((True,) * copula.dim):
        return found
    cancels = found.error > (3e-8 if float_info().bits == 64 else 2e-3)
    route = partial(_by_quadrature, copula, wide)
    other = map_chosen(route, (lower, upper), cancels, _SCRAMBLES * _RUN * copula.point_cost)
    return jax.tree.map(partial(jnp.where, cancels & (other.error < found.error)), other, found)


def interval_logliks(copula: Any, lower: Array, upper: Array, wide: tuple[bool, ...]) -> Estimate:
    """`block_interval` as a user sees it, for ends of shape (n, dim)."""
    missing = (jnp.isnan(lower) | jnp.isnan(upper)).any(1)
    ends = (Prob.of(jnp.where(missing, 0.5, end.T)) for end in (lower, upper))
    with without_subnormals():
        log, error = copula.block_interval(*ends, wide)
    return Estimate(nan_unless_valid(copula, jnp.where(missing, jnp.nan, plain_logs(log))), error)
