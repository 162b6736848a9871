"""Standard errors from the observed information, with the correction of Genest, Ghoudi and Rivest (1995).

With H the observed information, the covariance is H⁻¹ + H⁻¹ V H⁻¹. V is the variance of
W(u) = Σ_k E[1{u_k ≤ U_k} ∂²ℓ/∂θ∂u_k], the effect of one row on the others' ranks; known margins have V = 0.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core import differences, limits
from fitting.core.curvature import polished, slope_along, solvable, without_false_bends
from fitting.core.intervals import are_ranks
from fitting.core.likelihood import Likelihood, loss, weighted
from fitting.core.parameters import Parameters, follow, names
from fitting.core.rank_effects import rank_effects
from fitting.core.solution import Tolerances
from pujax import UnsupportedError
from pujax.core.domains import Logits
from pujax.core.model import as_floats, is_traced
from pujax.numerics.linalg import solve
from pujax.numerics.xla.compiling import Effort, small_jit, tuned_jit

# An entry of a matrix that expects fewer rows than this is estimated at zero.
_EMPTY_ROWS = 0.01
# As a share of the variance that a count of rows would have.
_PINNED = 1e-4
_OF_P = ":p"


class StandardErrors(eqx.Module):
    """The `errors` of a maximum-likelihood `FitResult`: what they need, kept until they are asked for."""

    likelihood: Likelihood
    free: Array
    at_edge: Array

    def __call__(self, *, ranks: bool | None = None, robust: bool = False) -> dict[str, Array]:
        return {name: error for name, error in self._all(ranks, robust).items() if not name.endswith(_OF_P)}

    def of_matrices(self, *, ranks: bool | None = None, robust: bool = False) -> dict[str, Array]:
        """Those of each matrix's p, by the path of its copula."""
        if not self.likelihood.parameters.matrices:
            raise UnsupportedError(
                "This fit estimated no matrix. Use fit_mixing_matrix, or fit a pujax.MatrixCopula."
            )
        found = self._all(ranks, robust).items()
        errors = {name.removesuffix(_OF_P): error for name, error in found if name.endswith(_OF_P)}
        # On the host, since jax_debug_nans would take this NaN for a fault.
        xp: Any = jnp if is_traced(errors) else np
        return {name: as_floats(xp.where(xp.isinf(one), np.nan, one), name) for name, one in errors.items()}

    def _all(self, ranks: bool | None, robust: bool) -> dict[str, Array]:
        is_copula = self.likelihood.is_of_copula
        if not is_copula and ranks:
            raise ValueError("ranks=True applies to a copula fitted to ranks; a joint fit uses no ranks.")
        if not self.likelihood.parameters.paths:
            return {}
        limits.error_parameters(self.free.size)
        corrected = is_copula and (self._are_ranks() if ranks is None else ranks)
        return self._compute(corrected if is_traced(corrected) else bool(corrected), bool(robust))

    def _compute(self, ranks: Any, robust: bool) -> dict[str, Array]:
        likelihood = self.likelihood.padded()
        fit = StandardErrors(
            dataclasses.replace(likelihood, rows=likelihood.rows.coarse()), self.free, self.at_edge
        )
        if is_traced(ranks):
            return _standard_errors(fit, True, robust, ranks)
        if differences.suit(fit.likelihood, self.free) and (found := _by_differences(fit, ranks, robust)):
            return found
        return _standard_errors(fit, ranks, robust, np.True_)

    def from_derivatives(self, information: Any, scores: Any, slopes: Any, robust: bool) -> dict[str, Any]:
        """The errors, from NumPy arrays such as those of `differences.derivatives`."""
        fit = jax.device_get(self)
        rows = fit.likelihood.rows
        with np.errstate(all="ignore"):
            above = 0 * scores if slopes is None else np.array([rank_effects(rows, x) for x in slopes])
            return _errors(fit, information, scores, above, robust)

    def _are_ranks(self) -> Any:
        return are_ranks(self.likelihood.rows.values, self.likelihood.rows.lower)

    @property
    def is_too_large(self) -> bool:
        return self.free.size > limits.MOST_STANDARD_ERRORS

    @property
    def description(self) -> str:
        if not self.likelihood.is_of_copula:
            return "Standard errors come from the joint likelihood."
        if self._are_ranks():
            return "Standard errors are corrected for the use of ranks."
        return "Standard errors take the margins as known, since the data are not ranks."


def _by_differences(fit: StandardErrors, ranks: bool, robust: bool) -> dict[str, Array] | None:
    """`None` unless two lengths of step agree, as they do not across a kink or at the end of a support."""
    fine, coarse = (
        fit.from_derivatives(*differences.derivatives(fit.likelihood, fit.free, ranks, scale), robust)
        for scale in (1.0, 2.0)
    )
    slack, at_edge = 1e-3 if fit.free.dtype == np.float64 else 2e-2, np.asarray(fit.at_edge)
    for name, span in zip(fine, fit.likelihood.parameters.spans().values(), strict=True):
        if not (at_edge[span].any() or np.allclose(fine[name], coarse[name], rtol=slack, atol=0)):
            return None
    # Richardson's extrapolation.
    return {name: as_floats((4 * fine[name] - coarse[name]) / 3, name) for name in fine}


