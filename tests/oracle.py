"""The papers' formulas in SciPy and mpmath: brute-force sums and adaptive quadrature, sharing no code."""

import itertools
from functools import cache
from inspect import signature

import numpy as np
from scipy import integrate, special, stats
from scipy.optimize import elementwise

import pujax as pj
from tests.extras import optional

mp = optional("mpmath")


class Axis:
    """`latent(w)`, `f(s, u)` and `F(s, u)` of one partition; `cuts` is where the integrand is not smooth."""

    discrete = True

    def cuts(self, low, high, u):
        first, last = self.latent(low), self.latent(min(high, 1 - self.negligible(u)))
        return self.edge(np.arange(first + 1, last + 1))

    def negligible(self, u):
        return (1 - u) / 100


class Binomial(Axis):
    def __init__(self, m):
        self.m = m

    def negligible(self, u):
        return 1e-15

    def latent(self, w):
        return np.minimum(np.floor(self.m * w), self.m - 1)

    def edge(self, i):
        return i / self.m

    def f(self, i, u):
        return stats.beta.pdf(u, i + 1, self.m - i)

    def F(self, i, u):
        return special.betainc(i + 1, self.m - i, u)


class NegativeBinomial(Axis):
    def __init__(self, beta):
        self.beta = beta

    def negligible(self, u):
        return (1 - u) * self.beta / (45 + 3 * self.beta)

    def latent(self, w):
        return np.floor(self.beta * w / (1 - w))

    def edge(self, i):
        return i / (i + self.beta)

    def f(self, i, u):
        return stats.beta.pdf(u, i + 1, self.beta + 1)

    def F(self, i, u):
        return special.betainc(i + 1, self.beta + 1, u)


class Poisson(Axis):
    def __init__(self, gamma):
        self.gamma, self.ratio = gamma, gamma / (1 + gamma)

    def negligible(self, u):
        return 1e-15

    def latent(self, w):
        return np.floor(np.log1p(-w) / np.log(self.ratio))

    def edge(self, i):
        return 1 - self.ratio**i

    def f(self, i, u):
        return stats.poisson.pmf(i, -self.gamma * np.log1p(-u)) / (self.ratio**i * (1 - self.ratio))

    def F(self, i, u):
        return special.gammainc(i + 1, -(1 + self.gamma) * np.log1p(-u))


def _log_series_integral(i, u=1.0):
    def integrand(x):
        return np.exp(i * np.log(-np.expm1(-x)) - x) / x

    upper = -np.log1p(-u) if u < 1 else 60.0
    return integrate.quad(integrand, 0, upper, epsabs=0, epsrel=1e-12, points=[upper / 8], limit=200)[0]


@cache
def _log_series_norms():
    return np.array([_log_series_integral(i) for i in range(1, 701)])


class LogSeries(Axis):
    """The first 700 cells, which suffice for u up to 0.95."""

    def __init__(self):
        self.norms = _log_series_norms()
        self.edges = np.r_[0, np.cumsum(self.norms / np.arange(1, 701))]

    def negligible(self, u):
        return 1 - self.edges[-2]

    def latent(self, w):
        return np.minimum(np.searchsorted(self.edges, w, side="right") - 1, 699)

    def edge(self, i):
        return self.edges[i]

    def f(self, i, u):
        return u ** (i + 1) / -np.log1p(-u) / self.norms[i]

    def F(self, i, u):
        return np.array([_log_series_integral(k + 1, u) for k in range(700)])[i] / self.norms[i]


class Gamma(Axis):
    discrete = False

    def __init__(self, a):
        self.a = a

    def cuts(self, low, high, u):
        return special.expit(np.arange(-34, 34, 0.1))

    def latent(self, w):
        return 1 / np.expm1(np.minimum(-np.log(w) / self.a, 700))

    def f(self, s, u):
        return stats.gamma.pdf(-np.log(u), self.a + 1, scale=1 / (1 + s)) / u

    def F(self, s, u):
        return special.gammaincc(self.a + 1, -(1 + s) * np.log(u))


class Power(Axis):
    discrete = False

    def __init__(self, beta):
        self.beta = beta

    def edge(self, s):
        return (np.expm1(self.beta * np.log1p(-s)) - s**self.beta + self.beta * s) / (self.beta - 2)

    def cuts(self, low, high, u):
        return np.r_[special.expit(np.arange(-26, 26, 0.1)), self.edge(u)]

    def latent(self, w):
        found = elementwise.find_root(lambda s, w: self.edge(s) - w, (1e-15, 1 - 1e-15), args=(w,))
        return np.where(found.success, found.x, np.clip(w, 1e-15, 1 - 1e-15))

    def norm(self, s):
        return -np.expm1((self.beta - 1) * np.log1p(-s)) - s ** (self.beta - 1)

    def f(self, s, u):
        return (self.beta - 2) * np.minimum((1 - s) / (1 - u), s / u) ** (self.beta - 1) / self.norm(s)

    def F(self, s, u):
        b = self.beta
        below = (1 - s) ** (b - 1) * ((1 - u) ** (2 - b) - 1)
        return np.where(u <= s, below, 1 - (1 - s) ** (b - 1) - s ** (b - 1) * u ** (2 - b)) / self.norm(s)


