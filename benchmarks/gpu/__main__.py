"""Check this machine's GPU against its CPU, time it beside its peers, and print Markdown.

With no GPU it runs on the CPU. A peer that is not installed is left out. The exit status is 1 if any
answers differ, or a row fails.
"""

import argparse
import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from importlib.metadata import distributions

import jax

from benchmarks.gpu import checks, speed
from benchmarks.gpu.jobs import JOBS
from benchmarks.timing import machine, markdown_row, markdown_table

_CHECK_PARTS = 4
PARTS = {f"check-{k + 1}": checks.MODELS[k::_CHECK_PARTS] for k in range(_CHECK_PARTS)}
_PEERS = ("cupy", "torch", "pyvinecopulib")
_BYTES_PER_WORKER = 2**31


def _processes(count: int) -> Executor:
    """A new process for each row, so that first calls and peaks of memory are its own."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), max_tasks_per_child=1)


def _workers() -> int:
    """Checks spend their time compiling, so several share the card."""
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", sys.maxsize)
    return max(1, min(os.cpu_count() or 1, memory // _BYTES_PER_WORKER))


def _report(header: Sequence[str], pending: dict[Future, str]) -> bool:
    """Print each row as it finishes, and say whether all agreed."""
    print(f"\n{markdown_table(header, [])}", flush=True)
    all_agree = True
    for done in as_completed(pending):
        if error := done.exception():
            fault = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
            table, agree = [[pending[done], fault, *[""] * (len(header) - 3), "NO"]], False
        else:
            table, agree = done.result()
        print(*map(markdown_row, table), sep="\n", flush=True)
        all_agree &= agree
    return all_agree


def main(arguments: list[str] | None = None) -> int:
    parts = [*PARTS, *JOBS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"the beginnings of names from: {', '.join(parts)}")
    parser.add_argument("--precision", choices=["64", "32", "both"], default="both")
    parser.add_argument("--scale", type=float, default=1.0, help="factor on the sizes of the timed jobs")
    parser.add_argument("--models", nargs="+", choices=checks.MODELS, metavar="NAME", help="check only these")
    options = parser.parse_args(arguments)
    if unknown := [word for word in options.parts if not any(name.startswith(word) for name in parts)]:
        parser.error(f"no part begins with {', '.join(unknown)}; the parts are {', '.join(parts)}")
    if not options.scale > 0:
        parser.error("--scale must be positive")
    chosen = [name for name in parts if name.startswith(tuple(options.parts) or "")]
    models = [
        model for name in chosen for model in PARTS.get(name, ()) if model in (options.models or [model])
    ]
    precisions = [64, 32] if options.precision == "both" else [int(options.precision)]

    # The processes, and the peers, share the card.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    peers = sorted(
        {f"{one.name} {one.version}" for one in distributions() if one.name.split("-cuda")[0] in _PEERS}
    )
    print(", ".join([machine(), *peers]), flush=True)
    all_agree = True
    if models:
        with _processes(_workers()) as pool:
            pending = {pool.submit(checks.rows, model, precisions): model for model in models}
            all_agree &= _report(checks.HEADER, pending)
    if jobs := [name for name in chosen if name in JOBS]:
        with _processes(1) as pool:
            most = pool.submit(speed.limits, precisions).result()
            for bits, (bandwidth, arithmetic) in most.items():
                print(f"\nLimits, float{bits}: {bandwidth / 1e9:,.0f} GB/s, {arithmetic / 1e9:,.0f} GFLOP/s")
            pending = {pool.submit(speed.rows, name, options.scale, most): name for name in jobs}
            all_agree &= _report(speed.HEADER, pending)
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main())
