"""Tell an optimum inside the parameters' ranges from one at their edge, or at infinity."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.parameters import FAR, Parameters, domains
from fitting.core.solution import Solution, Status, Tolerances
from fitting.solvers.descent import Objective
from pujax.core.domains import Simplex
from pujax.core.model import is_traced
from pujax.numerics.probability import float_info


def flag_boundary(
    objective: Objective, solution: Solution, args: object, parameters: Parameters
) -> tuple[Solution, Array]:
    """The solution with its status corrected, and which coordinates of its vector are at an edge.

    The gradient vanishes towards an edge too, so a small one proves nothing. A coordinate that is far
    out is at the edge if the objective is no worse farther out still.
    """
    if not is_traced(solution) and not (np.abs(solution.free) > FAR).any():
        return solution, jax.device_put(np.zeros(solution.free.shape, bool))
    if solution.free.size == 0:
        return solution, jnp.zeros(0, bool)
    return _flag(objective, solution, args, parameters)


@eqx.filter_jit
def _flag(
    objective: Objective, solution: Solution, args: object, parameters: Parameters
) -> tuple[Solution, Array]:
    free = solution.free
    slack = 1e-6 if float_info().bits == 64 else 1e-4
    stopped = (solution.status == Status.CONVERGED) | (solution.status == Status.STALLED)

    def probe(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, at_edge = state
        index = jnp.argmax(waiting)
        farther = objective(free.at[index].multiply(1.25), args)
        # A search that stalled next to an overflow was running away too.
        overflowed = jnp.isinf(farther) & (solution.status == Status.STALLED)
        worse = (farther > solution.value + slack) & ~overflowed
        return waiting.at[index].set(False), at_edge.at[index].set(~worse)

    far = stopped & (jnp.abs(free) > FAR)
    _, at_edge = jax.lax.while_loop(lambda state: state[0].any(), probe, (far, jnp.zeros_like(far)))
    known, values = domains(parameters.template), parameters.values(free)
    for path, span in parameters.spans().items():
        # The last weight has no coordinate of its own.
        if isinstance(known[path], Simplex):
            vanished = stopped & (values[path].min() < Tolerances.default().gradient ** 0.5)
            at_edge = at_edge.at[span].set(at_edge[span] | vanished)
    return solution._replace(status=jnp.where(at_edge.any(), Status.BOUNDARY, solution.status)), at_edge
