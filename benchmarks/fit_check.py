"""How often `check_fit` rejects true models, known or fitted, and wrong ones.

Run it as `python -m benchmarks.fit_check`. Every table has a Gaussian copula with all correlations 0.5.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import pujax as pj
from benchmarks.timing import markdown_table
from fitting import FitWarning, fit_joint, fit_margins
from fitting.inference.check import check_fit

LOGNORMAL = stats.lognorm(1.0)


def correlations(dim: int) -> np.ndarray:
    return 0.5 + 0.5 * np.eye(dim)


def with_margins(margins: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], pj.Joint]:
    return lambda x: pj.Joint(pj.Gaussian(correlations(x.shape[1])), margins(x))


def known(margin: Any) -> Callable[[np.ndarray], pj.Joint]:
    return with_margins(lambda _: margin)


def fitted(family: str) -> Callable[[np.ndarray], pj.Joint]:
    return with_margins(lambda x: fit_margins(x, family))


def by_default(x: np.ndarray) -> pj.Joint:
    return fit_joint(x)


def with_zeros(u: np.ndarray) -> np.ndarray:
    return LOGNORMAL.ppf(np.maximum(u - 0.4, 0) / 0.6)


class Case(NamedTuple):
    name: str
    dim: int
    quantile: Callable[[np.ndarray], np.ndarray]
    model: Callable[[np.ndarray], pj.Joint]


STANDARD = pj.margins.LogNormal(0.0, 1.0)
TRUE = [
    *(Case("Known lognormal", dim, LOGNORMAL.ppf, known(STANDARD)) for dim in (2, 19, 100)),
    *(Case("Fitted lognormal", dim, LOGNORMAL.ppf, fitted("lognormal")) for dim in (2, 19)),
    Case("Fitted Pareto", 2, stats.pareto(1.5).ppf, fitted("pareto")),
    Case("Known lognormal, data rounded to 0.1", 2, lambda u: LOGNORMAL.ppf(u).round(1), known(STANDARD)),
    Case("Known, 40 % zeros", 2, with_zeros, known(pj.margins.ZeroInflated(0.4, STANDARD))),
    Case("Known, six values", 2, lambda u: np.floor(6 * u), known(pj.margins.Empirical(np.arange(6)))),
    Case("Default of `pujax risk`, 40 % zeros", 3, with_zeros, by_default),
]
WRONG = [
    *(
        Case("Lognormal fitted to Pareto(2)", dim, stats.pareto(2).ppf, fitted("lognormal"))
        for dim in (2, 19)
    ),
    Case("Lognormal fitted to Burr(3, 0.7)", 2, stats.burr12(3, 0.7).ppf, fitted("lognormal")),
    Case("Gamma fitted to lognormal", 2, LOGNORMAL.ppf, fitted("gamma")),
    Case("Lognormal with σ 20 % too small", 2, LOGNORMAL.ppf, known(pj.margins.LogNormal(0.0, 0.8))),
    Case("Right margins, independence", 5, LOGNORMAL.ppf, lambda _: pj.Joint(pj.Independence(5), STANDARD)),
]


def rejected(case: Case, rows: int, tables: int) -> str:
    rng = np.random.default_rng([rows, *case.name.encode()])
    count = 0
    for index in range(tables):
        scores = rng.normal(size=(rows, 1)) + rng.normal(size=(rows, case.dim))
        x = case.quantile(stats.norm.cdf(scores / 2**0.5))
        count += not check_fit(case.model(x), x, key=jax.random.key(index)).ok
    return f"{100 * count / tables:.1f} %"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=200, help="for false alarms; power takes half")
    tables = parser.parse_args().tables
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", FitWarning)
    sizes = (20, 100, 1000)
    for title, cases, count in (("True model", TRUE, tables), ("Wrong model", WRONG, tables // 2)):
        rows = [[case.name, case.dim, *(rejected(case, n, count) for n in sizes)] for case in cases]
        print(
            markdown_table([title, "Columns", *(f"{n:,} rows" for n in sizes)], rows), end="\n\n", flush=True
        )


if __name__ == "__main__":
    main()
