"""Distributions of single losses, for `pujax.Joint`. `fitting.fit_margins` estimates them from data."""

from pujax.generic.margin import Margin
from pujax.margins.empirical import Empirical, EmpiricalPareto
from pujax.margins.frozen import SciPy
from pujax.margins.parametric import Gamma, LogNormal, Normal, Pareto, StudentT, Weibull

__all__ = [
    "Empirical",
    "EmpiricalPareto",
    "Gamma",
    "LogNormal",
    "Margin",
    "Normal",
    "Pareto",
    "SciPy",
    "StudentT",
    "Weibull",
]
