"""A fitted dense block as a `MatrixCopula`, whose likelihood gives its errors and its derivatives."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fitting.core.implicit import optimum
from fitting.core.likelihood import Likelihood
from fitting.core.parameters import Parameters
from fitting.core.solution import Status, Tolerances
from fitting.estimators.matrix.problem import Found, Problem, Roots
from pujax import MatrixCopula, Mixture
from pujax.numerics.xla.autodiff import with_moving
from pujax.numerics.xla.compiling import small_jit
from pujax.pu import basis


@small_jit
def with_logits(
    problem: Problem, free: Array, roots: Roots, at_edge: Array
) -> tuple[Likelihood, Array, Array]:
    """The same problem, solution and edges in the terms of `fit`."""
    sides = problem.sides(free, roots)
    parts = [
        MatrixCopula(side.family.partitions, jnp.log(side.ratios), problem.tail(side), side.family.base)
        for side in sides
    ]
    model = parts[0] if len(parts) == 1 else Mixture(parts, jnp.stack([side.weight for side in sides]))
    parameters = Parameters(model, [path for path in problem.parameters.held if path != ("weights",)])
    vector, spans = jax.lax.stop_gradient(parameters).current(), parameters.spans()
    edges = parameters.vanished(vector)
    for path, span in problem.parameters.spans().items():
        edges = edges.at[spans[path]].set(at_edge[span])
    penalty: Any = None if problem.penalty is None else jax.tree_util.Partial(_roughness, problem)
    return Likelihood(parameters, problem.rows, penalty=penalty), vector, edges


def _sides(model: Any) -> tuple[Any, Array]:
    return (model.copulas, model.weights) if isinstance(model, Mixture) else ([model], jnp.ones(1))


def _roughness(problem: Problem, model: Any) -> Array:
    residuals = [
        problem.links(basis.make_block(part, problem.shape)).residuals(
            weight * jnp.exp(part.scaled_logits()).ravel()
        )
        for part, weight in zip(*_sides(model), strict=True)
    ]
    return problem.rows.total_weight * (jnp.concatenate(residuals) ** 2).sum()


def _moving_solution(found: Found, problem: Problem) -> tuple[tuple[Array, Roots], Array]:
    (free, roots), status = found.solution.free, found.solution.status
    likelihood, vector, edges = with_logits(problem, free, roots, found.at_edge)
    flat = jnp.where(status > Status.BOUNDARY, -1.0, 30 * Tolerances.default().acceptable)
    vector, spans = optimum(likelihood, vector, jnp.zeros(()), edges, flat)[0], likelihood.parameters.spans()
    parts, weights = _sides(likelihood.parameters.model(vector))
    free = jnp.concatenate([jnp.zeros(0), *(vector[spans[path]] for path in problem.parameters.paths)])
    cells = jnp.exp(jnp.stack([part.scaled_logits() for part in parts]) / 2)
    roots = roots._replace(cells=cells, sides=jnp.sqrt(weights))
    if problem.n_tails == 2:
        roots = roots._replace(tails=jnp.sqrt(jnp.stack([part.tail.weights for part in parts])))
    return (free, roots), problem.by_row(problem.sides(free, roots))


@jax.custom_jvp
def with_derivatives(problem: Problem, found: Found) -> tuple[tuple[Array, Roots], Array]:
    """The unknowns and the rows' log-densities of `found`, with their implicit derivatives in `problem`."""
    return found.solution.free, found.by_row


@partial(with_derivatives.defjvp, symbolic_zeros=True)
def _with_derivatives_jvp(primals: tuple[Problem, Found], tangents: tuple[Any, Any]) -> Any:
    return jax.jvp(*with_moving(partial(_moving_solution, primals[1]), primals[0], tangents[0]))
