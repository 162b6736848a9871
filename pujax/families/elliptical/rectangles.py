"""Elliptical laws on rows that mix points and intervals.

Each row puts its points first and its intervals next, narrowest first, and takes its own Cholesky factor. So
one program serves every pattern. One interval is then a difference of cdfs, and two are a quadrature. More
take Genz's (1992) separation of variables, with Botev's (2017) tilt.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array

from pujax.core.accuracy import Estimate, tolerance
from pujax.core.intervals import Wide, finite_ends, is_point
from pujax.families.elliptical.laws import Law, NormalLaw, StudentLaw
from pujax.families.elliptical.quasi_random import log_radius
from pujax.families.elliptical.tilting import LOG_ROOT_TAU
from pujax.numerics.elementary import expm1, log, log1mexp
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.linalg import cholesky, inverse_of_lower, product, solve
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import tanh_sinh
from pujax.numerics.random import sobol
from pujax.numerics.scaled import LOG_ZERO, Scaled, total, weighted_sum
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.autodiff import hoisted, tangent_of
from pujax.numerics.xla.blocks import map_blocks, map_chosen
from pujax.numerics.xla.rows import materialise

_NODES, _NEWTON_STEPS = 40, 8
_SCRAMBLES, _RUN, _MOST_RUNS = 8, 64, 2**8


def _far() -> float:
    """What stands for an infinite score. Its square is finite."""
    return float(float_info().max) ** 0.4


def _moved(ends: Array, shift: Any, scale: Any) -> Array:
    """(ends − shift) · scale, for both ends on the first axis; infinite ones stay as they are."""
    is_open = jnp.abs(ends) >= _far()
    finite = (jnp.where(is_open, 0.0, ends) - shift) * scale
    return jnp.where(is_open, jnp.sign(ends) * _far(), clip(finite, -_far() / 2, _far() / 2))


class _Slice(NamedTuple):
    """A law between two scores, `turned` over if that brings them into the lower tail."""

    turned: Array
    ends: Array
    log_cdfs: Array
    log_mass: Array

    @staticmethod
    def of(law: Law, ends: Array) -> "_Slice":
        turned = ends[0] + ends[1] > 0
        ends = jnp.where(turned, -ends[::-1], ends)
        logs = law.log_tails(ends).lower
        return _Slice(turned, ends, logs, logs[1] + log1mexp(minimum(logs[0] - logs[1], -float_info().eps)))

    def quantile(self, law: Law, w: Prob) -> Array:
        ends, w = Prob(jnp.exp(self.log_cdfs), -expm1(self.log_cdfs)), w.flip_where(self.turned)
        x = clip(law.quantile(ends[0].towards(ends[1], w).interior()), self.ends[0], self.ends[1])
        return jnp.where(self.turned, -x, x)


class _Boxes(NamedTuple):
    """Events `ends[0]` < `factor` Z ≤ `ends[1]`, where Z is spherical given so many `known` axes.

    The last axis runs over the rows, and each row's `number` picks its quasi-random points.
    """

    ends: Array
    factor: Array
    known: Array
    number: Array


def _log_two(law: Law, boxes: _Boxes) -> Array:
    """The rarer axis is integrated, in three panels that meet where the other's mean crosses its ends."""
    law, ((first, _), (across, own)) = law.given(boxes.known), boxes.factor[:2, :2]
    second = jnp.hypot(across, own)
    ends, rho = _moved(boxes.ends[:, :2], 0.0, 1 / jnp.stack([first, second])), across / second
    held, held_law, held_rho = jax.lax.stop_gradient((ends, law, rho))
    masses = _Slice.of(held_law, held).log_mass
    ends, held = (jnp.where(masses[0] <= masses[1], x, x[:, ::-1]) for x in (ends, held))
    crossings = jnp.sort(held[:, 1] / jnp.where(jnp.abs(held_rho) < 0.01, 0.01, held_rho), 0)
    starts = jnp.broadcast_to(held[0, 0], crossings.shape)
    below = _Slice.of(held_law, jnp.stack([starts, clip(crossings, *held[:, 0])])).log_mass
    cuts = jnp.pad(
        jnp.exp(minimum(below - masses.min(0), 0.0)), ((1, 1), (0, 0)), constant_values=((0, 1), (0, 0))
    )
    edges, (nodes, weights), outer = Prob.of(cuts[:, None]), tanh_sinh(_NODES), _Slice.of(law, ends[:, 0])
    x = outer.quantile(law, edges[:-1].towards(edges[1:], nodes[:, None]))
    scale = second / (own * law.spread(x * x, jnp.zeros(())))
    inner = _Slice.of(law.given(1), _moved(ends[:, 1, None, None], rho * x, scale)).log_mass
    shares = maximum(jnp.diff(edges.p, axis=0), 0.0) * weights[:, None]
    return outer.log_mass + weighted_sum(inner, shares, (0, 1)).log()


