"""How often the 95 % intervals of `fit` cover the true parameter, when the input is ranks.

Run it as `python -m benchmarks.coverage`. It fails if a corrected interval is outside 92 to 98 %.
"""

import argparse
import sys
from collections.abc import Callable

import jax
import numpy as np

import fitting
import pujax as pj
from fitting.core.records import Records

FAMILIES: dict[str, tuple[Callable[[float], pj.Copula], float]] = {
    "Diagonal Poisson": (lambda gamma: pj.PUCopula(pj.Poisson(gamma), pj.Comonotone(2)), 4.0),
    "Diagonal Gamma": (lambda a: pj.PUCopula(pj.Gamma(a), pj.Comonotone(2)), 3.0),
    "Clayton": (pj.Clayton, 2.0),
}


def coverage(family: Callable[[float], pj.Copula], truth: float, samples: int, rows: int) -> dict[str, float]:
    """Percentages of the samples; a failed fit counts as a miss."""

    def covers(draws: jax.Array) -> list[jax.Array]:
        result = fitting.fit(family(1.0), pj.pseudo_observations(draws))
        intervals = jax.vmap(lambda ranks: result.confidence_intervals(ranks=ranks))(np.array([True, False]))
        low, high = intervals.popitem()[1]
        return [*((low <= truth) & (truth <= high)), result.converged]

    draws = family(truth).sample(jax.random.key(0), samples * rows).reshape(samples, rows, 2)
    shares = 100 * np.mean(jax.jit(lambda batch: jax.lax.map(covers, batch))(draws), axis=1)
    return dict(zip(("corrected", "uncorrected", "converged"), shares, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=500)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = Records(
        {"family": name, "parameter": truth, **coverage(family, truth, options.samples, options.rows)}
        for name, (family, truth) in FAMILIES.items()
    )
    print(table)
    sys.exit(not all(92 <= share <= 98 for share in table["corrected"]))


if __name__ == "__main__":
    main()
