"""Maximum likelihood for the matrix p_ij of a PU copula."""

from fitting.estimators.matrix.estimator import fit_mixing_matrix

__all__ = ["fit_mixing_matrix"]
