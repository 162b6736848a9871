"""The true errors of Gaussian and t cdfs, against their estimates and warnings.

Run `python -m benchmarks.elliptical_cdf [CASES] [32]`. Errors are relative to the smaller of C and 1 − C.
The references are quadratures. A random matrix has none, so there a plain count of draws is the reference,
at points that are central enough for it, and three of its standard errors are excused.
"""

import sys
import time
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

import pujax as pj
from benchmarks.timing import machine, markdown_table
from pujax.core.accuracy import is_too_rough
from tests import orthants

DIMENSIONS, TOLERANCE = (3, 5, 20, 100), 5e-3
KINDS = ("One factor", "Near-singular factor", "AR(1)", "Rank two", "Random")


class Result(NamedTuple):
    kind: str
    dim: int
    value: float
    true_error: float
    estimate: float
    warns: bool
    seconds: float


def random_point(rng: np.random.Generator, dim: int) -> np.ndarray:
    """Low, central, mixed or near the top, and sometimes with a coordinate of 1."""
    centre, spread = [
        (rng.uniform(-6, 0), 0.5),
        (rng.uniform(0, 2.5), 0.3),
        (1.5, 2.0),
        (rng.uniform(2.5, 6), 0.2),
    ][rng.integers(4)]
    u = special.ndtr(np.minimum(rng.normal(centre, spread, dim), 6.5))
    u[0] = 1.0 if rng.random() < 0.1 else u[0]
    return u


def counted(rng: np.random.Generator, factor: np.ndarray, u: np.ndarray, df: float | None) -> float:
    x, below = orthants.scores(u, df), 0
    for _ in range(2**7):
        radius = 1.0 if df is None else np.sqrt(rng.chisquare(df, (2**13, 1)) / df)
        below += (rng.standard_normal((2**13, factor.shape[1])) @ factor.T <= x * radius).all(1).sum()
    return below / 2**20


def random_case(rng: np.random.Generator, kind: str, dim: int, df: float | None, dtype: type) -> tuple:
    """A matrix, a point, the true C and 1 − C, and the error of these."""
    u = random_point(rng, dim).astype(dtype).astype(float)
    if kind == "AR(1)":
        rho = rng.uniform(-0.8, 0.97)
        return rho ** np.abs(np.subtract.outer(range(dim), range(dim))), u, *orthants.markov(rho, u, df), 0.0
    if kind == "Rank two":
        angles = rng.uniform(0, rng.uniform(0.5, 2 * np.pi), dim)
        return np.cos(np.subtract.outer(angles, angles)), u, *orthants.rank_two(angles, u, df), 0.0
    if kind == "Random":
        factor = rng.normal(rng.uniform(0, 1), 1, (dim, rng.integers(dim // 2 + 1, 2 * dim)))
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        u = (rng.uniform(0.05, 0.9) ** rng.dirichlet(np.ones(dim))).astype(dtype).astype(float)
        mass = counted(rng, factor, u, df)
        return factor @ factor.T, u, mass, 1 - mass, 3 * np.sqrt(mass * (1 - mass) / 2**20)
    loadings = rng.uniform(rng.uniform(-0.95, 0.9), 0.95, dim)
    if kind == "Near-singular factor":
        loadings = np.sign(loadings) * (1 - 10 ** rng.uniform(-4, -1, dim))
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return corr, u, *orthants.one_factor(loadings, u, df), 0.0


def run(seed: int, dtype: type) -> Result | None:
    rng, limits = np.random.default_rng(seed), np.finfo(dtype)
    kind, dim = KINDS[seed % len(KINDS)], DIMENSIONS[seed % len(DIMENSIONS)]
    df = None if rng.random() < 0.5 else float(np.exp(rng.uniform(np.log(0.5), np.log(100))))
    corr, u, inside, outside, excused = random_case(rng, kind, dim, df, dtype)
    if inside < limits.tiny**0.5:
        return None
    copula = pj.Gaussian(corr) if df is None else pj.StudentT(corr, df)
    start = time.perf_counter()
    value, estimate = map(float, copula.cdf(u, return_error=True) if u.max() < 1 else TRACED(copula, u))
    seconds, scale = time.perf_counter() - start, min(inside, outside)
    true_error = max(abs(value - inside) - excused - 16 * float(limits.eps) * inside, 0.0) / scale
    warns = bool(is_too_rough("cdf", dim, value, estimate))
    return Result(kind, dim, inside, true_error, estimate / scale, warns, seconds)


# An eager call would drop the axes at 1, and so not try them.
TRACED = jax.jit(lambda copula, u: copula.cdf(u, return_error=True))


def summary(name: str, results: list[Result]) -> tuple:
    _, _, _, errors, estimates, warns, seconds = map(np.array, zip(*results, strict=True))
    # The references hold to about 1e-4.
    beyond = (errors > 3 * estimates + 1e-4).sum()
    worst = f"{100 * errors[~warns].max():.2f} %", f"{100 * errors.max():.2f} %"
    false = (warns & (errors <= TOLERANCE)).sum()
    return name, len(results), *worst, beyond, warns.sum(), false, f"{1e3 * np.median(seconds):.2g}"


def main(cases: int, bits: int = 64) -> None:
    jax.config.update("jax_enable_x64", bits == 64)
    results = [
        found for seed in range(cases) if (found := run(seed, np.float64 if bits == 64 else np.float32))
    ]
    rows = [summary(kind, [r for r in results if r.kind == kind]) for kind in KINDS]
    rows += [summary(f"{dim} dimensions", [r for r in results if r.dim == dim]) for dim in DIMENSIONS]
    header = (
        "Cases",
        "Count",
        "Worst with no warning",
        "Worst",
        "Beyond 3 estimates",
        "Warnings",
        "False ones",
    )
    print(f"{machine()}\nfloat{bits}; the least C is {min(r.value for r in results):.0e}\n")
    print(markdown_table((*header, "Median ms"), [*rows, summary("All", results)]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:] or [400]))
