"""Gaussian and t orthant probabilities by low-dimensional quadrature, sharing no code with pujax.

Each function gives (C, 1 − C), both with relative accuracy. `df=None` is the Gaussian.
"""

import numpy as np
from scipy import special, stats


def scores(u, df):
    tail = np.maximum(np.minimum(u, 1 - u), 1e-300)
    size = -special.ndtri(tail) if df is None else stats.t.isf(tail, df)
    return np.where(u >= 1, np.inf, np.where(u < 0.5, -size, size))


def log_integral(log_function, low, high, points):
    """The trapezoid rule for a function with one peak, on the stretch where it matters."""
    for _ in range(4):
        grid = np.linspace(low, high, 24)
        values = log_function(grid)
        kept = np.flatnonzero(values >= values.max() - 22)
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, 23)]
        if len(kept) > 11:
            break
    grid, step = np.linspace(low, high, points, retstep=True)
    return special.logsumexp(log_function(grid)) + np.log(step)


def mixed(log_normal, u, df):
    """From `log_normal(limits, outside)`, the log of a normal mass; only the smaller side is integrated."""
    x = scores(u, df)

    def mass(outside):
        if df is None:
            return np.exp(log_normal(x, outside))

        def at(logs):
            masses = [log_normal(np.clip(x * np.exp(y), -60, 60), outside) for y in logs]
            return masses + stats.loggamma.logpdf(2 * logs + np.log(df / 2), df / 2) + np.log(2)

        low = -np.log1p(np.abs(x[np.isfinite(x)]).max()) - 22 / df - 6
        return np.exp(log_integral(at, low, np.log1p(50 / df + 10 / np.sqrt(df)) / 2, 48 + int(100 / df)))

    if u.min() > 0.5 and (rest := mass(True)) < 0.5:
        return 1 - rest, rest
    return (inside := mass(False)), 1 - inside


def one_factor(loadings, u, df=None):
    """corr = a aᵀ off the diagonal, for loadings a inside (−1, 1)."""
    noise = np.sqrt(1 - loadings**2)[:, None]

    def log_normal(x, outside):
        def at(z):
            logs = special.log_ndtr((x[:, None] - loadings[:, None] * z) / noise).sum(0)
            return (np.log(np.maximum(-np.expm1(logs), 1e-320)) if outside else logs) - z * z / 2

        points = int(np.clip(40 / noise.min(), 100, 20_000))
        # A union has a peak on each side.
        if outside:
            grid, step = np.linspace(-10, 10, points, retstep=True)
            return special.logsumexp(at(grid)) + np.log(step / np.sqrt(2 * np.pi))
        return log_integral(at, -40, 40, points) - np.log(2 * np.pi) / 2

    return mixed(log_normal, u, df)


def markov(rho, u, df=None):
    """corr[j, k] = rho^|j − k|, by carrying the density of each axis to the next."""
    noise = np.sqrt(1 - rho**2)
    nodes, weights = special.roots_legendre(int(30 / noise) + 20)

    def log_normal(x, outside):
        z, masses, log_total, lost = np.zeros(1), np.ones(1), 0.0, 0.0
        for k, limit in enumerate(x):
            slope, scale = (rho, noise) if k else (0.0, 1.0)
            lost += np.exp(log_total) * masses @ special.ndtr((slope * z - limit) / scale)
            low = min(x[max(k - 8, 0) : k + 9].min(), 0) - 7.5
            half = (min(limit, 8 - min(x.min(), 0)) - low) / 2
            after = low + half * (1 + nodes)
            kernel = np.exp(-0.5 * ((after[:, None] - slope * z) / scale) ** 2) / (scale * np.sqrt(2 * np.pi))
            z, masses = after, half * weights * (kernel @ masses) + 1e-320
            log_total, masses = log_total + np.log(masses.sum()), masses / masses.sum()
        return np.log(lost + 1e-320) if outside else log_total

    return mixed(log_normal, u, df)


def rank_two(angles, u, df=None):
    """corr[j, k] = cos(angles[j] − angles[k]): the mass of a polygon, ray by ray."""
    x, rays = scores(u, df)[:, None], 2 * np.pi * (np.arange(2**16) + 0.5) / 2**16
    slopes = np.cos(rays - angles[:, None])
    near = np.where(slopes < 0, x / slopes, 0).max(0).clip(0)
    far = np.maximum(np.where(slopes > 0, x / slopes, np.inf).min(0), near)
    near, far = (-r * r / 2 if df is None else -df / 2 * np.log1p(r * r / df) for r in (near, far))
    return (np.exp(near) - np.exp(far)).mean(), (np.exp(far) - np.expm1(near)).mean()
