"""How accurate the PU integrals are, and how honest their error estimates, on random models and points.

python -m benchmarks.integrals [--models 6] [--float32] [--details] [pattern of a design]
"""

import argparse
import re
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

import pujax as pj
from benchmarks.factor_models import Factor, Partition, log_integral
from benchmarks.timing import markdown_table
from pujax.core.accuracy import is_too_rough

_RANGES = {"Gamma": (0.5, 1000), "NegativeBinomial": (0.5, 50), "Poisson": (0.5, 100), "Power": (2.5, 40)}
_POINTS = 4


class Design(NamedTuple):
    """What is compiled once. A copula is "", "Gaussian", "Clayton" or "rotated Clayton"."""

    dim: int
    partition: str
    driver: str
    base: str = ""
    rows: int = 0
    method: str = "logpdf"


DESIGNS = [
    *(Design(2, name, "Gaussian") for name in (*_RANGES, "Binomial")),
    *(Design(2, name, "Gaussian", "Gaussian") for name in _RANGES),
    Design(2, "Gamma", "rotated Clayton", "Clayton"),
    Design(2, "NegativeBinomial", "Clayton", "rotated Clayton"),
    Design(2, "Gamma", "Gaussian", rows=12),
    Design(2, "Poisson", "Clayton", rows=12),
    Design(2, "NegativeBinomial", "", "Gaussian", rows=12),
    Design(2, "Gamma", "Gaussian", "Gaussian", method="cdf"),
    Design(2, "Poisson", "Clayton", method="cdf"),
    Design(3, "Gamma", "Gaussian"),
    Design(3, "Power", "Gaussian", "Gaussian"),
    Design(3, "NegativeBinomial", "Clayton"),
    Design(3, "Gamma", "Gaussian", rows=12),
    Design(5, "Poisson", "", "Gaussian", rows=12),
    Design(5, "Gamma", "Gaussian", method="cdf"),
    Design(5, "Gamma", "Clayton", method="cdf"),
    Design(10, "Gamma", "Gaussian"),
    Design(10, "Gamma", "Clayton"),
    Design(10, "Gamma", "", "Gaussian", rows=12),
]


def _random_factor(name: str, dim: int, rng: np.random.Generator) -> tuple[Factor, pj.Copula]:
    if name == "Gaussian":
        loadings = np.tanh(rng.uniform(0.3, 3.2 if dim == 2 else 1.9) * rng.uniform(0.7, 1, dim))
        loadings *= rng.choice([1, 1, 1, -1], dim)
        return Factor(loadings), pj.Gaussian(np.where(np.eye(dim), 1, np.outer(loadings, loadings)))
    if not name:
        return Factor(), pj.Independence(dim)
    theta, flip = np.exp(rng.uniform(-1, 2 if dim == 2 else 1.2)), [name != "Clayton"] * dim
    return Factor(theta=theta, flip=flip), pj.Rotated(pj.Clayton(theta, dim), flip)


def _points(copula: pj.Copula, rng: np.random.Generator) -> np.ndarray:
    """A draw, two near the ends of the diagonal, and one anywhere, out to 1e-6 from the edges."""
    draw = np.asarray(copula.sample(jax.random.key(rng.integers(2**31)), 1), np.float64)[0]
    # On the diagonal itself a ridge lines up with a product rule's nodes.
    scatter = rng.uniform(-0.8, 0.8, (2, copula.dim)) * rng.choice([0, 1, 1], (2, 1))
    corners = np.array([[1], [-1]]) * (rng.uniform(2, 13, (2, 1)) + scatter)
    anywhere = rng.uniform(-13.8, 13.8, copula.dim) if copula.dim == 2 else rng.normal(0, 2, copula.dim)
    return np.asarray(jax.numpy.asarray(np.vstack([draw, special.expit([*corners, anywhere])])), np.float64)


def trials(design: Design, models: int, seed: int, details: bool = False) -> Iterator[np.ndarray]:
    """For each point: the true error, the estimate, whether each is too large, and the seconds taken."""
    rng, density = np.random.default_rng(seed), design.method == "logpdf"
    for _ in range(models):
        value = np.exp(rng.uniform(*np.log(_RANGES[design.partition]))) if design.partition in _RANGES else 20
        (driver, local), (base, coupling) = (_random_factor(name, design.dim, rng) for name in design[2:4])
        data = (
            rng.normal(size=(design.rows, 1)) + rng.normal(size=(design.rows, design.dim))
            if design.rows
            else None
        )
        copula = pj.PUCopula(
            getattr(pj, design.partition)(value),
            local if data is None else pj.Patchwork(data, local),
            coupling,
        )
        u, start = _points(copula, rng), time.perf_counter()
        got, estimate = np.asarray(getattr(copula, design.method)(u, return_error=True), np.float64)
        seconds, partitions = (
            (time.perf_counter() - start) / _POINTS,
            [Partition(design.partition, value)] * design.dim,
        )
        for k, point in enumerate(u):
            want, check = (
                log_integral(partitions, driver, base, point, data=data, density=density, panels=panels)
                for panels in ((90, 70) if design.rows else (500, 330))
            )
            # Beyond this the reference's own grid ends.
            if not abs(want - check) < 3e-6 or want < -60:
                continue
            want = want if density else np.exp(want)
            scale, error = 1.0 if density else min(want, 1 - want), abs(got[k] - want)
            if scale < 1e-8 * want:
                continue
            wrong, warned = (is_too_rough(design.method, design.dim, want, x) for x in (error, estimate[k]))
            if details and (wrong or warned or error / scale > 3 * estimate[k] / scale + 3e-6):
                print(" ", partitions[0], driver, base, point, want, error / scale, estimate[k] / scale)
            yield np.array([error / scale, estimate[k] / scale, wrong, warned, seconds])


def summary(name: str, rows: np.ndarray) -> list[str]:
    error, estimate, wrong, warned = rows[:, 0], rows[:, 1], rows[:, 2] > 0, rows[:, 3] > 0
    # The reference is not better than this.
    beyond = error > 3 * estimate + (3e-6 if jax.config.jax_enable_x64 else 1e-4)
    counts = beyond, warned, warned & ~wrong, wrong & ~warned
    worst = f"{error[~warned].max(initial=0):.0e}"
    return [name, str(len(rows)), f"{np.median(error):.0e}", worst, *(str(count.sum()) for count in counts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="")
    parser.add_argument("--models", type=int, default=10)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--details", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    groups: dict[str, list[np.ndarray]] = {}
    for seed, design in enumerate(DESIGNS):
        if re.search(options.only, name := " ".join(map(str, design))):
            rows = list(trials(design, options.models, seed, options.details))
            if options.details:
                print(
                    *summary(name, np.array(rows)),
                    f"{1e3 * np.median(np.array(rows)[:, 4]):.2g} ms",
                    flush=True,
                )
            groups.setdefault(f"{design.method}, {design.dim} axes", []).extend(rows)
    groups["All"] = [row for rows in groups.values() for row in rows]
    header = [
        "Integral",
        "Points",
        "Median error",
        "Worst unwarned",
        "Error > 3 × estimate",
        "Warned",
        "Falsely",
        "Missed",
    ]
    print(markdown_table(header, [summary(name, np.array(rows)) for name, rows in groups.items()]))


if __name__ == "__main__":
    main()
