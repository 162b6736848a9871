"""A vine as a list of steps on its pairs. It is data, so a compiled program holds each family only once.

One pass over the axes serves densities, both Rosenblatt transforms and the masses of boxes. Only the role
of each axis differs.
"""

import enum
import functools
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from pujax.families.vine.structure import Edge, peel


class Role(enum.IntEnum):
    """What is known of an axis. Where the vine leaves a choice, lower roles come earlier in the pass."""

    POINT = 0
    EITHER = 1  # a point in some rows, and an interval in others
    INTERVAL = 2
    FREE = 3  # its input is the level at which to draw it


class Takes(enum.IntEnum):
    """What a pair works on."""

    NOTHING = 0  # it is independence
    LEVELS = 1
    SCORES = 2


class Op(enum.Enum):
    """What a step does with its inputs a and b."""

    DENSITY = enum.auto()  # adds the pair's log-density at (a, b), if the axis is a point
    LEVEL = enum.auto()  # the cdf of b given a, often called the h-function
    QUANTILE = enum.auto()  # its inverse in b
    BETWEEN = enum.auto()  # draws between a and b, and adds log(b − a), unless the axis is a point
    CHOOSE = enum.auto()  # a if the axis is a point, and otherwise b
    TO_SCORE = enum.auto()
    TO_LEVEL = enum.auto()


OF_PAIRS = (Op.DENSITY, Op.LEVEL, Op.QUANTILE)


class Step(NamedTuple):
    """`a`, `b` and `out` number slots. With `swap`, a is the pair's second axis."""

    op: Op
    a: int
    b: int
    out: int
    axis: int
    pair: int = 0
    swap: bool = False


class Plan(NamedTuple):
    """Slot k starts with the input of axis k, and slot dim + k with its lower end, if any is an interval."""

    steps: tuple[Step, ...]
    slots: int
    outputs: tuple[int, ...]
    order: tuple[int, ...]


class _Writer:
    """Writes down the steps, each with a slot of its own."""

    def __init__(self, edges: tuple[Edge, ...], takes: tuple[Takes, ...], dim: int, weigh: bool) -> None:
        self.edges, self.takes, self.dim, self.weigh = edges, takes, dim, weigh
        self.positions = {frozenset(edge[:2]): k for k, edge in enumerate(edges) if takes[k]}
        self.steps: list[Step] = []
        self.scores: set[int] = set()
        self.converted: dict[int, int] = {}
        # The slot of F(u_i | u_given), by (i, *given).
        self.known: dict[Edge, int] = {}
        self.axis = 0

    def _add(self, op: Op, a: int, b: int, is_score: bool, pair: int = 0, swap: bool = False) -> int:
        out = 2 * self.dim + len(self.steps)
        self.steps.append(Step(op, a, b, out, self.axis, pair, swap))
        self.scores |= {out} if is_score else set()
        return out

    def on_scale(self, slot: int, as_score: bool = False) -> int:
        if (slot in self.scores) == as_score:
            return slot
        if slot not in self.converted:
            self.converted[slot] = self._add(Op.TO_SCORE if as_score else Op.TO_LEVEL, slot, slot, as_score)
        return self.converted[slot]

    def _of_levels(self, op: Op, a: int, b: int) -> int:
        return self._add(op, self.on_scale(a), self.on_scale(b), False)

    def _of_pair(self, op: Op, axes: tuple[int, int], a: int, b: int) -> int:
        if (pair := self.positions.get(frozenset(axes))) is None:
            return b
        swap, scores = self.edges[pair][0] != axes[0], self.takes[pair] is Takes.SCORES
        a, b, swap = (b, a, False) if swap and op is Op.DENSITY else (a, b, swap)
        return self._add(op, self.on_scale(a, scores), self.on_scale(b, scores), scores, pair, swap)

    def add_axis(self, axis: int, chain: list[Edge], role: Role) -> dict[str, int]:
        """`chain` has its edge in each tree. The slots of its point, and of its level given all before it."""
        self.axis, others = axis, [edge[0] + edge[1] - axis for edge in chain]
        links = [((other, axis), self.known[other, *e[2:]]) for other, e in zip(others, chain, strict=True)]

        def onwards(start: int) -> list[int]:
            levels = [start]
            for axes, given in links:
                levels.append(self._of_pair(Op.LEVEL, axes, given, levels[-1]))
            return levels

        x = [axis] * (len(links) + 1) if role is Role.FREE else onwards(axis)
        if role in (Role.EITHER, Role.INTERVAL):
            x[-1] = self._of_levels(Op.BETWEEN, onwards(self.dim + axis)[-1], x[-1])
        for k in reversed(range(0 if role is Role.POINT else len(links))):
            drawn = self._of_pair(Op.QUANTILE, *links[k], x[k + 1])
            chosen = role is Role.EITHER and drawn != x[k + 1]
            x[k] = self._of_levels(Op.CHOOSE, x[k], drawn) if chosen else drawn
        self.known[axis,] = x[0]
        for k, (edge, ((other, _), level)) in enumerate(zip(chain, links, strict=True)):
            if self.weigh and role <= Role.EITHER:
                self._of_pair(Op.DENSITY, (other, axis), level, x[k])
            self.known[axis, *sorted((other, *edge[2:]))] = x[k + 1]
            self.known[other, *sorted((axis, *edge[2:]))] = self._of_pair(
                Op.LEVEL, (axis, other), x[k], level
            )
        return {"points": x[0], "levels": x[-1]}


