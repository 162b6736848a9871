"""Choosing between models: held-out likelihood, a table of fits, and the Bernstein degree."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

import pujax
from fitting.core.atoms import at_atoms, log_steps
from fitting.core.intervals import checked_intervals, checked_losses
from fitting.core.likelihood import logliks_by_row
from fitting.core.records import Records
from fitting.core.repeats import row_groups
from fitting.core.result import (
    MATERIAL_ERROR,
    FitResult,
    FitWarning,
    intervals_of,
    one_accuracy_warning,
    warn,
)
from fitting.core.rows import Rows, checked_rows, require_matching_labels, rows_to_fit
from fitting.estimators.conditional import ConditionalFit, held_out_logliks, plain_result
from fitting.estimators.maximum_likelihood import fit
from pujax import Copula
from pujax.core import display
from pujax.core.frames import as_amounts, column_names
from pujax.core.model import Model, as_count, as_floats, as_key, walk
from pujax.core.ranks import rank_bounds
from pujax.core.tables import is_misplaced, numbered, require_column_order, varying_table
from pujax.generic.copula import require_copula
from pujax.host.progress import progress_bar


class CrossValidation(NamedTuple):
    """The held-out log-likelihood: its `mean` per row, that mean's standard error, and each row's own."""

    mean: float
    standard_error: float
    logliks: np.ndarray
    converged: bool

    def __repr__(self) -> str:
        doubt = "" if self.converged else " (not every fold converged)"
        return f"Held-out log-likelihood per row: {self.mean:.4f} ± {self.standard_error:.4f}{doubt}"


class BernsteinChoice(NamedTuple):
    """The chosen `m`, the composite Bernstein copula of all rows with it, and every candidate's score."""

    m: int | tuple[int, ...]
    copula: Copula
    candidates: Records


