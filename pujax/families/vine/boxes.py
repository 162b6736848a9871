"""A vine's mass in boxes, by drawing each axis inside its interval given the earlier ones.

The weight of a draw is the product of the intervals' conditional masses and the points' conditional
densities. Each row starts from its narrowest axis, so that the draws follow it into a tail.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate, tolerance
from pujax.families.vine.loop import Loop
from pujax.numerics.elementary import expm1
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random import sobol
from pujax.numerics.scatter import add_at
from pujax.numerics.xla.blocks import block_elements, map_blocks

# Independent scrambles of the Sobol points, whose spread gives the error.
_COPIES = 8
_NARROW_DRAWS, _LEAST_DRAWS, _USUAL_DRAWS, _MOST_DRAWS = 16, 128, 1024, 2**17
# Draws times steps for one block of rows: in the first estimate, and in each of two refinements.
_FIRST_WORK, _LATER_WORK = 2**24, 2**27
_BLOCK_COST = 256
# Nearer to the top corner, a cdf is found from the mass beyond it.
_CORNER = 0.3


class _Rows(NamedTuple):
    """`ends` are the upper ends, then the lower ones. `start` picks a row's plan, `seed` its scrambles."""

    ends: Prob
    is_point: Array
    start: Array
    seed: Array


def is_narrow(lower: Prob, upper: Prob) -> Any:
    """Where an interval is short beside its distance from 0 and 1, so that a density hardly bends in it."""
    width = upper.p - lower.p
    return (width < 0.01) & (10 * width < lower.p) & (10 * width < upper.q)


