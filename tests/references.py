"""The literal reference values of the tests, from NumPy, SciPy and mpmath; pujax supplies only its data sets.

python -m tests.references [name ...]
"""

import sys

import mpmath as mp
import numpy as np
from scipy import integrate, optimize, special, stats

from pujax import datasets
from tests import oracle

STORM_FLOOD, PERILS = datasets.storm_flood().values, datasets.natural_perils().values


def argmax(function, low, high):
    found = optimize.minimize_scalar(lambda t: -function(t), bounds=(low, high), options={"xatol": 1e-10})
    return found.x, -found.fun


def gaussian_logpdf(rho, u, v):
    x, y = special.ndtri([u, v])
    return stats.norm.logpdf(y, rho * x, np.sqrt(1 - rho**2)) - stats.norm.logpdf(y)


def clayton_logpdf(t, u, v):
    return np.log1p(t) - (1 + t) * np.log(u * v) - (2 + 1 / t) * np.log(u**-t + v**-t - 1)


def frank_logpdf(t, u, v):
    gap = np.expm1(-t) + np.expm1(-t * u) * np.expm1(-t * v)
    return np.log(-t * np.expm1(-t) / gap**2) - t * (u + v)


def small_fits():
    """(parameter, log-likelihood) in tests/fit."""
    rising = np.array([[1, 2, 3, 4, 5], [1, 3, 2, 4, 5]]) / 6
    falling = np.array([[1, 2, 3, 4, 5, 6], [5, 6, 3, 4, 1, 2]]) / 7
    scores = special.ndtr([[1, -1, 0, 2], [2, 0, 1, 1]])
    yield "Frank", argmax(lambda t: frank_logpdf(t, *falling).sum(), -30, -1)
    yield "Gaussian", argmax(lambda t: gaussian_logpdf(t, *rising).sum(), 0, 1)
    yield "Gaussian, four scores", argmax(lambda t: gaussian_logpdf(t, *scores).sum(), 0, 1)
    yield "Clayton", argmax(lambda t: clayton_logpdf(t, *rising).sum(), 0.1, 30)
    yield "Clayton, squared ranks", argmax(lambda t: clayton_logpdf(t, *rising**2).sum(), 0.1, 30)


def diagonal_fits():
    """(parameter, log-likelihood) on the storm and flood losses, in tests/fit and the installed command."""
    u = stats.rankdata(STORM_FLOOD, axis=0) / (len(STORM_FLOOD) + 1)

    def loglik(axis):
        return np.log([oracle.along([axis] * 2, [0, 0], [1, 1], point, "f") for point in u]).sum()

    for family in (oracle.NegativeBinomial, oracle.Poisson, oracle.Gamma):
        yield family.__name__, argmax(lambda t, family=family: loglik(family(t)), 2, 20)


def leave_one_out_fits():
    """(a, log-likelihood) of the Gamma rook copula, in tests/fit."""

    def loglik(a, x):
        n, u = len(x), stats.rankdata(x, axis=0)[:, None] / (len(x) + 1)
        ends = np.array([stats.rankdata(x, "min", axis=0) - 1, stats.rankdata(x, "max", axis=0)]) / n
        with np.errstate(divide="ignore"):
            low, high = (-np.log(u) / np.expm1(abs(np.log(w)) / a) for w in ends)
        law = stats.gamma(a)
        masses = np.where(low < a, law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))
        return np.log(((masses / (ends[1] - ends[0])).prod(2) * (1 - np.eye(n))).sum(1) / (n - 1)).sum()

    yield "storm and flood", argmax(lambda a: loglik(a, STORM_FLOOD), 0.1, 20)
    yield "19 areas", argmax(lambda a: loglik(a, PERILS), 0.1, 5)


