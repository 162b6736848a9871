"""`fit_auto`: a mixture of many fitted copulas, weighted by how well they predict rows they did not see."""

from typing import Any

import jax
import numpy as np
from jax import Array

from fitting.core.records import Records
from fitting.core.result import FitResult
from fitting.core.solution import Solution, Status
from fitting.estimators.auto.candidate import Candidate, held_out
from pujax import Mixture
from pujax.core.model import as_floats, as_key, is_traced
from pujax.core.tables import column_names, describe_column, uniform_table
from pujax.host.progress import progress_bar

_FOLDS = 5
_LEAST_ROWS = 10
_MOST_COMPONENTS = 6
_LEAST_WEIGHT = 0.01
_MOST_EM_STEPS = 5000
# Candidates are compared on at most so many random rows, and the winners are fitted to at most so many.
_COMPARED_ROWS = 10_000
_FITTED_ROWS = 200_000
_NOTABLE_TIES = 0.1


def fit_auto(u: Any, *, key: Array) -> FitResult:
    """The copula that best predicts new rows, with nothing to tune.

    Parametric families, diagonal PU copulas, Bernstein matrices and Gaussian mixtures are each fitted in
    five folds. The result is the `Mixture` of at most six of them that maximises the likelihood of the
    held-out rows, so it is a true copula. `.candidates` lists each one's held-out log-likelihood per row
    and its weight. `key` draws the folds and breaks ties. It does not run under `jit`.

    >>> fit_auto(pujax.pseudo_observations(x), key=jax.random.key(0)).copula
    """
    if is_traced((u, key)):
        raise ValueError(
            "fit_auto chooses the model's structure, so it cannot run under jit or vmap. Use fit."
        )
    values = uniform_table(u)
    if len(values) < _LEAST_ROWS:
        raise ValueError(
            f"{len(values)} rows are too few to compare models, which needs at least {_LEAST_ROWS}. "
            "Use fitting.fit with one family, or a Patchwork driver, which needs no fit."
        )
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    rows = rng.permutation(_untied(values, rng))[:_FITTED_ROWS]
    candidates, scores = _compare(rows[:_COMPARED_ROWS], rng)
    weights, search = _stack(scores)
    kept = [k for k in np.argsort(-weights) if weights[k]]
    fits = [candidates[k].fit(rows, np.ones((1, len(rows))))[0] for k in kept]
    parts = [fit.build() for fit in fits]
    by_row = np.logaddexp.reduce(
        [np.log(weights[k]) + f.logpdf(values) for k, f in zip(kept, fits, strict=True)]
    )
    table = [
        {"model": candidates[k].name, "held_out": float(scores[k].mean()), "weight": float(weights[k])}
        for k in np.lexsort((-scores.mean(1), -weights))
    ]
    unused = f"The model was fitted to {len(rows):,} random rows of the {len(values):,}."
    return FitResult.of(
        parts[0] if len(parts) == 1 else Mixture(parts, weights[kept]),
        search,
        len(values),
        sum(fit.n_parameters for fit in fits) + len(fits) - 1,
        loglik=by_row.sum(),
        data=as_floats(values, "u"),
        candidates=Records(table),
        columns=column_names(u),
        method="cross-validated stacking",
        remarks=(unused,) * (len(rows) < len(values)) + _tie_remarks(u, values),
    ).warn_unless_converged()


def _tie_remarks(u: Any, values: np.ndarray) -> tuple[str, ...]:
    largest = [np.unique(column, return_counts=True)[1].max() for column in values.T]
    name = describe_column(u, int(np.argmax(largest)))
    if max(largest) <= max(_NOTABLE_TIES * len(values), 2):
        return ()
    return (
        f"{max(largest):,} of the {len(values):,} rows are tied in {name}. "
        "Ties were broken at random, so the copula understates any dependence that rounding hid.",
    )


def _untied(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spread tied values over their ranks in random order, or flexible models would pile density on them."""
    n, columns = len(u), []
    for column in u.T:
        order = rng.permutation(n)
        order = order[np.argsort(column[order], kind="stable")]
        ordered, spread = column[order], np.empty(n)
        first, beyond = (np.searchsorted(ordered, ordered, side) for side in ("left", "right"))
        step = np.minimum(1 / (n + 1), 2 * np.minimum(ordered, 1 - ordered) / (beyond - first))
        spread[order] = ordered + step * (np.arange(n) - (first + beyond - 1) / 2)
        columns.append(spread)
    return np.stack(columns, axis=1)


def _compare(u: np.ndarray, rng: np.random.Generator) -> tuple[list[Candidate], np.ndarray]:
    """The candidates, and the held-out log-density (candidates, n) of each row. The rows are shuffled."""
    # These need SciPy, which is slow to import.
    from fitting.estimators.auto import clusters, families, matrices

    masks = (np.arange(len(u)) % _FOLDS != np.arange(_FOLDS)[:, None]).astype(float)
    candidates = [*families.candidates(u, masks), *matrices.candidates(u), *clusters.candidates(u, rng)]
    scores = []
    with progress_bar(len(candidates), "Comparing models", "model") as bar:
        for candidate in candidates:
            scores.append(held_out(candidate.fit(u, masks), u, masks))
            bar.update()
    return candidates, np.stack(scores)


def _stack(scores: np.ndarray) -> tuple[np.ndarray, Solution]:
    """Mixture weights by EM. The lightest candidate is dropped, again and again, until few are left."""
    shift = scores.max(0)
    densities, weights = np.exp(scores - shift) + 1e-300, np.full(len(scores), 1 / len(scores))
    history: list[float] = []
    while True:
        for _ in range(_MOST_EM_STEPS):
            mixed = weights @ densities
            growth = densities @ (1 / mixed) / len(mixed)
            weights = weights * growth
            # This bounds the log-likelihood per row that other weights could still gain.
            if settled := np.log(growth[weights > 0].max()) < 1e-4:
                break
        history.append(-float(np.mean(shift + np.log(weights @ densities))))
        alive = np.flatnonzero(weights)
        if len(alive) <= _MOST_COMPONENTS and weights[alive].min() >= _LEAST_WEIGHT:
            status = Status.CONVERGED if settled else Status.MAX_STEPS
            found: Any = (weights, history[-1], status, len(history) - 1, np.array(history))
            return weights / weights.sum(), Solution(*found)
        weights[alive[weights[alive].argmin()]] = 0.0
        weights /= weights.sum()
