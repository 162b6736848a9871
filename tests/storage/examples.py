"""One model of each saved kind. `python -m tests.storage.examples` adds the files of new kinds."""

import json
from pathlib import Path

import jax
import numpy as np

import pujax as pj
from pujax.generic.copula import Marginal
from pujax.margins.counts import Count
from pujax.margins.empirical import Ogive

FOLDER = Path(__file__).parent / "version_1"
VALUES_FILE = FOLDER.with_name("version_1_values.json")
POINT = [0.34, 0.42]
DATA = [[1.5, 2.0], [3.0, 7.0], [3.0, 1.0], [9.0, 8.0], [4.0, 5.0]]
VALUES = [0.1, 0.3, 0.35, 0.9, 2.5]

EXAMPLES = {
    "BSpline": pj.BSpline(5, 2),
    "Binomial": pj.Binomial(4),
    "NegativeBinomial": pj.NegativeBinomial(2.5),
    "Poisson": pj.Poisson(10 / 3),
    "LogSeries": pj.LogSeries(),
    "Gamma": pj.Gamma(np.pi),
    "Power": pj.Power(4.5),
    "Reflected": pj.Reflected(pj.NegativeBinomial(2.5)),
    "PUCopula": pj.PUCopula([pj.Binomial(3), pj.Binomial(4)], pj.Patchwork(DATA)),
    "Patchwork": pj.Patchwork([[1, 1], [2, 2], [2, 3]], [pj.Frank(theta) for theta in (1.0, -2.0, 3.0)]),
    "MixingMatrix": pj.MixingMatrix([[0.2, 0.1, 0.05], [0.05, 0.15, 0.25]], pj.Independence(2)),
    "MatrixCopula": pj.MatrixCopula(pj.NegativeBinomial(2.0), [[0.3, -0.2], [0.1, 0.8]]),
    "LowRankMatrix": pj.LowRankMatrix(
        [0.3, 0.6], [[[0.9, 0.1], [0.2, 0.8]], [[0.5, 0.3, 0.2], [0.1, 0.2, 0.7]]], pj.Independence(2)
    ),
    "Empirical": pj.Empirical([[0.2, 0.4], [0.4, 0.2], [0.6, 0.8], [0.8, 0.6]]),
    "Bernstein": pj.Bernstein(pj.Patchwork(DATA), (3, 4)),
    "CompositeBernstein": pj.CompositeBernstein(pj.Patchwork(DATA), pj.Frank(2.0), 3),
    "EmpiricalBeta": pj.EmpiricalBeta(DATA),
    "Independence": pj.Independence(2),
    "Comonotone": pj.Comonotone(2),
    "Countermonotone": pj.Countermonotone(),
    "Gaussian": pj.Gaussian([[1.0, 0.6], [0.6, 1.0]]),
    "StudentT": pj.StudentT(-0.3, 4.5),
    "GaussianMixture": pj.GaussianMixture(
        [0.4, 0.6], [[0.0, 0.0], [1.0, 0.5]], [[[1.0, 0.5], [0.5, 1.0]], [[2.0, -0.2], [-0.2, 0.5]]]
    ),
    "Clayton": pj.Clayton(2 / 3),
    "Gumbel": pj.Gumbel(1.7),
    "Frank": pj.Frank(-3.0),
    "Joe": pj.Joe(2.2),
    "BB1": pj.BB1(0.7, 1.4),
    "BB7": pj.BB7(1.6, 0.9),
    "Tawn": pj.Tawn(2.5, 0.4, 0.8),
    "Rotated": pj.Rotated(pj.Clayton(2.0), [True, False]),
    "Repeated": pj.Repeated(pj.Clayton(2.0), [0, 1, 0]),
    "Marginal": Marginal(pj.Clayton(2.0, 3), (2, 0)),
    "Mixture": pj.Mixture([pj.Independence(2), pj.Clayton(2.0)], [1 / 3, 2 / 3]),
    "Vine": pj.Vine({(1, 0): pj.Rotated(pj.Clayton(2.0), [True, False])}),
    "canonical.weighted_sum": pj.canonical.weighted_sum(1 / 3),
    "canonical.sum_product": pj.canonical.sum_product(),
    "canonical.power_product": pj.canonical.power_product(),
    "canonical.ratio_power_product": pj.canonical.ratio_power_product(),
    "canonical.ratio_sum": pj.canonical.ratio_sum(),
    "canonical.min_product": pj.canonical.min_product(),
    "canonical.sum_max": pj.canonical.sum_max(),
    "margins.Normal": pj.margins.Normal(1.0, 2.0),
    "margins.LogNormal": pj.margins.LogNormal(0.1, 0.7),
    "margins.StudentT": pj.margins.StudentT(3.5, 1.0, 2.0),
    "margins.Gamma": pj.margins.Gamma(2.5, 0.3),
    "margins.Weibull": pj.margins.Weibull(1.5, 0.8),
    "margins.Pareto": pj.margins.Pareto(3.0, 0.2),
    "margins.Empirical": pj.margins.Empirical(VALUES),
    "margins.EmpiricalPareto": pj.margins.EmpiricalPareto(VALUES, 0.3, 0.25, 0.8),
    "margins.Lomax": pj.margins.Lomax(2.5, 0.7),
    "margins.Poisson": pj.margins.Poisson(2.5),
    "margins.NegativeBinomial": pj.margins.NegativeBinomial(1.5, 0.4),
    "margins.Bernoulli": pj.margins.Bernoulli(0.3),
    "margins.Burr": pj.margins.Burr(1.5, 2.5, 0.7),
    "margins.GEV": pj.margins.GEV(0.2, 0.5, 0.7),
    "margins.Ogive": Ogive(VALUES),
    "margins.Spliced": pj.margins.Spliced(pj.margins.LogNormal(0.1, 0.7), 0.3, 0.25, 0.8),
    "margins.ZeroInflated": pj.margins.ZeroInflated(0.3, pj.margins.Weibull(1.5, 0.8)),
    "Joint": pj.Joint(
        pj.Clayton(2.0), [pj.margins.LogNormal(0.1, 0.7), pj.margins.Pareto(3.0, 0.2)], columns=["Süd", "=A1"]
    ),
    "Compound": pj.Compound(
        pj.margins.NegativeBinomial(1.5, 0.4),
        pj.Joint(pj.Clayton(2.0), pj.margins.LogNormal(0.1, 0.7), columns=["building", "contents"]),
    ),
}


