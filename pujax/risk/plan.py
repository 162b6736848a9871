"""The shapes of a streamed simulation, all fixed before the first draw.

A pilot run brackets each quantile. Scenarios outside a bracket, or on its ends, only add to running
sums; the few strictly inside are kept, and the exact order statistic is then found among them.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pujax.numerics.xla.blocks import draw_layout
from pujax.risk.sample import rank_and_tail

SCRAMBLES = 16
# Each bracket and each buffer fails with a probability below exp(−CAUTION), by Bernstein's inequality.
CAUTION = 25.0
# A simulation with at most this many values is kept whole, and needs no pilot.
_SMALL = 2**21
# Above this many kept values, a second pass finds the contributions in place of stored columns.
_MOST_KEPT = 2**25


@dataclass(frozen=True)
class Plan:
    """Blocks depend on `n` and the dimension alone, so any number of devices sees the same scenarios."""

    n: int
    scrambles: int
    block_size: int
    blocks_per_device: int
    devices: int
    steps: int
    block_capacity: int
    device_capacity: int
    keeps_all: bool
    keeps_columns: bool

    @property
    def qmc(self) -> bool:
        return self.scrambles > 1

    def scramble_length(self, scramble: Any) -> Any:
        return self.n // self.scrambles + (scramble < self.n % self.scrambles)

    def block_length(self, block: Any) -> Any:
        """How many of a block's scenarios count. Blocks take turns among the scrambles."""
        left = self.scramble_length(block % self.scrambles) - block // self.scrambles * self.block_size
        return left.clip(0, self.block_size)


@dataclass(frozen=True)
class Ranks:
    """Ranks from 1, in arrays of shape (3, levels): below, at and above each quantile."""

    wanted: np.ndarray
    pilot: np.ndarray
    tail: np.ndarray


def make_plan(
    n: int, dim: int, levels: np.ndarray, qmc: bool, devices: int, caution: float
) -> tuple[Plan, Ranks]:
    scrambles = min(SCRAMBLES, n) if qmc else 1
    per_scramble, size = draw_layout(-(-n // scrambles), dim)
    blocks, keeps_all = per_scramble * scrambles, n * dim <= _SMALL
    # The first step is the pilot. Its size balances the work done twice against the scenarios kept.
    per_step = blocks if keeps_all else min(blocks, math.ceil(4 * n ** (2 / 3) / size))
    per_device = -(-per_step // devices)
    steps = -(-blocks // (per_device * devices))
    layout = (n, scrambles, size, per_device, devices, steps)

    rank, tail = rank_and_tail(levels, n)
    # The order statistics two standard deviations to each side give the VaR's standard error.
    reach = np.ceil(2 * np.sqrt(n * levels * (1 - levels))).astype(int)
    wanted = np.clip([rank - reach, rank, rank + reach], 1, n)
    if keeps_all:
        return Plan(*layout, size, size * per_device, True, True), Ranks(wanted, wanted, tail)

    pilot_size = Plan(*layout, 0, 0, False, False).block_length(np.arange(per_device * devices)).sum()
    share = wanted / n
    margin = _deviation(pilot_size * share * (1 - share), caution) * np.array([[-1], [0], [1]])
    pilot = np.round(pilot_size * share + margin).astype(int).clip([[0], [1], [0]], pilot_size + 1)
    bracketed = _covered(pilot[0], pilot[2])
    chance = (bracketed + _deviation(bracketed, caution)) / pilot_size

    def capacity(scenarios: int) -> int:
        expected = chance * scenarios
        return min(scenarios, math.ceil(expected + _deviation(expected, caution)))

    room = capacity(size * per_device)
    keeps_columns = room * devices * steps * dim <= _MOST_KEPT
    return Plan(*layout, capacity(size), room, False, keeps_columns), Ranks(wanted, pilot, tail)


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
