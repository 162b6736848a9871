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
from pujax.numerics.xla.compiling import tuned_jit
from pujax.numerics.xla.sizes import is_on_host
from pujax.risk.plan import Plan
from pujax.risk.sweep import Brackets, Kept, Store, Sums, Tally


class Estimates(NamedTuple):
    """One entry per level. `found` says whether the bracket held all that was needed.

    For concrete input, `nearby` has the ascending totals within five standard deviations of each VaR's rank.
    """

    var: Array
    es: Array
    var_se: Array
    es_se: Array
    contributions: Array
    found: Array
    nearby: Any = None


def estimate(plan: Plan, tally: Tally, store: Store, brackets: Brackets, ranks: Any, tail: Any) -> Estimates:
    """`ranks` and `tail` are as in `Ranks`."""
    given = tally, store._replace(parts=[]), brackets, ranks, tail
    xp: ModuleType = jnp if is_traced(given) else np
    # A missed bracket gives 0 / 0, and is reported through `found`.
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        found, ties = (
            _compiled(xp, plan, *given) if xp is jnp else _all_levels(xp, plan, *jax.device_get(given))
        )
    if not plan.shapes.keeps_columns:
        return found
    on_host = xp is np and is_on_host(store.parts[0].shares)
    of_part = partial(_kept_shares, np) if on_host else partial(_shares_on_device, jnp)
    near = [of_part(part, brackets, found.var, ties) for part in store.parts]
    # One sum over all blocks is the same for any number of devices.
    total = xp.concatenate(near, 1)[:, : plan.blocks].sum(1)
    return found._replace(contributions=found.contributions + total / tail[:, None])


def unit_of(totals: Any) -> Any:
    """A power of two near the largest finite total. Dividing by it changes no digit."""
    xp = totals.__array_namespace__()
    largest = xp.where(xp.isfinite(totals), abs(_constant(totals)), 0).max()
    return xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1] - 1)


def _each_level(xp: ModuleType, function: Callable[..., Any], *per_level: Any) -> Any:
    if xp is jnp:
        return jax.lax.map(lambda level: function(*level), per_level)
    count = len(jax.tree.leaves(per_level)[0])
    rows = [function(*jax.tree.map(itemgetter(level), per_level)) for level in range(count)]
    return jax.tree.map(lambda *each: np.stack(each), *rows)


def _kept_shares(xp: ModuleType, kept: Kept, brackets: Brackets, var: Array, ties: Array) -> Array:
    """The sums (levels, blocks, dim) over the kept scenarios in each tail. Those at the VaR weigh `ties`."""
    totals = xp.asarray(kept.totals)[:, None]
    shares = xp.where(totals < np.inf, xp.asarray(kept.shares), 0)

    def of_level(bracket: Brackets, var: Array, ties: Array) -> Array:
        weights = xp.where(totals == var, ties, 1) * _from_var(totals, var, bracket)
        return (shares @ weights.mT)[..., 0]

    with jax.default_matmul_precision("highest"):
        return _each_level(xp, of_level, brackets, var, ties)


_shares_on_device = tuned_jit(_kept_shares, static_argnums=0)


def _from_var(totals: Array, var: Array, bracket: Brackets) -> Array:
    """Which kept scenarios are in the tail. The tally holds those outside the bracket."""
    return (totals > bracket.low) & (totals < bracket.high) & (totals >= var)


def _all_levels(
    xp: ModuleType, plan: Plan, tally: Tally, kept: Store, brackets: Brackets, ranks: Any, tail: Any
) -> tuple[Estimates, Array]:
    """The contributions lack the kept scenarios. Also the weight of each scenario at the VaR."""
    ordered = xp.sort(_constant(kept.totals), axis=None)
    if plan.shapes.keeps_all:
        brackets = brackets._replace(unit=xp.full(len(tail), unit_of(ordered)))
    sums = jax.tree.map(lambda x: xp.moveaxis(x, 2, 0), tally.sums)
    results, ties = _each_level(
        xp, partial(_one_level, xp, plan, kept, ordered), sums, brackets, ranks.T, tail
    )
    if xp is np:
        each = zip(sums.size, zip(*brackets, strict=True), tail, strict=True)
        nearby = [_nearby(plan.n, own, size.sum(0), ordered, Brackets(*edges)) for size, edges, own in each]
        results = results._replace(nearby=nearby)
    return results._replace(found=results.found & (tally.overflows == 0)), ties


def _nearby(n: int, tail: float, counts: Array, ordered: Array, bracket: Brackets) -> Array:
    """The very largest totals are left out, since they lie far apart under any law."""
    reach = 5 * (tail * (1 - tail / n)) ** 0.5 + 1
    later: Any = np.arange(min(int(tail + reach), n - 1), int(max(tail - reach, tail / 2)) - 1, -1)
    return _order_statistics(np, later, counts, ordered, bracket)[0]


_compiled = jax.jit(_all_levels, static_argnums=(0, 1))


