"""The least and the greatest VaR of a sum over all copulas.

By the rearrangement algorithm of Embrechts, Puccetti and Rüschendorf (2013), or exactly for a few atoms.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.accuracy import warn
from pujax.core.limits import USE_FLOAT64
from pujax.core.model import as_floats, compiled, is_traced
from pujax.margins.frozen import as_margin
from pujax.margins.stack import MarginStack
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.compiling import Effort
from pujax.numerics.xla.sizes import power_above
from pujax.risk.atom_bounds import thresholds
from pujax.risk.precision import just_below, require_resolution
from pujax.risk.result import level_label
from pujax.risk.sample import as_levels

MOST_COLUMNS = 10_000
_BLOCK = 1024
_MOST_VALUES = 2**24
_MOST_ROUNDS, _TRACED_ROUNDS = 50, 8
# Relative errors: the grid is refined until the first is met, and a miss of the second gets a warning.
_AIM, _TOLERANCE = 3e-3, 1e-2
# Work on discrete margins, in atoms² · columns · rounds: for an exact bound, and for one within the aim.
_EXACT_WORK, _MOST_WORK = 3e6, 5e6


class Bounds(NamedTuple):
    """Each has the shape of the levels."""

    best: Array
    worst: Array


def var_bounds(margins: Any, level: Float[Any, "*levels"]) -> Bounds:
    """`(best, worst)`: the least and the greatest VaR that any copula gives the sum of these margins.

    `margins` has one entry per column, as in `Joint`, and `level` is one or several numbers in (0, 1).
    A few discrete margins are solved exactly. Others get a grid of quantiles, which is refined until the
    error is below 0.3 % of the bound's distance from the sum of the medians. An eager call issues an
    `AccuracyWarning` if more than 1 % may be left.

    >>> var_bounds([margins.Lomax(2.0)] * 3, 0.99).worst  # 46.0
    """
    if isinstance(margins, str) or not isinstance(margins, Sequence) or not len(margins):
        raise ValueError(
            "margins must be a list with one margin for each column, such as joint.margins, "
            f"but is {margins!r}."
        )
    if len(margins) > MOST_COLUMNS:
        raise ValueError(f"var_bounds takes at most {MOST_COLUMNS:,} margins, but has {len(margins):,}.")
    if is_traced(level):
        raise ValueError("level cannot be traced; pass plain numbers.")
    stack, levels = MarginStack([as_margin(margin) for margin in margins]), as_levels(level, "level")
    resolved = require_resolution(stack, levels.max())
    if is_traced(stack):
        found = resolved * _traced_bounds(stack, just_below(levels.ravel()))
    else:
        found = np.array([[_checked(stack, x, sign) for x in levels.ravel()] for sign in (-1, 1)])
    return Bounds(*(as_floats(bound.reshape(levels.shape), "bounds") for bound in found))


def clip_to_bounds(margins: MarginStack, level: float, var: float) -> float:
    """`var` if it lies between the best and the worst VaR, and otherwise the bound that it passes."""
    for sign in (-1, 1):
        var = sign * min(sign * var, _refined(margins, level, sign, enough=sign * var)[0])
    return var


def _checked(margins: MarginStack, level: float, sign: int) -> float:
    value, error, reason = _refined(margins, level, sign)
    if reason:
        warn(
            f"The {'worst' if sign > 0 else 'best'} VaR at {level_label(level)}, {sign * value:.6g}, may be "
            f"too {'low' if sign > 0 else 'high'} by up to {float(f'{error:.2g}'):g}: {reason}."
        )
    return sign * value


def _grid(margins: MarginStack, level: Prob, cells: Array, points: Any, sign: Any) -> tuple[Array, Array]:
    """Ascending quantiles (dim, cells), whose least sum is to be made as large as it can be, and the medians.

    With `sign` 1 they lie above the level, and give the worst VaR. With −1 they lie below, and are negated.
    """
    # Atoms that just fill the room below the level attain the best VaR, so no rounding may add to their mass.
    shift = (sign < 0) & (cells > 0) & margins.has_atoms
    shares = minimum(cells + shift, points - 0.25) / points
    side = level.flip_where(sign < 0)
    u = Prob(side.p + side.q * shares, side.q * (1 - shares)).flip_where(sign < 0)
    u = u.map(lambda half: jnp.tile(jnp.append(half, 0.5), (margins.dim, 1)))
    quantiles = sign * margins.map(lambda margin, row: margin.ppf(row), u)
    return quantiles[:, :-1], quantiles[:, -1]


_block_of_grid = compiled(_grid, effort=lambda *_: Effort.SOME)


@partial(compiled, effort=lambda *_: Effort.LEAST)
def _tails(margins: MarginStack, values: Array, sign: Any) -> Array:
    """P(sign · X ≥ value), with a row for each column."""
    start, end = margins.map(lambda margin, row: margin.atom(row), sign * values)
    return jnp.where(sign > 0, start.q, end.p)


def _most_points(dim: int) -> int:
    return max(4 * _BLOCK, _MOST_VALUES // power_above(dim))


@jax.core.eval_context()
def _refined(
    margins: MarginStack, level: float, sign: int, enough: float = np.inf
) -> tuple[float, float, str]:
    """The bound times `sign`, its error, and the cause if that is too large. It may stop at `enough`.

    Four times the points leave a quarter to a half of the error, so the change bounds what is left.
    """
    width, most, coarser = power_above(margins.dim), _most_points(margins.dim), None
    # Between atoms a finer grid may change nothing at first.
    points = min(max(_BLOCK, 16 * width, 32 * _BLOCK // width * margins.has_atoms), most // 4)
    at = just_below(level)
    while True:
        cells = np.arange(points, dtype=np.int32).reshape(-1, _BLOCK)
        blocks = [_block_of_grid(margins, at, own, points, sign) for own in cells]
        grid, medians = (
            np.hstack([block[0] for block in blocks], dtype=float),
            np.asarray(blocks[0][1], float),
        )
        if not np.isfinite(grid).all():
            raise ValueError(
                f"The margin of column {np.isfinite(grid).all(1).argmin()} has quantiles that are NaN or "
                f"infinite near the level {level:.10g}. Check its parameters."
                + f" {USE_FLOAT64}"
                * (float_info().bits < 64)
            )
        table = _rearranged(grid, medians, enough)
        if (value := table.sum(0).min()) >= enough:
            return value, 0.0, ""
        scale = _scale(value, grid, medians)
        if coarser is not None and ((error := abs(value - coarser)) <= _AIM * scale or 4 * points > most):
            break
        points, coarser = 4 * points, value
    value, slack = (
        _of_atoms(margins, grid, table, level, sign, _AIM * scale) if margins.has_atoms else (value, 0.0)
    )
    if slack is None:
        return value, 0.0, ""
    error, reason = max(
        (error, f"{points:,} quantiles of each of {len(grid):,} margins are too few to locate it"),
        (slack, "the margins have too many atoms to solve for it exactly"),
    )
    return value, error, reason if error > _TOLERANCE * scale else ""


def _of_atoms(
    margins: MarginStack, grid: np.ndarray, table: np.ndarray, level: float, sign: int, aim: float
) -> tuple[float, float | None]:
    """The bound beyond the local optimum `table`, and how much it may still lack; `None` if it is exact."""
    value, atoms = table.sum(0).min(), list(map(np.unique, grid))
    if len(grid) > 3 and _slack_of_atoms(grid, value) > aim:
        value = _least_sum_by_blocks(table)
    work, slack = sum(map(len, atoms)) ** 2 * len(atoms), _slack_of_atoms(grid, value)
    # With two columns no local optimum exists, and only a tie with the level is left to decide.
    if work > (_EXACT_WORK if len(grid) > 2 else _EXACT_WORK / 100):
        return value, slack
    padded = np.array([np.resize(row, 2 * _BLOCK) for row in atoms], jnp.result_type(float))
    # The worst VaR needs more than the mass above the level, and the best just the mass below it.
    side = 1 - level if sign > 0 else level
    mass = side + sign * max(1e-8 * side, min(2 * len(atoms) * float(float_info().eps), 1e-3 * side))
    tails = np.asarray(_tails(margins, padded, sign), float) / mass
    limits = thresholds(atoms, [row[: len(own)] for row, own in zip(tails, atoms, strict=True)])
    for turn, (limit, is_attained) in enumerate(limits, 1):
        if is_attained:
            return limit, None
        slack = min(limit, _ceiling(grid)) - value if len(grid) > 2 else 0.0
        if turn * max(work, 5000) > (_MOST_WORK if slack > aim else _EXACT_WORK):
            break
    return value, slack


def _slack_of_atoms(grid: np.ndarray, value: float) -> float:
    """How far a local optimum may fall short. It takes three columns with gaps to make one."""
    steps = np.diff(grid)
    gaps = (steps[:, 1:-1] * ((steps[:, :-2] == 0) & (steps[:, 2:] == 0))).max(1)
    return min(np.sort(gaps)[-3] / 3, _ceiling(grid) - value) if len(grid) > 2 else 0.0


def _ceiling(grid: np.ndarray) -> float:
    """No order lifts the least sum above the mean, or above one least value and the others' greatest."""
    return min(grid.mean(1).sum(), grid[:, -1].sum() - np.ptp(grid, axis=1).max())


