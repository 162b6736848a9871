"""A copula chosen and averaged for prediction."""

from fitting.estimators.auto.stacking import fit_auto

__all__ = ["fit_auto"]
