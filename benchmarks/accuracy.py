"""The error of float32, for docs/precision.md.

python -m benchmarks.accuracy
"""

from collections.abc import Callable

import jax
import numpy as np

import pujax as pj
from benchmarks.timing import markdown_table

DATA = pj.datasets.storm_flood().values
M2 = pj.Comonotone(2)


def points_of(copula: pj.Copula, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the model, and those among many more that lie furthest in the joint upper tail."""
    draws = np.asarray(copula.sample(jax.random.key(0), 2000 * count), np.float64)
    return draws[:count], draws[np.argsort(draws.min(1))[-count:]]


def float32_cases() -> dict[str, Callable[[], pj.Copula]]:
    perils = pj.datasets.natural_perils()
    return {
        "Gaussian": lambda: pj.Gaussian(0.7),
        "Student t": lambda: pj.StudentT(0.7, 4.5),
        "Gumbel": lambda: pj.Gumbel(2.5),
        "Negative binomial diagonal, β = 10": lambda: pj.PUCopula(pj.NegativeBinomial(10.0), M2),
        "Poisson upper Fréchet, γ = 10": lambda: pj.PUCopula(pj.Poisson(10.0), pj.Patchwork(DATA, M2)),
        "Gamma rook, 19 areas, a = 10": lambda: pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(perils)),
        "Bernstein, m = 7": lambda: pj.Bernstein(pj.Patchwork(DATA), 7),
    }


def worst(got: jax.Array, want: jax.Array | np.ndarray) -> str:
    return f"{np.abs(np.asarray(got, np.float64) - np.asarray(want)).max():.0e}"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, build in float32_cases().items():
        body, tail = (u.astype(np.float32) for u in points_of(build(), 100))
        precise = build().logpdf(body), build().logpdf(tail), build().cdf(body)
        with jax.enable_x64(False):
            rough = build().logpdf(body), build().logpdf(tail), build().cdf(body)
        rows.append([name, *map(worst, rough, precise)])
    print(markdown_table(["Model", "logpdf, body", "logpdf, tail", "cdf"], rows))


if __name__ == "__main__":
    main()
