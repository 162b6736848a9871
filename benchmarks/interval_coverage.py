"""How often a 95 % interval covers the true parameter, for ties, gaps and censoring.

Run it as `python -m benchmarks.interval_coverage`. It fails if a coverage is below 90 %.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats

import fitting
import pujax as pj
from fitting.core.records import Records


def flags(u: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return 1.0 * (u > [0.6, 0.3])


def counts(u: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return stats.poisson(1.5).ppf(u)


def zeros(u: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.maximum(u - 0.5, 0.0)


def gaps(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(u.shape) < 0.25, np.nan, u)


def limits(u: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.minimum(u, 0.7)


# What is seen of the uniforms, the true copula, and the name of its parameter.
CASES: dict[str, tuple[Callable[..., np.ndarray], pj.Copula, str]] = {
    "0/1": (flags, pj.Gaussian(0.7), "corr"),
    "Poisson(1.5) counts": (counts, pj.Gumbel(2.0), "theta"),
    "Half zeros": (zeros, pj.Clayton(2.0), "theta"),
    "Counts, PU": (counts, pj.PUCopula(pj.Gamma(5.0), pj.Comonotone(2)), "a"),
    "A quarter missing": (gaps, pj.Gumbel(2.0, 4), "theta"),
    "Top 30 % capped": (limits, pj.Frank(5.0, 3), "theta"),
}


def study(case: str, samples: int, rows: int) -> dict[str, Any]:
    (hide, truth, name), rng, found = CASES[case], np.random.default_rng(0), []
    value = float(jax.tree.leaves(truth)[0])
    for seed in range(samples):
        x = hide(np.asarray(truth.sample(jax.random.key(seed), rows)), rng)
        lower, upper = pj.rank_intervals(x)
        result = fitting.fit(truth, upper, lower=lower)
        intervals = (result.confidence_intervals(ranks=ranks)[name] for ranks in (None, False))
        # With both ends equal, ties stay at their average ranks.
        points = None if np.isnan(x).any() else pj.pseudo_observations(x)
        tied = np.nan if points is None else fitting.fit(truth, points, lower=points).parameters[name]
        found.append([result.parameters[name], tied, *(low <= value <= high for low, high in intervals)])
    mean, tied, covered, uncorrected = np.mean(found, axis=0)
    return {
        "data": case,
        "columns": truth.dim,
        "truth": value,
        "intervals": mean,
        "average ranks": tied,
        "% covered": 100 * covered,
        "% with ranks=False": 100 * uncorrected,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--rows", type=int, default=500)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fitting.FitWarning)
    print(table := Records(study(case, options.samples, options.rows) for case in CASES))
    sys.exit(int(min(table["% covered"]) < 90))


if __name__ == "__main__":
    main()