def measure(model):
    """The density at one point, or the cdf where there is none. A partition stands in a small copula."""
    if isinstance(model, pj.Compound):
        return {"logpdf": measure(model.frequency)["logpdf"] + measure(model.joint)["logpdf"]}
    if isinstance(model, pj.Partition):
        model = pj.PUCopula(model, pj.Empirical([[0.3, 0.4], [0.7, 0.8]]))
    point = POINT[0] if isinstance(model, pj.margins.Margin) else POINT
    point = [*POINT, 0.5] if isinstance(model, pj.Repeated) else point
    point = 1.0 if isinstance(model, Count) else point
    try:
        return {"logpdf": float(model.logpdf(point))}
    except pj.UnsupportedError:
        return {"cdf": float(model.cdf(point))}


def recorded():
    return json.loads(VALUES_FILE.read_text())


if __name__ == "__main__":
    if not jax.config.jax_enable_x64:
        raise SystemExit("Set JAX_ENABLE_X64=1.")
    values = recorded()
    # Files that exist are never written again: they stand for those that users hold.
    for name in EXAMPLES.keys() - values.keys():
        pj.save(EXAMPLES[name], FOLDER / f"{name}.json")
        values[name] = measure(EXAMPLES[name])
    VALUES_FILE.write_text(json.dumps(values, indent=1, sort_keys=True) + "\n")
