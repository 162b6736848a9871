"""Sinkhorn's scaling, for EM steps that need a matrix with given margins."""

import numpy as np


def with_margins(
    p: np.ndarray, rows: np.ndarray, columns: np.ndarray, sweeps: int, tolerance: float | None = 1e-14
) -> np.ndarray:
    """Scales the last two axes. A few sweeps serve an EM step, since the next one goes on from there.

    With no `tolerance` it takes all its sweeps, and may be traced.
    """
    for _ in range(sweeps):
        p = p * (columns / p.sum(-2))[..., None, :]
        ratios = rows / p.sum(-1)
        p = p * ratios[..., None]
        if tolerance and np.abs(ratios - 1).max() < tolerance:
            break
    return p
