"""Timing and reporting, shared by the benchmarks."""

import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

_VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2", "sve": "SVE", "asimd": "NEON"}


class Timing(NamedTuple):
    """Seconds for the first call, the median of the warm ones and their mean processor time; the result."""

    first: float
    warm: float
    processor: float
    result: Any


def clocked(function: Callable[[], Any]) -> tuple[float, float, Any]:
    """The wall time and the processor time of one call, and its result."""
    wall, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function())
    return time.perf_counter() - wall, time.process_time() - processor, result


def measure_together(functions: Sequence[Callable[[], Any]], repeats: int = 5) -> list[Timing]:
    """Time several functions in turns, so that a change in the machine's load falls on all alike."""
    firsts = [clocked(function) for function in functions]
    rounds = [[clocked(function)[:2] for function in functions] for _ in range(repeats)]
    return [
        Timing(
            first,
            statistics.median(r[k][0] for r in rounds),
            statistics.fmean(r[k][1] for r in rounds),
            result,
        )
        for k, (first, _, result) in enumerate(firsts)
    ]


def measure(function: Callable[[], Any], repeats: int = 5) -> Timing:
    """Time one function, waiting for JAX to finish each call."""
    return measure_together([function], repeats)[0]


def peak_memory() -> int:
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def machine() -> str:
    """The hardware and the versions behind a measurement."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    flags = {flag for line in lines if line.startswith(("flags", "Features")) for flag in line.split()}
    width = next((f" with {name}" for flag, name in _VECTORS.items() if flag in flags), "")
    return (
        f"{names[0] if names else platform.processor()}{width}, {os.cpu_count()} cores; "
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, NumPy {np.__version__}, "
        f"SciPy {scipy.__version__}, Python {platform.python_version()}"
    )


def markdown_row(cells: Sequence[Any]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(map(markdown_row, [header, ["---"] * len(header), *rows]))
