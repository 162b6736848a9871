"""The shapes of a streamed simulation, all fixed before the first draw.

A pilot run brackets each quantile. Scenarios outside a bracket, or on its ends, only add to running
sums; the few strictly inside are kept, and the exact order statistic is then found among them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.sizes import blocks_at_once, draw_layout, power_above
from pujax.risk.sample import rank_and_tail

SCRAMBLES = 16
# Each bracket and each buffer fails with a probability below exp(−CAUTION), by Bernstein's inequality.
CAUTION = 25.0
# A simulation with at most this many values is kept whole, and needs no pilot.
_SMALL = 2**22
# Above this many places for kept values, a second pass finds the contributions in place of stored columns.
_MOST_KEPT = 2**28


@dataclass(frozen=True)
class Shapes:
    """All that the compiled step knows of a plan. Similar numbers of scenarios share it."""

    scrambles: int
    block_size: int
    # How many blocks a device takes in one step.
    group: int
    # How many scenarios a block may keep.
    capacity: int
    keeps_all: bool
    keeps_columns: bool

    @property
    def qmc(self) -> bool:
        return self.scrambles > 1

    def scramble_length(self, n: Any, scramble: Any) -> Any:
        return n // self.scrambles + (scramble < n % self.scrambles)

    def block_length(self, n: Any, block: Any) -> Any:
        """How many of a block's scenarios count. Blocks take turns among the scrambles."""
        left = self.scramble_length(n, block % self.scrambles) - block // self.scrambles * self.block_size
        return left.clip(0, self.block_size)


@dataclass(frozen=True)
class Plan:
    """Blocks depend on `n` and the dimension alone, so any number of devices sees the same scenarios."""

    n: int
    blocks: int
    pilot_blocks: int
    shapes: Shapes


@dataclass(frozen=True)
class Ranks:
    """Ranks from 1, in arrays of shape (3, levels): below, at and above each quantile."""

    wanted: np.ndarray
    pilot: np.ndarray
    tail: np.ndarray


def make_plan(n: int, dim: int, levels: np.ndarray, qmc: bool, caution: float) -> tuple[Plan, Ranks]:
    scrambles = min(SCRAMBLES, n) if qmc else 1
    per_scramble, size = draw_layout(-(-n // scrambles), dim, qmc)
    blocks = per_scramble * scrambles
    whole = Shapes(
        scrambles, size, blocks_at_once(blocks, size * dim, in_turn=8 if on_cpu() else 16), size, True, True
    )
    rank, tail = rank_and_tail(levels, n)
    # The order statistics two standard deviations to each side give the VaR's standard error.
    reach = np.ceil(2 * np.sqrt(n * levels * (1 - levels))).astype(int)
    wanted = np.clip([rank - reach, rank, rank + reach], 1, n)
    if power_above(n) * dim <= _SMALL:
        return Plan(n, blocks, 0, whole), Ranks(wanted, wanted, tail)

    # The pilot's size balances the work done twice against the scenarios kept.
    pilot_blocks = min(blocks, math.ceil(4 * power_above(n) ** (2 / 3) / (size * whole.group)) * whole.group)
    pilot_size = whole.block_length(n, np.arange(pilot_blocks)).sum()
    share = wanted / n
    margin = _deviation(pilot_size * share * (1 - share), caution) * np.array([[-1], [0], [1]])
    pilot = np.round(pilot_size * share + margin).astype(int).clip([[0], [1], [0]], pilot_size + 1)
    bracketed = _covered(pilot[0], pilot[2])
    chance = (bracketed + _deviation(bracketed, caution)) / pilot_size
    capacity = min(size, power_above(math.ceil(chance * size + _deviation(chance * size, caution))))
    # On a CPU, where the pass would take minutes in any case, memory counts for more.
    most_kept = _MOST_KEPT // (4 if on_cpu() else 1)
    shapes = replace(
        whole, capacity=capacity, keeps_all=False, keeps_columns=blocks * capacity * dim <= most_kept
    )
    return Plan(n, blocks, pilot_blocks, shapes), Ranks(wanted, pilot, tail)


def _deviation(variance: Any, caution: float) -> Any:
    """How far a count with this variance strays from its mean, at most."""
    return np.sqrt(2 * caution * variance) + caution


def _covered(starts: np.ndarray, ends: np.ndarray) -> int:
    """The length of a union of intervals."""
    total = reached = 0
    for start, end in sorted(zip(starts.tolist(), ends.tolist(), strict=True)):
        total += max(0, end - max(start, reached))
        reached = max(reached, end)
    return total
