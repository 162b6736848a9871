"""Parametric candidates. A grid of likelihoods serves all folds at once and needs no compiled optimiser."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from fitting.estimators.auto.candidate import (
    Candidate,
    Fitted,
    chunk_like,
    floored,
    held_out,
    log_densities,
    peak,
)
from pujax import (
    Clayton,
    Comonotone,
    Copula,
    Frank,
    Gamma,
    Gaussian,
    Gumbel,
    Independence,
    Joe,
    Poisson,
    PUCopula,
    Rotated,
    StudentT,
    Tawn,
)
from pujax.core.model import effort_for
from pujax.numerics.probability import float_info
from pujax.numerics.xla.compiling import tuned_jit

# The log of τ / (1 − τ), roughly: Kendall's τ runs from 0.01 to 0.99.
_LOG_STRENGTHS = np.linspace(-4.5, 4.5, 16)
_LOG_DEGREES = np.log(np.geomspace(1.5, 60.0, 7))
_SHRINKAGES = (0.0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)

_MANY_SCORES = 20_000


class _Family(NamedTuple):
    """`build(strength, shape, dim)`, and the values that its second parameter may take."""

    build: Callable[[float, float, int], Copula]
    shapes: tuple[float, ...] = (0.0,)


def _tawn(strength: float, shape: float, _: int) -> Copula:
    """The sign of `shape` picks the ψ that lies below 1."""
    return Tawn(1 + strength, 1 - shape * (shape > 0), 1 + shape * (shape < 0))


_ANY_DIMENSION = {
    "Frank": _Family(lambda strength, _, dim: Frank(6 * strength, dim)),
    "Clayton": _Family(lambda strength, _, dim: Clayton(2 * strength, dim)),
    "Gumbel": _Family(lambda strength, _, dim: Gumbel(1 + strength, dim)),
    "Joe": _Family(lambda strength, _, dim: Joe(1 + 2 * strength, dim)),
}
_PLANAR = {
    "diagonal Gamma": _Family(lambda s, _, dim: PUCopula(Gamma(s * (1.3 + s)), Comonotone(dim))),
    "diagonal Poisson": _Family(lambda s, _, dim: PUCopula(Poisson(s * (2 + s)), Comonotone(dim))),
    "Tawn": _Family(_tawn, (-0.6, -0.4, -0.2, 0.2, 0.4, 0.6)),
}
_QUICK = ("Clayton", "Gumbel")


@partial(tuned_jit, effort=lambda *arguments: effort_for((), arguments[-1].size), static_argnums=0)
def _family_logpdf(family: _Family, strength: float, shape: float, u: Array) -> Array:
    return family.build(strength, shape, u.shape[1]).logpdf(u)


def _fit_on_grid(family: _Family, flip: np.ndarray, u: np.ndarray, masks: np.ndarray) -> list[Fitted]:
    def at(log_strength: float, shape: float) -> Fitted:
        strength = float(np.exp(log_strength))

        def build() -> Copula:
            copula = family.build(strength, shape, len(flip))
            return Rotated(copula, flip.tolist()) if flip.any() else copula

        logpdf = partial(_family_logpdf, family, strength, shape)
        count = 1 + (len(family.shapes) > 1)
        return Fitted(lambda u: log_densities(logpdf, np.where(flip, 1 - u, u)), build, count)

    def best_of(shape: float) -> list[tuple[float, float, float]]:
        """Five points of the grid, moved until the best is in their middle."""
        totals = cache(lambda k: masks @ at(float(_LOG_STRENGTHS[k]), shape).logpdf(u))
        last, middle = len(_LOG_STRENGTHS) - 3, None
        best = int(np.abs(_LOG_STRENGTHS - guess).argmin())
        while middle != (middle := min(max(best, 2), last)):
            near = np.arange(middle - 2, middle + 3)
            best = max((middle, *near), key=lambda k: totals(int(k)).sum())
        table = np.stack([totals(int(k)) for k in near], axis=1)
        return [(*peak(_LOG_STRENGTHS[near], total), shape) for total in table]

    # The log of τ / (1 − τ), from the mean correlation.
    turned, dim = np.where(flip, 1 - u, u) - 0.5, len(flip)
    tau = (
        2
        / np.pi
        * np.arcsin(np.clip((correlation(turned, masks[0]).sum() - dim) / (dim * (dim - 1)), 0.01, 0.9999))
    )
    guess = np.log(tau / (1 - tau))

    found = [max(tried, key=lambda one: one[1]) for tried in zip(*map(best_of, family.shapes), strict=True)]
    return [at(log_strength, shape) for log_strength, _, shape in found]


def correlation(
    x: np.ndarray, weights: np.ndarray, shrinkage: float = 0.0, falling: np.ndarray | bool = False
) -> np.ndarray:
    """Of centred scores, moved by `shrinkage` towards one common correlation, of which the `falling` axes
    have the other sign. It is never singular.
    """
    scatter, dim = (x.T * weights) @ x + 1e-9 * np.eye(x.shape[1]), x.shape[1]
    matrix = scatter / np.sqrt(np.outer(scatter.diagonal(), scatter.diagonal()))
    if shrinkage:
        signs = np.where(falling, -1.0, np.ones(dim))
        common = max(0.0, (signs @ matrix @ signs - dim) / (dim * (dim - 1)))
        target = common * np.outer(signs, signs) + (1 - common) * np.eye(dim)
        matrix = (1 - shrinkage) * matrix + shrinkage * target
    floor = max(1e-6, 100 * dim * float(float_info().eps))
    return (1 - floor) * (matrix + matrix.T) / 2 + floor * np.eye(dim)


def falling_axes(matrix: np.ndarray) -> np.ndarray:
    """The axes that run against the first one along the leading principal component."""
    leading = np.linalg.eigh(matrix)[1][:, -1]
    return leading * leading[0] < 0


def _scores(df: float | None, u: np.ndarray) -> np.ndarray:
    if df is None:
        return special.ndtri(u)
    if u.size <= _MANY_SCORES:
        return special.stdtrit(df, u)
    # Student's quantile is costly, and on these scales nearly straight.
    z = special.ndtri(u)
    grid = np.linspace(0, np.abs(z).max(), 4096)
    return np.sign(z) * np.sinh(
        np.interp(np.abs(z), grid, np.arcsinh(-special.stdtrit(df, special.ndtr(-grid))))
    )


def _elliptical_logpdf(df: float | None, matrix: np.ndarray, u: np.ndarray) -> np.ndarray:
    """On the host, where the fit has the scores' formula already."""

    def log_height(squares: np.ndarray, dim: int) -> np.ndarray:
        if df is None:
            return -squares / 2
        return (
            special.gammaln((df + dim) / 2)
            - special.gammaln(df / 2)
            - (df + dim) / 2 * np.log1p(squares / df)
        )

    x = _scores(df, u)
    with np.errstate(all="ignore"):
        joint = log_height((x @ np.linalg.inv(matrix) * x).sum(1), len(matrix))
        return floored(joint - np.linalg.slogdet(matrix)[1] / 2 - log_height(x * x, 1).sum(1))