def _one_level(
    xp: ModuleType,
    plan: Plan,
    kept: Store,
    ordered: Array,
    sums: Sums,
    bracket: Brackets,
    ranks: Array,
    tail: Array,
) -> tuple[Estimates, Array]:
    (before, var, after), found = _order_statistics(xp, plan.n - ranks, sums.size.sum(0), ordered, bracket)
    if xp is np and not plan.shapes.qmc:
        # With one scramble the order does not matter, so a slice holds all that this level needs.
        near = ordered[slice(*np.searchsorted(ordered, [var, bracket.high]))]
        kept = Store(near, kept.scrambles[: len(near)], [])
    beyond, ties = _around(xp, var, plan, kept, sums, bracket)
    # The scenarios at the VaR share equally what the tail still lacks.
    weight = (tail - beyond.size.sum()) / ties.size.sum()
    contributions = (beyond.shares + weight * ties.shares) / tail
    # The ties' excess is zero, but it carries the derivative of the VaR.
    moving = ties.excess.sum() - _constant(ties.excess.sum())
    es = var + (beyond.excess.sum() + weight * moving) / tail

    # The errors of the share of losses beyond the VaR, and of the mean excess over it.
    excess = beyond.excess / bracket.unit
    if plan.shapes.qmc:
        lengths = plan.shapes.scramble_length(plan.n, np.arange(plan.shapes.scrambles))
        share_se, excess_se = (
            xp.std(x / lengths, ddof=1) / plan.shapes.scrambles**0.5 for x in (beyond.size, excess)
        )
    else:
        share_se = xp.sqrt(tail / plan.n * (1 - tail / plan.n) / plan.n)
        spread = xp.maximum(beyond.square[0] / plan.n - (excess[0] / plan.n) ** 2, 0.0)
        excess_se = xp.sqrt(spread / (plan.n - 1))
    slope = (after - before) / bracket.unit / (ranks[2] - ranks[0]) * plan.n
    var_se, es_se = (_constant(x * bracket.unit) for x in (share_se * slope, excess_se * (plan.n / tail)))
    if xp is jnp:
        # On an atom, all its scenarios carry the derivative.
        smooth = _local_change(kept.totals, before, var, after)
        var += jnp.where(ties.size.sum() > 1, moving / ties.size.sum(), smooth)
    return Estimates(var, es, var_se, es_se, contributions, found), weight


def _local_change(totals: Array, before: Array, var: Array, after: Array) -> Array:
    """Zero, with the derivative E[d total | total = VaR], from a line through the scenarios around the VaR.

    That of the one scenario at the VaR would stay noisy however many there are.
    """
    fixed = _constant(totals)
    near = ((fixed > before) & (fixed < after)) | (fixed == var)
    offsets = jnp.where(near, fixed - var, 0.0) / jnp.where(after > before, after - before, 1.0)
    # The scenario at the VaR may be the only one.
    weights = near * ((offsets**2).sum() + 1e-12 - offsets.sum() * offsets)
    changes = jnp.where(near, totals, 0.0) - jnp.where(near, fixed, 0.0)
    return (weights * changes).sum() / jnp.where(near.any(), weights.sum(), 1.0)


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


def _around(xp: ModuleType, var: Array, plan: Plan, kept: Store, sums: Sums, bracket: Brackets) -> list[Sums]:
    """The sums beyond the VaR and on it, measured from the VaR. All but the shares are per scramble.

    The shares are those of the tally alone.
    """
    shift, unit = var - bracket.guess, bracket.unit
    tallied = Sums(
        sums.size,
        sums.excess - shift * sums.size,
        sums.square - shift / unit * (2 * sums.excess / unit - shift / unit * sums.size),
        sums.shares.sum(0).T,
    )
    on_high, on_low = var == bracket.high, var == bracket.low
    inside = _from_var(kept.totals, var, bracket)
    if xp is np:
        chosen = np.flatnonzero(inside)
        kept, inside = Store(kept.totals[chosen], kept.scrambles[chosen], []), inside[chosen]

    def by_scramble(x: Array) -> Array:
        if not plan.shapes.qmc:
            return x.sum()[None]
        if xp is np:
            return np.bincount(kept.scrambles, x, plan.shapes.scrambles)  # type: ignore[return-value]
        # On a GPU a scatter's order, and so its last bits, would vary.
        return jnp.where(kept.scrambles == np.arange(plan.shapes.scrambles)[:, None], x, 0).sum(1)

    def side(sets: list[Any], members: Array) -> Sums:
        excess = xp.where(members, kept.totals - var, 0.0)
        near = (
            by_scramble(members.astype(np.int32)),
            by_scramble(excess),
            by_scramble((excess / unit) ** 2),
            0.0,
        )
        return Sums(*((far * xp.array(sets)).sum(-1) + part for far, part in zip(tallied, near, strict=True)))

    return [
        side([True, ~on_high, False], inside & (kept.totals > var)),
        side([False, on_high, on_low], inside & (kept.totals == var)),
    ]


def _constant(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if is_traced(x) else x
