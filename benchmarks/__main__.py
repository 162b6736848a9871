"""Run pujax beside its peers, check that the answers agree, and print a Markdown table.

Peers always work in float64, with their default settings. The exit status is 1 if any answers differ.
"""

import argparse
import sys
from functools import partial

import jax

import pujax as pj
from benchmarks.comparisons import COMPARISONS, Comparison
from benchmarks.timing import machine, markdown_row, markdown_table, measure_together

_HEADER = (
    *("Work", "First call, s", "Warm, s", "Peer", "Peer, s", "Ratio"),
    *("Ratio per core", "Of uniform rate", "Agree"),
)


def _run(comparison: Comparison, repeats: int) -> tuple[list[str], bool]:
    """One row of the table, against the fastest peer, and whether every peer's answer agrees."""
    work = [comparison.ours, *comparison.peers.values()]
    if comparison.drawn:
        n, dim = comparison.drawn
        work.append(partial(pj.Independence(dim).sample, jax.random.key(0), n))
    ours, *others = measure_together(work, repeats)
    peers = dict(zip(comparison.peers, others, strict=False))
    name, peer = min(peers.items(), key=lambda item: item[1].warm)
    agree = all(comparison.check(ours.result, other.result) <= 1 for other in peers.values())
    row = [
        *(comparison.title, f"{ours.first:.2f}", f"{ours.warm:.3g}", name, f"{peer.warm:.3g}"),
        *(
            f"{peer.warm / ours.warm:.1f} ×",
            f"{peer.processor / ours.processor:.1f} ×",
        ),
        *(f"{others[-1].warm / ours.warm:.0%}" if comparison.drawn else "", "yes" if agree else "NO"),
    ]
    return row, agree


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"parts of names to run, from: {', '.join(COMPARISONS)}")
    parser.add_argument("--precision", choices=["64", "32", "both"], default="both")
    parser.add_argument("--repeats", type=int, default=5, help="warm calls to take the median of")
    parser.add_argument("--scale", type=float, default=1.0, help="factor on the numbers of draws and points")
    options = parser.parse_args(arguments)
    if unknown := [part for part in options.rows if not any(part in name for name in COMPARISONS)]:
        parser.error(f"no row matches {', '.join(unknown)}; the rows are {', '.join(COMPARISONS)}")
    if options.repeats < 1 or not options.scale > 0:
        parser.error("--repeats and --scale must be positive")
    names = [name for name in COMPARISONS if not options.rows or any(part in name for part in options.rows)]

    print(machine())
    all_agree = True
    for precision in ("64", "32") if options.precision == "both" else (options.precision,):
        print(f"\nfloat{precision}\n\n{markdown_table(_HEADER, [])}", flush=True)
        for name in names:
            with jax.enable_x64(precision == "64"):
                try:
                    comparison = COMPARISONS[name](options.scale)
                except ModuleNotFoundError as missing:
                    print(f'Skipped {name}: no {missing.name}. Run pip install ".[bench]".', file=sys.stderr)
                    continue
                row, agree = _run(comparison, options.repeats)
            all_agree &= agree
            print(markdown_row(row), flush=True)
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main())