class Reflected(Axis):
    def __init__(self, plain):
        self.plain, self.latent, self.discrete = plain, plain.latent, plain.discrete

    def cuts(self, low, high, u):
        return self.plain.cuts(low, high, 1 - u)

    def f(self, s, u):
        return self.plain.f(s, 1 - u)

    def F(self, s, u):
        return 1 - self.plain.F(s, 1 - u)


def axis(partition):
    if isinstance(partition, pj.Reflected):
        return Reflected(axis(partition.partition))
    family = globals()[type(partition).__name__]
    return family(*[np.asarray(getattr(partition, name)).item() for name in signature(family).parameters])


def nodes(cuts, order=8):
    """Gauss–Legendre nodes and weights on (0, 1), cut at `cuts`."""
    cuts = np.unique(np.clip(np.r_[0, cuts, 1], 0, 1))
    x, weights = np.polynomial.legendre.leggauss(order)
    widths = np.diff(cuts)[:, None]
    return (cuts[:-1, None] + widths * (x + 1) / 2).ravel(), (widths * weights / 2).ravel()


def along(axes, start, end, u, factor):
    """The mean of the product of `factor` ("f" or "F") along a segment."""
    cuts = [
        (one.cuts(min(a, b), max(a, b), x) - a) / (b - a)
        for one, a, b, x in zip(axes, start, end, u, strict=True)
    ]
    y, weights = nodes(np.concatenate(cuts), 1 if all(one.discrete for one in axes) else 8)
    for one, a, b, x in zip(axes, start, end, u, strict=True):
        weights = weights * getattr(one, factor)(one.latent(np.clip(a + (b - a) * y, 1e-300, 1 - 2e-16)), x)
    return weights.sum()


def box(axes, start, end, u, factor):
    return np.prod(
        [along([one], [a], [b], [x], factor) for one, a, b, x in zip(axes, start, end, u, strict=True)]
    )


def patchwork(axes, data, local, u, factor):
    low, high = ((stats.rankdata(data, how, axis=0) - (how == "min")) / len(data) for how in ("min", "max"))
    if local == "lower":
        low, high = np.c_[low[:, 0], high[:, 1]], np.c_[high[:, 0], low[:, 1]]
    rule = box if local == "rook" else along
    return np.mean([rule(axes, a, b, u, factor) for a, b in zip(low, high, strict=True)])


def matrix(axes, p, u, factor):
    others = [tuple(j for j in range(p.ndim) if j != k) for k in range(p.ndim)]
    edges = [np.r_[0, np.cumsum(p.sum(rest))] for rest in others]
    total = (1 - p.sum()) * along(axes, [p.sum()] * p.ndim, [1.0] * p.ndim, u, factor)
    for index in itertools.product(*map(range, p.shape)):
        if p[index]:
            start, end = ([edge[i + step] for edge, i in zip(edges, index, strict=True)] for step in (0, 1))
            total += p[index] * box(axes, start, end, u, factor)
    return total


def exactly(formula, points):
    with mp.workdps(60):
        return np.array([float(formula(mp.mpf(u), mp.mpf(v))) for u, v in points])


def diagonal_logpdf(family, parameter, points):
    """The closed forms of the bivariate diagonal."""
    t = mp.mpf(parameter)

    def negative_binomial(u, v):
        series = mp.hyp2f1(1 - t, -1 - t, 1, u * v)
        return (t + 1) * ((1 - u) * (1 - v)) ** t * (1 - u * v) ** (-2 * t - 1) * series

    def poisson(u, v):
        bessel = mp.besseli(0, 2 * mp.sqrt(t * (1 + t) * mp.log(1 - u) * mp.log(1 - v)))
        return (1 + t) * ((1 - u) * (1 - v)) ** t * bessel

    def gamma(u, v):
        return (mp.log(u) * mp.log(v)) ** t * mp.hyperu(t, 2 * t + 2, -mp.log(u * v)) / mp.gamma(t + 1)

    density = {pj.NegativeBinomial: negative_binomial, pj.Poisson: poisson, pj.Gamma: gamma}[family]
    return exactly(lambda u, v: mp.log(density(u, v)), points)
