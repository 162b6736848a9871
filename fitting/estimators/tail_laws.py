"""The laws that a tail may follow, as a grid of cells (family, shape), and their prior."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy


class _Family(NamedTuple):
    """The law of ln X up to a shift. Each function takes the spread σ first."""

    isf: Callable[[Any, Any], Any]
    log_sf: Callable[[Any, Any], Any]
    log_pdf: Callable[[Any, Any], Any]


def _scaled(isf: Any, log_sf: Any, log_pdf: Any) -> _Family:
    """The family of σ W, from the functions of W."""
    return _Family(
        lambda sigma, q: sigma * isf(q),
        lambda sigma, w: log_sf(w / sigma),
        lambda sigma, w: log_pdf(w / sigma) - np.log(sigma),
    )


_LOGNORMAL = _scaled(
    lambda q: -scipy.special.ndtri(q),
    lambda w: scipy.special.log_ndtr(-w),
    lambda w: -(w * w + np.log(2 * np.pi)) / 2,
)
_WEIBULL = _scaled(lambda q: np.log(-np.log(q)), lambda w: -np.exp(w), lambda w: w - np.exp(w))
_GAMMA = _Family(
    lambda sigma, q: np.log(scipy.special.gammainccinv(sigma**-2, q)),
    lambda sigma, w: np.log(scipy.special.gammaincc(sigma**-2, np.exp(w))),
    lambda sigma, w: w / sigma**2 - np.exp(w) - scipy.special.gammaln(sigma**-2),
)
_FRECHET = _scaled(
    lambda q: -np.log(-np.log1p(-q)), lambda w: np.log(-np.expm1(-np.exp(-w))), lambda w: -w - np.exp(-w)
)
_PARETO = _scaled(lambda q: -np.log(q), np.negative, np.negative)
# A record of large losses alone holds the top tenth of a lognormal law, say.
_LARGE_LOGNORMAL = _Family(
    lambda sigma, q: _LOGNORMAL.isf(sigma, q / 10),
    lambda sigma, w: _LOGNORMAL.log_sf(sigma, w) + np.log(10),
    lambda sigma, w: _LOGNORMAL.log_pdf(sigma, w) + np.log(10),
)
_FAMILIES = (_LOGNORMAL, _WEIBULL, _GAMMA, _FRECHET, _PARETO, _LARGE_LOGNORMAL)

# Their shape is given as a growth, ln(1-in-200 loss / 1-in-20 loss). The last cells are the GPD's ξ.
_GROWTHS, _XIS = np.exp(np.arange(-4.0, 2.5, 0.05)), np.arange(-0.425, 2.5, 0.05)
_FIRST_GPD = len(_FAMILIES) * len(_GROWTHS)
_MASS_NODES = (np.arange(5) + 0.5) / 5
_IMPOSSIBLE = -1e6

# The prior weights of those families and of the GPD. Growths beyond the usual one fade quickly.
_WEIGHTS = (0.38, 0.06, 0.25, 0.04, 0.08, 0.1, 0.09)
_USUAL_GROWTH, _USUAL_XI, _XI_SPREAD = 1.2, 0.2, 0.2
_GROWTH_PRIOR = (1 + (_GROWTHS / _USUAL_GROWTH) ** 4 / 3) ** -3
_XI_PRIOR = (1 + ((_XIS - _USUAL_XI) / _XI_SPREAD) ** 2 / 8) ** -4.5
# How far the prior holds back each cell for its heavy tail.
RESTRAINT = np.r_[np.tile(_GROWTH_PRIOR, len(_FAMILIES)), np.where(_XIS > _USUAL_XI, _XI_PRIOR, 1.0)]
# A column has nearly the table's typical shape, or only its family, or neither.
_LIKENESS, _GROWTH_LIKENESS, _XI_LIKENESS = (0.55, 0.2, 0.25), 0.15, 0.07


@cache
def priors() -> tuple[np.ndarray, np.ndarray]:
    """The prior of each cell, and that of a column's cell (across) given the table's typical one (down)."""
    shapes = [_GROWTH_PRIOR] * len(_FAMILIES) + [_XI_PRIOR]
    shapes = [p / p.sum() for p in shapes]
    places = [np.log(_GROWTHS) / _GROWTH_LIKENESS] * len(_FAMILIES) + [_XIS / _XI_LIKENESS]
    near = scipy.linalg.block_diag(
        *(np.exp(-((x[:, None] - x) ** 2) / 2) * p for x, p in zip(places, shapes, strict=True))
    )
    same_family = scipy.linalg.block_diag(*(np.tile(p, (len(p), 1)) for p in shapes))
    prior = np.concatenate([weight * p for weight, p in zip(_WEIGHTS, shapes, strict=True)])
    near /= near.sum(1, keepdims=True)
    return prior, _LIKENESS[0] * near + _LIKENESS[1] * same_family + _LIKENESS[2] * prior


@cache
def _sigmas(family: _Family) -> np.ndarray:
    """The spreads that give each growth, as far as the family reaches."""
    sigmas = np.geomspace(0.005, 4.5 if family is _GAMMA else 15.0, 200)
    growths = family.isf(sigmas, 0.005) - family.isf(sigmas, 0.05)
    return np.exp(np.interp(np.log(_GROWTHS), np.log(growths), np.log(sigmas)))


class Tails(NamedTuple):
    """Tails that hold `mass` above `threshold`. `scale` is σ, or the GPD's scale over the threshold."""

    cell: np.ndarray
    threshold: np.ndarray
    mass: np.ndarray
    scale: np.ndarray

    def take(self, index: np.ndarray) -> "Tails":
        return Tails(*(field[index] for field in self))

    def log_isf(self, q: np.ndarray) -> np.ndarray:
        """Of shape (tails, levels). A level outside a tail gives its threshold."""
        mass, scale, family = self.mass[:, None], self.scale[:, None], self.cell // len(_GROWTHS)
        q, xi = np.minimum(q, mass), _XIS[np.maximum(self.cell - _FIRST_GPD, 0), None]
        rise = np.log1p(scale * np.log(mass / q) * scipy.special.exprel(xi * np.log(mass / q)))
        for k, one in enumerate(_FAMILIES):
            own = family == k
            rise[own] = one.isf(scale[own], q[own]) - one.isf(scale[own], mass[own])
        return np.log(self.threshold)[:, None] + rise


