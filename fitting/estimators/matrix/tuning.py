"""Choose the penalty and the block size by five-fold cross-validation."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.parameters import Parameters
from fitting.core.records import Records
from fitting.core.repeats import row_groups
from fitting.estimators.matrix.layout import size_fault
from fitting.estimators.matrix.problem import Problem
from pujax.core.model import as_floats
from pujax.host.progress import progress_bar

_FOLDS = 5
_PENALTIES = 4.0 ** np.arange(-5, 7)
_SIZE_FACTORS = (0.5, 0.75, 1.0, 1.5)


def _penalty(level: int) -> Array:
    return as_floats(_PENALTIES[level], "penalty")


def _resized(problem: Problem) -> list[Problem]:
    """Smaller and larger blocks. A finite partition keeps its cells."""
    partitions = problem.families(jnp.zeros(0))[0].each_partition()
    shapes = [
        tuple(
            size if one.cells else max(2, round(size * factor))
            for size, one in zip(problem.shape, partitions, strict=True)
        )
        for factor in _SIZE_FACTORS
    ]
    options = [dataclasses.replace(problem, shape=shape) for shape in dict.fromkeys(shapes)]
    return [option for option in options if size_fault(option) is None]


def choose(
    problem: Problem, by_row: Callable[[Problem], Array], key: Array, resize: bool
) -> tuple[Problem, Records]:
    """`problem` with the best shape and penalty, and all that were tried. `by_row` fits and scores rows."""
    held = dataclasses.replace(problem, parameters=Parameters(problem.parameters.template, [()]))
    n, shares = len(problem.rows.values), np.asarray(problem.shares, np.float64)
    groups, total = row_groups(problem.rows.values, problem.rows.lower), float(problem.rows.total_weight)
    folds = np.asarray(jax.random.permutation(key, int(groups.max()) + 1))[groups] % _FOLDS
    scores: dict[tuple[tuple[int, ...], int], float] = {}

    def score(option: Problem, level: int) -> float:
        if (option.shape, level) not in scores:
            held_out = 0.0
            for fold in range(_FOLDS):
                rows = option.rows._replace(weights=as_floats(total * shares * (folds != fold), "weights"))
                fitted = by_row(dataclasses.replace(option, rows=rows, penalty=_penalty(level)))
                held_out += float(shares[folds == fold] @ np.asarray(fitted)[:n][folds == fold])
                bar.update()
            scores[option.shape, level] = held_out if np.isfinite(held_out) else -np.inf
        return scores[option.shape, level]

    def climb(option: Problem, level: int) -> int:
        for step in (1, -1):
            while 0 <= level + step < len(_PENALTIES) and score(option, level) < score(option, level + step):
                level += step
        return level

    level, best = int(np.searchsorted(_PENALTIES, 1.0)), -np.inf
    with progress_bar(None, "Cross-validating", "fit") as bar:
        for option in _resized(held) if resize else [held]:
            level = climb(option, level)
            # Blocks grow costlier, so the search ends with the first that brings nothing.
            if score(option, level) <= best:
                break
            best = score(option, level)
    winner = max(scores, key=lambda tried: scores[tried])
    table = Records(
        {"size": shape, "penalty": float(_PENALTIES[k]), "held_out": value, "chosen": (shape, k) == winner}
        for (shape, k), value in sorted(scores.items())
    )
    return dataclasses.replace(problem, shape=winner[0], penalty=_penalty(winner[1])), table