def _scale(value: Any, grid: Any, medians: Any) -> Any:
    """What errors are measured against: the distance from the sum of the medians, or else the spread."""
    spread = abs(grid[:, :: grid.shape[1] // 4][:, 1:] - medians[:, None]).mean(1).sum()
    return grid.__array_namespace__().maximum(abs(value - medians.sum()), spread)


def _least_sum_by_blocks(table: np.ndarray) -> float:
    """Order random sets of columns against the others, which frees most local optima."""
    generator, totals = np.random.default_rng(0), table.sum(0)
    for _ in range(min(500, 8 * _MOST_VALUES // table.size)):
        block = np.flatnonzero(generator.random(len(table)) < 0.5)
        own = table[block].sum(0)
        order = np.argsort(own)[np.argsort(np.argsort(own - totals))]
        table[block], totals = table[block][:, order], totals - own + own[order]
    return table.sum(0).min()


def _rearranged(grid: np.ndarray, medians: np.ndarray, enough: float) -> np.ndarray:
    """Each column ordered against the sum of the others, until the least total stops rising."""
    table = np.random.default_rng(0).permuted(grid, axis=1)
    totals, history = table.sum(0), [-np.inf] * 2
    for _ in range(_MOST_ROUNDS):
        for column, ascending in zip(table, grid, strict=True):
            totals -= column
            column[np.argsort(-totals)] = ascending
            totals += column
        totals = table.sum(0)
        history.append(totals.min())
        if history[-1] >= enough or history[-1] - history[-3] <= _AIM / 30 * _scale(
            history[-1], grid, medians
        ):
            break
    return table


@compiled
def _traced_bounds(margins: MarginStack, levels: Prob) -> Array:
    """The same on one grid with a fixed number of rounds, since nothing can be judged while tracing."""
    points = min(max(16 * _BLOCK, 256 * power_above(margins.dim)), _most_points(margins.dim))

    def against_the_rest(totals: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        ascending, ranks = column
        others = totals - ascending[ranks]
        ranks = ranks.at[jnp.argsort(-others)].set(jnp.arange(points, dtype=ranks.dtype))
        return others + ascending[ranks], ranks

    def bound(case: tuple[Prob, Array]) -> Array:
        level, sign = case
        grid, medians = _grid(margins, level, jnp.arange(points), points, sign)
        fixed = jax.lax.stop_gradient(grid)

        def one_round(_: Array, ranks: Array) -> Array:
            return jax.lax.scan(
                against_the_rest, jnp.take_along_axis(fixed, ranks, 1).sum(0), (fixed, ranks)
            )[1]

        start = jnp.broadcast_to(jnp.arange(points, dtype=jnp.int32), grid.shape)
        start = jax.random.permutation(jax.random.key(0), start, 1, independent=True)
        totals = jnp.take_along_axis(grid, jax.lax.fori_loop(0, _TRACED_ROUNDS, one_round, start), 1).sum(0)
        # Many rows share the least total, and the bound moves with their mean.
        least = jax.lax.stop_gradient(totals.min())
        mean = totals.mean(where=totals <= least + _AIM * _scale(least, fixed, medians))
        return sign * (least + (mean - jax.lax.stop_gradient(mean)))

    cases = levels.map(lambda x: jnp.tile(x, 2)), jnp.repeat(jnp.array([-1.0, 1.0]), len(levels.p))
    return jax.lax.map(bound, cases).reshape(2, -1)
