"""Bernstein and composite Bernstein matrices in the plane. Stopping EM early is their smoothing."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from fitting.estimators.auto.candidate import Candidate, Fitted
from fitting.estimators.auto.families import correlation
from pujax.drivers.matrix import MixingMatrix
from pujax.families.elliptical import Gaussian
from pujax.partitions.binomial import Binomial
from pujax.pu.copula import PUCopula

_EM_STEPS = (8, 48)
_BLOCK_ROWS = 65536


def _cell_densities(m: int, rho: float, u: np.ndarray) -> np.ndarray:
    """Each cell's density (m², n) under a Gaussian base. Compiling it would take longer than the search."""
    a, b, x = np.arange(1.0, m + 1)[:, None], np.arange(m, 0.0, -1)[:, None], u.T[:, None]
    logs = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
    if not rho:
        return (np.exp(logs[0, :, None]) * np.exp(logs[1])).reshape(m * m, -1)
    # A Beta cdf with whole shapes is a binomial tail, so both its halves are sums of these densities.
    masses = np.concatenate([(1 - x) ** m, np.exp(logs) * x / a], axis=1)
    above, below = np.cumsum(masses, 1)[:, :-1], np.cumsum(masses[:, ::-1], 1)[:, -2::-1]
    z = np.sign(above - below) * special.ndtri(np.clip(np.minimum(above, below), 1e-300, 0.5))
    own = logs - (rho * z) ** 2 / (2 - 2 * rho**2) - np.log1p(-(rho**2)) / 4
    return np.exp(own[0, :, None] + own[1] + rho / (1 - rho**2) * z[0, :, None] * z[1]).reshape(m * m, -1)


def _with_uniform_margins(p: np.ndarray, sweeps: int) -> np.ndarray:
    m = p.shape[-1]
    for _ in range(sweeps):
        p = p / (m * p.sum(-1, keepdims=True))
        p = p / (m * p.sum(-2, keepdims=True))
        if np.abs(m * p.sum(-1) - 1).max() < 1e-14:
            break
    return p


def _fit(m: int, rho: float, steps: int, u: np.ndarray, masks: np.ndarray) -> list[Fitted]:
    cells = partial(_cell_densities, m, rho)

    def fitted(p: np.ndarray) -> Fitted:
        def logpdf(u: np.ndarray) -> np.ndarray:
            blocks = [p.ravel() @ cells(u[k : k + _BLOCK_ROWS]) for k in range(0, len(u), _BLOCK_ROWS)]
            return np.log(np.concatenate(blocks) + 1e-300)

        def build() -> PUCopula:
            base = Gaussian(rho) if rho else None
            return PUCopula(Binomial(m), MixingMatrix(_with_uniform_margins(p, 100_000)), base)

        return Fitted(logpdf, build, (m - 1) ** 2 + bool(rho))

    densities, p = cells(u) + 1e-300, np.full((len(masks), m * m), 1 / m**2)
    for _ in range(steps):
        # One extra row, spread over all cells, keeps each of them positive.
        counts = p * ((masks / (p @ densities)) @ densities.T) + 1 / m**2
        p = _with_uniform_margins(counts.reshape(-1, m, m), 6).reshape(p.shape)
    return [fitted(one) for one in _with_uniform_margins(p.reshape(-1, m, m), 5000)]


def candidates(u: np.ndarray) -> Iterator[Candidate]:
    if u.shape[1] > 2:
        return
    # The matrix supplies the rest of the dependence.
    rho = 0.8 * float(correlation(special.ndtri(u), np.ones(len(u)))[0, 1])
    for name, m, coupling in [("Bernstein", 12, 0.0), *(("composite Bernstein", m, rho) for m in (4, 12))]:
        for steps in _EM_STEPS if len(u) >= 8 * m else ():
            yield Candidate(f"{name}, m = {m}, {steps} EM steps", partial(_fit, m, coupling, steps))
