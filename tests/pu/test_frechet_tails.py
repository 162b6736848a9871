"""Fréchet patchworks out to 1e-9 from the edges, against sums and quadrature that share no code with pujax.

Each oracle takes the driver's level w with t = 1 − w, and a point u with q = 1 − u, so both tails keep their
digits. `edges` are the (w, t) where the integrand jumps or bends.
"""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats

import pujax as pj

LEVELS = np.array([1e-9, 0.4, 1 - 1e-3, 1 - 1e-6, 1 - 3e-9, 1 - 1e-9])
PAIRS = np.array(list(itertools.product(range(len(LEVELS)), repeat=2)))
U, Q = LEVELS[:, None], 1 - LEVELS[:, None]
# Ranks with cells in the corners of the diagonal, and with cells that touch one edge each.
RANKS = [np.array([[1, 1], [2, 3], [3, 2], [4, 4]]), np.array([[1, 3], [2, 1], [3, 4], [4, 2]])]
# Beyond so many cells, the midpoint rule errs by less than 1e-8.
SUMMED = 20_000


def cell(position):
    return np.where(position < SUMMED, np.floor(position), position - 0.5)


def binomial(m):
    w = np.arange(1, m) / m
    return (w, 1 - w), lambda w, t: stats.beta.pdf(U, (i := np.minimum(m * w // 1, m - 1)) + 1, m - i)


def b_spline(m, degree=3):
    knots = np.r_[[0] * degree, np.linspace(0, 1, m - degree + 1), [1] * degree]
    masses = (knots[degree + 1 :] - knots[:m]) / (degree + 1)
    table = interpolate.BSpline.design_matrix(LEVELS, knots, degree).toarray() / masses
    edges = np.cumsum(masses)[:-1]
    return (edges, 1 - edges), lambda w, t: table[:, np.searchsorted(edges, w)]


def negative_binomial(beta):
    def density(w, t):
        i = cell(beta * w / t)
        return special.poch(i + 1, beta + 1) / special.gamma(beta + 1) * np.exp(i * np.log(U)) * Q**beta

    i = np.arange(1, SUMMED + 1)
    return (i / (i + beta), beta / (i + beta)), density


def poisson(gamma):
    log_ratio = -np.log1p(1 / gamma)

    def density(w, t):
        i = np.floor(np.maximum(np.log(t) / log_ratio, 0))
        return (1 + gamma) * np.exp(stats.poisson.logpmf(i, -gamma * np.log1p(-U)) - i * log_ratio)

    t = np.exp(np.arange(1, 1000) * log_ratio)
    return (1 - t, t), density


def log_series():
    """With u = 1 − e⁻ˣ, the mass past i cells is ∫ uⁱ E₁(x) dx, and the next one's norm ∫ uⁱ⁺¹ e⁻ˣ / x dx."""
    y, logs = np.arange(-40, 80, 0.2), np.linspace(0, 6, 3000) ** 2
    x, weights = np.logaddexp(0, y), 0.2 * special.expit(y)
    powers = np.exp(np.outer(np.expm1(logs), special.log_expit(y)))
    depths = -np.log(powers @ (weights * special.exp1(x)))
    log_norms = np.log(powers @ (weights * special.expit(y) * np.exp(-x) / x))
    depth, log_index, log_norm = (
        interpolate.CubicSpline(*pair) for pair in ((logs, depths), (depths, logs), (logs, log_norms))
    )

    def density(w, t):
        i = cell(np.maximum(np.expm1(log_index(np.minimum(-np.log(t), depths[-1]))), 0))
        return np.exp((i + 1) * np.log(U) - log_norm(np.log1p(i))) / -np.log1p(-U)

    t = np.exp(-depth(np.log1p(np.arange(1, SUMMED + 1))))
    return (1 - t, t), density


def gamma(a, log_u=None):
    log_u = np.log(U) if log_u is None else log_u

    def density(w, t):
        rate = -1 / np.expm1(np.where(w < t, np.log(w), np.log1p(-np.minimum(t, 0.5))) / a)
        return np.exp(stats.gamma.logpdf(-log_u, a + 1, scale=1 / rate) - log_u)

    return (np.zeros(0), np.zeros(0)), density


def power(beta):
    def edge(s):
        """P(S ≤ s), which is also P(S ≥ 1 − s), for s ≤ ½."""
        rising = beta * s * -np.expm1((beta - 1) * np.log1p(-s)) - special.betainc(2, beta - 1, s)
        return (rising - s**beta) / (beta - 2)

    logs = np.linspace(-60, np.log(0.5), 20_000)
    log_latent = interpolate.CubicSpline(np.log(edge(np.exp(logs))), logs)

    def density(w, t):
        near = np.exp(log_latent(np.log(np.minimum(w, t))))
        s, rest = np.where(w < t, [near, 1 - near], [1 - near, near])
        norm = -np.expm1((beta - 1) * np.log1p(-near)) - near ** (beta - 1)
        return (beta - 2) * np.minimum(rest / Q, s / U) ** (beta - 1) / norm

    kinks = edge(np.minimum(U, Q).ravel())
    return np.where(LEVELS < 0.5, [kinks, 1 - kinks], [1 - kinks, kinks]), density


def patchwork_density(oracle, ranks, upper):
    """At `PAIRS`. Each cell's diagonal is integrated in the logit of the position along it."""
    ((w, t), density), n, total = oracle, len(ranks), 0.0
    x, weights = np.polynomial.legendre.leggauss(4)
    for row in ranks:
        cuts, signs = [np.arange(-60, 60, 0.05)], (1, 1 if upper else -1)
        for rank, sign in zip(row, signs, strict=True):
            before, after = w - (rank - 1) / n, t - (n - rank) / n
            inside = (before > 0) & (after > 0)
            cuts.append(sign * (np.log(before[inside]) - np.log(after[inside])))
        cuts = np.unique(np.clip(np.concatenate(cuts), -60, 60))
        half = np.diff(cuts)[:, None] / 2
        z = (cuts[:-1, None] + half * (x + 1)).ravel()
        first, second = (
            density((rank - 1 + special.expit(sign * z)) / n, (n - rank + special.expit(-sign * z)) / n)
            for rank, sign in zip(row, signs, strict=True)
        )
        total = (
            total + (first * (half * weights).ravel() * special.expit(z) * special.expit(-z)) @ second.T / n
        )
    return total.ravel()


ORACLES = {
    "binomial": (pj.Binomial, binomial, [7]),
    "b-spline": (pj.BSpline, b_spline, [6]),
    "negative-binomial": (pj.NegativeBinomial, negative_binomial, [0.7, 7.3]),
    "poisson": (pj.Poisson, poisson, [0.7, 7.3]),
    "log-series": (lambda _: pj.LogSeries(), lambda _: log_series(), [None]),
    "gamma": (pj.Gamma, gamma, [0.7, 7.3]),
    "power": (pj.Power, power, [2.7, 7.3]),
    "reflected": (lambda a: pj.Reflected(pj.Gamma(a)), lambda a: gamma(a, np.log1p(-U)), [0.7, 7.3]),
}


@pytest.mark.parametrize("upper", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", [name if name == "gamma" else pytest.param(name, marks=pytest.mark.slow) for name in ORACLES]
)
def test_frechet_patchworks_hold_in_the_tails(name, upper):
    build, oracle, parameters = ORACLES[name]
    local = pj.Comonotone(2) if upper else pj.Countermonotone()
    for parameter, ranks in itertools.product(parameters, RANKS):
        copula = pj.PUCopula(build(parameter), pj.Patchwork(ranks, local))
        want = patchwork_density(oracle(parameter), ranks, upper)
        assert_allclose(copula.pdf(LEVELS[PAIRS]), want, rtol=1e-6, err_msg=f"{parameter}, {ranks.tolist()}")
