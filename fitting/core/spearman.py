"""Spearman's ρ of a fitted copula beside that of its data."""

from typing import Any

import jax
import numpy as np

from pujax import Copula, UnsupportedError

_MOST_RANKED_ROWS = 100_000
_DRAWS = 2**14


def _midranks(column: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    group = np.unique(column, return_inverse=True)[1]
    mass = np.bincount(group, weights)
    return (np.cumsum(mass) - mass / 2)[group]


def by_pair(copula: Copula, data: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """The model's ρ and the data's, for each pair of columns."""
    n = len(data)
    chosen = (
        np.random.default_rng(0).choice(n, _MOST_RANKED_ROWS, replace=False) if n > _MOST_RANKED_ROWS else ...
    )
    weights = None if weights is None else np.asarray(weights)[chosen]
    ranks = np.stack([_midranks(column, weights) for column in np.asarray(data)[chosen].T])
    covariance, upper = np.cov(ranks, aweights=weights), np.triu_indices(len(ranks), 1)
    spread = np.sqrt(np.diag(covariance))
    model = np.broadcast_to(copula.spearman_rho(), covariance.shape)
    return model[upper], (covariance / spread / spread[:, None])[upper]


def representatives(lower: Any, upper: Any, least: float, most: float) -> np.ndarray:
    """One number that ranks each interval, and NaN for the whole range from `least` to `most`."""
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    lower = np.where((lower <= least) & (upper >= most), np.nan, lower)
    return (np.where(np.isinf(lower), upper, lower) + np.where(np.isinf(upper), lower, upper)) / 2


def pairwise_correlations(ranks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The correlation of each pair of columns, over the rows that have both; NaN where one is constant."""
    known, ranks = 1.0 - np.isnan(ranks), np.nan_to_num(ranks)
    weighted = known * weights[:, None]
    with np.errstate(all="ignore"):
        count = known.T @ weighted
        means, squares = ranks.T @ weighted / count, (ranks**2).T @ weighted / count
        spreads = np.sqrt(squares - means**2)
        rho = (ranks.T @ (ranks * weighted) / count - means * means.T) / (spreads * spreads.T)
    return np.where(np.isfinite(rho), rho, np.nan)


def by_pair_with_ties(copula: Copula, values: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """As `by_pair`. Ties shrink a rank correlation, so the model's draws are tied as the data are."""
    weights = np.ones(len(values)) if weights is None else np.asarray(weights, float)
    ranks, draws = (
        np.full(values.shape, np.nan),
        np.array(copula.sample(jax.random.key(0), _DRAWS, qmc=True), float),
    )
    for k, column in enumerate(values.T):
        known = ~np.isnan(column)
        group = np.unique(column[known], return_inverse=True)[1]
        mass = np.bincount(group, weights[known]) / weights[known].sum()
        middles = np.cumsum(mass) - mass / 2
        ranks[known, k], draws[:, k] = (
            middles[group],
            middles[np.searchsorted(np.cumsum(mass)[:-1], draws[:, k])],
        )
    model, data = pairwise_correlations(draws, np.ones(_DRAWS)), pairwise_correlations(ranks, weights)
    seen = np.triu(np.isfinite(model + data), 1)
    if not seen.any():
        raise UnsupportedError(
            "No two columns vary together in the same rows, so the data have no Spearman's ρ."
        )
    return model[seen], data[seen]


def verdict(model: np.ndarray, data: np.ndarray, n: int) -> tuple[list[tuple[str, Any]], list[str]]:
    """Lines for a summary, and a warning if the model misses the dependence of the `n` rows."""
    label = "Spearman's ρ" if len(model) == 1 else "Mean Spearman's ρ"
    lines = [(f"{label}, model", f"{model.mean():.3f}"), (f"{label}, data", f"{data.mean():.3f}")]
    # Sampling error excuses a little more in a small sample, but never much.
    allowed = np.clip(np.mean(1 - data**2) * 1.5 / n**0.5, 0.1, 0.15)
    if (gap := np.abs(model - data).mean()) <= allowed:
        return lines, []
    return lines, [
        f"Spearman's ρ of the model ({model.mean():.2f}) is far from the data's ({data.mean():.2f})"
        f"{'' if len(model) == 1 else f', by {gap:.2f} for the average pair'}, so the model misstates the "
        "dependence. Try another model, or set its parameter with fitting.match_spearman."
    ]
