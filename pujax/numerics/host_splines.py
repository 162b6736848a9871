"""B-splines on equally spaced knots, in NumPy: compiling them, or importing SciPy's, outlasts a small fit.

Values at points (…, n) have the shape (…, m, n), with one row for each of the m splines. Those of
`densities` may be traced too.
"""

import numpy as np


def _knots(m: int, degree: int) -> np.ndarray:
    return np.clip((np.arange(m + degree + 1) - degree) / (m - degree), 0, 1)


def _values(m: int, degree: int, u: np.ndarray) -> np.ndarray:
    """The recursion of Cox and de Boor, on (0, 1]."""
    knots, x = _knots(m, degree)[:, None], u[..., None, :]
    splines = ((knots[:-1] < x) & (x <= knots[1:])).astype(float)
    for order in range(1, degree + 1):
        start, end = knots[:-order], knots[order:]
        scaled = splines / np.where(end > start, end - start, 1.0)
        splines = ((x - start) * scaled)[..., :-1, :] + ((end - x) * scaled)[..., 1:, :]
    return splines


def masses(m: int, degree: int) -> np.ndarray:
    knots = _knots(m, degree)
    return (knots[degree + 1 :] - knots[:m]) / (degree + 1)


def densities(m: int, degree: int, u: np.ndarray) -> np.ndarray:
    """Each spline over its mass."""
    return _values(m, degree, u) / masses(m, degree)[:, None]


def cdfs(m: int, degree: int, u: np.ndarray) -> np.ndarray:
    """The integral of density i is the sum of the splines of one more degree that come after i."""
    return np.flip(np.flip(_values(m + 1, degree + 1, u)[..., 1:, :], -2).cumsum(-2), -2)