def _earliest_first(steps: list[Step]) -> list[Step]:
    """Tree by tree rather than axis by axis, so that few values are alive at once."""
    depth: dict[int, int] = defaultdict(int)
    for step in steps:
        depth[step.out] = max(depth[step.a], depth[step.b]) + (step.op in OF_PAIRS)
    return sorted(steps, key=lambda step: depth[step.out])


def _compact(steps: list[Step], outputs: list[int], inputs: int) -> tuple[tuple[Step, ...], int, list[int]]:
    """Drop the steps that nothing needs, and reuse each slot after its last use."""
    needed, kept = set(outputs), []
    for step in reversed(steps):
        if step.out in needed or step.op in (Op.DENSITY, Op.BETWEEN):
            kept.append((step, {step.a, step.b} - needed, step.out in needed))
            needed |= {step.a, step.b}
    slot, spare, count, result = dict(enumerate(range(inputs))), list[int](), inputs, []
    for step, last_used, is_used in reversed(kept):
        spare += [slot[one] for one in last_used]
        slot[step.out], count = (spare.pop(), count) if spare else (count, count + 1)
        spare += [] if is_used else [slot[step.out]]
        result.append(step._replace(a=slot[step.a], b=slot[step.b], out=slot[step.out]))
    return tuple(result), count, [slot[one] for one in outputs]


@functools.lru_cache(256)
def plan(
    edges: tuple[Edge, ...],
    takes: tuple[Takes, ...],
    roles: tuple[Role, ...],
    output: str | None = None,
    weigh: bool = True,
    start: int | None = None,
) -> Plan:
    """The pass that gives the "points" or the "levels" of all axes, and with `weigh` a log-density.

    Any axis can be the `start`.
    """
    chains = dict(peel(edges, lambda axis: (axis != start, roles[axis], axis))[::-1])
    writer = _Writer(edges, takes, len(roles), weigh)
    ends = {axis: writer.add_axis(axis, chain, roles[axis]) for axis, chain in chains.items()}
    outputs = [writer.on_scale(ends[axis][output]) for axis in range(len(roles))] if output else []
    steps = _earliest_first(writer.steps) if set(roles) == {Role.POINT} else writer.steps
    kept, slots, outputs = _compact(
        steps, outputs, len(roles) * (2 if {Role.EITHER, Role.INTERVAL} & set(roles) else 1)
    )
    return Plan(kept, slots, tuple(outputs), tuple(chains))


def in_rounds(plan: Plan, kinds: Sequence[Hashable]) -> tuple[Plan, list[int]]:
    """A plan of points, reordered, and the round of each step. No step needs another of its own round.

    The steps of each of the `kinds` are spread evenly, so that a few lanes for each kind serve all rounds.
    """
    dim, renamed = len(plan.order), []
    latest, depth = dict(enumerate(range(dim))), [0] * dim
    for step in plan.steps:
        renamed.append(new := step._replace(a=latest[step.a], b=latest[step.b], out=len(depth)))
        latest[step.out] = new.out
        depth.append(1 + max(depth[new.a], depth[new.b]))
    lanes = {kind: -(-count // max(depth)) for kind, count in Counter(kinds).items()}
    ready, taken = [0] * dim, Counter[tuple[int, Hashable]]()
    for step, kind in zip(renamed, kinds, strict=True):
        number = max(ready[step.a], ready[step.b])
        while taken[number, kind] == lanes[kind]:
            number += 1
        taken[number, kind] += 1
        ready.append(number + 1)
    renamed.sort(key=lambda step: ready[step.out])
    kept, slots, outputs = _compact(renamed, [latest[slot] for slot in plan.outputs], dim)
    return Plan(kept, slots, tuple(outputs), plan.order), [ready[step.out] - 1 for step in renamed]
