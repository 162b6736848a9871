"""Standard errors of the family parameters from the profile likelihood, which allows for the matrix."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from fitting.core.information import StandardErrors
from fitting.core.rows import Rows
from fitting.estimators.matrix import profile
from fitting.estimators.matrix.logits import with_logits
from fitting.estimators.matrix.problem import Problem
from fitting.solvers import interior
from fitting.solvers.objective import difference_step, with_slopes
from pujax import UnsupportedError
from pujax.core.model import as_floats, is_traced


def _terms(problem: Problem, free: Any) -> list[Any]:
    """At the best matrix: the rows' log-densities, the objective's slopes, and the rows' slopes in u."""
    solution, multipliers = interior.solve(profile.program(problem, free), interior.MOST_STEPS)
    step = difference_step()

    def by_row(rows: Rows) -> np.ndarray:
        return np.asarray(
            profile.program(dataclasses.replace(problem, rows=rows), free).densities.by_row(solution.free)
        )

    moves = (problem.rows.nudged(end, step) for end in range(problem.rows.n_ends))
    in_u = np.stack([(by_row(up) - by_row(down)) / distance for up, down, distance in moves], axis=1)
    return [
        by_row(problem.rows),
        with_slopes(profile.lagrangian(problem, solution, multipliers), free, step)[1],
        in_u,
    ]


class ProfileErrors(StandardErrors):
    """The `errors` of a matrix fit. Its `likelihood` is a `Problem`."""

    roots: Any = None

    def of_matrices(self, **options: Any) -> dict[str, Array]:
        """Those of the same model written with `MatrixCopula`."""
        return StandardErrors(*with_logits(self.likelihood, self.free, self.roots, self.at_edge)).of_matrices(
            **options
        )

    def _compute(self, ranks: bool | Array, robust: bool) -> dict[str, Array]:
        if is_traced(self):
            raise UnsupportedError(
                "A matrix fit has standard errors outside jit and vmap only; use result[i]."
            )
        problem: Any = self.likelihood.padded()
        free, step = np.asarray(self.free), 5 * difference_step()
        pairs = [
            (_terms(problem, free + h), _terms(problem, free - h))
            for h in step * np.eye(len(free), dtype=free.dtype)
        ]
        scores, curvature, cross = (
            np.array([(above[k] - below[k]) / (2 * step) for above, below in pairs]) for k in range(3)
        )
        weights = np.asarray(problem.rows.weights)
        information, slopes = (curvature + curvature.T) / 2 * weights.sum(), cross * weights[:, None]
        padded = StandardErrors(problem, self.free, self.at_edge)
        errors = padded.from_derivatives(information, scores, slopes if ranks else None, robust)
        return {name: as_floats(error, name) for name, error in errors.items()}
