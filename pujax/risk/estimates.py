"""From the sums and the kept scenarios of a sweep to VaR, ES, their errors and the contributions.

`xp` is NumPy for concrete input, which needs no compilation and sorts far faster, and otherwise `jax.numpy`.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import is_traced
from pujax.risk.plan import Plan
from pujax.risk.sweep import Brackets, Kept, Sums, Tally


class Estimates(NamedTuple):
    """One entry per level. `found` says whether the bracket held all that was needed."""

    var: Array
    es: Array
    var_se: Array
    es_se: Array
    contributions: Array
    found: Array


def estimate(plan: Plan, tally: Tally, kept: Kept, brackets: Brackets, ranks: Any, tail: Any) -> Estimates:
    """`ranks` and `tail` are as in `Ranks`."""
    if is_traced((tally, kept, brackets)):
        with jax.default_matmul_precision("highest"):
            return _compiled(jnp, plan, tally, kept, brackets, ranks, tail)
    # A missed bracket gives 0 / 0, and is reported through `found`.
    with np.errstate(all="ignore"):
        tally, kept, brackets = jax.device_get((tally, kept, brackets))
        return _all_levels(np, plan, tally, kept, brackets, ranks, tail)


def _all_levels(
    xp: ModuleType, plan: Plan, tally: Tally, kept: Kept, brackets: Brackets, ranks: Any, tail: Any
) -> Estimates:
    ordered = xp.sort(_constant(kept.totals), axis=None)
    sums = jax.tree.map(lambda x: xp.moveaxis(x, 2, 0), tally.sums)
    per_level, one_level = (sums, brackets, ranks.T, tail), partial(_one_level, xp, plan, kept, ordered)
    if xp is jnp:
        results = jax.lax.map(lambda level: one_level(*level), per_level)
    else:
        rows = [one_level(*jax.tree.map(itemgetter(level), per_level)) for level in range(len(tail))]
        results = Estimates(*map(xp.stack, zip(*rows, strict=True)))
    return results._replace(found=results.found & (tally.overflows == 0))


_compiled = jax.jit(_all_levels, static_argnums=(0, 1))


def _one_level(
    xp: ModuleType,
    plan: Plan,
    kept: Kept,
    ordered: Array,
    sums: Sums,
    bracket: Brackets,
    ranks: Array,
    tail: Array,
) -> Estimates:
    (before, var, after), found = _order_statistics(xp, plan.n - ranks, sums.size.sum(0), ordered, bracket)
    beyond, ties = _around(xp, var, plan, kept, sums, bracket)
    # The scenarios at the VaR share equally what the tail still lacks.
    weight = (tail - beyond.size.sum()) / ties.size.sum()
    contributions = (beyond.shares + weight * ties.shares) / tail
    # The ties' excess is zero, but it carries the derivative of the VaR.
    moving = ties.excess.sum() - _constant(ties.excess.sum())
    es = var + (beyond.excess.sum() + weight * moving) / tail

    # The errors of the share of losses beyond the VaR, and of the mean excess over it.
    if plan.shapes.qmc:
        lengths = plan.shapes.scramble_length(plan.n, np.arange(plan.shapes.scrambles))
        share_se, excess_se = (
            xp.std(x / lengths, ddof=1) / plan.shapes.scrambles**0.5 for x in (beyond.size, beyond.excess)
        )
    else:
        share_se = xp.sqrt(tail / plan.n * (1 - tail / plan.n) / plan.n)
        spread = xp.maximum(beyond.square[0] / plan.n - (beyond.excess[0] / plan.n) ** 2, 0.0)
        excess_se = xp.sqrt(spread / (plan.n - 1))
    slope = (after - before) / (ranks[2] - ranks[0]) * plan.n
    var_se, es_se = _constant(share_se * slope), _constant(excess_se * (plan.n / tail))
    return Estimates(var + moving / ties.size.sum(), es, var_se, es_se, contributions, found)


def _order_statistics(
    xp: ModuleType, later: Array, counts: Array, ordered: Array, bracket: Brackets
) -> tuple[Array, Array]:
    """The totals that have `later` scenarios after them in sorted order, and whether all were bracketed."""
    above, on_high, on_low = counts
    end = xp.searchsorted(ordered, bracket.high, side="left")
    inside = xp.maximum(end - xp.searchsorted(ordered, bracket.low, side="right"), 0)
    depth = later - above - on_high
    among_kept = xp.take(ordered, end - 1 - depth, mode="clip")
    values = xp.where(depth < 0, bracket.high, xp.where(depth < inside, among_kept, bracket.low))
    return values, xp.all((later >= above) & (depth < inside + on_low))


def _around(xp: ModuleType, var: Array, plan: Plan, kept: Kept, sums: Sums, bracket: Brackets) -> list[Sums]:
    """The sums beyond the VaR and on it, measured from the VaR. All but the shares are per scramble."""
    shift = var - bracket.guess
    tallied = Sums(
        sums.size,
        sums.excess - shift * sums.size,
        sums.square - shift * (2 * sums.excess - shift * sums.size),
        sums.shares.sum(0).T,
    )
    on_high, on_low = var == bracket.high, var == bracket.low
    inside = (kept.totals > bracket.low) & (kept.totals < bracket.high) & (kept.totals >= var)
    if xp is np:
        chosen = np.flatnonzero(inside)
        kept, inside = Kept(*(x.take(chosen, -1) for x in kept)), inside[chosen]

    def by_scramble(x: Array) -> Array:
        if not plan.shapes.qmc:
            return x.sum()[None]
        count: Callable[..., Any] = (
            partial(jnp.bincount, length=plan.shapes.scrambles) if xp is jnp else np.bincount
        )
        return count(kept.scrambles.ravel(), x.ravel(), minlength=plan.shapes.scrambles)

    def side(sets: list[Any], members: Array) -> Sums:
        excess = xp.where(members, kept.totals - var, 0.0)
        shares: Array | float = 0.0
        if plan.shapes.keeps_columns:
            shares = kept.shares @ members.astype(kept.shares.dtype)
        near = (by_scramble(members.astype(np.int32)), by_scramble(excess), by_scramble(excess**2), shares)
        return Sums(*((far * xp.array(sets)).sum(-1) + part for far, part in zip(tallied, near, strict=True)))

    return [
        side([True, ~on_high, False], inside & (kept.totals > var)),
        side([False, on_high, on_low], inside & (kept.totals == var)),
    ]


def _constant(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if is_traced(x) else x
