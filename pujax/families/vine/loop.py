"""A plan's steps inside a program: one loop that holds each family once, however many pairs there are."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import stack_alike
from pujax.families.vine.pairs import (
    Turned,
    apply_pair,
    convert,
    has_quick_form,
    loses_a_tail,
    quick_form,
    rounding_error,
)
from pujax.families.vine.steps import OF_PAIRS, Op, Plan, Step, in_rounds
from pujax.generic.copula import Copula
from pujax.numerics.elementary import log
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.devices import on_cpu


class Outcome(NamedTuple):
    """The plan's outputs, the log of its weight, and the error that the pairs leave in that."""

    values: Prob
    log: Array
    error: Array


class _Operands(NamedTuple):
    a: Prob
    b: Prob
    member: Array
    is_point: Array
    noise: Prob


def _between(rounding: float, at: _Operands) -> Outcome:
    """`rounding` is the absolute error of an end that is not 0."""
    mass = jnp.where(at.is_point, 1.0, maximum(at.b.minus(at.a), float_info().tiny))
    error = jax.lax.stop_gradient(jnp.log1p(jnp.where(at.is_point | (at.a.p <= 0), 0.0, rounding / mass)))
    return Outcome(Prob.where(at.is_point, at.b, at.a.towards(at.b, at.noise).interior()), log(mass), error)


def _branch(op: Op, swap: bool, with_error: bool, group: Any, rounds: bool, at: _Operands) -> Outcome:
    zeros = jnp.zeros(at.a.shape)
    if op not in OF_PAIRS:
        return Outcome(
            Prob.where(at.is_point, at.a, at.b) if op is Op.CHOOSE else convert(at.a, op), zeros, zeros
        )
    _, pair, stacked = group
    pair, total = (
        jax.tree.map(lambda x: x[at.member], pair) if stacked else pair,
        zeros if op is Op.DENSITY else None,
    )
    found, error = apply_pair(pair, at.a, at.b, total, op, swap, with_error)
    value, density = (found, zeros) if total is None else (at.b, jnp.where(at.is_point, found, 0.0))
    error = zeros if error is None else error
    if rounds and op is not Op.QUANTILE:
        # The ends of an interval are counted where they are subtracted.
        lost = rounding_error(pair, at.a, at.b, value if op is Op.LEVEL else None)
        error += jnp.where(at.is_point, lost, 0.0)
    return Outcome(value, density, error)


def _quick_groups(pairs: Sequence[Copula]) -> list[tuple[list[int], Any, bool]]:
    """`stack_alike` of the pairs' quick forms, which are made for a whole family at once."""
    quick = [Turned.of(pair).copula for pair in pairs]
    offering = [k for k, pair in enumerate(quick) if has_quick_form(pair)]
    for members, family, stacked in stack_alike([quick[k] for k in offering]):
        forms = jax.lax.map(quick_form, family) if stacked else quick_form(family)
        for place, member in enumerate(members):
            quick[offering[member]] = jax.tree.map(itemgetter(place), forms) if stacked else forms
    return stack_alike(quick)


class Loop:
    """Plans of one vine as a table of whole numbers, so that a traced index can pick one."""

    def __init__(self, pairs: Sequence[Copula], plans: Sequence[Plan], with_error: bool = False) -> None:
        self.slots, self.with_error, self.pairs = max(plan.slots for plan in plans), with_error, pairs
        self.groups = _quick_groups(pairs)
        self.rounds = [loses_a_tail(pairs[members[0]]) for members, *_ in self.groups]
        self.places = {k: (g, m) for g, group in enumerate(self.groups) for m, k in enumerate(group[0])}
        self.branches: dict[Any, int] = {}
        length, idle = max(len(plan.steps) for plan in plans), Step(Op.CHOOSE, 0, 0, 0, 0)
        padded = [plan.steps + (idle,) * (max(length, 1) - len(plan.steps)) for plan in plans]
        self.table = np.array([list(map(self._encode, one)) for one in padded], np.int32)
        self.outputs = np.array([plan.outputs for plan in plans], np.int32)

    def _encode(self, step: Step) -> list[int]:
        """Slot k keeps p in row 2k and q in row 2k + 1, so turning a value over costs nothing."""
        name, member, flip = (step.op, False, 0), 0, (False, False)
        if step.op in OF_PAIRS:
            (group, member), turned = self.places[step.pair], Turned.of(self.pairs[step.pair], step.swap)
            name, flip = (step.op, turned.swap, group), (turned.flip[0], turned.flip[1])
        rows = 2 * step.a + flip[0], 2 * step.b + flip[1], 2 * step.out + flip[1]
        return [self.branches.setdefault(name, len(self.branches)), member, step.axis, *rows]

    def __call__(
        self, inputs: Prob, which: Any = 0, is_point: Array | None = None, noise: Prob | None = None
    ) -> Outcome:
        """`is_point` and `noise` have a row for each axis, and are needed if any is an interval."""
        branches = self._branches()
        # A gradient keeps only each step's inputs.
        switch = jax.checkpoint(lambda branch, at: jax.lax.switch(branch, branches, at), prevent_cse=False)

        def advance(state: tuple[Array, Array, Array], code: Array) -> tuple[tuple[Array, ...], None]:
            rows, (branch, member, axis, a, b, out) = state[0], code

            def read(row: Array) -> Prob:
                return Prob(*(jax.lax.dynamic_index_in_dim(rows, k, keepdims=False) for k in (row, row ^ 1)))

            point = jnp.ones((), bool) if is_point is None else is_point[axis]
            at = _Operands(read(a), read(b), member, point, Prob.of(0.5) if noise is None else noise[axis])
            found = switch(branch, at)
            for row, half in ((out, found.values.p), (out ^ 1, found.values.q)):
                rows = jax.lax.dynamic_update_index_in_dim(rows, half, row, 0)
            return (rows, state[1] + found.log, state[2] + found.error), None

        return self._scan(advance, inputs, jnp.asarray(self.table)[which], which)

    def _branches(self) -> list[Callable[[_Operands], Outcome]]:
        return [
            partial(_between, float(float_info().eps) * any(self.rounds))
            if op is Op.BETWEEN
            else partial(_branch, op, swap, self.with_error, self.groups[g], self.rounds[g])
            for op, swap, g in self.branches
        ]

    def _scan(self, advance: Callable[..., Any], inputs: Prob, codes: Any, which: Any = 0) -> Outcome:
        n = inputs.shape[1]
        rows = jnp.stack([inputs.p, inputs.q], 1).reshape(-1, n)
        rows = jnp.pad(rows, ((0, 2 * self.slots - len(rows)), (0, 0)), constant_values=0.5)
        rows, total, error = jax.lax.scan(advance, (rows, jnp.zeros(n), jnp.zeros(n)), codes)[0]
        outputs = 2 * jnp.asarray(self.outputs)[which]
        return Outcome(Prob(rows[outputs], rows[outputs + 1]), total, error)


