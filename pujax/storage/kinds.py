"""The vocabulary of saved models. Entries are added, and never changed: old files depend on them."""

import enum
from typing import NamedTuple

from pujax import margins
from pujax.core.model import Model
from pujax.drivers.empirical import Empirical
from pujax.drivers.matrix import LowRankMatrix, MixingMatrix
from pujax.drivers.patchwork import Patchwork
from pujax.families.archimedean import Clayton, Frank, Gumbel, Joe
from pujax.families.canonical import cases
from pujax.families.canonical.custom import Canonical
from pujax.families.elliptical import Gaussian, StudentT
from pujax.families.fundamental import Comonotone, Countermonotone, Independence
from pujax.families.gaussian_mixture import GaussianMixture
from pujax.families.mixture import Mixture
from pujax.families.rotated import Rotated
from pujax.partitions.binomial import Binomial
from pujax.partitions.gamma import Gamma
from pujax.partitions.log_series import LogSeries
from pujax.partitions.negative_binomial import NegativeBinomial
from pujax.partitions.poisson import Poisson
from pujax.partitions.power import Power
from pujax.partitions.reflected import Reflected
from pujax.pu.bernstein import Bernstein, CompositeBernstein, EmpiricalBeta
from pujax.pu.copula import PUCopula
from pujax.risk.joint import Joint


class Holds(enum.Enum):
    """What an argument holds, in the words of an error message."""

    NUMBERS = "a finite number or a rectangular array of them"
    ARRAYS = "a list of rectangular arrays of finite numbers"
    DIMENSION = "a whole number"
    DEGREES = "a whole number or a list of them"
    FLAG = "true or false"
    FLAGS = "a list of true and false"
    NAMES = "a list of strings"
    MODEL = "a model"
    MODELS = "a list of models"
    MODEL_OR_MODELS = "a model or a list of models"


NUMBERS, ARRAYS, DIMENSION, DEGREES, FLAG, FLAGS, NAMES, MODEL, MODELS, MODEL_OR_MODELS = Holds


class Kind(NamedTuple):
    """A constructor, the arguments that a file gives it, and those that a file may leave out."""

    model: type[Model]
    arguments: dict[str, Holds]
    optional: tuple[str, ...] = ()


def _case(model: type[Model], **arguments: Holds) -> Kind:
    return Kind(model, arguments | {"swapped": FLAG}, ("swapped",))


KINDS = {
    "Binomial": Kind(Binomial, {"m": DEGREES}),
    "NegativeBinomial": Kind(NegativeBinomial, {"beta": NUMBERS}),
    "Poisson": Kind(Poisson, {"gamma": NUMBERS}),
    "LogSeries": Kind(LogSeries, {}),
    "Gamma": Kind(Gamma, {"a": NUMBERS}),
    "Power": Kind(Power, {"beta": NUMBERS}),
    "Reflected": Kind(Reflected, {"partition": MODEL}),
    "PUCopula": Kind(PUCopula, {"partitions": MODEL_OR_MODELS, "driver": MODEL, "base": MODEL}, ("base",)),
    "Patchwork": Kind(Patchwork, {"data": NUMBERS, "local": MODEL_OR_MODELS}, ("local",)),
    "MixingMatrix": Kind(MixingMatrix, {"p": NUMBERS, "tail": MODEL}, ("tail",)),
    "LowRankMatrix": Kind(LowRankMatrix, {"weights": NUMBERS, "factors": ARRAYS, "tail": MODEL}, ("tail",)),
    "Empirical": Kind(Empirical, {"u": NUMBERS}),
    "Bernstein": Kind(Bernstein, {"target": MODEL, "m": DEGREES}),
    "CompositeBernstein": Kind(CompositeBernstein, {"target": MODEL, "base": MODEL, "m": DEGREES}),
    "EmpiricalBeta": Kind(EmpiricalBeta, {"data": NUMBERS}),
    "Independence": Kind(Independence, {"dim": DIMENSION}),
    "Comonotone": Kind(Comonotone, {"dim": DIMENSION}),
    "Countermonotone": Kind(Countermonotone, {}),
    "Gaussian": Kind(Gaussian, {"corr": NUMBERS}),
    "StudentT": Kind(StudentT, {"corr": NUMBERS, "df": NUMBERS}),
    "GaussianMixture": Kind(GaussianMixture, {"weights": NUMBERS, "means": NUMBERS, "covariances": NUMBERS}),
    "Clayton": Kind(Clayton, {"theta": NUMBERS, "dim": DIMENSION}),
    "Gumbel": Kind(Gumbel, {"theta": NUMBERS, "dim": DIMENSION}),
    "Frank": Kind(Frank, {"theta": NUMBERS, "dim": DIMENSION}),
    "Joe": Kind(Joe, {"theta": NUMBERS, "dim": DIMENSION}),
    "Rotated": Kind(Rotated, {"copula": MODEL, "flip": FLAGS}),
    "Mixture": Kind(Mixture, {"copulas": MODELS, "weights": NUMBERS}),
    "canonical.weighted_sum": _case(cases.WeightedSum, alpha=NUMBERS),
    "canonical.sum_product": _case(cases.SumProduct),
    "canonical.power_product": _case(cases.PowerProduct),
    "canonical.ratio_power_product": _case(cases.RatioPowerProduct),
    "canonical.ratio_sum": _case(cases.RatioSum),
    "canonical.min_product": _case(cases.MinProduct),
    "canonical.sum_max": _case(cases.SumMax),
    "margins.Normal": Kind(margins.Normal, {"loc": NUMBERS, "scale": NUMBERS}),
    "margins.LogNormal": Kind(margins.LogNormal, {"mu": NUMBERS, "sigma": NUMBERS}),
    "margins.StudentT": Kind(margins.StudentT, {"df": NUMBERS, "loc": NUMBERS, "scale": NUMBERS}),
    "margins.Gamma": Kind(margins.Gamma, {"shape": NUMBERS, "scale": NUMBERS}),
    "margins.Weibull": Kind(margins.Weibull, {"shape": NUMBERS, "scale": NUMBERS}),
    "margins.Pareto": Kind(margins.Pareto, {"shape": NUMBERS, "scale": NUMBERS}),
    "margins.Empirical": Kind(margins.Empirical, {"values": NUMBERS}),
    "margins.EmpiricalPareto": Kind(
        margins.EmpiricalPareto, {"values": NUMBERS, "threshold": NUMBERS, "shape": NUMBERS, "scale": NUMBERS}
    ),
    "Joint": Kind(Joint, {"columns": NAMES, "copula": MODEL, "margins": MODELS}, ("columns",)),
}

UNSAVABLE: dict[type[Model], str] = {
    Canonical: "it holds a Python function of your own, and loading runs no code. "
    "Build it again from your source, or pickle it.",
    margins.SciPy: "a frozen SciPy distribution is an object with code of its own, and loading runs no code. "
    "Use a margin from pujax.margins, or pickle the model.",
}
