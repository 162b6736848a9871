"""Spearman's ρ, Kendall's τ and tail dependence, which follow from the cdf."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.copula import Densities
from pujax.core.limits import MOST_INTEGRATED_AXES, MOST_PAIRED_AXES
from pujax.core.model import UnsupportedError, compiled, is_traced, nan_unless_valid
from pujax.generic.limits import tail_limit
from pujax.generic.pair_grids import coarsen, differences, even_edges, pair_cdfs, pair_masses
from pujax.generic.pairs import on_marginals, over_pairs, sandwich
from pujax.numerics.extrema import clip
from pujax.numerics.xla.compiling import Effort

_GRID_SIZE = 512


class TailDependence(NamedTuple):
    """λ_L = lim P(V ≤ t | U ≤ t) and λ_U = lim P(V > 1 − t | U > 1 − t) as t → 0, each in [0, 1].

    They are scalars in two dimensions, and matrices above.

    >>> Clayton(1.0).tail_dependence().lower  # 0.5
    """

    lower: Float[Array, "*pairs"]
    upper: Float[Array, "*pairs"]


def _effort(copula: Densities) -> Effort:
    return Effort.FULL if copula.is_approximate((False,) * copula.dim) else Effort.SOME


class Measures(Densities):
    """Measures of dependence. Of the (dim, dim) matrices, only entries above the diagonal are read."""

    @partial(compiled, effort=_effort)
    def spearman_rho(self) -> Float[Array, "*pairs"]:
        """Spearman's ρ = 12 ∬ C(u, v) du dv − 3: a scalar in two dimensions, a matrix above.

        >>> Gaussian(0.5).spearman_rho()  # 0.4826
        """
        self.require_axes(MOST_PAIRED_AXES, "Spearman's ρ")
        return as_reported(self, self.spearman_matrix(), -1.0)

    @compiled
    def kendall_tau(self) -> Float[Array, "*pairs"]:
        """Kendall's τ = 4 ∬ C dC − 1: a scalar in two dimensions, a matrix above.

        >>> Gumbel(2.0).kendall_tau()  # 0.5
        """
        self.require_axes(MOST_PAIRED_AXES, "Kendall's τ")
        return as_reported(self, self.kendall_matrix(), -1.0)

    def tail_dependence(self) -> TailDependence:
        """The limits `.lower` and `.upper`. `pujax.tail_concentration` gives values at a finite level.

        >>> Clayton(1.0).tail_dependence().lower  # 0.5
        """
        self.require_axes(MOST_PAIRED_AXES, "the tail dependence")
        limits = self._tail_limits()
        for name, limit in zip(("lower", "upper"), limits, strict=True):
            fault = f"The {name} tail dependence of this {type(self).__name__} copula is not known."
            require_answer(
                self, limit, None, f"{fault} pujax.tail_concentration gives the value at a finite level."
            )
        return TailDependence(*limits)

    @partial(compiled, effort=_effort)
    def _tail_limits(self) -> list[Array]:
        return [as_reported(self, self.tail_matrix(end, end), 0.0) for end in (False, True)]

    def spearman_matrix(self) -> Array:
        def checkerboard(masses: Array) -> Array:
            centres = (jnp.arange(len(masses)) + 0.5) / len(masses) - 0.5
            return 12 * sandwich(centres, masses, centres)

        self.require_axes(MOST_INTEGRATED_AXES, "Spearman's ρ")
        masses = pair_masses(self, even_edges(_GRID_SIZE))
        return over_pairs(self.dim, lambda pair: extrapolated(checkerboard, masses(pair)))

    def kendall_matrix(self) -> Array:
        self.require_axes(MOST_INTEGRATED_AXES, "Kendall's τ")
        masses = pair_masses(self, even_edges(_GRID_SIZE))
        return over_pairs(self.dim, lambda pair: extrapolated(concordance, masses(pair)))

    def tail_function(
        self, x: Float[Array, "*#batch"], y: Float[Array, "*#batch"], upper: tuple[bool, bool]
    ) -> Float[Array, "*batch"]:
        """In two dimensions, lim P(U₁ within t x of its end, U₂ within t y of its end) / t; NaN if not known.

        `upper` says which end of each axis is meant. x and y are positive, and broadcast.
        """
        return tail_limit(self, x, y, upper)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        """The tail function of each pair at (1, 1): (True, True) gives λ_U, and (False, False) λ_L."""
        one, upper = jnp.ones(()), (first_upper, second_upper)
        return over_pairs(
            self.dim, on_marginals(self, lambda pair: jnp.asarray(pair.tail_function(one, one, upper), float))
        )


def pairs_as_reported(matrix: Array) -> Array:
    """The one entry above the diagonal of the last two axes, or a symmetric matrix with unit diagonal."""
    dim = matrix.shape[-1]
    if dim == 2:
        return matrix[..., 0, 1]
    above = np.triu(np.ones((dim, dim), bool), 1)
    return jnp.where(above, matrix, jnp.where(above.T, matrix.swapaxes(-1, -2), 1.0))


def as_reported(copula: Measures, matrix: Array, least: float) -> Array:
    # Rounding may carry a value just out of its range; its gradient stays.
    matrix = matrix + jax.lax.stop_gradient(clip(matrix, least, 1.0) - matrix)
    return nan_unless_valid(copula, pairs_as_reported(matrix))


def require_answer(copula: Densities, result: Any, points: Array | None, fault: str) -> Array:
    """Raise for a NaN in a concrete result that neither invalid parameters nor NaN in `points` explain."""
    if not is_traced(result) and (missing := np.isnan(result)).any():
        missing = missing if points is None else missing & ~np.isnan(points).any(-1, keepdims=True)
        if missing.any() and not np.isnan(nan_unless_valid(copula, jnp.ones(()))):
            raise UnsupportedError(fault)
    return result


def _ahead(masses: Array, axis: int) -> Array:
    """The mass before each cell on one axis, less the mass after it."""
    return 2 * jnp.cumsum(masses, axis) - masses - masses.sum(axis, keepdims=True)


def concordance(masses: Array) -> Array:
    """E sign(U − U′) sign(V − V′) for two draws from `masses` (…, rows, columns), uniform in each cell."""
    return (masses * _ahead(_ahead(masses, masses.ndim - 2), masses.ndim - 1)).sum((-2, -1))


def extrapolated(measure: Callable[[Array], Array], masses: Array) -> Array:
    """`measure` in the limit of fine grids: singular mass errs by 1 / size, and a density by 1 / size²."""
    half = coarsen(masses)
    return (8 * measure(masses) - 6 * measure(half) + measure(coarsen(half))) / 3


def kendall_by_cdf(copula: Measures) -> Array:
    """For a copula with no simpler pieces."""
    copula.require_axes(MOST_INTEGRATED_AXES, "Kendall's τ")
    cdfs = pair_cdfs(copula, even_edges(_GRID_SIZE))
    return over_pairs(copula.dim, lambda pair: extrapolated(concordance, differences(cdfs(pair))))