def rank_correlations():
    """In tests/generic, tests/fit, tests/families and tests/core."""

    def negative_binomial(beta):
        i = np.arange(10.0**6)
        shortfall = 1 - ((i + 1) / (i + beta + 2)) ** 2
        return 9 - 12 * (beta / ((i + beta) * (i + beta + 1)) * shortfall).sum()

    yield "Spearman, storm and flood", stats.spearmanr(STORM_FLOOD).statistic
    yield "Spearman, negative binomial diagonal at 2.34", negative_binomial(2.34)
    yield "its β for 0.815", optimize.brentq(lambda beta: negative_binomial(beta) - 0.815, 1, 10)
    yield "Kendall, Frank at 100", 1 - 0.04 * (1 - integrate.quad(lambda t: t / np.expm1(t), 0, 100)[0] / 100)
    a, b, c = stats.qmc.Sobol(3, rng=0).random(2**20).T
    pairs = [(a, a / 3 + 2 * b / 3), (a + b, a * b), (a, (a * b) ** c), (np.minimum(a, b), a * b)]
    yield (
        "Spearman, canonical",
        [stats.spearmanr(*pair).statistic for pair in [*pairs, (a + b, np.maximum(a, b))]],
    )


def single_values():
    """In tests/partitions, tests/numerics and tests/families."""
    yield "log-series mass of cell 59", float(mp.quad(lambda u: u**60 / -mp.log1p(-u), [0, 0.9, 1]) / 60)
    yield "log of 10⁷ + 2 choose 2", float(mp.log(mp.binomial(10**7 + 2, 2)))
    yield "slope of Clayton's log-density at θ = 0", (1 + np.log(0.2)) * (1 + np.log(0.3))


def table_2_1():
    """Mean distance of Gaussian(0.7) from its composite Bernstein copulas with bases M, Π and W."""

    def target(levels):
        z, inner = special.ndtri(levels[1:-1]), np.zeros((len(levels),) * 2)
        inner[1:-1, 1:-1] = integrate.quad_vec(
            lambda r: (
                np.exp((2 * r * np.outer(z, z) - np.add.outer(z**2, z**2)) / (2 - 2 * r * r))
                / (2 * np.pi * np.sqrt(1 - r * r))
            ),
            0,
            0.7,
        )[0]
        return np.outer(levels, levels) + inner

    levels = np.arange(101) / 100
    for m in (10, 20, 40):
        reached = stats.binom.sf(np.arange(-1, m + 1), m, levels[1:, None])
        first, second = reached[:, None, :, None], reached[:, None]
        distances = []
        for base in (np.minimum(first, second), first * second, np.maximum(first + second - 1, 0)):
            found = (np.diff(np.diff(base, axis=2), axis=3) * target(np.arange(m + 1) / m)).sum((2, 3))
            distances.append(abs(found - target(levels)[1:, 1:]).mean())
        yield f"m = {m}", distances


def case_study(blocks=100, size=100_000):
    """VaR at 90, 95, 99 and 99.5 %, then ES at 99.5 %, for tests/risk and the installed command."""
    rng, logs = np.random.default_rng(0), np.log(PERILS)
    mu, sigma, (n, dim) = logs.mean(0), logs.std(0, ddof=1), logs.shape
    low, high = (stats.rankdata(logs, "min", axis=0) - 1) / n, stats.rankdata(logs, "max", axis=0) / n

    def gaussian():
        return rng.multivariate_normal(np.zeros(dim), np.corrcoef(logs.T), size)

    def student():
        t = gaussian() / np.sqrt(rng.exponential(size=(size, 1)))
        return special.ndtri(special.stdtr(2, t))

    def gamma(columns):
        row = rng.integers(n, size=size)
        w = low[row] + (high - low)[row] * rng.uniform(size=(size, columns))
        return special.ndtri_exp(-rng.gamma(11, 1 - w**0.1))

    yield "mean", np.exp(mu + sigma**2 / 2).sum()
    samplers = {"gaussian": gaussian, "t": student, "rook": lambda: gamma(dim), "upper": lambda: gamma(1)}
    for name, scores in samplers.items():
        total = np.concatenate([np.exp(mu + sigma * scores()).sum(1) for _ in range(blocks)])
        var = np.quantile(total, [0.9, 0.95, 0.99, 0.995])
        yield name, np.round([*var, total[total > var[-1]].mean()])


if __name__ == "__main__":
    groups = (
        small_fits,
        diagonal_fits,
        leave_one_out_fits,
        rank_correlations,
        single_values,
        table_2_1,
        case_study,
    )
    for group in groups:
        if group.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"\n{group.__name__}: {group.__doc__}")
            for label, values in group():
                print(f"  {label}:", *(f"{value:.8g}" for value in np.ravel(values)))
