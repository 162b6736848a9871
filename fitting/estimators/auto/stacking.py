"""`fit_auto`: a mixture of many fitted copulas, weighted by how well they predict rows they did not see."""

from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fitting.core.intervals import checked_intervals
from fitting.core.limits import auto_columns
from fitting.core.records import Records
from fitting.core.repeats import row_groups
from fitting.core.result import FitResult
from fitting.estimators.auto import points
from fitting.estimators.auto.boxes import Boxes
from fitting.estimators.auto.candidate import Candidate, Fitted, held_out
from fitting.estimators.auto.weights import stack
from fitting.estimators.structure import choose_structure
from pujax import Mixture
from pujax.core.model import host_generator, is_traced
from pujax.host.progress import late_notice, progress_bar

_FOLDS = 5
_LEAST_ROWS = 10
# Drawn points cannot show a smaller gain in log-likelihood, and each part's intervals are costly to compile.
_INTERVAL_PRICE = 1.0


class _Limits(NamedTuple):
    """Folds stop once `held_rows` are scored. Larger tables are compared, and fitted, on random rows."""

    held_rows: int
    compared_rows: int
    compared_values: int
    fitted_rows: int
    fitted_values: int


_EFFORTS = {
    "full": _Limits(3000, 20_000, 600_000, 200_000, 3_000_000),
    "quick": _Limits(500, 5000, 100_000, 20_000, 300_000),
}


def fit_auto(
    u: Float[Any, "rows dim"],
    *,
    key: PRNGKeyArray,
    lower: Float[Any, "rows dim"] | None = None,
    effort: Literal["full", "quick"] = "full",
) -> FitResult:
    """The copula that best predicts new rows, with nothing to tune.

    Parametric families, PU copulas, Gaussian mixtures and vines are each fitted in folds. The result is the
    `Mixture` of at most six of them that best predicts the held-out rows, so it is a true copula.
    `.candidates` lists each one's held-out log-likelihood per row and its weight.

    With `lower`, each value is the interval from `lower` to `u`, as from `pujax.rank_intervals`, and
    `.loglik` is the likelihood of those intervals. `effort="quick"` tries fewer and smaller models.
    Columns with the same or opposite ranks are modelled as one, in a `pujax.Repeated` copula.
    `key` draws the folds and the points inside ties and intervals. It does not run under `jit`.

    >>> fit_auto(pujax.pseudo_observations(x), key=jax.random.key(0), effort="quick").copula
    """
    if is_traced((u, key, lower)):
        raise ValueError(
            "fit_auto chooses the model's structure, so it cannot run under jit or vmap. Use fit."
        )
    if not isinstance(effort, str) or effort not in _EFFORTS:
        raise ValueError(f'effort must be "full" or "quick", but is {effort!r}.')
    values, low = checked_intervals(u, lower)
    n, dim = values.shape
    auto_columns(dim)
    if n < _LEAST_ROWS:
        raise ValueError(
            f"{n} rows are too few to compare models, which needs at least {_LEAST_ROWS}. "
            "Use fitting.fit with one family, or a Patchwork driver, which needs no fit."
        )
    return choose_structure(partial(_stacked, host_generator(key), effort), u, values, low)


