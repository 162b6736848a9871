"""A small fit and its standard errors by finite differences, which need one short program between them.

A likelihood's first derivatives take three times as long to compile as its values, and its second
derivatives ten times. With few parameters and rows, a few more evaluations cost far less.
"""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from fitting.core.likelihood import Likelihood
from fitting.core.rows import Rows
from fitting.core.solution import FEW_PARAMETERS
from pujax.core.model import is_traced
from pujax.numerics.xla.compiling import Effort, is_outermost, tuned_jit

_MOST_VALUES = 2**17


def _is_rough(likelihood: Likelihood) -> bool:
    """Many corners of an exact cdf have an error too, but it is seldom more than rounding."""
    if not likelihood.is_approximate:
        return False
    model = likelihood.parameters.template
    copula = model if likelihood.is_of_copula else model.copula
    return any(copula.is_approximate((given,) * copula.dim) for given in (True, False))


def suit(likelihood: Likelihood, free: Array) -> bool:
    """An integral's error would drown the differences."""
    few = 0 < free.size <= FEW_PARAMETERS and free.size * likelihood.rows.values.size <= _MOST_VALUES
    eager = is_outermost() and not is_traced((likelihood, free))
    plain = likelihood.mesh is likelihood.penalty is likelihood.rows.covariates is None
    return few and eager and plain and not likelihood.parameters.matrices and not _is_rough(likelihood)


@partial(tuned_jit, effort=lambda *arguments: arguments[-1], static_argnums=2)
def _by_row(likelihood: Likelihood, free: Array, _: Effort) -> Array:
    return likelihood.by_row(free, likelihood.rows)


def _row_logliks(likelihood: Likelihood, free: Any, effort: Effort) -> np.ndarray:
    """Each row's log-likelihood, before weighting, in float64."""
    return np.asarray(_by_row(likelihood, np.asarray(free, likelihood.rows.values.dtype), effort), np.float64)


def _weights(likelihood: Likelihood) -> np.ndarray:
    values, weights = likelihood.rows[:2]
    return np.ones(len(values)) if weights is None else np.asarray(weights, np.float64)


def loss(free: Any, likelihood: Likelihood, effort: Effort) -> np.ndarray:
    """`likelihood.loss`, summed on the host. `effort` is the likelihood's, which is slow to find."""
    weights = _weights(likelihood)
    with np.errstate(invalid="ignore"):
        return (
            -(weights * np.where(weights == 0, 0.0, _row_logliks(likelihood, free, effort))).sum()
            / weights.sum()
        )


def derivatives(
    likelihood: Likelihood, free: Array, with_ranks: bool, scale: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The information, the scores (size, n), and perhaps their weighted slopes in u (size, n, ends).

    `scale` multiplies the steps. The result is not finite if a step leaves the support.
    """
    values, weights, centre = np.asarray(likelihood.rows.values), _weights(likelihood), np.asarray(free)
    step, nudge = scale * np.array([2e-3, 1e-5] if values.dtype == np.float64 else [4e-2, 1e-2])
    moves, effort = step * np.eye(len(centre)), likelihood.effort

    def at(move: Any, rows: Rows | None = None) -> np.ndarray:
        moved = likelihood if rows is None else dataclasses.replace(likelihood, rows=rows)
        return np.where(weights == 0, 0.0, _row_logliks(moved, centre + move, effort))

    def along_end(end: int) -> np.ndarray:
        up, down, distance = likelihood.rows.nudged(end, nudge)
        if np.isinf(distance).all():
            return np.zeros((len(moves), len(values)))
        twice = [at(move, up) - at(move, down) - at(-move, up) + at(-move, down) for move in moves]
        return weights * np.array(twice) / (2 * step * distance)

    with np.errstate(all="ignore"):
        middle, (above, below) = at(0.0), (np.array([at(side * move) for move in moves]) for side in (1, -1))
        bends = (above + below - 2 * middle) @ weights
        hessian = np.diag(bends)
        for j, k in zip(*np.triu_indices(len(centre), 1), strict=True):
            both = (at(moves[j] + moves[k]) + at(-moves[j] - moves[k]) - 2 * middle) @ weights
            hessian[j, k] = hessian[k, j] = (both - bends[j] - bends[k]) / 2
        slopes = (
            np.stack([along_end(end) for end in range(likelihood.rows.n_ends)], -1) if with_ranks else None
        )
        return -hessian / step**2, (above - below) / (2 * step), slopes
