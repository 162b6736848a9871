from .bridges.numpyro import to_numpyro
from .bridges.sklearn import CopulaDensity
from .core.parameters import unconstrain
from .core.result import FitResult, FitWarning
from .core.solution import Status
from .estimators.auto.stacking import fit_auto
from .estimators.conditional import ConditionalFit, fit_conditional
from .estimators.joint import fit_joint
from .estimators.leave_one_out import fit_patchwork
from .estimators.margins import fit_margins
from .estimators.matching import match_spearman
from .estimators.matrix.estimator import fit_mixing_matrix
from .estimators.maximum_likelihood import fit
from .estimators.vine.estimator import fit_vine
from .inference.check import FitCheck, check_fit
from .inference.distances import expected_grid_distance, grid_distance
from .inference.goodness import GoodnessOfFit, goodness_of_fit
from .inference.posterior import Posterior, posterior
from .inference.resampling import BootstrapResult, bootstrap
from .inference.selection import compare, cross_validate, select_bernstein
from .reader.table import read_table

__all__ = [
    "BootstrapResult",
    "ConditionalFit",
    "CopulaDensity",
    "FitCheck",
    "FitResult",
    "FitWarning",
    "GoodnessOfFit",
    "Posterior",
    "Status",
    "bootstrap",
    "check_fit",
    "compare",
    "cross_validate",
    "expected_grid_distance",
    "fit",
    "fit_auto",
    "fit_conditional",
    "fit_joint",
    "fit_margins",
    "fit_mixing_matrix",
    "fit_patchwork",
    "fit_vine",
    "goodness_of_fit",
    "grid_distance",
    "match_spearman",
    "posterior",
    "read_table",
    "select_bernstein",
    "to_numpyro",
    "unconstrain",
]
