"""The default copula of a loss table: that of the data, drawn towards a t copula when the record is short."""

import numpy as np

from pujax import Comonotone, Copula, Gamma, Independence, Mixture, Patchwork, PUCopula, StudentT
from pujax.core.ranks import rank_bounds

# The t copula weighs as much as this many rows, which hold one loss beyond the 99.5 % quantile.
_PRIOR_ROWS = 200
# In Fisher's z: the prior of the table's mean correlation, and the usual spread of the pairs around it.
_USUAL_MEAN, _MEAN_SPREAD, _PAIR_SPREAD, _PAIR_WEIGHT = 0.25, 0.4, 0.2, 4


def blended_copula(values: np.ndarray) -> Copula:
    """A mixture of a t copula and the smoothed upper Fréchet patchwork of the complete rows."""
    if (dim := values.shape[1]) == 1:
        return Independence(1)
    corr, rows = shrunk_correlation(values), values[~np.isnan(values).any(1)]
    # Columns that move together are likelier to share their extremes too: df falls from 12 to 4.
    prior = StudentT(corr, 2 / np.clip(mean_correlation(corr), 1 / 6, 1 / 2))
    if (n := len(rows)) < 3 or not np.ptp(rows, axis=0).all():
        return prior
    # From the a = 10 of Pfeifer et al. (2019) at 20 rows, the kernel narrows as the record grows.
    smoothed = PUCopula(Gamma(np.clip(10 * (n / 20) ** (2 / 3), 10, 2000)), Patchwork(rows, Comonotone(dim)))
    return Mixture([smoothed, prior], np.array([n, _PRIOR_ROWS]) / (n + _PRIOR_ROWS))


def shrunk_correlation(values: np.ndarray) -> np.ndarray:
    """The correlation of the normal scores, each pair drawn towards the mean of all by empirical Bayes."""
    if (dim := values.shape[1]) == 1:
        return np.ones((1, 1))
    known, pairs = 1.0 - np.isnan(values), np.triu_indices(dim, 1)
    scores, kept = map(np.array, zip(*map(_normal_scores, values.T), strict=True))
    squares, kept = scores**2 @ known, np.outer(kept, kept)
    # Ties keep only a part of each score's variance, which weakens both a correlation and its evidence.
    found = scores @ scores.T / np.sqrt(squares * squares.T * kept + 1e-300)
    noise = 1 / (np.maximum(known.T @ known - 2, 1e-6) * kept)[pairs]
    most = 1 - np.minimum(noise, 0.5) / 2
    z = np.arctanh(found[pairs].clip(-most, most))
    mean = np.average(z, weights=1 / noise)
    # Pairs share their rows, so many of them tell little more about the mean than a few.
    mean_noise = max(1 / np.sum(1 / noise), 0.25 / np.mean(1 / noise))
    surplus = max(0.0, np.average((z - mean) ** 2 - noise, weights=noise**-2)) * (len(z) - 1)
    between = (_PAIR_WEIGHT * _PAIR_SPREAD**2 + surplus) / (_PAIR_WEIGHT + len(z) - 1)
    centre = _USUAL_MEAN + (mean - _USUAL_MEAN) * _MEAN_SPREAD**2 / (_MEAN_SPREAD**2 + mean_noise)
    corr = np.zeros((dim, dim))
    corr[pairs] = np.tanh(centre + (z - centre) * between / (between + noise))
    roots, vectors = np.linalg.eigh(corr + corr.T + np.eye(dim))
    factor = vectors * np.sqrt(np.maximum(roots, 1e-3))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


def mean_correlation(corr: np.ndarray) -> float:
    return float((corr.sum() - len(corr)) / max(1, corr.size - len(corr)))


def _normal_scores(column: np.ndarray) -> tuple[np.ndarray, float]:
    """E[Z] within each value's interval of ranks, or 0 for a gap, and the variance that ties leave."""
    from scipy.special import ndtri

    known, scores = ~np.isnan(column), np.zeros(len(column))
    below, through = (ranks[:, 0] for ranks in rank_bounds(column[known, None]))
    densities = np.exp(-(ndtri(np.linspace(0, 1, known.sum() + 1)) ** 2) / 2)
    scores[known] = (densities[below] - densities[through]) / (through - below)
    return scores, np.sum(scores**2) / np.sum(np.diff(densities) ** 2)