def _tilt(ends: Array, rows: Array, df: Array | None) -> tuple[Array, Array]:
    """One row's means for Z, and its likeliest radius. `rows` is a factor with ones on its diagonal.

    Newton's method finds each axis's mean deviation from its tilt. Any result leaves the estimate unbiased.
    """
    identity = jnp.eye(len(rows))
    coupling = product(rows, rows.T) - identity

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        deviations, radius = state
        limits = _moved(_moved(ends, 0.0, radius), product(coupling, deviations), 1.0)
        heights = jnp.exp(-(limits**2) / 2 - LOG_ROOT_TAU - _Slice.of(NormalLaw(), limits).log_mass)
        mean = clip(heights[0] - heights[1], *limits)
        variance = 1 + limits[0] * heights[0] - limits[1] * heights[1] - mean**2
        variance = clip(variance, 0.0, minimum((limits[1] - limits[0]) ** 2 / 12, 1.0))
        deviations += solve(identity + (1 - variance[:, None]) * coupling, mean - deviations)
        if df is not None:
            square = (product(deviations, rows) ** 2 + variance).sum() / radius**2
            radius = jnp.sqrt((df + len(rows)) / (df + square))
        return deviations, radius

    start = jnp.ones(())
    if df is not None:
        start = jnp.sqrt((df + 1) / (df + 1 + ((clip(0.0, *ends) ** 2) / (1 + coupling.diagonal())).max()))
    deviations, radius = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, (jnp.zeros(len(rows)), start))
    return jnp.nan_to_num(product(deviations, rows - identity)), jnp.nan_to_num(radius, nan=1.0)


@jax.custom_jvp
def _draw_between(low: Array, high: Array, w: Prob) -> tuple[Array, Array]:
    """Draws of N(0, 1) between two limits, and the mass there, which must not underflow."""
    start, end = materialise((normal_tails(low), normal_tails(high)))
    mass = maximum(end.minus(start), float_info().eps * minimum(end.p, start.q))
    return materialise((normal_quantile(materialise(start.towards(end, w))), mass))


