"""One pass over all scenarios, which keeps running sums and the few scenarios near each quantile."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from pujax.core.model import in_working_precision, is_traced
from pujax.core.progress import progress_bar
from pujax.numerics import random
from pujax.numerics.xla.fusion import apart, jit_wide
from pujax.numerics.xla.sharding import map_devices
from pujax.risk.aggregation import Aggregate, column_sum, totals_and_shares
from pujax.risk.joint import StackedJoint
from pujax.risk.plan import Plan


class Simulation(eqx.Module):
    """Everything that decides the scenarios."""

    joint: StackedJoint
    key: Array
    aggregate: Aggregate | None
    plan: Plan = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)


class Brackets(NamedTuple):
    """For each level, an interval that holds the quantile, and a finite guess inside it."""

    low: Array
    guess: Array
    high: Array


class Sums(NamedTuple):
    """Sums over sets of scenarios, with `excess` and `square` measured from some centre."""

    size: Array
    excess: Array
    square: Array
    shares: Array


class Kept(NamedTuple):
    """Single scenarios along the last axis. Unused places have an infinite total."""

    totals: Array
    scrambles: Array
    shares: Array


class Tally(NamedTuple):
    """`sums` has the axes (scramble, set, level); the sets lie above `high`, on it, and on `low`."""

    sums: Sums
    total: Array
    not_finite: Array
    overflows: Array


def run_pilot(simulation: Simulation, brackets: Brackets) -> tuple[Array, bool]:
    """The totals of the first step, and whether they are traced, as a closure in `aggregate` may make them.

    The same compiled code repeats these totals in the sweep, so ties stay exact ties.
    """
    arrays, rest = eqx.partition(simulation, eqx.is_inexact_array)
    constant = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    results = _step(constant, brackets, np.int32(0))
    return results[2], is_traced(results)


def sweep(simulation: Simulation, brackets: Brackets, traced: bool) -> tuple[Tally, Kept]:
    """Run every step. Each leaf of the result has the leading axes (step, device)."""
    plan = simulation.plan
    steps = np.arange(plan.steps, dtype=np.int32)
    if plan.steps == 1:
        only = _step(simulation, brackets, steps[0])[:2]
        return jax.tree.map(lambda x: (x if is_traced(x) else np.asarray(x))[None], only)
    if traced:
        return jax.lax.map(lambda step: _step(simulation, brackets, step)[:2], steps)
    results = []
    with progress_bar(plan.n, "Simulating", "scenario") as bar:
        for step in steps:
            results.append(jax.device_get(_step(simulation, brackets, step)[:2]))
            bar.update(plan.n * (int(step) + 1) // plan.steps - plan.n * int(step) // plan.steps)
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def _step(simulation: Simulation, brackets: Brackets, step: Any) -> tuple[Tally, Kept, Array]:
    return _compiled_step(*eqx.partition(simulation, eqx.is_array), brackets, step)


@partial(jit_wide, static_argnums=1)
def _compiled_step(arrays: Simulation, rest: Simulation, brackets: Brackets, step: Array) -> Any:
    def on_device(shared: tuple[Simulation, Brackets, Array], device: Array) -> tuple[Tally, Kept, Array]:
        arrays, brackets, step = shared
        first = (step * rest.plan.devices + device) * rest.plan.blocks_per_device
        blocks = first + jnp.arange(rest.plan.blocks_per_device, dtype=jnp.int32)
        run = _keep_all if rest.plan.keeps_all else _keep_bracketed
        return run(eqx.combine(arrays, rest), brackets, blocks)

    return map_devices(on_device, rest.mesh)((arrays, brackets, step))


def _sum(x: Array) -> Array:
    """Along the last axis. XLA compiles four kernels for a long sum, and none for this product."""
    return jnp.matmul(x.astype(float), jnp.ones(x.shape[-1]), precision="highest")


def _count(members: Array) -> Array:
    """Exact, since a block has fewer scenarios than float32 has whole numbers."""
    return _sum(members).astype(jnp.int32)


def _scenarios(simulation: Simulation, block: Array) -> tuple[Kept, Array, Array]:
    """One block, the sum of its totals, and how many of them are not finite."""
    plan, key = simulation.plan, simulation.key
    scramble, position = block % plan.scrambles, (block // plan.scrambles).astype(jnp.uint32)
    stream = random.fold_in(key, scramble) if plan.qmc else key
    joint = in_working_precision(simulation.joint)
    losses = apart(lambda: joint.draw(stream, position, plan.block_size, plan.qmc))
    # Stored totals cannot be recomputed for each comparison, and rounded differently each time.
    if simulation.aggregate is None:
        totals, shares = apart(lambda: column_sum(losses)), losses
    else:
        totals, shares = apart(lambda: totals_and_shares(simulation.aggregate, losses))
    counts = jnp.arange(plan.block_size) < plan.block_length(block)
    usable = counts & jnp.isfinite(totals)
    scenarios = Kept(jnp.where(usable, totals, jnp.inf), jnp.full(plan.block_size, scramble), shares)
    return scenarios, _sum(jnp.where(usable, totals, 0.0)), _count(counts & ~usable)


def _empty_tally(simulation: Simulation, brackets: Brackets) -> Tally:
    shape = (simulation.plan.scrambles, 3, len(brackets.low))
    by_column = jnp.zeros((*shape, simulation.joint.copula.dim))
    sums = Sums(jnp.zeros(shape, jnp.int32), jnp.zeros(shape), jnp.zeros(shape), by_column)
    return Tally(sums, jnp.zeros(()), jnp.int32(0), jnp.int32(0))


def _keep_all(simulation: Simulation, brackets: Brackets, blocks: Array) -> tuple[Tally, Kept, Array]:
    draw = jax.checkpoint(lambda block: _scenarios(simulation, block), prevent_cse=False)
    kept, total, not_finite = jax.lax.map(draw, blocks)
    tally = _empty_tally(simulation, brackets)._replace(total=total.sum(), not_finite=not_finite.sum())
    return tally, _joined(kept), jnp.zeros(0)


def _sums(totals: Array, shares: Array, brackets: Brackets) -> Sums:
    """The sums of one block, with the axes (set, level)."""
    low, guess, high = (edge[:, None] for edge in brackets)
    usable = totals < jnp.inf

    def over(members: Array) -> Sums:
        excess = jnp.where(members, totals - guess, 0.0)
        by_column = jnp.moveaxis(
            jnp.tensordot(shares, members.astype(float), (1, 2), precision="highest"), 0, -1
        )
        return Sums(_count(members), _sum(excess), _sum(excess**2), by_column)

    def on_ends() -> Sums:
        return over(jnp.stack([totals == high, (totals == low) & (low < high)]) & usable)

    # A continuous loss almost never meets an end of a bracket.
    tied = _count(((totals == high) | (totals == low)) & usable).any()
    ends = jax.lax.cond(tied, on_ends, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(on_ends)))
    return jax.tree.map(lambda *sets: jnp.concatenate(sets), over(((totals > high) & usable)[None]), ends)


def _keep_bracketed(simulation: Simulation, brackets: Brackets, blocks: Array) -> tuple[Tally, Kept, Array]:
    plan = simulation.plan
    low, high = brackets.low[:, None], brackets.high[:, None]
    width = simulation.joint.copula.dim if plan.keeps_columns else 0

    def sift(block: Array) -> tuple[Sums, Kept, Array, Array, Array, Array]:
        (totals, scrambles, shares), total, not_finite = _scenarios(simulation, block)
        inside = ((totals > low) & (totals < high)).any(0)
        is_inside, chosen = jax.lax.top_k(inside.astype(jnp.float32), plan.block_capacity)
        kept_totals = jnp.where(is_inside > 0, totals[chosen], jnp.inf)
        kept = Kept(kept_totals, scrambles[chosen], shares[:width, chosen])
        return _sums(totals, shares, brackets), kept, _count(inside), total, not_finite, totals

    def add_block(state: tuple[Tally, Kept, Array], block: Array) -> tuple[tuple[Tally, Kept, Array], Array]:
        tally, store, used = state
        sums, kept, found, total, not_finite, totals = jax.checkpoint(sift, prevent_cse=False)(block)
        overflow = (found > plan.block_capacity) | (used + found > plan.device_capacity)
        tally = Tally(
            jax.tree.map(lambda old, new: old.at[block % plan.scrambles].add(new), tally.sums, sums),
            tally.total + total,
            tally.not_finite + not_finite,
            tally.overflows + overflow,
        )
        store = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, used, -1), store, kept
        )
        return (tally, store, used + found), jax.lax.stop_gradient(totals)

    room = plan.device_capacity + plan.block_capacity
    empty = Kept(jnp.full(room, jnp.inf), jnp.zeros(room, jnp.int32), jnp.zeros((width, room)))
    start = (_empty_tally(simulation, brackets), empty, jnp.int32(0))
    (tally, store, _), totals = jax.lax.scan(add_block, start, blocks)
    return tally, jax.tree.map(lambda x: x[..., : plan.device_capacity], store), totals


def _joined(kept: Kept) -> Kept:
    """Merge the first axis into the axis of scenarios."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], len(x) * x.shape[-1]), kept)