class _Rounds(Loop):
    """A plan of points for a GPU, which would wait at a branch. A pass takes a few steps of each kind."""

    def __init__(self, pairs: Sequence[Copula], plan: Plan, with_error: bool) -> None:
        super().__init__(pairs, [plan], with_error)
        plan, numbers = in_rounds(plan, self.table[0, :, 0].tolist())
        # A lane with no step reads the ½ of one more slot, and writes past the end.
        self.slots, self.outputs = plan.slots + 1, np.array([plan.outputs], np.int32)
        idle, lanes = [0, 2 * plan.slots, 2 * plan.slots, 2 * self.slots], defaultdict(list)
        for number, (branch, member, _, *rows) in zip(numbers, map(self._encode, plan.steps), strict=True):
            lanes[branch, number].append([member, *rows])
        self.codes = []
        for branch in self.branches.values():
            rounds = [lanes[branch, number] for number in range(numbers[-1] + 1)]
            width = max(map(len, rounds))
            self.codes.append(np.array([own + [idle] * (width - len(own)) for own in rounds], np.int32))

    def of_block(self, inputs: Prob) -> Outcome:
        branches = [jax.vmap(jax.checkpoint(one, prevent_cse=False)) for one in self._branches()]

        def advance(state: tuple[Array, Array, Array], codes: list[Array]) -> tuple[tuple[Array, ...], None]:
            (rows, total, error), places, values = state, [jnp.zeros(0, jnp.int32)], [state[0][:0]]
            for (op, *_), branch, code in zip(self.branches, branches, codes, strict=True):
                member, a, b, out = code.T
                first, second = (Prob(rows[row], rows[row ^ 1]) for row in (a, b))
                is_step = out < len(rows)
                found = branch(_Operands(first, second, member, is_step, first))
                total += jnp.where(is_step[:, None], found.log, 0.0).sum(0)
                error += jnp.where(is_step[:, None], found.error, 0.0).sum(0)
                if op is not Op.DENSITY:
                    places += [out, out ^ 1]
                    values += [found.values.p, found.values.q]
            # Places past the end are numbered apart, since XLA is slow unless all are known to differ.
            place = jnp.concatenate(places)
            place += (place >= len(rows)) * (2 * jnp.arange(len(place), dtype=jnp.int32))
            rows = rows.at[place].set(jnp.concatenate(values), mode="drop", unique_indices=True)
            return (rows, total, error), None

        return self._scan(advance, inputs, self.codes)


def point_cost(plan: Plan) -> int:
    """A step on a shorter block than this gives would cost more than its arithmetic."""
    return min(2 * plan.slots, 256)


def run(pairs: Sequence[Copula], plan: Plan, inputs: Prob, with_error: bool = False) -> Outcome:
    """A plan in which no axis is an interval."""
    if on_cpu() or not plan.steps:
        return map_blocks(Loop(pairs, [plan], with_error), inputs, point_cost(plan))
    # Long blocks make up for a pass's many launches.
    return map_blocks(_Rounds(pairs, plan, with_error).of_block, inputs, point_cost(plan) // 2)
