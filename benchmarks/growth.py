"""How time and memory grow from a usual size to ten times that size.

Run `python -m benchmarks.growth [WORD ...]`. Each size runs in a fresh process, in float64.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import fitting
import pujax as pj
from benchmarks.fresh import run_fresh
from benchmarks.timing import machine, markdown_table, peak_memory

Work = Callable[[], Any]


def losses(rows: int, columns: int) -> np.ndarray:
    random = np.random.default_rng(0)
    return np.exp(random.normal(size=(rows, columns)) + random.normal(size=(rows, 1)))


def ranks(rows: int, columns: int) -> Any:
    return pj.pseudo_observations(losses(rows, columns))


def upper(rows: int, columns: int) -> pj.Copula:
    return pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(losses(rows, columns), pj.Comonotone(columns)))


def density(copula: pj.Copula) -> Work:
    u = ranks(1000, copula.dim)
    return lambda: copula.logpdf(u)


def chain(columns: int) -> pj.Copula:
    return pj.Vine({(k, k + 1): pj.Gaussian(0.5) for k in range(columns - 1)})


def risk(columns: int) -> Work:
    joint = pj.Joint(upper(20, columns), pj.margins.LogNormal())
    return lambda: pj.aggregate_risk(joint, jax.random.key(0), 200_000).es


def on(function: Callable[[Any], Any], data: Any) -> Work:
    return lambda: function(data)


def fit_gaussian(u: Any) -> Any:
    return fitting.fit(pj.Gaussian(np.eye(u.shape[1])), u).loglik


def fit_vine(u: Any) -> Any:
    return fitting.fit_vine(u, key=jax.random.key(0), families=[pj.Gaussian], depth=3).loglik


# The usual size, the power of it that the job needs, and the work at a size.
JOBS: dict[str, tuple[int, int, Callable[[int], Work]]] = {
    "Ranks of 19 columns: rows": (100_000, 1, lambda n: on(pj.pseudo_observations, losses(n, 19))),
    "Clayton density: columns": (1000, 1, lambda d: density(pj.Clayton(2.0, d))),
    "Gaussian density: columns": (100, 2, lambda d: density(pj.Gaussian(0.5 + np.eye(d) / 2))),
    "Upper patchwork density: columns": (19, 1, lambda d: density(upper(20, d))),
    "Upper patchwork density: rows": (200, 1, lambda n: density(upper(n, 2))),
    "Density of one tree of a vine: columns": (50, 1, lambda d: density(chain(d))),
    "aggregate_risk: columns": (19, 1, risk),
    "var_bounds: columns": (19, 1, lambda d: lambda: pj.var_bounds([pj.margins.LogNormal()] * d, 0.995)),
    "Gaussian fit on 2,000 rows: columns": (20, 2, lambda d: on(fit_gaussian, ranks(2000, d))),
    "fit_vine, three trees on 1,000 rows: columns": (20, 1, lambda d: on(fit_vine, ranks(1000, d))),
}


def measure(name: str, size: int) -> list[float]:
    """The seconds of a first and a second call, and the process's peak in GB."""
    work, marks = JOBS[name][2](size), [time.perf_counter()]
    for _ in range(2):
        with warnings.catch_warnings(action="ignore"):
            jax.block_until_ready(work())
        marks.append(time.perf_counter())
    return [*np.diff(marks), peak_memory() / 1e9]


def main(words: list[str]) -> None:
    rows = []
    for name, (size, power, _) in JOBS.items():
        if not words or any(word in name for word in words):
            runs = [run_fresh(["-m", __spec__.name, "--one", name, str(n)])[1] for n in (size, 10 * size)]
            pairs = (f"{small:.2g} → {large:.2g}" for small, large in zip(*runs, strict=True))
            rows.append((name, f"{size:,} → {10 * size:,}", f"{10**power} ×", *pairs))
    print(machine(), end="\n\n")
    print(markdown_table(("Job", "Size", "Work", "First call, s", "Warm, s", "Peak, GB"), rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        main(sys.argv[1:])
