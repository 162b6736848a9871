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

from fitting.core.likelihood import Likelihood, weighted
from fitting.core.parameters import names
from pujax import Copula
from pujax.core.model import is_traced
from pujax.core.ranks import rank_bounds

_product = partial(jnp.matmul, precision="highest")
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
        return _standard_errors(self, corrected if is_traced(corrected) else bool(corrected), bool(robust))

    @property
    def description(self) -> str:
        if not isinstance(self.likelihood.parameters.template, Copula):
            return "Standard errors come from the joint likelihood."
        if are_ranks(self.likelihood.rows.values):
            return "Standard errors are corrected for the use of ranks."
        return "Standard errors take the margins as known, since the data are not ranks."


def _sum_above(values: Array, terms: Array) -> Array:
    """For each entry, the sum of `terms` over the larger entries of its column, and half of it over ties."""
    ordered = jnp.take_along_axis(terms, jnp.argsort(values, axis=0), axis=0)
    running = jnp.pad(jax.lax.cumsum(ordered, reverse=True), ((0, 1), (0, 0)))
    below, through = (jnp.take_along_axis(running, count, axis=0) for count in rank_bounds(values))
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


@eqx.filter_jit
def _standard_errors(fit: StandardErrors, ranks: bool | Array, robust: bool) -> dict[str, Array]:
    likelihood, rows, size = fit.likelihood, fit.likelihood.rows, len(fit.free)
    weights = jnp.ones(len(rows.values)) if rows.weights is None else rows.weights

    def total(free: Array, values: Array) -> tuple[Array, Array]:
        logliks = likelihood.by_row(free, rows._replace(values=values))
        return weighted(logliks, rows).sum(), logliks

    def along(direction: Array) -> tuple[Array, Array, Array]:
        """A row of the information, and every data row's score and W, for one free coordinate."""
        gradient = jax.grad(total, (0,) if ranks is False else (0, 1), has_aux=True)
        slope = _difference if likelihood.is_approximate else _derivative
        second, scores = slope(lambda free: gradient(free, rows.values), fit.free, direction)
        if ranks is False:
            return -second[0], scores, jnp.zeros_like(scores)
        return -second[0], scores, _sum_above(rows.values, second[1]).sum(1) / weights.sum()

    information, scores, rank_terms = jax.lax.map(along, jnp.eye(size))
    rank_terms = jnp.where(ranks, rank_terms, 0.0)

    def scatter(terms: Array) -> Array:
        terms = jnp.where(weights > 0, terms, 0.0)
        centred = terms - (terms * weights).sum(1, keepdims=True) / weights.sum()
        return _product(centred * weights, centred.T)

    # The other parameters' errors are those with the undetermined ones held where they are.
    held = fit.at_edge | (jnp.diag(information) == 0)
    kept = ~held & ~held[:, None]
    middle = scatter(scores + rank_terms) if robust else information + scatter(rank_terms)
    factor = jnp.linalg.cholesky(jnp.where(kept, information, jnp.eye(size)))
    inverse = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(size))
    covariance = _product(inverse, _product(jnp.where(kept, middle, 0.0), inverse))

    parameters, errors = likelihood.parameters, {}
    jacobians = jax.jacfwd(lambda x: list(parameters.values(x).values()))(fit.free)
    labels = names(parameters.template)
    for (path, span), jacobian in zip(parameters.spans().items(), jacobians, strict=True):
        variance = (_product(jacobian, covariance) * jacobian).sum(-1)
        errors[labels[path]] = jnp.where(held[span].any(), jnp.nan, jnp.sqrt(variance))
    return errors
