"""Time one job in both precisions, beside its peer and the device's own limits."""

import statistics
from typing import Any, NamedTuple

import jax

from benchmarks.gpu.jobs import JOBS, Job, Work
from benchmarks.timing import clocked, peak_memory
from pujax.numerics.linalg import product
from pujax.numerics.probability import float_info
from pujax.numerics.xla.devices import on_cpu

HEADER = (
    *("Job", "Bits", "First call, s", "Warm, s", "Peak, GB", "Share of the limit"),
    *("Peer", "Peer, s", "Ratio", "Agree"),
)
_MOST_REPEATS, _ENOUGH_SECONDS = 7, 1.0


class Limits(NamedTuple):
    """Bytes a second, read and written by a copy, and operations a second in a matrix product."""

    bandwidth: float
    arithmetic: float


def _timed(work: Work, is_repeated: bool = True) -> tuple[float, float, Any]:
    """Seconds for the first call, the median of the warm ones, and the result."""
    (first, _, result), warm = clocked(work), []
    while is_repeated and len(warm) < _MOST_REPEATS and sum(warm) < _ENOUGH_SECONDS:
        result = None  # It would count towards the next call's memory.
        seconds, _, result = clocked(work)
        warm.append(seconds)
    return first, statistics.median(warm or [first]), result


def limits(precisions: list[int]) -> dict[int, Limits]:
    def measured(bits: int) -> Limits:
        with jax.enable_x64(bits == 64):
            side = 512 if on_cpu() else 8192
            x = jax.random.normal(jax.random.key(0), (side, side))
            copies, square = _timed(lambda: [-x for _ in range(4)])[1], _timed(lambda: product(x, x))[1]
            return Limits(8 * x.nbytes / copies, 2 * side**3 / square)

    return {bits: measured(bits) for bits in precisions}


def _share(job: Job, result: Any, seconds: float, most: Limits) -> str:
    shares = {"bandwidth": job.moved / most.bandwidth, "arithmetic": job.operations(result) / most.arithmetic}
    name = max(shares, key=lambda name: shares[name])
    return f"{share:.2g} % of {name}" if (share := 100 * shares[name] / seconds) >= 0.01 else "under 0.01 %"


def _peak() -> int:
    memory = jax.devices()[0].memory_stats()
    return memory["peak_bytes_in_use"] if memory else peak_memory()


def rows(name: str, scale: float, most: dict[int, Limits]) -> tuple[list[list[str]], bool]:
    """A row for each precision in `most`, and whether all agree with the peer, which works in float64.

    It needs a process of its own. A peak cannot be reset, so float32 goes first and the peer last.
    """
    found = {}
    for bits in sorted(most):
        with jax.enable_x64(bits == 64):
            job = JOBS[name](scale)
            first, warm, result = _timed(job.ours, job.is_repeated)
            figures = (
                f"{first:.3g}",
                f"{warm:.3g}" * job.is_repeated,
                f"{_peak() / 1e9:.1f}",
                _share(job, result, warm, most[bits]),
            )
            found[bits] = [job.title, str(float_info().bits), *figures], warm, jax.device_get(result)
            del result
    with jax.enable_x64(True):
        try:
            peer = job.peer()
        except ModuleNotFoundError as missing:
            return [[*row, f"needs {missing.name}", "", "", ""] for row, *_ in found.values()], True
        _, seconds, theirs = _timed(peer.work, job.is_repeated)
    table, seconds = [], seconds * peer.factor
    for bits, (row, warm, result) in reversed(found.items()):
        with jax.enable_x64(bits == 64):
            agrees = peer.check(result, theirs) <= 1
        table.append(
            [*row, peer.name, f"{seconds:.3g}", f"{seconds / warm:.3g} ×", "yes" if agrees else "NO"]
        )
    return table, all(row[-1] == "yes" for row in table)
