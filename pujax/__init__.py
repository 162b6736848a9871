"""Data-driven copulas in JAX. The names in `__all__` are the public API."""

from pujax import canonical, datasets, margins, plot, testing
from pujax.core.accuracy import AccuracyWarning
from pujax.core.model import UnsupportedError
from pujax.core.parameters import constant, parameter
from pujax.core.ranks import pseudo_observations
from pujax.core.registry import register
from pujax.core.tables import Table
from pujax.drivers.empirical import Empirical
from pujax.drivers.matrix import LowRankMatrix, MixingMatrix
from pujax.drivers.patchwork import Patchwork
from pujax.families.archimedean import Clayton, Frank, Gumbel, Joe
from pujax.families.bb1 import BB1
from pujax.families.bb7 import BB7
from pujax.families.canonical.custom import Canonical
from pujax.families.elliptical import Gaussian, StudentT
from pujax.families.fundamental import Comonotone, Countermonotone, Independence
from pujax.families.gaussian_mixture import GaussianMixture
from pujax.families.mixture import Mixture
from pujax.families.rotated import Rotated
from pujax.families.tawn import Tawn
from pujax.generic.copula import Copula
from pujax.generic.measures import TailDependence
from pujax.generic.partition import ContinuousPartition, DiscretePartition, FinitePartition, Partition
from pujax.partitions.binomial import Binomial
from pujax.partitions.bspline import BSpline
from pujax.partitions.gamma import Gamma
from pujax.partitions.log_series import LogSeries
from pujax.partitions.negative_binomial import NegativeBinomial
from pujax.partitions.poisson import Poisson
from pujax.partitions.power import Power
from pujax.partitions.reflected import Reflected
from pujax.pu.bernstein import Bernstein, CompositeBernstein, EmpiricalBeta
from pujax.pu.copula import PUCopula
from pujax.risk.concentration import tail_concentration
from pujax.risk.joint import Joint
from pujax.risk.result import RiskResult
from pujax.risk.sample import expected_shortfall, value_at_risk
from pujax.risk.simulate import aggregate_risk
from pujax.storage import load, save

__all__ = [
    "BB1",
    "BB7",
    "AccuracyWarning",
    "BSpline",
    "Bernstein",
    "Binomial",
    "Canonical",
    "Clayton",
    "Comonotone",
    "CompositeBernstein",
    "ContinuousPartition",
    "Copula",
    "Countermonotone",
    "DiscretePartition",
    "Empirical",
    "EmpiricalBeta",
    "FinitePartition",
    "Frank",
    "Gamma",
    "Gaussian",
    "GaussianMixture",
    "Gumbel",
    "Independence",
    "Joe",
    "Joint",
    "LogSeries",
    "LowRankMatrix",
    "MixingMatrix",
    "Mixture",
    "NegativeBinomial",
    "PUCopula",
    "Partition",
    "Patchwork",
    "Poisson",
    "Power",
    "Reflected",
    "RiskResult",
    "Rotated",
    "StudentT",
    "Table",
    "TailDependence",
    "Tawn",
    "UnsupportedError",
    "aggregate_risk",
    "canonical",
    "constant",
    "datasets",
    "expected_shortfall",
    "load",
    "margins",
    "parameter",
    "plot",
    "pseudo_observations",
    "register",
    "save",
    "tail_concentration",
    "testing",
    "value_at_risk",
]
