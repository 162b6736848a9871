"""Standard errors from the observed information, with the correction of Genest, Ghoudi and Rivest (1995).

With H the observed information, the covariance is H⁻¹ + H⁻¹ V H⁻¹. V is the variance of
W(u) = Σ_k E[1{u_k ≤ U_k} ∂²ℓ/∂θ∂u_k], the effect of one row on the others' ranks; known margins have V = 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core import differences
from fitting.core.likelihood import Likelihood, weighted
from fitting.core.parameters import Parameters, names
from pujax import Copula
from pujax.core.model import as_floats, is_traced
from pujax.core.ranks import rank_bounds
from pujax.numerics.xla.compiling import Effort, small_jit, tuned_jit

# In free coordinates. It must dwarf an integral's error, and leaves a relative error of about its square.
_STEP = 0.02


class StandardErrors(eqx.Module):
    """The `errors` of a maximum-likelihood `FitResult`: what they need, kept until they are asked for."""

    likelihood: Likelihood
    free: Array
    at_edge: Array

    def __call__(self, *, ranks: bool | None = None, robust: bool = False) -> dict[str, Array]:
        is_copula = isinstance(self.likelihood.parameters.template, Copula)
        if not is_copula and ranks:
            raise ValueError("ranks=True applies to a copula fitted to ranks; a joint fit uses no ranks.")
        if not self.likelihood.parameters.paths:
            return {}
        corrected = is_copula and (are_ranks(self.likelihood.rows.values) if ranks is None else ranks)
        return self._compute(corrected if is_traced(corrected) else bool(corrected), bool(robust))

    def _compute(self, ranks: Any, robust: bool) -> dict[str, Array]:
        fit = StandardErrors(self.likelihood.padded(), self.free, self.at_edge)
        if is_traced(ranks):
            return _standard_errors(fit, True, robust, ranks)
        if differences.suit(fit.likelihood, self.free) and (found := _by_differences(fit, ranks, robust)):
            return found
        return _standard_errors(fit, ranks, robust, np.True_)

    def from_derivatives(self, information: Any, scores: Any, slopes: Any, robust: bool) -> dict[str, Any]:
        """The errors, from NumPy arrays such as those of `differences.derivatives`."""
        fit = jax.device_get(self)
        values, weights, _ = fit.likelihood.rows
        with np.errstate(all="ignore"):
            above = 0 * scores if slopes is None else np.array([_sum_above(values, x).sum(1) for x in slopes])
            return _errors(fit, information, scores, above / weights.sum(), robust)

    @property
    def description(self) -> str:
        if not isinstance(self.likelihood.parameters.template, Copula):
            return "Standard errors come from the joint likelihood."
        if are_ranks(self.likelihood.rows.values):
            return "Standard errors are corrected for the use of ranks."
        return "Standard errors take the margins as known, since the data are not ranks."


def _sum_above(values: Array, terms: Array) -> Array:
    """For each entry, the sum of `terms` over the larger entries of its column, and half of it over ties."""
    xp: Any = jnp if is_traced(terms) else np
    ordered = xp.take_along_axis(terms, xp.argsort(values, axis=0), axis=0)
    running = xp.pad(xp.cumsum(ordered[::-1], axis=0)[::-1], ((0, 1), (0, 0)))
    below, through = (xp.take_along_axis(running, count, axis=0) for count in rank_bounds(values))
    return (below + through) / 2


def are_ranks(u: Any) -> Any:
    """Whether every column is rank / (n + 1), or a variant such as (rank − ½) / n, under any tie rule."""
    slack = 0.51 + len(u) * float(jnp.finfo(u.dtype).eps)
    values = u if is_traced(u) else np.asarray(u, float)
    (below, through), position = rank_bounds(values), values * (len(u) + 1)
    return ((position >= below + 1 - slack) & (position <= through + slack)).all()


def _derivative(function: Callable[[Array], Any], free: Array, direction: Array) -> Any:
    return jax.jvp(function, (free,), (direction,))[1]


def _difference(function: Callable[[Array], Any], free: Array, direction: Array) -> Any:
    """Nodes that were chosen for an integral's value miss what a moving kink adds to its curvature."""
    ends = jax.lax.map(function, free + _STEP * jnp.stack([direction, -direction]))
    return jax.tree.map(lambda pair: (pair[0] - pair[1]) / (2 * _STEP), ends)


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

    def total(free: Array, values: Array) -> tuple[Array, Array]:
        logliks = likelihood.by_row(free, rows._replace(values=values))
        return weighted(logliks, rows).sum(), logliks

    def along(direction: Array) -> tuple[Array, Array, Array]:
        """A row of the information, and every data row's score and W, for one free coordinate."""
        gradient = jax.grad(total, (0, 1) if ranks else (0,), has_aux=True)
        slope = _difference if likelihood.is_approximate else _derivative
        second, scores = slope(lambda free: gradient(free, rows.values), fit.free, direction)
        if not ranks:
            return -second[0], scores, jnp.zeros_like(scores)
        return -second[0], scores, _sum_above(rows.values, second[1]).sum(1) / rows.total_weight

    information, scores, rank_terms = jax.lax.map(along, jnp.eye(len(fit.free)))
    with jax.default_matmul_precision("highest"):
        return _errors(fit, information, scores, jnp.where(are_ranks, rank_terms, 0.0), robust)


@small_jit
def _jacobians(parameters: Parameters, free: Array) -> list[Array]:
    return jax.jacfwd(lambda x: list(parameters.values(x).values()))(free)


def _errors(
    fit: StandardErrors, information: Any, scores: Any, rank_terms: Any, robust: bool
) -> dict[str, Any]:
    """In NumPy for concrete arrays."""
    xp: Any = jnp if is_traced(information) else np
    parameters, (values, weights, _) = fit.likelihood.parameters, fit.likelihood.rows
    weights, identity = xp.ones(len(values)) if weights is None else weights, xp.eye(len(information))

    def scatter(terms: Array) -> Array:
        terms = xp.where(weights > 0, terms, 0.0)
        centred = terms - (terms * weights).sum(1, keepdims=True) / weights.sum()
        return (centred * weights) @ centred.T

    # The other parameters' errors are those with the undetermined ones held where they are.
    held = fit.at_edge | (xp.diag(information) == 0)
    kept = ~held & ~held[:, None]
    middle = scatter(scores + rank_terms) if robust else information + scatter(rank_terms)
    inverse = _inverse(xp.where(kept, information, identity))
    covariance = inverse @ xp.where(kept, middle, 0.0) @ inverse
    labels, errors = names(parameters.template), {}
    for (path, span), jacobian in zip(
        parameters.spans().items(), _jacobians(parameters, fit.free), strict=True
    ):
        variance = (xp.asarray(jacobian) @ covariance * xp.asarray(jacobian)).sum(-1)
        errors[labels[path]] = xp.where(held[span].any(), np.nan, xp.sqrt(variance))
    return errors


def _inverse(matrix: Any) -> Any:
    """NaN unless `matrix` is positive definite."""
    if is_traced(matrix):
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), jnp.eye(len(matrix)))
    is_definite = np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0
    return np.linalg.inv(matrix) if is_definite else matrix * np.nan
