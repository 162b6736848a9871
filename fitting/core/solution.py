"""What every solver returns, and when it may stop."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.numerics.probability import float_info

# Up to this many, an eager descent asks for each value from Python.
FEW_PARAMETERS = 6


class Status(enum.IntEnum):
    """How a fit ended. In a batch, `FitResult.status` is an array of these numbers.

    >>> Status(int(fit(pujax.Clayton(1.0), u).status)).name
    'CONVERGED'
    """

    CONVERGED = 0
    BOUNDARY = 1
    MAX_STEPS = 2
    STALLED = 3
    NOT_FINITE = 4
    UNDETERMINED = 5


class Solution(NamedTuple):
    """The best point found. `history` has the objective at the start and after each step, then ∞."""

    free: Any
    value: Any
    status: Any
    n_steps: Any
    history: Any


class Tolerances(NamedTuple):
    """For an objective of order 1, such as a log-likelihood per row. The first three may be traced."""

    gradient: Any
    acceptable: Any  # the gradient that still counts as converged once no step makes progress
    noise: Any  # how far rounding and quadrature can move the objective
    jitter: float = 2e-5  # how far it can jump where an approximate rule changes its nodes
    resolution: float = 0.0  # the shortest move that the gradient can still guide

    @staticmethod
    def default() -> "Tolerances":
        return Tolerances(1e-7, 1e-4, 1e-8) if float_info().bits == 64 else Tolerances(1e-5, 3e-3, 2e-5)

    def down_to(self, gradient: float) -> "Tolerances":
        """These tolerances with another aim for the gradient."""
        return self._replace(gradient=gradient, acceptable=max(gradient, self.acceptable))


def select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
