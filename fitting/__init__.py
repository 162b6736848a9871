"""Estimation, inference and model selection for pujax. The names in `__all__` are the public API."""

from fitting.core.result import FitResult, FitWarning
from fitting.core.solution import Status
from fitting.estimators.auto.stacking import fit_auto
from fitting.estimators.leave_one_out import fit_patchwork
from fitting.estimators.margins import fit_margins
from fitting.estimators.matching import match_spearman
from fitting.estimators.matrix.estimator import fit_mixing_matrix
from fitting.estimators.maximum_likelihood import fit
from fitting.inference.distances import expected_grid_distance, grid_distance
from fitting.inference.goodness import GoodnessOfFit, goodness_of_fit
from fitting.inference.resampling import BootstrapResult, bootstrap
from fitting.inference.selection import compare, cross_validate, select_bernstein
from fitting.reader.table import read_table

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