@_draw_between.defjvp
def _draw_between_jvp(primals: tuple[Array, Array, Prob], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    (low, high, w), (z, mass) = primals, _draw_between(*primals)
    first, last, own = materialise([jnp.exp(-x * x / 2 - LOG_ROOT_TAU) for x in (low, high, z)])
    change = w.q * first / own * tangents[0] + w.p * last / own * tangents[1]
    return (z, mass), (change, last * tangents[1] - first * tangents[0])


def _log_terms(df: Array | None, ends: Array, rows: Array, tilt: tuple[Array, Array], w: Prob) -> Array:
    """From uniforms (axes + 1, …, n), the logarithms of terms whose mean is each row's probability."""
    (means, centre), reach = tilt, math.sqrt(-0.7 * math.log(float_info().tiny))
    radius, log_weights = jnp.ones(()), jnp.zeros(w.shape[1:])
    if df is not None:
        y, log_weights = log_radius(df, jnp.log(centre), w[0])
        radius, w = jnp.exp(y), w[1:]

    def add_axis(state: tuple[Array, Array], axis: Any) -> tuple[tuple[Array, Array], None]:
        (shifts, log_weights), (k, own_ends, column, mean, w) = state, axis
        low, high = own_ends[:, None, None] * radius - shifts[k]
        # Any mean is right, so one is taken that keeps the mass from underflowing.
        mean = clip(mean * minimum(radius / centre, 2.0), low - reach, high + reach)
        z, mass = _draw_between(maximum(low - mean, -40.0), minimum(high - mean, 40.0), w)
        shifts += column[:, None, None] * (mean + z)
        return (shifts, log_weights + log(mass) - mean * (mean / 2 + z)), None

    count = len(rows)
    axes = jnp.arange(count), ends.swapaxes(0, 1), rows.swapaxes(0, 1), means, w[:count]
    return jax.lax.scan(add_axis, (jnp.zeros((count, *log_weights.shape)), log_weights), axes)[0][1]


def _log_mean(sums: Scaled, count: Any) -> Estimate:
    """From each scramble's sum of `count` terms, with three standard errors."""
    whole, copies = weighted_sum(sums.shift, sums.value), len(sums.value)
    shares = jax.lax.stop_gradient(sums.value * jnp.exp(sums.shift - whole.shift) / whole.value)
    return Estimate(
        whole.log() - jnp.log(1.0 * copies * count), 3 * math.sqrt(copies) * shares.std(0, ddof=1)
    )


def _log_many(law: Law, size: int, boxes: _Boxes) -> Estimate:
    """With `size` points for each row, or else with as many as the tolerance needs."""
    pivots = jnp.diagonal(boxes.factor).T
    df = law.df + boxes.known if isinstance(law, StudentLaw) else None
    ends, rows = (
        _moved(boxes.ends, 0.0, (1 if df is None else jnp.sqrt(df)) / pivots),
        boxes.factor / pivots[:, None],
    )
    tilt = jax.vmap(_tilt, -1, -1)(*jax.lax.stop_gradient((ends, rows, df)))
    # Over many rows two scrambles each show the error of the sum, and longer runs are more even.
    copies = 2 if 0 < size <= 2**9 else _SCRAMBLES
    length = size // copies or _RUN
    copy = (copies * boxes.number + jnp.arange(copies)[:, None])[:, None]

    def terms(run: Any) -> Array:
        w = sobol.in_copies(len(rows) + 1, copy, (length * run + jnp.arange(length))[None, :, None])
        return _log_terms(df, ends, rows, tilt, w)

    if size:
        return _log_mean(weighted_sum(terms(0), 1.0, 1), length)
    staged = hoisted(terms)
    held = jax.lax.stop_gradient(staged)

    def add_run(state: tuple[Array, Scaled, Array]) -> tuple[Array, Scaled, Array]:
        runs, sums = state[0] + 1, total([state[1], weighted_sum(held(state[0]), 1.0, 1)])
        # Sobol points are balanced at powers of two, and fewer looks mean fewer lucky ones.
        is_open = (runs & (runs - 1) != 0) | (_log_mean(sums, length * runs).error > tolerance(3, False) / 2)
        return runs, sums, unvmap_any(is_open) & (runs < _MOST_RUNS)

    zeros = jnp.zeros((copies, len(boxes.number)))
    start = jnp.int32(0), Scaled(zeros + LOG_ZERO, zeros), jnp.array(True)
    runs, sums, _ = jax.lax.while_loop(lambda state: state[2], add_run, start)
    value, error = _log_mean(sums, length * runs)
    relative = sum_of_steps(lambda run: jnp.exp(staged(run) - value).mean((0, 1)), runs) / runs
    return Estimate(value + jnp.log(1 + tangent_of(relative)), error)


def _given_points(matrix: Array, most: int, ends: Array, points: Array, order: Array) -> tuple[Array, ...]:
    """One row's log-determinant and sum of squares, and the centred ends and the factor of its intervals."""
    factor, ends, points = cholesky(matrix[order[:, None], order]), ends[:, order], points[order]
    z = jnp.where(points, product(inverse_of_lower(factor), jnp.where(points, ends[1], 0.0)), 0.0)
    index = points.sum() + jnp.arange(most)
    ends = jnp.where(index < len(z), ends.at[:, index].get(mode="clip"), jnp.array([[-_far()], [_far()]]))
    index = minimum(index, len(z) - 1)
    bounded = (jnp.abs(ends) < _far()).any(0)
    rest = jnp.where(bounded & bounded[:, None], factor[index[:, None], index], jnp.eye(most))
    log_det = jnp.where(points, jnp.log(factor.diagonal()), 0.0).sum()
    return log_det, (z * z).sum(), _moved(ends, product(factor[index], z), 1.0), rest


def log_rectangle(
    law: Law,
    matrix: Array,
    lower: Array,
    upper: Array,
    points: Array,
    most: int,
    summed: int = 0,
    log_scale: Any = 0.0,
) -> Estimate:
    """The log of the `points`' joint density times the probability of the other axes' intervals given them.

    The ends are scores (dim, n), perhaps infinite. `most` and `summed` are as in `Wide`.
    """
    ends, (dim, n) = clip(jnp.stack([lower, upper]), -_far(), _far()), upper.shape
    bounded = ~points & (jnp.abs(ends) < _far()).any(0)
    widths = jnp.diff(jax.nn.sigmoid(1.7 * jax.lax.stop_gradient(ends)), axis=0)[0]
    order = jnp.argsort(jnp.where(points, -1.0, jnp.where(bounded, widths, 2.0)), 0)
    each_row = jax.vmap(partial(_given_points, matrix, most), -1, -1)
    log_det, square, ends, factor = map_blocks(
        lambda rows: each_row(*rows), (ends, points, order), 4 * dim**2
    )
    known, count = points.sum(0), bounded.sum(0)
    density = law.log_density(square, known, log_scale, dim) - log_det
    if most == 0:
        return Estimate.exact(density)
    boxes = _Boxes(_moved(ends, 0.0, 1 / law.spread(square, log_scale)), factor, known, jnp.arange(n))
    first = _Slice.of(law.given(known), _moved(boxes.ends[:, 0], 0.0, 1 / factor[0, 0])).log_mass
    mass = Estimate.exact(jnp.where(count == 0, 0.0, first))
    # A sum that is sampled anyway saves compiling the quadrature.
    exact = 1 if most > 2 and summed else 2
    if most > 1 and exact > 1:
        two = map_chosen(partial(_log_two, law), boxes, count == 2, 24 * _NODES)
        mass = Estimate.exact(jnp.where(count == 2, two, mass.log))
    if most > 2:
        many = map_chosen(
            partial(_log_many, law, summed), boxes, count > exact, most * (summed or _SCRAMBLES * _RUN)
        )
        mass = jax.tree.map(partial(jnp.where, count > exact), many, mass)
    return Estimate(jnp.where(count > most, jnp.nan, density + mass.log), mass.error)


def log_interval(law: Law, matrix: Array, lower: Prob, upper: Prob, wide: Wide) -> Estimate:
    """`block_interval` of the law's copula."""
    points = is_point(lower, upper, wide)
    u, is_open = finite_ends(lower, upper, points)
    x, log_scale = law.scores(u.map(lambda half: half.reshape(-1, half.shape[-1])))
    x = x.reshape(u.shape)
    ends = jnp.where(is_open, jnp.array([-jnp.inf, jnp.inf])[:, None, None], x)
    found = log_rectangle(law, matrix, ends[0], ends[1], points, wide.most, wide.summed, log_scale)
    margins = law.log_density(x[1] ** 2, jnp.ones((), int), log_scale, 1)
    return Estimate(found.log - jnp.where(points, margins, 0.0).sum(0), found.error)
