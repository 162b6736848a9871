"""How close fitted margins come to the true 99.5 % quantile, and the tail estimator to the true shape.

Run it as `python -m benchmarks.margin_choice`.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

import fitting
from benchmarks.timing import markdown_table, measure_together
from fitting.estimators.joint import loss_margins
from fitting.estimators.margin_tails import fit_pareto_tail

Draw = Callable[[np.random.Generator, Any], np.ndarray]
LAWS: dict[str, Draw] = {
    "Lognormal(0, 1)": lambda rng, n: rng.lognormal(0, 1, n),
    "Gamma(2)": lambda rng, n: rng.gamma(2, 1, n),
    "Weibull(0.7)": lambda rng, n: rng.weibull(0.7, n),
    "Pareto(1.5)": lambda rng, n: 1 + rng.pareto(1.5, n),
    "Lomax(2)": lambda rng, n: rng.pareto(2, n),
    "Burr(3, 0.7)": lambda rng, n: rng.pareto(0.7, n) ** (1 / 3),
    "Log-gamma": lambda rng, n: np.exp(rng.gamma(4, 0.35, n)),
    "Lognormal, 5 % from Pareto(2)": lambda rng, n: np.where(
        rng.random(n) < 0.05, 4 + 4 * rng.pareto(2, n), rng.lognormal(0, 0.6, n)
    ),
    "Lognormal, 60 % zeros": lambda rng, n: rng.lognormal(0, 1.3, n) * (rng.random(n) > 0.6),
    "Lognormal, 5 % at a limit": lambda rng, n: np.minimum(rng.lognormal(0, 1, n), 5.18),
    "Lognormal, whole numbers": lambda rng, n: np.round(rng.lognormal(2.5, 0.8, n)),
}


def quantile_errors(draw: Draw, rows: int, samples: int, fitter: Callable[[np.ndarray], Any]) -> str:
    """The median of fitted / true, and in brackets its 10 % and 90 % points."""
    rng = np.random.default_rng(0)
    truth = np.quantile(draw(rng, 2_000_000), 0.995)
    ratios = [float(fitter(draw(rng, (rows, 1))).ppf(0.995)) / truth for _ in range(samples)]
    return "{:.2f} ({:.2f}–{:.2f})".format(*np.quantile(ratios, [0.5, 0.1, 0.9]))


def shape_errors(shape: float, count: int, samples: int) -> list[str]:
    """Bias / RMSE and the share with an upper end: of `fit_pareto_tail`, and of the likelihood above −0.5."""
    draws = np.sort(stats.genpareto(shape).rvs((samples, count), random_state=0))
    ours = np.array([fit_pareto_tail(y)[0] for y in draws])
    likeliest = np.array([max(stats.genpareto.fit(y, floc=0)[0], -0.5) for y in draws])
    return [
        f"{error.mean():+.2f} / {np.mean(error**2) ** 0.5:.2f} / {100 * np.mean(error < -shape):.0f} %"
        for error in (ours - shape, likeliest - shape)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    samples = parser.parse_args().samples
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fitting.FitWarning)
    fitters = {
        "lognormal": lambda x: fitting.fit_margins(x, "lognormal" if x.all() else "zero-inflated")[0],
        "default": lambda x: loss_margins(x)[0],
        "auto": lambda x: fitting.fit_margins(x, "auto")[0],
    }
    cases = [("lognormal", 2000), ("default", 20), ("default", 200), ("default", 2000), ("auto", 200)]
    rows = [
        [law, *(quantile_errors(draw, n, samples, fitters[name]) for name, n in cases)]
        for law, draw in LAWS.items()
    ]
    print(markdown_table(["True law", *(f"{name}, {n:,} rows" for name, n in cases)], rows), end="\n\n")
    rows = [[k, xi, *shape_errors(xi, k, samples)] for k in (5, 20, 100) for xi in (-0.25, 0.1, 0.5, 1.0)]
    print(markdown_table(["Excesses", "Shape", "pujax", "Maximum likelihood"], rows), end="\n\n")
    x = LAWS["Log-gamma"](np.random.default_rng(2), (100_000, 1))
    runs = [partial(fitters["auto"], x), partial(stats.burr12.fit, x, floc=0)]
    auto, single = measure_together(runs, repeats=3)
    print(f"auto on 100,000 rows takes {auto.warm / single.warm:.2f} times SciPy's fit of one Burr law")


if __name__ == "__main__":
    main()
