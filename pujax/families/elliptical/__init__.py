"""The Gaussian and Student t copulas."""

from pujax.families.elliptical.models import Gaussian, StudentT

__all__ = ["Gaussian", "StudentT"]
