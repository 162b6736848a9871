"""Gaussian-mixture candidates: several regularised EM fits to the normal scores, pooled into one mixture."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from fitting.estimators.auto.candidate import Candidate, Fitted, floored
from pujax import GaussianMixture

# Every candidate has this many components in all.
_POOLED = 32
_EM_STEPS, _NEWTON_STEPS = 30, 20
_MOST_COLUMNS = 30
_BLOCK_ROWS = 2048

# Scores of each component at which a margin's cdf is tabulated, to start Newton's method.
_SCORES = np.sinh(np.linspace(-4.3, 4.3, 33))
_Law = tuple[np.ndarray, np.ndarray, np.ndarray]


def _features(z: np.ndarray) -> np.ndarray:
    """1, z and z zᵀ, in which a normal log-density is linear."""
    return np.hstack([np.ones((len(z), 1)), z, (z[:, :, None] * z[:, None]).reshape(len(z), -1)])


def _log_terms(law: _Law) -> np.ndarray:
    """The coefficients of the features in the log of each cluster's share and density, but for √(2π)."""
    shares, means, covariances = law
    precisions = np.linalg.inv(covariances)
    linear = (precisions @ means[..., None])[..., 0]
    constant = np.log(shares) - (np.linalg.slogdet(covariances)[1] + (linear * means).sum(-1)) / 2
    return np.concatenate([constant[..., None], linear, -precisions.reshape(*shares.shape, -1) / 2], -1)


def _moments(z: np.ndarray, weights: np.ndarray, law: _Law) -> np.ndarray:
    """The sums (runs, clusters, features) over the rows that each cluster claims."""
    shares, terms = law[0], _log_terms(law)
    sums = np.zeros_like(terms)
    for start in range(0, len(z), _BLOCK_ROWS):
        features = _features(z[start : start + _BLOCK_ROWS])
        claims = (terms.reshape(shares.size, -1) @ features.T).reshape(*shares.shape, -1)
        # The exponentials are most of the work, and a row's shares need few digits.
        claims = np.exp(np.maximum((claims - claims.max(1, keepdims=True)).astype(np.float32), -60))
        claims = claims * (weights[:, start : start + _BLOCK_ROWS] / claims.sum(1))[:, None]
        sums += (claims.reshape(shares.size, -1) @ features).reshape(sums.shape)
    return sums


def _pooled_fit(z: np.ndarray, count: int, prior_rows: float, rng: np.random.Generator) -> _Law:
    """Each run has its own start and random row weights, so that pooling averages their noise away."""
    (n, dim), runs = z.shape, _POOLED // count
    weights, overall = rng.gamma(2.0, 0.5, (runs, n)), (z.T @ z + 0.1 * np.eye(dim)) / n
    means = 0.7 * z[np.stack([rng.choice(n, count, replace=False) for _ in range(runs)])]
    law = (np.full((runs, count), 1 / count), means, np.broadcast_to(overall, (runs, count, dim, dim)))
    for _ in range(_EM_STEPS):
        sizes, sums, squares = np.split(_moments(z, weights, law), [1, 1 + dim], axis=-1)
        means = sums / (sizes + 0.5)
        scatter = squares.reshape(law[2].shape) - sums[..., None] * means[..., None, :]
        # The prior is halfway between the clusters' common shape and the whole cloud, scaled to one cluster.
        within = scatter.sum(1, keepdims=True) / sizes.sum(1)[:, None, None]
        prior = (within + overall * count ** (-2 / dim)) / 2
        covariances = (scatter + prior_rows * prior) / (sizes[..., None] + prior_rows) + 1e-5 * np.eye(dim)
        law = ((sizes[..., 0] + 1) / (sizes + 1).sum(1), means, (covariances + covariances.mT) / 2)
    return law[0].ravel() / runs, law[1].reshape(-1, dim), law[2].reshape(-1, dim, dim)


def _margin(
    shares: np.ndarray, means: np.ndarray, scales: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles at `u` of a univariate mixture, and its density there."""

    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal score of the cdf, from its smaller tail, and the density."""
        z, side = (x[:, None] - means) / scales, np.where(x < shares @ means, 1, -1)
        tail = np.maximum(special.ndtr(z * side[:, None]) @ shares, 1e-300)
        return side * special.ndtri(tail), np.exp(-z * z / 2) @ (shares / scales) / np.sqrt(2 * np.pi)

    grid, target = np.sort(means + scales * _SCORES[:, None], axis=None), special.ndtri(u)
    scores = at(grid)[0]
    x, above = np.interp(target, scores, grid), np.searchsorted(scores, target).clip(1, len(grid) - 1)
    low, high = grid[above - 1], grid[above]
    for step in range(_NEWTON_STEPS + np.finfo(float).nmant):
        score, density = at(x)
        if (settled := np.abs(score - target) <= 1e-9).all():
            break
        low, high = np.where(score < target, x, low), np.where(score < target, high, x)
        newton = x - (score - target) * np.exp(-score * score / 2) / np.sqrt(2 * np.pi) / density
        # Newton's method may overshoot in a gap between clusters. Bisection always ends.
        trusted = (newton > low) & (newton < high) & (step < _NEWTON_STEPS)
        x = np.where(settled, x, np.where(trusted, newton, (low + high) / 2))
    return x, density


def _logpdf(law: _Law, u: np.ndarray) -> np.ndarray:
    """`GaussianMixture.logpdf` on the host, which spares a compilation as long as all the fits."""
    shares, means, covariances = law
    scales, terms = np.sqrt(covariances.diagonal(axis1=1, axis2=2)), _log_terms(law)

    def of_block(rows: np.ndarray) -> np.ndarray:
        x, densities = np.stack(
            [_margin(shares, *axis) for axis in zip(means.T, scales.T, rows.T, strict=True)], 2
        )
        joint = np.logaddexp.reduce(terms @ _features(x).T)
        return joint - np.log(np.sqrt(2 * np.pi) * densities).sum(1)

    with np.errstate(all="ignore"):
        return floored(
            np.concatenate(list(map(of_block, np.split(u, range(_BLOCK_ROWS, len(u), _BLOCK_ROWS)))))
        )


def _fit(count: int, prior_rows: float, seed: int, u: np.ndarray, masks: np.ndarray) -> list[Fitted]:
    z, dim, rng = special.ndtri(u), u.shape[1], np.random.default_rng(seed)
    # One run's parameters, less the location and scale of each axis, which the copula ignores.
    n_parameters = count * (dim + 1) * (dim + 2) / 2 - 1 - 2 * dim
    laws = [_pooled_fit(z[mask > 0], count, prior_rows, rng) for mask in masks]
    return [Fitted(partial(_logpdf, law), partial(GaussianMixture, *law), n_parameters) for law in laws]


def candidates(u: np.ndarray, rng: np.random.Generator) -> Iterator[Candidate]:
    n, dim = u.shape
    for count in (2, 4, 8, 16):
        if dim <= _MOST_COLUMNS and n >= count * max(10, 2 * dim, 250 * (count > 8)):
            for prior_rows in (2 * dim + 1,) if dim == 2 else (dim + 1, 4 * dim + 1):
                name = f"Gaussian mixture, {count} clusters, prior of {prior_rows} rows"
                yield Candidate(name, partial(_fit, count, prior_rows, int(rng.integers(2**32))))
