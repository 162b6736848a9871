"""The two tables of docs/precision.md: the error of each quadrature rule, and of float32.

python -m benchmarks.accuracy
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from scipy import special, stats

import pujax as pj
from benchmarks.timing import markdown_table

DATA = pj.datasets.storm_flood().values
M2 = pj.Comonotone(2)


def points_of(copula: pj.Copula, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the model, and those among many more that lie furthest in the joint upper tail."""
    draws = np.asarray(copula.sample(jax.random.key(0), 2000 * count), np.float64)
    return draws[:count], draws[np.argsort(draws.min(1))[-count:]]


def gamma_over_gaussian(a: float, rho: float, u: np.ndarray, base: float = 0.0) -> np.ndarray:
    """The log-density by the trapezoidal rule in normal scores, which converges geometrically."""
    offsets, step = np.linspace(-1, 1, 601, retstep=True)
    reach = min(8, 25 / np.sqrt(a))

    def log_copula(rho: float, z: np.ndarray) -> np.ndarray:
        exponent = rho * (2 * np.outer(*z) - rho * np.add.outer(*z**2))
        return exponent / (2 - 2 * rho**2) - np.log1p(-(rho**2)) / 2

    def at(point: np.ndarray) -> float:
        z = special.ndtri(point) + reach * offsets
        component = stats.gamma(a + 1, scale=-np.expm1(special.log_ndtr(z) / a))
        f = component.pdf(-np.log(point)) / point * stats.norm.pdf(z) * reach * step
        y = np.clip(special.ndtri(component.sf(-np.log(point))), -8, 8)
        return np.log(f[0] @ np.exp(log_copula(rho, z) + log_copula(base, y)) @ f[1])

    return np.array([at(point[:, None]) for point in u])


def gamma_over_gaussian_patches(a: float, rho: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The same for patches of one correlation, whose axes are independent given a common factor."""
    z, step = np.linspace(-8, 8, 401, retstep=True)
    given_factor = stats.norm.pdf(z, np.sqrt(rho) * z[:, None], np.sqrt(1 - rho)) * step
    below, through = stats.rankdata(x, "min", axis=0) - 1, stats.rankdata(x, "max", axis=0)
    rest = (len(x) - through[..., None] + (through - below)[..., None] * special.ndtr(-z)) / len(x)
    rate = -1 / np.expm1(np.log1p(-np.minimum(rest, 1 - 1e-16)) / a)

    def at(point: np.ndarray) -> float:
        f = stats.gamma.pdf(-np.log(point)[:, None], a + 1, scale=1 / rate) / point[:, None]
        return np.log((f @ given_factor.T).prod(1).mean(0) @ stats.norm.pdf(z) * step)

    return np.array([at(point) for point in u])


def rule_cases() -> Iterator[tuple[str, pj.Copula, Callable[[np.ndarray], np.ndarray]]]:
    """Each approximate rule on a model whose density is also known by an exact route."""
    gamma, near_independence = pj.Gamma(10.0), pj.Frank(1e-12)
    diagonal = pj.PUCopula(pj.NegativeBinomial(10.0), M2)
    rook, upper = (pj.PUCopula(gamma, pj.Patchwork(DATA, local)) for local in (None, M2))
    yield "Segments", pj.PUCopula([pj.NegativeBinomial(10.0)] * 2, M2), diagonal.logpdf
    for base, name in ((0.0, "driver"), (0.5, "driver and base")):
        for a in (10.0, 1000.0):
            smooth = pj.PUCopula(pj.Gamma(a), pj.Gaussian(0.7), pj.Gaussian(base) if base else None)
            yield f"Grid, Gaussian {name}, a = {a:g}", smooth, partial(gamma_over_gaussian, a, 0.7, base=base)
    yield "Grid, singular patches", pj.PUCopula(gamma, pj.Patchwork(DATA, pj.Gaussian(1.0))), upper.logpdf
    yield "Grid, rook with a base", pj.PUCopula(gamma, pj.Patchwork(DATA), near_independence), rook.logpdf
    block = pj.Gaussian([[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]])
    yield (
        "Quasi-Monte Carlo, driver",
        pj.PUCopula(gamma, block),
        lambda u: gamma_over_gaussian(10, 0.7, u[:, :2]),
    )
    for dim in (5, 19):
        x = pj.datasets.natural_perils().values[:, :dim]
        patches = pj.PUCopula(gamma, pj.Patchwork(x, pj.Gaussian(0.6 + 0.4 * np.eye(dim))))
        exact = partial(gamma_over_gaussian_patches, 10, 0.6, x)
        yield f"Quasi-Monte Carlo, Gaussian patches, {dim} areas", patches, exact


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
    rows = [
        [name, *(worst(copula.logpdf(u), exact(u)) for u in points_of(copula, 100))]
        for name, copula, exact in rule_cases()
    ]
    print(markdown_table(["Rule", "logpdf, body", "logpdf, tail"], rows), end="\n\n")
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
