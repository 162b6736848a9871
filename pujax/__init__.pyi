from . import canonical, datasets, margins, plot, testing
from .core.accuracy import AccuracyWarning
from .core.model import UnsupportedError
from .core.parameters import constant, parameter
from .core.ranks import pseudo_observations, rank_intervals
from .core.registry import register
from .core.tables import Table
from .drivers.empirical import Empirical
from .drivers.matrix import LowRankMatrix, MixingMatrix
from .drivers.patchwork import Patchwork
from .families.archimedean import Clayton, Frank, Gumbel, Joe
from .families.bb1 import BB1
from .families.bb7 import BB7
from .families.canonical.custom import Canonical
from .families.elliptical import Gaussian, StudentT
from .families.fundamental import Comonotone, Countermonotone, Independence
from .families.gaussian_mixture import GaussianMixture
from .families.mixture import Mixture
from .families.repeated import Repeated
from .families.rotated import Rotated
from .families.tawn import Tawn
from .families.vine.model import Vine
from .generic.copula import Copula
from .generic.measures import TailDependence
from .generic.partition import ContinuousPartition, DiscretePartition, FinitePartition, Partition
from .host.cache import cache_compilations
from .partitions.binomial import Binomial
from .partitions.bspline import BSpline
from .partitions.gamma import Gamma
from .partitions.log_series import LogSeries
from .partitions.negative_binomial import NegativeBinomial
from .partitions.poisson import Poisson
from .partitions.power import Power
from .partitions.reflected import Reflected
from .pu.bernstein import Bernstein, CompositeBernstein, EmpiricalBeta
from .pu.copula import PUCopula
from .pu.matrix import MatrixCopula
from .risk.bounds import var_bounds
from .risk.compound import Compound
from .risk.concentration import tail_concentration
from .risk.joint import Joint
from .risk.reorder import reorder
from .risk.result import RiskResult
from .risk.sample import expected_shortfall, value_at_risk
from .risk.simulate import aggregate_risk
from .storage import load, save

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
    "Compound",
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
    "MatrixCopula",
    "MixingMatrix",
    "Mixture",
    "NegativeBinomial",
    "PUCopula",
    "Partition",
    "Patchwork",
    "Poisson",
    "Power",
    "Reflected",
    "Repeated",
    "RiskResult",
    "Rotated",
    "StudentT",
    "Table",
    "TailDependence",
    "Tawn",
    "UnsupportedError",
    "Vine",
    "aggregate_risk",
    "cache_compilations",
    "canonical",
    "constant",
    "datasets",
    "expected_shortfall",
    "load",
    "margins",
    "parameter",
    "plot",
    "pseudo_observations",
    "rank_intervals",
    "register",
    "reorder",
    "save",
    "tail_concentration",
    "testing",
    "value_at_risk",
    "var_bounds",
]