def _random_folds(key: Array, groups: np.ndarray, folds: Any, equal: bool = False) -> list[np.ndarray]:
    """The rows that each fold holds out: whole `row_groups`. If `equal`, the groups left over are in none."""
    n = int(groups.max()) + 1
    if as_count(folds, "folds", least=2) > n or n - -(-n // folds) < 2:
        raise ValueError(f"{n} rows are too few for folds={folds}. Use fewer folds, or more rows.")
    order = np.asarray(jax.random.permutation(as_key(key), n))[: n - equal * (n % int(folds))]
    return [np.flatnonzero(np.isin(groups, part)) for part in np.array_split(order, int(folds))]


def _splits(
    folds: Any, values: np.ndarray, lower: Any, key: Array | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The training rows and the held-out rows of each fold."""
    rows = np.arange(len(values))
    if isinstance(folds, str) or not (hasattr(folds, "split") or np.iterable(folds)):
        if key is None:
            raise ValueError(
                "Random folds need a key, such as key=jax.random.key(0). Or give folds a splitter."
            )
        return [
            (np.setdiff1d(rows, part), part) for part in _random_folds(key, row_groups(values, lower), folds)
        ]
    splits = []
    for number, pair in enumerate(folds.split(values) if hasattr(folds, "split") else folds):
        try:
            training, held_out = (
                rows[part if isinstance(part, slice) else np.asarray(part)].reshape(-1) for part in pair
            )
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"Fold {number} must be a pair (training, held out) of indices into the {len(rows)} "
                f"rows: {error}"
            ) from None
        if len(training) < 2 or not len(held_out):
            raise ValueError(f"Fold {number} needs two or more training rows, and one or more held out.")
        if (both := np.intersect1d(training, held_out)).size:
            raise ValueError(f"Fold {number} trains on row {both[0]}, which it also holds out.")
        splits.append((training, held_out))
    if not splits:
        raise ValueError("folds holds no fold. A generator can be used only once, so make it a list.")
    return splits


def cross_validate(
    model: Any,
    u: Float[Any, "rows dim"],
    *,
    key: PRNGKeyArray | None = None,
    folds: Any = 5,
    lower: Float[Any, "rows dim"] | None = None,
    **options: Any,
) -> CrossValidation:
    """The log-likelihood of each row under a fit to the other folds. The same key gives the same folds.

    `model` is a start for `fit`, which receives `options`, or a function from training rows to a fit or
    a model. A model that holds data, such as a patchwork, must be built by such a function.
    A result of `fit_conditional` is fitted again, with its own covariates or those given as `x=`.
    With `lower`, the rows are intervals as in `fit`, and the function is called as `model(u, lower=lower)`.

    `folds` is a number of random folds, a scikit-learn splitter, or pairs of indices (training, held out).
    Random folds keep a row together with its copies, such as those in a resample.
    A row that is never held out has NaN in `.logliks`; one that is held out several times has its mean.
    The result also has the `.mean` per row, its `.standard_error`, and whether every fold `.converged`.

    >>> cross_validate(pujax.Clayton(1.0), u, key=key).mean
    """
    if lower is None:
        values = varying_table(u if isinstance(model, Model) else numbered(u, "u"), "u", min_columns=2)
    else:
        values = (checked_intervals if isinstance(model, Copula | ConditionalFit) else checked_losses)(
            u, lower
        )[0]
        lower = np.asarray(as_amounts(lower, "lower"), float)
    if isinstance(model, Model):
        if any(isinstance(part, pujax.Patchwork | pujax.Empirical) for _, part in walk(model)):
            raise ValueError(
                "This model holds data, so it has seen the rows that would be held out. Pass a function that "
                "builds it from the training rows, such as lambda train: fit_patchwork(train, partition)."
            )
    elif not isinstance(model, ConditionalFit) and (not callable(model) or options):
        raise ValueError(
            f"model must be a copula, a Joint, a conditional fit or (without options) a function, "
            f"but is {model!r}."
        )
    require_matching_labels(model, u, options.get("weights"), options.get("censored"))
    n, given = len(values), options.pop("weights", None)
    splits, sums, times, ends = _splits(folds, values, lower, key), np.zeros(n), np.zeros(n), []
    score_error = 0.0
    result: Any
    weights, censored, steps = np.ones(n), options.pop("censored", None), log_steps(values)
    if is_start := isinstance(model, Model | ConditionalFit):
        like = model if isinstance(model, Model) else pujax.Independence(values.shape[1])
        rows = rows_to_fit(like, u, given, censored, lower)
        weights = weights if given is None else np.asarray(rows.weights)
    with progress_bar(len(splits), "Cross-validating", "fold") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        warnings.simplefilter("ignore", pujax.AccuracyWarning)
        for training, held_out in splits:
            trains, counts = (np.bincount(part, minlength=n) for part in (training, held_out))
            if isinstance(model, ConditionalFit):
                result, logs = held_out_logliks(model, rows, weights * trains, **options)
                scores, fold_error = np.asarray(logs), 0.0
            else:
                if is_start:
                    # Weights of zero keep the shapes, so all folds share one compiled program.
                    result = fit(model, rows.values, lower=rows.lower, weights=weights * trains, **options)
                else:
                    result = model(values[training], **({} if lower is None else {"lower": lower[training]}))
                    require_column_order(u, column_names(result), "u")
                    rows = rows_to_fit(_model_of(result), values, lower=lower)
                scores, fold_error = _score(_model_of(result), rows, weights * counts, steps)
            ends.append(getattr(result, "converged", True))
            np.add.at(sums, held_out, scores[held_out])
            times, score_error = times + counts, score_error + fold_error
            bar.update()
    if not all(ends):
        warn(f"The fit failed or ended on a boundary in {ends.count(False)} of {len(splits)} folds.")
    if score_error > MATERIAL_ERROR:
        warn(
            "The held-out likelihood is too rough to trust: numerical integrals may put its mean logarithm "
            f"off by {score_error / (weights @ times):.2g}.",
            pujax.AccuracyWarning,
        )
    logliks = np.where(times == 0, np.nan, np.where(weights == 0, 0.0, sums / np.maximum(times, 1)))
    scored, weights = logliks[times > 0], weights[times > 0]
    if not np.isfinite(mean := float(np.average(scored, weights=weights))):
        return CrossValidation(mean, np.nan, logliks, all(ends))
    error = np.sqrt(np.average((scored - mean) ** 2, weights=weights) / weights.sum())
    return CrossValidation(mean, float(error), logliks, all(ends))


def _model_of(result: Any) -> Any:
    fitted = result.model if isinstance(result, FitResult) else result
    if isinstance(result, ConditionalFit):
        raise ValueError(
            "A function gets no covariates. Pass the conditional fit itself, as in "
            "cross_validate(fit_conditional(build, params, u, x), u, key=key)."
        )
    if not isinstance(fitted, Copula | pujax.Joint):
        raise ValueError(f"The function must return a fit, a copula or a Joint, but returned {fitted!r}.")
    return fitted


def _score(model: Any, rows: Rows, weights: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, float]:
    """Every row's log-likelihood, with masses over their `log_steps`, and the error of their weighted sum."""
    logs, error = logliks_by_row(model, rows._replace(weights=as_floats(weights, "weights")))
    return logs - at_atoms(model, rows.values, rows.lower) @ steps, error


def compare(
    fits: Mapping[str, FitResult | ConditionalFit] | Iterable[FitResult | ConditionalFit], *, by: str = "aic"
) -> Records:
    """A table of fits to the same data, best first by "aic", "bic" or "loglik".

    Where some joint laws give a value a mass and others a density, the mass is divided by the smallest gap in
    its column, so that the order is the same in any unit.

    >>> compare({"Clayton": fit(pujax.Clayton(1.0), u), "Gumbel": fit(pujax.Gumbel(2.0), u)})
    """
    if by not in ("aic", "bic", "loglik"):
        raise ValueError(f'by must be "aic", "bic" or "loglik", but is {by!r}.')
    given = fits.items() if isinstance(fits, Mapping) else [(_label(one), one) for one in fits]
    named: list[Any] = [(name, plain_result(one)) for name, one in given]
    if not named or not all(isinstance(one, FitResult) and not np.ndim(one.status) for _, one in named):
        raise ValueError("fits must be a list or dict of one or more single results, such as those of fit.")
    if not all(_same_data(named[0][1], one) for _, one in named):
        raise ValueError("The fits are to different data, so their likelihoods cannot be compared.")
    named = list(zip((name for name, _ in named), _on_one_measure([one for _, one in named]), strict=True))
    sign = -1 if by == "loglik" else 1
    named.sort(key=lambda item: np.nan_to_num(sign * getattr(item[1], by), nan=np.inf))
    best = getattr(named[0][1], by)
    any_rough = any(one.is_rough for _, one in named)
    return Records(
        {
            "model": str(name),
            "parameters": one.n_parameters,
            "loglik": one.loglik,
            **({"loglik_error": one.loglik_error} if any_rough else {}),
            "aic": one.aic,
            "bic": one.bic,
            "behind": abs(getattr(one, by) - best),
            "converged": bool(one.converged),
        }
        for name, one in named
    )


def _label(result: Any) -> str:
    if isinstance(result, ConditionalFit):
        return f"conditional on covariates: {', '.join(plain_result(result).parameters)}"
    return (
        display.describe(result.model) if isinstance(result, FitResult) and not np.ndim(result.status) else ""
    )


def _on_one_measure(results: list[FitResult]) -> list[FitResult]:
    if len({getattr(one.model, "has_density", True) for one in results}) > 1:
        raise ValueError("Some fits model copied columns as one and have no density. Leave the copies out.")
    if not all(isinstance(one.model, pujax.Joint) for one in results):
        return results
    atoms = [at_atoms(one.model, *intervals_of(one)[::-1]) for one in results]
    steps = [log_steps(one.data) for one in results]
    changes = [
        np.average(own @ step, weights=one.weights) * one.n_rows
        for one, own, step in zip(results, atoms, steps, strict=True)
    ]
    if np.ptp(changes) <= 1e-9 * np.abs(changes).max():
        return results
    return [one.replace(loglik=one.loglik - float(by)) for one, by in zip(results, changes, strict=True)]


def _same_data(first: FitResult, second: FitResult) -> bool:
    if not np.isclose(first.n_rows, second.n_rows):
        return False
    # Ranks look alike in every column. The same columns in another order are the same data.
    names, others = first.columns or (), second.columns or ()
    if sorted(names) != sorted(others) and is_misplaced(names, others):
        return False
    if first.data is None or second.data is None or first.data.shape != second.data.shape:
        return first.data is None or second.data is None
    own, other = (np.sort(intervals_of(one), axis=1) for one in (first, second))
    return np.allclose(own, other)


def select_bernstein(
    x: Float[Any, "rows dim"],
    base: Copula | None = None,
    *,
    key: PRNGKeyArray,
    candidates: Iterable[Any] | None = None,
    folds: int = 5,
    criterion: str | None = None,
) -> BernsteinChoice:
    """Choose m for `CompositeBernstein(Patchwork(x), base, m)` by cross-validation.

    `criterion` is "likelihood", the default if the base has a density, or "cdf", the squared distance
    to the held-out rows' copula. `candidates` hold an int, or one per axis; by default they run from 2
    to 2 n^(2/3), twice the order that Remark 3.4 of Yang et al. gives. The result has `.m`, the `.copula`
    of all rows, and the scores of all `.candidates`. Ties are scored as their `rank_intervals`.

    >>> select_bernstein(x, pujax.Comonotone(2), key=key, candidates=[3, 8]).m
    """
    values = varying_table(x, "x", min_columns=2, ordinal=True)
    (n, dim), (fold_key, point_key) = values.shape, jax.random.split(as_key(key))
    base = pujax.Independence(dim) if base is None else require_copula(base, "base", dim)
    lower, upper = map(np.asarray, pujax.rank_intervals(values))
    takes_ties = ((lower > 0) & (lower < upper)).sum(1).max() <= pujax.CompositeBernstein(
        pujax.Independence(dim), base, 2
    ).most_differenced
    criterion = criterion or ("likelihood" if base.has_density and takes_ties else "cdf")
    if criterion not in ("likelihood", "cdf"):
        raise ValueError(f'criterion must be "likelihood" or "cdf", but is {criterion!r}.')
    if candidates is None:
        candidates = np.unique(np.geomspace(2, 2 * n ** (2 / 3), 8).round().astype(int)).tolist()
    if not (degrees := list(candidates)):
        raise ValueError("candidates must hold at least one value of m.")
    # Folds of equal size share one compiled program; the few rows left over always train.
    held_out = _random_folds(fold_key, row_groups(values), folds, equal=True)
    targets = [pujax.Patchwork(np.delete(values, rows, axis=0)) for rows in held_out]
    # The power keeps the cdf well above zero in many dimensions.
    points = pujax.Independence(dim).sample(point_key, 256, qmc=True) ** (2 / dim)
    tests = [rows if criterion == "likelihood" else _own_cdf(values[rows], points) for rows in held_out]
    log_volumes = np.log(np.where(lower < upper, upper - lower, 1.0)).sum(1)

    def score(m: Any, target: Copula, test: Any) -> float:
        copula = pujax.CompositeBernstein(target, base, m)
        if criterion == "cdf":
            return float(np.mean((np.asarray(copula.cdf(points)) - test) ** 2))
        if not log_volumes.any():
            return float(np.mean(np.asarray(copula.logpdf(upper[test]))))
        # The mean density over the ties' intervals.
        rows = jax.tree.map(lambda x: np.asarray(x)[test], checked_rows(copula, upper, lower=lower))
        return float(np.mean(logliks_by_row(copula, rows)[0] - log_volumes[test]))

    scores = []
    with progress_bar(len(degrees), "Choosing m", "candidate") as bar, one_accuracy_warning():
        for m in degrees:
            scores.append(np.mean([score(m, *fold) for fold in zip(targets, tests, strict=True)]))
            bar.update()
    best = degrees[np.nanargmax(scores) if criterion == "likelihood" else np.nanargmin(scores)]
    label = "held-out loglik" if criterion == "likelihood" else "held-out distance"
    table = Records({"m": m, label: float(value)} for m, value in zip(degrees, scores, strict=True))
    return BernsteinChoice(best, pujax.CompositeBernstein(pujax.Patchwork(values), base, best), table)


def _own_cdf(rows: np.ndarray, points: Array) -> np.ndarray:
    """The checkerboard copula of a fold. Ranking the fold on its own removes the noise of its margins."""
    below, through = rank_bounds(rows)
    inside = (np.asarray(points)[:, None] * len(rows) - below) / (through - below)
    return inside.clip(0, 1).prod(-1).mean(-1)
