"""How long the first call takes in a fresh process with no compilation cache, in float64."""

import argparse
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import fitting
import pujax as pj
from benchmarks.fresh import run_fresh
from benchmarks.timing import machine, markdown_table, measure

_OPERATIONS = ("sample", "logpdf", "fit")
_COMMAND = ["risk", "--example", "natural-perils", "--draws", "1000000", "--json"]


def _model(name: str) -> Any:
    family, _, driver = name.partition("-")
    if not driver:
        return getattr(pj, family)(*{"Gaussian": (0.5,), "StudentT": (0.5, 4.5), "Clayton": (2.0,)}[family])
    partition = pj.Binomial(10) if family == "Binomial" else getattr(pj, family)(5.0)
    if driver == "diagonal":
        return pj.PUCopula(partition, pj.Comonotone(2))
    local = pj.Comonotone(2) if driver == "upper" else None
    return pj.PUCopula(partition, pj.Patchwork(pj.datasets.storm_flood(), local))


_CASES = {
    **{f"{family}-diagonal": _OPERATIONS for family in ("NegativeBinomial", "Poisson", "Gamma", "Power")},
    **{f"{family}-rook": ("sample", "logpdf") for family in ("Binomial", "NegativeBinomial", "Gamma")},
    **{f"{family}-upper": ("sample", "logpdf") for family in ("NegativeBinomial", "Gamma")},
    **dict.fromkeys(("Gaussian", "StudentT", "Clayton"), _OPERATIONS),
}


def _work(name: str, operation: str) -> Callable[[], Any]:
    copula, u = _model(name), pj.pseudo_observations(pj.datasets.storm_flood().values)
    if operation == "sample":
        return partial(copula.sample, jax.random.key(0), 10_000)
    return partial(copula.logpdf, u) if operation == "logpdf" else lambda: fitting.fit(copula, u).loglik


def _cell(name: str, operation: str) -> str:
    if operation not in _CASES[name]:
        return ""
    return f"{run_fresh(['-m', 'benchmarks.first_call', '--here', name, operation])[1]:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_call", description=__doc__)
    parser.add_argument("models", nargs="*", help=f"parts of names to run, from: {', '.join(_CASES)}")
    parser.add_argument("--here", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure(_work(*options.here), repeats=1).first))
        return
    names = [name for name in _CASES if not options.models or any(part in name for part in options.models)]
    header = ["Model", *(f"`{operation}`, s" for operation in _OPERATIONS)]
    print(machine(), end="\n\n")
    print(markdown_table(header, ([name, *map(partial(_cell, name), _OPERATIONS)] for name in names)))
    seconds, _ = run_fresh(["-c", "from fitting.cli import main; main()", *_COMMAND])
    print(f"\n`pujax {' '.join(_COMMAND)}` as a whole process: {seconds:.1f} s")


if __name__ == "__main__":
    main()