def _effort(fit: StandardErrors, *_: Any) -> Effort:
    """It runs once, so it repays less than the fit's own program."""
    return Effort.SOME if fit.likelihood.effort is Effort.FULL else fit.likelihood.effort


@partial(tuned_jit, effort=_effort, static_argnums=(1, 2))
def _standard_errors(fit: StandardErrors, ranks: bool, robust: bool, are_ranks: Array) -> dict[str, Array]:
    likelihood, rows = fit.likelihood, fit.likelihood.rows
    fit = StandardErrors(likelihood, polished(likelihood, fit.free, fit.at_edge), fit.at_edge)
    # A penalised estimate is no model of the data, so its scores and curvature disagree.
    robust |= likelihood.penalty is not None

    def total(free: Array, ends: tuple[Array, Array | None]) -> tuple[Array, Array]:
        logliks = likelihood.by_row(free, rows._replace(values=ends[0], lower=ends[1]))
        return weighted(logliks, rows).sum(), logliks

    def along(direction: Array) -> tuple[Array, Array, Array]:
        """A row of the information, and every data row's score and W, for one free coordinate."""
        gradient = jax.grad(total, (0, 1) if ranks else (0,), has_aux=True)
        second, scores = slope_along(
            likelihood, lambda free: gradient(free, (rows.values, rows.lower)), fit.free, direction
        )
        if not ranks:
            return -second[0], scores, jnp.zeros_like(scores)
        return -second[0], scores, rank_effects(rows, jnp.hstack(jax.tree.leaves(second[1])))

    information, scores, rank_terms = jax.lax.map(along, jnp.eye(len(fit.free)))
    stiffness = 0.0 if likelihood.penalty is None else jax.hessian(likelihood.penalty_of)(fit.free)
    if likelihood.parameters.matrices:
        gradient = jnp.where(fit.at_edge, 0.0, jax.grad(loss)(fit.free, likelihood))
        information = without_false_bends(
            information, rows.total_weight * gradient, likelihood.parameters, fit.free
        )
        information *= jnp.where(
            (jnp.abs(gradient) <= 10 * Tolerances.default().acceptable).all(), 1.0, jnp.nan
        )
    with jax.default_matmul_precision("highest"):
        return _errors(fit, information, scores, jnp.where(are_ranks, rank_terms, 0.0), robust, stiffness)


@small_jit
def _jacobians(parameters: Parameters, free: Array) -> tuple[list[Array], list[Array]]:
    """Those of the parameters and then of each matrix's p, and those p."""

    def reported(x: Array) -> tuple[list[Array], list[Array]]:
        values = parameters.values(x)
        matrices = [follow(parameters.model(x), path[:-1]).p for path in parameters.matrices]
        values |= {path: Logits.centred(values[path]) for path in parameters.matrices}
        return [*values.values(), *matrices], matrices

    return jax.jacfwd(reported, has_aux=True)(free)


def _errors(
    fit: StandardErrors, information: Any, scores: Any, rank_terms: Any, robust: bool, stiffness: Any = 0.0
) -> dict[str, Any]:
    """In NumPy for concrete arrays. `stiffness` is the curvature of a penalty."""
    xp: Any = jnp if is_traced(information) else np
    parameters, (values, weights) = fit.likelihood.parameters, fit.likelihood.rows[:2]
    weights, identity = xp.ones(len(values)) if weights is None else weights, xp.eye(len(information))

    def scatter(terms: Array) -> Array:
        terms = xp.where(weights > 0, terms, 0.0)
        centred = terms - (terms * weights).sum(1, keepdims=True) / weights.sum()
        return (centred * weights) @ centred.T

    # The other parameters' errors are those with the undetermined ones held where they are.
    curvature = information + stiffness
    held = fit.at_edge | (xp.diag(curvature) == 0)
    kept = ~held & ~held[:, None]
    middle = scatter(scores + rank_terms) if robust else information + scatter(rank_terms)
    curvature = solvable(xp.where(kept, curvature, identity), parameters.logits)
    labels, (jacobians, matrices), errors = names(parameters.template), _jacobians(parameters, fit.free), {}
    # No inverse is formed: it is vast along logits that have no effect, and would drown the rest.
    responses = (
        (solve if xp is jnp else np.linalg.solve)(curvature, xp.reshape(slopes, (-1, len(held))).T).T.reshape(
            slopes.shape
        )
        for slopes in map(xp.asarray, jacobians)
    )
    variances = ((one @ xp.where(kept, middle, 0.0) * one).sum(-1) for one in responses)
    for path, span in parameters.spans().items():
        variance = xp.abs(next(variances)) if path in parameters.matrices else next(variances)
        errors[labels[path]] = xp.where((held & ~parameters.logits)[span].any(), np.nan, xp.sqrt(variance))
    for path, p in zip(parameters.matrices, matrices, strict=True):
        n, variance = weights.sum(), xp.abs(next(variances))
        # Empty cells may also leave an entry no room to move, as the only one of its row.
        at_bound = (n * p < _EMPTY_ROWS) | (n * variance < _PINNED * p)
        errors[".".join(map(str, path[:-1])) + _OF_P] = xp.where(at_bound, np.inf, xp.sqrt(variance))
        # One logit at −∞ takes the others' mean with it.
        errors[labels[path]] = xp.where(at_bound.any(), np.inf, errors[labels[path]])
    return errors
