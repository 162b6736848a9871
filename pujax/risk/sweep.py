"""One pass over all scenarios, which keeps running sums and the few scenarios near each quantile."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from pujax.core.model import in_working_precision
from pujax.host.progress import progress_bar
from pujax.numerics import random
from pujax.numerics.xla.compiling import Effort, is_outermost, tuned_jit
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.fusion import apart
from pujax.numerics.xla.sharding import device_count, map_devices
from pujax.numerics.xla.sizes import map_group, one_ahead
from pujax.risk.aggregation import Aggregate, column_sum, totals_and_shares
from pujax.risk.joint import StackedJoint
from pujax.risk.periods import EveryEvent, LargestEvents
from pujax.risk.plan import Plan, Shapes

Source = StackedJoint | EveryEvent | LargestEvents


class Simulation(eqx.Module):
    """Everything that decides the scenarios. Their number `n` is an array, so a new one compiles nothing."""

    joint: Source
    key: Array
    aggregate: Aggregate | None
    n: Any
    shapes: Shapes = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)


class Brackets(NamedTuple):
    """For each level, an interval that holds the quantile, and a finite guess inside it.

    Squares are taken in multiples of `unit`, a power of two near the totals, so that none overflows.
    """

    low: Array
    guess: Array
    high: Array
    unit: Any = 1.0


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


class Store(NamedTuple):
    """All kept totals and their scrambles in a row, and the `parts` that they came in, block by block."""

    totals: Any
    scrambles: Any
    parts: list[Kept]


class Tally(NamedTuple):
    """`sums` has the axes (scramble, set, level); the sets lie above `high`, on it, and on `low`."""

    sums: Sums
    total: Array
    not_finite: Array
    overflows: Array


def run_pilot(simulation: Simulation, plan: Plan, brackets: Brackets) -> Any:
    """The totals of the first blocks.

    The same compiled code repeats these totals in the sweep, so ties stay exact ties.
    """
    steps = _steps(simulation, plan.pilot_blocks)
    if is_outermost():
        parts = [_step(simulation, brackets, step)[2] for step in steps]
        return (np if on_cpu() else jnp).concatenate(parts)[: plan.pilot_blocks]
    arrays, rest = eqx.partition(simulation, eqx.is_inexact_array)
    constant = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    totals = jax.lax.map(lambda step: _step(constant, brackets, step)[2], steps)
    return jax.lax.collapse(totals, 0, 2)[: plan.pilot_blocks]


def _steps(simulation: Simulation, blocks: int) -> np.ndarray:
    return np.arange(-(-blocks // (device_count(simulation.mesh) * simulation.shapes.group)), dtype=np.int32)


def sweep(simulation: Simulation, plan: Plan, brackets: Brackets) -> tuple[Tally, Store]:
    """Run every block, and add them up."""
    steps, scrambles = _steps(simulation, plan.blocks), plan.shapes.scrambles
    if is_outermost():
        tally, store = _from_python(simulation, plan, brackets, steps)
    else:
        tally, kept = jax.lax.map(lambda step: _step(simulation, brackets, step)[:2], steps)
        tally, kept = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: plan.blocks], (tally, kept))
        store = Store(kept.totals.ravel(), kept.scrambles.ravel(), [kept])
    sums = jax.tree.map(lambda x: x.reshape(-1, scrambles, *x.shape[1:]).sum(0), tally.sums)
    return Tally(sums, *(x.sum() for x in tally[1:])), store


def _from_python(
    simulation: Simulation, plan: Plan, brackets: Brackets, steps: np.ndarray
) -> tuple[Tally, Store]:
    """The columns of the kept scenarios stay on the device."""
    # An unused place, so that the store is never empty.
    tallies, rows = [], [(np.full(1, np.inf, brackets.low.dtype), np.zeros(1, np.int32))]
    parts: list[Kept] = []
    # A row of shares for each block would grow with the square of the number of columns.
    shares = np.zeros((plan.shapes.scrambles, 3, len(brackets.low), simulation.joint.dim), brackets.low.dtype)
    with progress_bar(plan.n, "Simulating", "scenario") as bar:
        # The devices work on the next step while this one is fetched.
        for tally, kept in one_ahead(_step(simulation, brackets, step)[:2] for step in steps):
            tally, totals, scrambles = jax.device_get((tally, kept.totals, kept.scrambles))
            used = totals < np.inf
            for block, own in enumerate(tally.sums.shares, len(parts) * len(totals)):
                shares[block % len(shares)] += own
            tallies.append(tally._replace(sums=tally.sums._replace(shares=None)))
            rows.append((totals[used], scrambles[used]))
            parts.append(kept)
            bar.update(plan.n * len(parts) // len(steps) - plan.n * (len(parts) - 1) // len(steps))
    tally = jax.tree.map(lambda *each: np.concatenate(each)[: plan.blocks], *tallies)
    totals, scrambles = map(np.concatenate, zip(*rows, strict=True))
    return tally._replace(sums=tally.sums._replace(shares=shares)), Store(totals, scrambles, parts)


def _step(simulation: Simulation, brackets: Brackets, step: Any) -> tuple[Tally, Kept, Array]:
    """Each leaf of the result has a leading axis over the step's blocks."""
    return compiled_step(*eqx.partition(simulation, eqx.is_array), brackets, step)


def _effort(_: Simulation, rest: Simulation, *__: Any) -> Effort:
    return Effort.SOME if rest.shapes.keeps_all else Effort.FULL


