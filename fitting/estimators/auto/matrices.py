"""Bernstein and composite Bernstein matrices in the plane. Stopping EM early is their smoothing."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from fitting.estimators.auto.candidate import Candidate, Fitted
from fitting.estimators.auto.families import correlation
from pujax import Binomial, Gaussian, MixingMatrix, PUCopula

_EM_STEPS = (8, 48)
_BLOCK_ROWS = 8192


def _cell_densities(m: int, rho: float, u: np.ndarray) -> np.ndarray:
    """Each cell's density (m², n) under a Gaussian base. Compiling it would take longer than all the fits."""
    cells, x = np.arange(m)[:, None], u.T[:, None]
    logs = np.log(m * special.comb(m - 1, cells)) + cells * np.log(x) + (m - 1 - cells) * np.log1p(-x)
    total = logs[0, :, None] + logs[1]
    if rho:
        below, above = special.bdtrc(cells, m, x), special.bdtr(cells, m, x)
        z = special.ndtri(np.maximum(np.minimum(below, above), 1e-300)) * np.where(below < above, 1, -1)
        first, second, rest = z[0, :, None], z[1], 1 - rho**2
        total += rho * (first * second - rho * (first**2 + second**2) / 2) / rest - np.log(rest) / 2
    return np.exp(np.minimum(total, 700)).reshape(m * m, -1)


def _with_uniform_margins(p: np.ndarray, sweeps: int) -> np.ndarray:
    m = p.shape[-1]
    for _ in range(sweeps):
        p = p / (m * p.sum(-1, keepdims=True))
        p = p / (m * p.sum(-2, keepdims=True))
        if np.abs(m * p.sum(-1) - 1).max() < 1e-14:
            break
    return p


def _fit(m: int, rho: float, steps: int, u: np.ndarray, masks: np.ndarray) -> list[Fitted]:
    base = Gaussian(rho) if rho else None
    cells = partial(_cell_densities, m, rho)

    def fitted(p: np.ndarray) -> Fitted:
        def logpdf(u: np.ndarray) -> np.ndarray:
            blocks = np.split(u, range(_BLOCK_ROWS, len(u), _BLOCK_ROWS))
            return np.log(np.concatenate([p.ravel() @ cells(rows) for rows in blocks]) + 1e-300)

        def build() -> PUCopula:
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
