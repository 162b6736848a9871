"""The effective number of parameters of a penalised matrix."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from fitting.estimators.matrix.problem import Problem, Roots
from pujax.numerics.linalg import product, solve
from pujax.numerics.probability import float_info

MOST_ENTRIES = 4096
_MOST_ROWS = 4096


@jax.jit
def effective_masses(problem: Problem, free: Array, roots: Roots) -> Array:
    """tr (I + P)⁻¹ I, where I is the sum of the rows' squared scores and P the penalty's curvature."""
    if len(problem.rows.values) > _MOST_ROWS:
        problem = problem.thinned(_MOST_ROWS, jax.random.key(0))
    kept = [problem.tables(family, problem.points) for family in problem.families(free)]
    flat, unravel = ravel_pytree(roots)

    def terms(x: Array) -> tuple[Array, Array]:
        sides = problem.sides(free, unravel(x))
        return jnp.sqrt(problem.shares) * problem.by_row(sides, kept), problem.roughness(sides)

    # The unit vectors in batches, padded with zeros.
    units = jnp.eye(-(-len(flat) // 32) * 32, len(flat)).reshape(-1, 32, len(flat))
    scores, slopes = jax.lax.map(jax.vmap(jax.linearize(terms, flat)[1]), units)
    scores, slopes = (x.reshape(-1, x.shape[-1])[: len(flat)] for x in (scores, slopes))
    information = product(scores, scores.T)
    total = information + 2 * product(slopes, slopes.T)
    # Rescaling a row of the matrix changes nothing; the ridge makes such directions count 0.
    ridge = float_info().eps ** 0.6 * (total.diagonal() + information.diagonal().mean()) + float_info().tiny
    return jnp.trace(solve(total + jnp.diag(ridge), information))
