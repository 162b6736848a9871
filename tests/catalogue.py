"""Every kind of model, once. One line here puts a model under all the contract tests."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import pujax as pj
from pujax import canonical
from tests import own_models

STORM_FLOOD = pj.datasets.storm_flood().values
TIED = np.array([[3, 1, 2], [3, 4, 1], [0, 2, 5], [6, 6, 6], [1, 2, 3], [6, 9, 8], [4, 0, 3.0]])
CORR = [[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]]
P = np.array([[20, 6, 2], [9, 14, 7], [1, 11, 13]]) / 100
FACTORS = [[[0.7, 0.3], [0.2, 0.8]], [[0.5, 0.3, 0.2], [0.1, 0.3, 0.6]], [[0.1, 0.9], [0.6, 0.4]]]
M2, W2, PI2 = pj.Comonotone(2), pj.Countermonotone(), pj.Independence(2)


class Entry(NamedTuple):
    """`error` is the documented accuracy of the cdf. `quick` entries run in `make test`, and all in CI.

    A gradient is that of the computed value, however rough that is, unless `gradient_error` says otherwise.
    """

    build: Callable[[], pj.Copula]
    quick: bool = False
    error: float = 1e-7
    gradient_error: float = 1e-6
    float32_error: float = 1e-4


def pu(partitions, driver, base=None, **options):
    return Entry(lambda: pj.PUCopula(partitions(), driver(), base and base()), **options)


def patchwork(local=None, data=STORM_FLOOD):
    return lambda: pj.Patchwork(data, local)


def per_row():
    return pj.Patchwork(TIED[:, :2], [pj.Gaussian(0.2 * k - 0.5) for k in range(6)] + [PI2])


def frank_per_row():
    return pj.Patchwork(TIED[:, :2], [pj.Frank(2.0 * k - 5) for k in range(7)])


CATALOGUE = {
    "independence": Entry(lambda: pj.Independence(3), quick=True),
    "comonotone": Entry(lambda: pj.Comonotone(3), quick=True),
    "countermonotone": Entry(pj.Countermonotone, quick=True),
    "gaussian": Entry(lambda: pj.Gaussian(0.6), quick=True),
    "gaussian-3": Entry(lambda: pj.Gaussian(CORR), error=1e-5),
    "student": Entry(lambda: pj.StudentT(-0.4, 3.5)),
    "clayton": Entry(lambda: pj.Clayton(1.7, dim=3), quick=True),
    "gumbel": Entry(lambda: pj.Gumbel(1.8)),
    "frank": Entry(lambda: pj.Frank(-4.0)),
    "joe": Entry(lambda: pj.Joe(2.2, dim=3)),
    "bb1": Entry(lambda: pj.BB1(0.8, 1.6)),
    "bb7": Entry(lambda: pj.BB7(1.7, 0.9)),
    "tawn": Entry(lambda: pj.Tawn(2.5, 0.4, 0.9)),
    "own-fgm": Entry(lambda: own_models.FGM(0.5), quick=True),
    "rotated": Entry(lambda: pj.Rotated(pj.Clayton(2.0), (True, False))),
    "repeated": Entry(lambda: pj.Repeated(pj.Clayton(2.0), (0, 1, 0))),
    "mixture": Entry(lambda: pj.Mixture([pj.Clayton(2.0), pj.Frank(-3.0)], [0.7, 0.3])),
    "gaussian-mixture": Entry(
        lambda: pj.GaussianMixture(
            [0.7, 0.3], [[0, 0], [1, 2]], [[[1, 0.8], [0.8, 1]], [[1, -0.3], [-0.3, 2]]]
        )
    ),
    "vine": Entry(
        lambda: pj.Vine(
            {
                (0, 2): pj.Rotated(pj.Clayton(0.8), (True, False)),
                (1, 2): pj.Gaussian(0.5),
                (1, 0, 2): pj.Clayton(0.4),
            }
        ),
        error=1e-3,
    ),
    "rook": Entry(patchwork(data=TIED), quick=True),
    "patchwork-per-row": Entry(per_row),
    "matrix": Entry(lambda: pj.MixingMatrix(P, PI2), quick=True),
    "low-rank": Entry(lambda: pj.LowRankMatrix([0.5, 0.4], FACTORS)),
    "empirical": Entry(lambda: pj.Empirical(pj.pseudo_observations(STORM_FLOOD)), error=0.05),
    "binomial-diagonal": pu(lambda: pj.Binomial(6), lambda: M2, quick=True),
    "negative-binomial-diagonal": pu(lambda: pj.NegativeBinomial(3.3), lambda: M2),
    "poisson-diagonal-3": pu(lambda: pj.Poisson(4.2), lambda: pj.Comonotone(3)),
    "log-series-rook": pu(pj.LogSeries, patchwork()),
    "gamma-rook": pu(lambda: pj.Gamma(4.6), patchwork(), quick=True),
    "gamma-upper": pu(lambda: pj.Gamma(4.6), patchwork(M2)),
    "negative-binomial-lower": pu(lambda: pj.NegativeBinomial(2.71), patchwork(W2)),
    "power-diagonal": pu(lambda: pj.Power(5.5), lambda: M2),
    "reflected-and-mixed": pu(lambda: [pj.Reflected(pj.Gamma(2.2)), pj.Poisson(3.1)], lambda: M2),
    "per-axis-rook": pu(lambda: [pj.Power(4.0), pj.Binomial(4), pj.Power(7.0)], patchwork(data=TIED)),
    "gamma-independence": pu(lambda: pj.Gamma(2.0), lambda: PI2),
    "poisson-matrix": pu(lambda: pj.Poisson(1.9), lambda: pj.MixingMatrix(P)),
    "poisson-logits": Entry(lambda: pj.MatrixCopula(pj.Poisson(1.9), np.log(P))),
    "binomial-low-rank": pu(lambda: pj.Binomial(4), lambda: pj.LowRankMatrix([0.5, 0.4], FACTORS)),
    "gamma-gaussian": pu(lambda: pj.Gamma(3.0), lambda: pj.Gaussian(0.5), error=1e-5),
    "poisson-patches": pu(lambda: pj.Poisson(3.0), frank_per_row, error=1e-4),
    # The gradient holds the quasi-random points still and a difference moves them, giving two estimates.
    # So does float32, which stops at its own tolerance.
    "gamma-gaussian-3": pu(
        lambda: pj.Gamma(3.0), lambda: pj.Gaussian(CORR), error=1e-4, gradient_error=4e-3, float32_error=2e-3
    ),
    "gamma-with-base": pu(lambda: pj.Gamma(2.5), lambda: M2, lambda: pj.Frank(3.0)),
    "poisson-matrix-with-base": pu(
        lambda: pj.Poisson(1.9), lambda: pj.MixingMatrix(P, PI2), lambda: pj.Frank(3.0), error=1e-4
    ),
    "b-spline-rook": pu(lambda: pj.BSpline(6), patchwork()),
    "own-hats-rook": pu(own_models.Hats, patchwork()),
    "own-geometric-diagonal": pu(own_models.Geometric, lambda: M2),
    "own-exponential-rook": pu(own_models.Exponential, patchwork()),
    "bernstein": Entry(lambda: pj.Bernstein(pj.Clayton(2.0), (5, 3))),
    "composite-bernstein": Entry(lambda: pj.CompositeBernstein(pj.Patchwork(TIED), pj.Clayton(1.2, 3), 3)),
    "composite-singular-base": Entry(lambda: pj.CompositeBernstein(pj.Frank(5.0), M2, 4)),
    "empirical-beta": Entry(lambda: pj.EmpiricalBeta(STORM_FLOOD)),
    "weighted-sum": Entry(lambda: canonical.weighted_sum(1 / 3), quick=True),
    "sum-product": Entry(canonical.sum_product),
    "power-product": Entry(canonical.power_product),
    "ratio-power-product": Entry(canonical.ratio_power_product),
    "ratio-sum": Entry(canonical.ratio_sum),
    "min-product": Entry(canonical.min_product),
    "sum-max": Entry(canonical.sum_max),
    "canonical": Entry(lambda: pj.Canonical(lambda u: jnp.stack([u[0] + u[1], u[1] * u[2]]), 3), error=1e-3),
}