def _sums(loop: Loop, rows: _Rows, draws: Array, shift: Array) -> tuple[Array, Array, Array]:
    """Over each row's `draws`: exp(log-weight − shift) by scramble, the log-weights and their errors.

    The draws of all rows stand in one line, sorted by plan, and each batch takes a stretch of one plan.
    """
    (dim, n), width = rows.is_point.shape, block_elements() // 128
    order = jnp.argsort(rows.start)
    totals = jnp.zeros(len(loop.table), int).at[rows.start].add(draws)
    gaps = -totals % width
    ends = jnp.cumsum(draws[order]) + (jnp.cumsum(gaps) - gaps)[rows.start[order]]

    def batch(number: Array) -> tuple[Array, Array, Array]:
        place = number * width + jnp.arange(width)
        position = minimum(jnp.searchsorted(ends, place, "right", method="compare_all"), n - 1)
        index = place - ends[position] + draws[order[position]]
        counts = (index >= 0) & (index < draws[order[position]])
        # Spare columns repeat the first, whose derivatives are finite if the result's are.
        row, index = order[jnp.where(counts, position, position[0])], jnp.where(counts, index, 0)
        noise = sobol.in_copies(dim, _COPIES * rows.seed[row] + index % _COPIES, index // _COPIES)
        _, log, error = loop(rows.ends[:, row], rows.start[row[0]], rows.is_point[:, row], noise)
        weights = jnp.exp(minimum(log - shift[row], 0.4 * np.log(float_info().max)))
        terms = tuple(jnp.where(counts, x, 0.0) for x in (weights, log, error))
        return add_at((jnp.zeros((_COPIES, n)),) * 3, (index % _COPIES, row), terms)

    by_copy, logs, errors = sum_of_steps(batch, maximum((totals + gaps).sum() // width, 1))
    return by_copy, logs.sum(0), errors.sum(0)


def _power_below(x: Array, least: int, most: int) -> Array:
    return 1 << jnp.log2(clip(jnp.nan_to_num(x), least, most) + 0.5).astype(int)


def _rows(loop: Loop, lower: Prob, upper: Prob, is_point: Array, seed: Any = 0) -> _Rows:
    start = jnp.argmin(jnp.where(is_point, 0.0, upper.minus(lower)), 0) % len(loop.table)
    return _Rows(Prob.concatenate([upper, lower]), is_point, start, seed + jnp.zeros_like(start))


def _estimate(loop: Loop, rows: _Rows, wanted: Array, aim: Callable, fixed: int = 0) -> Estimate:
    """Of the `wanted` rows, by a `fixed` number of draws, or by more until the error is below `aim(log)`."""
    sampled, dim = wanted & ~rows.is_point.all(0), len(rows.is_point)
    narrow = (rows.is_point | is_narrow(rows.ends[dim:], rows.ends[:dim])).all(0)

    def affordable(work: int, among: Array, most: int) -> Array:
        return _power_below(work / loop.table.shape[1] / maximum(among.sum(), 1), _LEAST_DRAWS, most)

    def refine(state: tuple[Estimate, Array], _: None) -> tuple[tuple[Estimate, Array], None]:
        known, draws = state
        shift = jax.lax.stop_gradient(jnp.where(jnp.isfinite(known.log), known.log, 0.0))
        by_copy, logs, errors = _sums(loop, rows, draws, shift)
        count, total = maximum(draws, 1), maximum(by_copy.sum(0), float_info().tiny)
        spread = 3 * _COPIES**0.5 * jax.lax.stop_gradient(by_copy / total).std(0, ddof=1)
        # No spread shows a region that all draws missed. Equal weights, though, mean an exact result.
        spread = jnp.where(narrow | (spread < 1e3 * float_info().eps), spread, maximum(spread, 0.5 / count))
        spread = jnp.where(total > float_info().tiny, spread, jnp.inf)
        log = jnp.where(draws == 1, logs, shift + jnp.log(total / count))
        error = jax.lax.stop_gradient(errors / count) + jnp.where(draws == 1, 0.0, spread)
        excess = jax.lax.stop_gradient(spread / aim(log))
        rough = (draws > 1) & (excess > 1)
        more = minimum(
            _power_below(4 * draws * excess**1.3, 1, _MOST_DRAWS), affordable(_LATER_WORK, rough, _MOST_DRAWS)
        )
        following = jnp.where(rough & (more > draws), more, 0)
        following = jnp.where(
            (draws == 1) & sampled, fixed or affordable(_FIRST_WORK, sampled, _USUAL_DRAWS), following
        )
        following = jnp.where((draws == 1) & sampled & narrow, _NARROW_DRAWS, following)
        found = jax.tree.map(partial(jnp.where, draws > 0), Estimate(log, error), known)
        return (found, following), None

    # One draw settles a row of points, and gives the others their scale.
    first = Estimate.exact(jnp.zeros(wanted.shape)), wanted.astype(int)
    return jax.lax.scan(refine, first, length=2 if fixed else 4)[0][0]


def log_mass(loop: Loop, lower: Prob, upper: Prob, is_point: Array, summed: int) -> Estimate:
    """The log of the cdf's derivative where `is_point`, and of its difference elsewhere.

    Rows that will be `summed` get so many draws, and scrambles of their own, so that their errors cancel.
    """
    n, allowed = upper.shape[1], tolerance(upper.shape[0], False)

    def block(rows: _Rows) -> Estimate:
        return _estimate(loop, rows, jnp.ones(rows.start.shape, bool), lambda _: allowed, summed)

    return map_blocks(block, _rows(loop, lower, upper, is_point, jnp.arange(n) * bool(summed)), _BLOCK_COST)


def log_cdf(loop: Loop, u: Prob) -> Estimate:
    """Near the top corner 1 − C is the sum, over k, of the mass where axis k is the first to exceed u."""
    dim, zero, one = u.shape[0], Prob.of(0.0), Prob.of(1.0)
    before, same = np.tri(dim, k=-1, dtype=bool).T[..., None], np.eye(dim, dtype=bool)[..., None]

    def aim(log: Array) -> Array:
        return tolerance(dim, True) / 2 * clip(expm1(-log), float_info().eps, 1.0)

    def block(u: Prob) -> Estimate:
        beyond = u.q.sum(0)
        in_corner, at = beyond < _CORNER, u[:, None]
        lower = Prob.where(same & in_corner, at, zero)
        upper = Prob.where(before | ~in_corner, at, one)
        wanted = jnp.where(in_corner, u.q > float_info().eps * beyond, same[0])
        lower, upper = (end.map(lambda x: x.reshape(dim, -1)) for end in (lower, upper))
        found = _estimate(loop, _rows(loop, lower, upper, jnp.zeros(lower.shape, bool)), wanted.ravel(), aim)
        logs, errors = (x.reshape(dim, -1) for x in found)
        masses = jnp.where(wanted & in_corner, jnp.exp(logs), 0.0)
        outside, doubt = masses.sum(0), jnp.fmin(masses * expm1(errors), u.q).sum(0)
        return Estimate(
            jnp.where(in_corner, jnp.log1p(-outside), logs[0]),
            jax.lax.stop_gradient(jnp.where(in_corner, doubt / (1 - outside), errors[0])),
        )

    return map_blocks(block, u, _BLOCK_COST * dim)
