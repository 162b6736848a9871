"""Where to draw the variables of a normal or t orthant probability: their order and their means.

The event is L z ≤ r · limits, with z standard normal and a radius r that is 1 for the normal law. Any order
and any means give an unbiased estimate, so nothing here needs a gradient or full convergence.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.families.elliptical.correlation import safe_root
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.linalg import solve
from pujax.numerics.probability import float_info
from pujax.numerics.special.normal import erfcx

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_NEWTON_STEPS = 80
# A limit this far above the mean has no pull.
_IDLE = 7.0


class _Cut(NamedTuple):
    """A standard normal variable given that it is below a limit."""

    depth: Array  # −mean
    gap: Array  # limit − mean
    variance: Array
    entropy: Array  # log Φ(limit) − depth² / 2 − limit · depth


def _cut(limit: Array) -> _Cut:
    size = jnp.abs(limit)
    scaled, height = 0.5 * erfcx(size * math.sqrt(0.5)), jnp.exp(-0.5 * size * size)
    mass = jnp.where(limit < 0, scaled, 1 - scaled * height)
    depth = jnp.where(limit < 0, 1.0, height) / (math.sqrt(2 * math.pi) * mass)
    # Far out the moments would cancel, and Laplace's continued fraction takes over.
    far, rest = limit < -6, 2 / (size + 3 / (size + 4 / (size + 5 / (size + 1))))
    gap = jnp.where(far, 1 / (size + rest), limit + depth)
    variance = jnp.where(far, gap * (rest - gap), 1 - depth * gap)
    entropy = jnp.log(mass) - jnp.where(limit < 0, gap * gap / 2, depth * (limit + depth / 2))
    return _Cut(depth, gap, variance, entropy)


def ordered_factor(matrix: Array, limits: Array) -> tuple[Array, Array]:
    """An order of the axes, and the lower factor of `matrix` in it.

    Next comes the axis that is least likely to keep its limit, with the earlier ones at their means.
    """
    dim, eps = len(matrix), float_info().eps

    def add_column(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        factor, variances, room, waiting = state
        scores = jax.lax.stop_gradient(room * jax.lax.rsqrt(maximum(variances, eps)))
        axis = jnp.where(waiting, scores, jnp.inf).argmin()
        usable = variances[axis] > 2 * dim * eps
        column = (matrix[axis] - (factor * factor[axis]).sum(1)) / jnp.sqrt(
            jnp.where(usable, variances[axis], 1.0)
        )
        # After a tiny pivot, rounding could give a row more variance than it has left.
        most = jax.lax.stop_gradient(safe_root(variances + 8 * dim * eps))
        column = jnp.where(jnp.abs(column) > most, jnp.sign(column) * most, column)
        column = jnp.where(usable & waiting, column, 0.0)
        room += jax.lax.stop_gradient(column) * _cut(clip(scores[axis], -40.0, 40.0)).depth
        return (factor.at[:, k].set(column), variances - column**2, room, waiting.at[axis].set(False)), axis

    start: tuple[Array, ...] = (jnp.zeros_like(matrix), jnp.ones(dim), limits, jnp.ones(dim, bool))
    (factor, *_), order = jax.lax.scan(add_column, start, jnp.arange(dim))
    return order, factor[order]


class Tilt(NamedTuple):
    """The means of z at the likeliest `radius`, their slopes in it, and about the largest log-weight."""

    means: Array
    slopes: Array
    radius: Array
    log_bound: Array


def minimax_tilt(factor: Array, limits: Array, prior: tuple[Array, Array] | None, wanted: Array) -> Tilt:
    """The means that make the largest weight least (Botev 2017), by Newton's method on the convex dual.

    With `prior` = (df, rate), log r has the log-density df (log r − (rate · r² − 1) / 2).
    """
    dim, pivots = len(factor), factor.diagonal()
    fractions = jnp.append(0.5 ** jnp.arange(11.0), 0.0)[:, None]

    def likeliest(pull: Array) -> tuple[Array, Array, Array]:
        """The most that the log-density plus pull · r can be, and its two derivatives in `pull`."""
        if prior is None:
            return pull, jnp.ones_like(pull), jnp.zeros_like(pull)
        df, rate = prior
        root = jnp.hypot(pull / df, 2 * jnp.sqrt(rate))
        r = jnp.where(pull < 0, 2 / (root - pull / df), (root + pull / df) / (2 * rate))
        return df * (jnp.log(r) - (rate * r * r - 1) / 2) + pull * r, r, r / (df * root)

    def linearise(cuts: Array, scales: Array) -> tuple[Array, Array, _Cut, Array]:
        rows, at = jnp.tril(factor, -1) / scales[:, None] + jnp.eye(dim), _cut(cuts)
        square = jnp.matmul(rows, rows.T, precision="highest")
        return rows, square, at, jnp.diag(at.variance) + square * (at.depth * at.gap)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, cuts, scales, _, _ = state
        (rows, square, at, jacobian), ends = linearise(cuts, scales), limits / scales
        _, r, bend = likeliest((ends * at.depth).sum())
        excess = at.gap - r * ends - (square * at.depth).sum(1)
        step = solve(jacobian + bend * jnp.outer(ends, ends * at.depth * at.gap), excess)
        # A limit that comes into play pulls exponentially harder, so it is approached by the logarithm.
        growth = jnp.where(fractions > 0, fractions * step * at.gap, 0.0)
        trials = minimum(cuts - jnp.where(growth > 0, jnp.log1p(growth), growth) / at.gap, _IDLE)
        tried = _cut(trials)
        centres = jnp.matmul(tried.depth, rows, precision="highest")
        bounds = (centres**2 / 2 + tried.entropy).sum(1) + likeliest((tried.depth * ends).sum(1))[0]
        # Far from its limit an axis adds nothing to the bound, so rounding must not refuse the whole step.
        best = (jnp.where(jnp.isnan(bounds), jnp.inf, bounds) - 1e-3 * fractions[:, 0]).argmin()
        gain = bounds[-1] - bounds[best]
        # A small pivot starts wider, and narrows only while its limit is kept by that false width.
        narrow = (gain < 0.3) & (trials[best] < 0.5) & (scales > maximum(pivots, float_info().eps ** 0.3))
        # For an empty event the bound falls without end.
        going = (narrow.any() | (gain > 0.01) | (growth[best] > 1).any()) & (
            bounds[best] > 1.2 * math.log(float_info().tiny)
        )
        scales = jnp.where(narrow, maximum(scales / 2, pivots), scales)
        return count + 1, trials[best], scales, bounds[best], going

    scales = maximum(pivots, 0.1)
    start: tuple[Array, ...] = (jnp.int32(0), clip(limits + 1, 1.0, _IDLE), scales, jnp.zeros(()), wanted)
    _, cuts, scales, log_bound, _ = jax.lax.while_loop(
        lambda state: state[-1] & (state[0] < _NEWTON_STEPS), improve, start
    )
    (rows, _, at, jacobian), ends = linearise(cuts, scales), limits / scales
    change = jnp.zeros(dim) if prior is None else -at.depth * at.gap * solve(jacobian, ends)
    means = jnp.matmul(jnp.stack([at.depth, change]), -jnp.tril(rows, -1), precision="highest")
    return Tilt(means[0], jnp.nan_to_num(means[1]), likeliest((ends * at.depth).sum())[1], log_bound)