@partial(tuned_jit, effort=_effort, static_argnums=1)
def compiled_step(arrays: Simulation, rest: Simulation, brackets: Brackets, step: Array) -> Any:
    def on_device(shared: tuple[Simulation, Brackets, Array], device: Array) -> tuple[Tally, Kept, Array]:
        arrays, brackets, step = shared
        simulation = eqx.combine(arrays, rest)
        keep, dim = _keep_all if rest.shapes.keeps_all else _keep_bracketed, simulation.joint.dim

        def run(block: Array) -> tuple[Tally, Kept, Array]:
            return keep(simulation, brackets, block)

        first = (step * device_count(rest.mesh) + device) * rest.shapes.group
        blocks = first + np.arange(rest.shapes.group, dtype=np.int32)
        return map_group(jax.checkpoint(run, prevent_cse=False), blocks, rest.shapes.block_size * dim)

    results = map_devices(on_device, rest.mesh)((arrays, brackets, step))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), results)


def _sum(x: Array) -> Array:
    """Along the last axis. For a CPU, XLA compiles four kernels for a long sum, and none for this product."""
    if not on_cpu():
        return x.astype(float).sum(-1)
    return jnp.matmul(x.astype(float), jnp.ones(x.shape[-1]), precision="highest")


def _count(members: Array) -> Array:
    """Exact, since a block has fewer scenarios than float32 has whole numbers."""
    return _sum(members).astype(jnp.int32)


def _scenarios(simulation: Simulation, block: Array) -> tuple[Kept, Array, Array]:
    """One block, the sum of its totals, and how many of them are not finite."""
    shapes, key = simulation.shapes, simulation.key
    scramble, position = block % shapes.scrambles, (block // shapes.scrambles).astype(jnp.uint32)
    stream = random.fold_in(key, scramble) if shapes.qmc else key
    floats, rest = eqx.partition(simulation.joint, eqx.is_inexact_array)
    joint = eqx.combine(in_working_precision(floats), rest)
    losses = apart(lambda: joint.draw(stream, position, shapes.block_size, shapes.qmc))
    # Stored totals cannot be recomputed for each comparison, and rounded differently each time.
    if simulation.aggregate is None:
        totals, shares = apart(lambda: column_sum(losses)), losses
    else:
        totals, shares = apart(lambda: totals_and_shares(simulation.aggregate, losses))
    counts = jnp.arange(shapes.block_size) < shapes.block_length(simulation.n, block)
    usable = counts & jnp.isfinite(totals)
    scenarios = Kept(jnp.where(usable, totals, jnp.inf), jnp.full(shapes.block_size, scramble), shares)
    return scenarios, _sum(jnp.where(usable, totals, 0.0)), _count(counts & ~usable)


def _keep_all(simulation: Simulation, brackets: Brackets, block: Array) -> tuple[Tally, Kept, Array]:
    kept, total, not_finite = _scenarios(simulation, block)
    shape = (3, len(brackets.low))
    nothing = Sums(
        jnp.zeros(shape, jnp.int32), jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((*shape, len(kept.shares)))
    )
    return Tally(nothing, total, not_finite, jnp.int32(0)), kept, jnp.zeros(0)


def _sums(totals: Array, shares: Array, brackets: Brackets) -> Sums:
    """The sums of one block, with the axes (set, level)."""
    low, guess, high = (edge[:, None] for edge in brackets[:3])
    usable = totals < jnp.inf

    def over(members: Array) -> Sums:
        excess = jnp.where(members, totals - guess, 0.0)
        by_column = jnp.moveaxis(
            jnp.tensordot(shares, members.astype(float), (1, 2), precision="highest"), 0, -1
        )
        return Sums(
            _count(members),
            _sum(excess),
            _sum((excess / jnp.asarray(brackets.unit)[..., None]) ** 2),
            by_column,
        )

    def on_ends() -> Sums:
        return over(jnp.stack([totals == high, (totals == low) & (low < high)]) & usable)

    # A continuous loss almost never meets an end of a bracket.
    tied = _count(((totals == high) | (totals == low)) & usable).any()
    ends = jax.lax.cond(tied, on_ends, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(on_ends)))
    return jax.tree.map(lambda *sets: jnp.concatenate(sets), over(((totals > high) & usable)[None]), ends)


def _keep_bracketed(simulation: Simulation, brackets: Brackets, block: Array) -> tuple[Tally, Kept, Array]:
    capacity, width = simulation.shapes.capacity, simulation.joint.dim * simulation.shapes.keeps_columns
    (totals, scrambles, shares), total, not_finite = _scenarios(simulation, block)
    inside = ((totals > brackets.low[:, None]) & (totals < brackets.high[:, None])).any(0)
    # A running count says where each scenario goes, so nothing is sorted.
    running, places = jnp.cumsum(inside, dtype=jnp.int32), jnp.arange(capacity, dtype=jnp.int32)
    targets = jnp.where(inside, running - 1, capacity)
    chosen = jnp.zeros_like(places).at[targets].set(jnp.arange(len(totals), dtype=jnp.int32), mode="drop")
    kept = Kept(
        jnp.where(places < running[-1], totals[chosen], jnp.inf), scrambles[chosen], shares[:width, chosen]
    )
    tally = Tally(
        _sums(totals, shares, brackets), total, not_finite, (running[-1] > capacity).astype(jnp.int32)
    )
    return tally, kept, jax.lax.stop_gradient(totals)