def _stacked(
    rng: np.random.Generator, effort: str, values: np.ndarray, low: np.ndarray | None, _: tuple[str, ...]
) -> FitResult:
    (n, dim), limits = values.shape, _EFFORTS[effort]
    used = rng.permutation(n)[: _most_rows(limits.fitted_rows, limits.fitted_values, dim)]
    if low is None:
        draws = points.untied(values, rng)[None, used]
    else:
        draws = points.imputed(low[used], values[used], rng)
    compared = draws[0, : _most_rows(limits.compared_rows, limits.compared_values, dim)]
    first = used[: len(compared)]
    masks = _folds(row_groups(values[first], None if low is None else low[first]), limits.held_rows)
    boxes = None if low is None else Boxes(low, values)
    candidates = _candidates(compared, masks, rng, effort == "quick", boxes)
    tried, scores = _compare(candidates, compared, masks, boxes)
    least_price = 0.0 if boxes is None else _INTERVAL_PRICE / scores.shape[1]
    weights, search = stack(scores, np.maximum([one.price for one in tried], least_price))
    kept = np.argsort(-weights)[: np.count_nonzero(weights)]
    fits = _refit([tried[k] for k in kept], draws)
    parts = [fit.build() for fit in fits]
    model = parts[0] if len(parts) == 1 else Mixture(parts, weights[kept])

    def logpdf(u: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(np.log(weights[kept])[:, None] + [fit.logpdf(u) for fit in fits])

    if boxes is None:
        loglik, error = logpdf(values).sum(), 0.0
    else:
        with late_notice("Integrating the model over the intervals"):
            loglik, error = boxes.loglik(parts, weights[kept], logpdf)
        error += boxes.midpoint_error(logpdf, used, draws[0], rng)
    table = [
        {"model": tried[k].name, "held_out": float(scores[k].mean()), "weight": float(weights[k])}
        for k in np.lexsort((-scores.mean(1), -weights))
    ]
    held = np.logaddexp.reduce(np.log(weights[kept])[:, None] + scores[kept])
    optimism = np.mean(logpdf(compared[(masks == 0).any(0)]) - held)
    # A fit of k parameters to m rows is k / 2m too good for them, and as much too bad for new rows.
    effective = 2 * optimism / (1 / len(used) + 1 / masks.sum(1).mean())
    nominal = sum(fit.n_parameters for fit in fits) + len(fits) - 1
    unused = f"The model was fitted to {len(used):,} random rows of the {n:,}."
    return FitResult.of(
        model,
        search,
        n,
        min(max(round(float(effective), 1), 2 * len(fits) - 1), nominal),
        loglik=loglik,
        loglik_error=error,
        candidates=Records(table),
        method="cross-validated stacking",
        remarks=(unused,) * (len(used) < n),
    )


def _most_rows(rows: int, values: int, dim: int) -> int:
    """However wide the table, a correlation matrix needs several rows for each column."""
    return min(rows, max(values // dim, 10 * dim))


def _folds(groups: np.ndarray, held_rows: int) -> np.ndarray:
    """The training rows (folds, n) of shuffled `row_groups`. A long table needs only some of five folds."""
    count = min(_FOLDS, groups.max() + 1, -(-held_rows * _FOLDS // len(groups)))
    return (groups % _FOLDS != np.arange(count)[:, None]).astype(float)


def _candidates(
    u: np.ndarray, masks: np.ndarray, rng: np.random.Generator, quick: bool, boxes: Boxes | None
) -> list[Candidate]:
    # These need SciPy, which is slow to import.
    from fitting.estimators.auto import clusters, families, matrices

    parametric = list(families.candidates(u, masks, quick))
    # The families come last, since they are compiling meanwhile.
    found = [
        *clusters.candidates(u, rng, quick, np.inf if boxes is None else boxes.most_components),
        *matrices.candidates(u, rng, quick),
        *parametric,
    ]
    if quick or u.shape[1] == 2:
        return found
    from fitting.estimators.auto import vines

    return [*found, *vines.candidates(u, len(masks))]


def _compare(
    candidates: list[Candidate], u: np.ndarray, masks: np.ndarray, boxes: Boxes | None
) -> tuple[list[Candidate], np.ndarray]:
    """Those that were tried, and the log-densities (candidates, rows) that they give held-out rows."""
    tried, scores = [], []
    means: dict[str | None, list[float]] = {}
    with progress_bar(len(candidates), "Comparing models", "model") as bar:
        for candidate in candidates:
            earlier = means.setdefault(candidate.series, [])
            if candidate.series is None or len(earlier) < 2 or earlier[-1] >= earlier[-2]:
                fits = candidate.fit(u, masks)
                if boxes is None or boxes.suit(fits[0].build):
                    tried.append(candidate)
                    scores.append(held_out(fits, u, masks))
                    earlier.append(scores[-1].mean())
            bar.update()
    return tried, np.stack(scores)


def _refit(winners: list[Candidate], draws: np.ndarray) -> list[Fitted]:
    """To all rows. The draws of one row share its weight."""
    rows, fits = np.concatenate(draws), []
    with progress_bar(len(winners), "Fitting the best", "model") as bar:
        for winner in winners:
            fits += winner.fit(rows, np.full((1, len(rows)), 1 / len(draws)))
            bar.update()
    return fits