class Grid(NamedTuple):
    """The tails above one threshold, with the log-prior of their mass and scale given the cell.

    Given that the threshold is exceeded, `log_pdf` is the density of the logarithm of each value.
    """

    tails: Tails
    log_prior: np.ndarray
    log_pdf: np.ndarray
    log_sf: np.ndarray


@np.errstate(over="ignore", divide="ignore")
def tail_grid(y: np.ndarray, depth: int, values: np.ndarray, censored: np.ndarray) -> Grid:
    """The tails that hold the `depth` largest of sorted `y`, evaluated at `values` and at `censored` ones."""
    threshold = y[-1 - depth]
    logs, ends = np.log(values / threshold), np.log(censored / threshold)
    # The level of an order statistic has a beta law, whatever the family.
    masses, parts = scipy.special.betaincinv(depth + 1, len(y) - depth, _MASS_NODES), []
    shape, mass = (x.reshape(-1, 1) for x in np.meshgrid(np.arange(len(_GROWTHS)), masses))
    for k, family in enumerate(_FAMILIES):
        sigma = _sigmas(family)[shape]
        start, log_prior = family.isf(sigma, mass), np.full(mass.shape, -np.log(len(masses)))
        log_pdf, log_sf = family.log_pdf(sigma, start + logs), family.log_sf(sigma, start + ends)
        cell = k * len(_GROWTHS) + shape
        parts.append((cell, mass, sigma, log_prior, log_pdf - np.log(mass), log_sf - np.log(mass)))

    # The GPD's scale has a grid around that of an exponential tail.
    typical = max(np.median(y[-depth:]) / threshold - 1, 1e-3) / np.log(2) if depth else 0.7
    steps = np.linspace(-1, 1, 31) * min(3.0, 0.7 + 3 / np.sqrt(depth + 0.5))
    shape, scale = (x.reshape(-1, 1) for x in np.meshgrid(np.arange(len(_XIS)), typical * np.exp(steps)))
    xi = _XIS[shape]
    hazard, log_sf = (np.log1p(np.maximum(xi * np.expm1(x) / scale, -1)) / xi for x in (logs, ends))
    log_prior = np.log((steps[1] - steps[0]) / 4.5) - 3 * np.log1p((scale / 5) ** 4 / 3)
    log_pdf = logs - np.log(scale) - (1 + xi) * hazard
    parts.append((_FIRST_GPD + shape, np.resize(masses, shape.shape), scale, log_prior, log_pdf, -log_sf))

    cell, mass, scale, log_prior, log_pdf, log_sf = map(np.concatenate, zip(*parts, strict=True))
    if len(y) < 5:
        # A few losses may be alike by chance, or by rounding.
        log_prior = log_prior - np.log1p((0.4 / scale) ** 2)
    tails = Tails(cell[:, 0], np.full(len(cell), threshold), mass[:, 0], scale[:, 0])
    return Grid(tails, log_prior[:, 0], np.maximum(log_pdf, _IMPOSSIBLE), np.maximum(log_sf, _IMPOSSIBLE))
