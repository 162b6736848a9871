"""What a careful user would write with NumPy and SciPy alone.

The samplers use NumPy's current generator and its compiled gamma and beta draws, and work on blocks
that fit the cache, which is faster than one pass over whole arrays. With `xp=cupy` they run on a GPU, in
blocks that fill it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special, stats

GivenDriver = Callable[[Any, np.ndarray, float], np.ndarray]


def gamma(rng: Any, w: np.ndarray, a: float) -> np.ndarray:
    # 1 / (1 + s) = 1 − w^(1/a)
    return np.exp(rng.standard_gamma(a + 1, w.shape) * (w ** (1 / a) - 1))


def negative_binomial(rng: Any, w: np.ndarray, beta: float) -> np.ndarray:
    return rng.beta(np.floor(beta * w / (1 - w)) + 1, beta + 1)


def poisson(rng: Any, w: np.ndarray, rate: float) -> np.ndarray:
    index = np.floor(np.log(1 - w) / np.log(rate / (1 + rate)))
    return 1 - np.exp(rng.standard_gamma(index + 1) * (-1 / (1 + rate)))


def _rook_blocks(
    given_driver: GivenDriver, parameter: float, data: np.ndarray, n: int, seed: int, xp: Any
) -> Iterator[tuple[int, np.ndarray]]:
    """Each block of draws, after the number of its first row."""
    rng, block = xp.random.default_rng(seed), 4096 if xp is np else 2**20
    start = xp.asarray((stats.rankdata(data, "min", axis=0) - 1) / len(data))
    width = xp.asarray(stats.rankdata(data, "max", axis=0) / len(data)) - start
    for first in range(0, n, block):
        rows = rng.integers(len(data), size=min(block, n - first))
        w = start[rows] + width[rows] * rng.random((len(rows), data.shape[1]))
        yield first, given_driver(rng, w, parameter)


def rook_draws(
    given_driver: GivenDriver, parameter: float, data: np.ndarray, n: int, seed: int, xp: Any = np
) -> np.ndarray:
    """Draws of a PU copula whose driver is the rook patchwork of `data`."""
    draws = xp.empty((n, data.shape[1]))
    for first, u in _rook_blocks(given_driver, parameter, data, n, seed, xp):
        draws[first : first + len(u)] = u
    return draws


def gamma_rook_risk(
    a: float, data: np.ndarray, n: int, levels: Sequence[float], seed: int, xp: Any = np
) -> np.ndarray:
    """VaR and ES, of shape (2, levels), for the sum of lognormal margins fitted to `data`."""
    mu, sigma = xp.asarray(np.log(data).mean(0)), xp.asarray(np.log(data).std(0, ddof=1))
    large, floor = [], None
    for _, u in _rook_blocks(gamma, a, data, n, seed, xp):
        totals = np.exp(mu + sigma * special.ndtri(u)).sum(1)
        # Only the totals that may reach a tail are kept. The margin is over six standard errors.
        floor = xp.quantile(totals, min(levels) - 2 / len(u) ** 0.5) if floor is None else floor
        large.append(totals[totals > floor])
    ordered = xp.sort(xp.concatenate(large))
    tails = [n - int(np.ceil(level * n)) for level in levels]
    return np.array([[float(ordered[-k - 1]), float(ordered[-max(k, 1) :].mean())] for k in tails]).T


def negative_binomial_diagonal_logpdf(beta: float, u: np.ndarray) -> np.ndarray:
    product = u[:, 0] * u[:, 1]
    series = special.hyp2f1(1 - beta, -1 - beta, 1, product)
    ends = (1 - u[:, 0]) * (1 - u[:, 1])
    return np.log((beta + 1) * series) + beta * np.log(ends) - (2 * beta + 1) * np.log1p(-product)


def bernstein_matrix_fit(u: np.ndarray, m: int) -> float:
    """The largest log-likelihood over m × m matrices with uniform margins, by SLSQP with exact gradients."""
    first, second = (stats.binom.pmf(np.arange(m), m - 1, column[:, None]) * m for column in u.T)
    # The unknown is m p, which is doubly stochastic. One constraint follows from the others.
    sums = np.vstack([np.kron(np.eye(m), np.ones(m)), np.kron(np.ones(m), np.eye(m))])[:-1]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        density = np.maximum(((first @ x.reshape(m, m)) * second).sum(1) / m, 1e-300)
        return -np.log(density).sum(), -((first.T / density) @ second).ravel() / m

    solution = optimize.minimize(
        loss,
        np.full(m * m, 1 / m),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints={"type": "eq", "fun": lambda x: sums @ x - 1, "jac": lambda _: sums},
        options={"maxiter": 2000, "ftol": 1e-6},
    )
    return -solution.fun
