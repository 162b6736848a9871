"""The default 99.5 % figures of `pujax risk` against the truth, on simulated records of known law.

Run it as `python -m benchmarks.capital`.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats

import fitting
import pujax as pj
from benchmarks.timing import markdown_table
from fitting.inference.record_intervals import interval, outlook

LEVEL, SCENARIOS = 0.995, 100_000
Draw = Callable[[np.random.Generator, int], np.ndarray]


def joined(*quantiles: Callable[[np.ndarray], Any], theta: float = 0.6, flip: bool = True) -> Draw:
    """Columns under a Clayton copula, which is turned to tie the large losses if `flip`."""

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        u = (1 + rng.exponential(size=(len(quantiles), n)) / rng.gamma(1 / theta, size=n)) ** (-1 / theta)
        return np.column_stack([law(1 - p if flip else p) for law, p in zip(quantiles, u, strict=True)])

    return draw


def yearly_sums(rng: np.random.Generator, n: int) -> np.ndarray:
    years = [np.repeat(np.arange(n), rng.poisson(rate, n)) for rate in (1.2, 0.3, 0.1)]
    return np.column_stack([np.bincount(year, rng.lognormal(0, 1.1, len(year)), n) for year in years])


def with_catastrophes(u: np.ndarray) -> np.ndarray:
    return stats.gamma(12).ppf(u) + 30 * stats.lomax(3).ppf((u - 0.85).clip(0) / 0.15)


def lognormal(sigma: float) -> Any:
    return stats.lognorm(sigma).ppf


MIXED = joined(lognormal(0.3), stats.pareto(2.2).ppf, stats.expon.ppf)
RECORDS: dict[str, tuple[int, Draw]] = {
    "Lognormal, σ = 0.3": (10, joined(*[lognormal(0.3)] * 3)),
    "Lognormal, σ = 0.8": (20, joined(*[lognormal(0.8)] * 3)),
    "Lognormal, σ = 1.3, tails independent": (40, joined(*[lognormal(1.3)] * 3, flip=False)),
    "Gamma(0.7)": (15, joined(*[stats.gamma(0.7).ppf] * 3)),
    "Burr, tail index 2.4": (30, joined(*[stats.burr12(2, 1.2).ppf] * 3)),
    "Pareto, tail index 1.7": (50, joined(*[stats.pareto(1.7).ppf] * 3, flip=False)),
    "Small claims and catastrophes": (35, joined(*[with_catastrophes] * 3)),
    "Yearly sums of rare events": (40, yearly_sums),
    "Weibull above a threshold": (100, joined(*[lambda u: stats.weibull_min(0.4).ppf(0.7 + 0.3 * u)] * 3)),
    "Three unlike columns": (25, MIXED),
    "The same, longer": (500, MIXED),
    "The same, long": (10_000, MIXED),
}


def figures(joint: pj.Joint) -> list[float]:
    risk = pj.aggregate_risk(joint, jax.random.key(0), SCENARIOS, LEVEL)
    return [float(risk.var[0]), float(risk.es[0])]


def one_table(x: np.ndarray) -> list[float]:
    """The default's VaR and ES, the ends of their intervals, and the paper's VaR and ES."""
    x = x[:, x.any(0)]
    own = figures(joint := fitting.fit_joint(x))
    drawn = outlook(joint, x, jax.random.key(0))
    ends = interval(own, np.c_[drawn.var([LEVEL]), drawn.es([LEVEL], np.asarray)])
    copula = pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(x, pj.Comonotone(x.shape[1])))
    paper = figures(pj.Joint(copula, fitting.fit_margins(x, "lognormal"))) if x.all() else [np.nan] * 2
    return [*own, *ends.ravel(), *paper]


def score(rows: int, draw: Draw, tables: int, seed: int) -> list[float]:
    rng = np.random.default_rng([seed, rows])
    totals = draw(rng, 1_000_000).sum(1)
    truth = np.array([pj.value_at_risk(totals, LEVEL), pj.expected_shortfall(totals, LEVEL)])
    own, ends, paper = np.split(np.array([one_table(draw(rng, rows)) for _ in range(tables)]), [2, 6], 1)
    errors, low, high = np.log(own / truth), ends[:, ::2], ends[:, 1::2]
    return [
        np.median(own[:, 0]) / truth[0],
        np.abs(errors[:, 0]).mean(),
        np.abs(np.log(paper[:, 0] / truth[0])).mean(),
        100 * (np.abs(errors) > np.log(3)).any(1).mean(),
        *(100 * ((low <= truth) & (truth <= high)).mean(0)),
        np.median(high[:, 0] / low[:, 0]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    scores = {name: score(*record, given.tables, given.seed) for name, record in RECORDS.items()}
    scores["Mean"] = np.nanmean(list(scores.values()), 0).tolist()
    formats = ["{:.2f}"] * 3 + ["{:.0f} %"] * 3 + ["{:.1f}"]
    rows = [
        [name, f"{RECORDS[name][0]:,}" if name in RECORDS else "", *map(str.format, formats, values)]
        for name, values in scores.items()
    ]
    header = ["VaR / truth", "Error", "Paper's error", "Off by 3", "VaR covered", "ES covered", "High / low"]
    print(markdown_table(["Law", "Rows", *header], rows).replace("nan", ""))


if __name__ == "__main__":
    main()
