"""Spearman's ρ of a fitted copula beside that of its data."""

from typing import Any

import numpy as np

from pujax import Copula

_MOST_RANKED_ROWS = 100_000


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
