"""Archimedean copulas C(u) = ψ(t₁ + … + t_d), where t_k = ψ⁻¹(u_k)."""

from pujax.families.archimedean.clayton import Clayton
from pujax.families.archimedean.frank import Frank
from pujax.families.archimedean.gumbel import Gumbel
from pujax.families.archimedean.joe import Joe

__all__ = ["Clayton", "Frank", "Gumbel", "Joe"]
