from .core.result import FitResult, FitWarning
from .core.solution import Status
from .estimators.auto.stacking import fit_auto
from .estimators.leave_one_out import fit_patchwork
from .estimators.margins import fit_margins
from .estimators.matching import match_spearman
from .estimators.matrix.estimator import fit_mixing_matrix
from .estimators.maximum_likelihood import fit
from .inference.distances import expected_grid_distance, grid_distance
from .inference.goodness import GoodnessOfFit, goodness_of_fit
from .inference.resampling import BootstrapResult, bootstrap
from .inference.selection import compare, cross_validate, select_bernstein
from .reader.table import read_table

__all__ = [
    "BootstrapResult",
    "FitResult",
    "FitWarning",
    "GoodnessOfFit",
    "Status",
    "bootstrap",
    "compare",
    "cross_validate",
    "expected_grid_distance",
    "fit",
    "fit_auto",
    "fit_margins",
    "fit_mixing_matrix",
    "fit_patchwork",
    "goodness_of_fit",
    "grid_distance",
    "match_spearman",
    "read_table",
    "select_bernstein",
]