def _fit_elliptical(df: float | None, shrinkage: float, u: np.ndarray, masks: np.ndarray) -> list[Fitted]:
    x, dim, fits = _scores(df, u), u.shape[1], []
    for mask in masks:
        falling = falling_axes(correlation(x, mask)) if shrinkage else False
        matrix = correlation(x, mask, shrinkage, falling)
        for _ in range(0 if df is None else 8):
            distances = (x @ np.linalg.inv(matrix) * x).sum(1)
            matrix = correlation(x, mask / (df + distances), shrinkage, falling)
        corr, count = matrix[0, 1] if dim == 2 else matrix, 1 + (1 - shrinkage) * (dim * (dim - 1) / 2 - 1)
        build = partial(Gaussian, corr) if df is None else partial(StudentT, corr, df)
        fits.append(Fitted(partial(_elliptical_logpdf, df, matrix), build, count + (df is not None)))
    return fits


def _elliptical(u: np.ndarray, masks: np.ndarray) -> Iterator[Candidate]:
    def score(df: float | None, shrinkage: float) -> float:
        return held_out(_fit_elliptical(df, shrinkage, u, masks), u, masks).sum()

    shrinkage = max(_SHRINKAGES, key=partial(score, None)) if u.shape[1] > 2 else 0.0
    df = float(np.exp(peak(_LOG_DEGREES, np.array([score(df, shrinkage) for df in np.exp(_LOG_DEGREES)]))[0]))
    shrunk = f", shrunk by {shrinkage:g}" if shrinkage else ""
    yield Candidate(f"Gaussian{shrunk}", partial(_fit_elliptical, None, shrinkage))
    yield Candidate(f"Student t, df {df:.3g}{shrunk}", partial(_fit_elliptical, df, shrinkage))


def _fit_independence(u: np.ndarray, masks: np.ndarray) -> list[Fitted]:
    return [Fitted(lambda u: np.zeros(len(u)), partial(Independence, u.shape[1]), 0)] * len(masks)


def _rotation_name(flip: np.ndarray) -> str:
    if flip.all() or not flip.any():
        return ", survival" if flip.all() else ""
    return f", axis {flip.argmax()} flipped" if flip.sum() == 1 else f", {flip.sum()} axes flipped"


def candidates(u: np.ndarray, masks: np.ndarray, quick: bool = False) -> Iterator[Candidate]:
    """One-sided families are turned to follow the data, with their tail at either end."""
    flip, planar = falling_axes(correlation(special.ndtri(u), np.ones(len(u)))), u.shape[1] == 2
    families = _ANY_DIMENSION | (_PLANAR if planar else {})
    families = {name: families[name] for name in (_QUICK if quick else families)}
    for family in families.values():
        _family_logpdf.prepare(family, 1.0, 0.5, chunk_like(u))
    yield Candidate("independence", _fit_independence)
    yield from _elliptical(u, masks)
    # Frank's copula is its own survival copula in the plane.
    for name, family in families.items():
        for turn in (flip,) if planar and name == "Frank" else (flip, ~flip):
            yield Candidate(name + _rotation_name(turn), partial(_fit_on_grid, family, turn))
