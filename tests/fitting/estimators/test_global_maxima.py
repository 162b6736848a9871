"""Likelihoods with several peaks, against searches that share no code with the estimators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import fitting
import pujax as pj


def clusters(*parts):
    rng = np.random.default_rng(0)
    return np.concatenate([centre * rng.lognormal(0, spread, n) for n, centre, spread in parts])


def burr(x, log_c, log_d, log_scale):
    z = np.exp(log_c) * (np.log(x) - log_scale)
    return log_c + log_d + z - np.log(x) - (np.exp(log_d) + 1) * np.logaddexp(0, z)


LOGPDFS = {
    "lomax": (lambda x, a, b: stats.lomax.logpdf(x, np.exp(a), scale=np.exp(b)), [(-4, 4), (0, 20)]),
    "burr": (burr, [(-3, 3), (-6, 4), (0, 20)]),
    "t": (lambda x, df, loc, b: stats.t.logpdf(x, df, loc, np.exp(b)), [(0.5, 1000), (0, 40), (-4, 4)]),
    "gev": (lambda x, c, loc, b: stats.genextreme.logpdf(x, -c, loc, np.exp(b)), [(-1, 3), (0, 40), (-3, 4)]),
}


@pytest.mark.parametrize(
    ("family", "x"),
    [
        ("lomax", clusters((23, 1e7, 0.2), (12, 1e3, 0.2))),
        pytest.param("burr", clusters((23, 1e7, 0.2), (12, 1e3, 0.2)), marks=pytest.mark.slow),
        pytest.param("t", clusters((30, 10, 0.05), (12, 20, 0.1)), marks=pytest.mark.slow),
        pytest.param("gev", clusters((20, 10, 0.05), (25, 30, 0.2)), marks=pytest.mark.slow),
    ],
)
def test_a_margin_reaches_the_highest_peak(family, x):
    logpdf, bounds = LOGPDFS[family]
    with np.errstate(all="ignore"):
        best = optimize.differential_evolution(
            lambda p: -np.maximum(logpdf(x[:, None], *p), -1e6).sum(0),
            bounds,
            popsize=60,
            tol=1e-6,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
    assert fitting.fit_margins(x[:, None], family)[0].logpdf(x).sum() >= -best.fun - 1e-3


SCORES = np.linspace(-20, 20, 801)


class Bumps(pj.DiscretePartition):
    """Five bumps in logit u."""

    width: jax.Array = pj.parameter(low=0.0, exclude="low")
    spread: jax.Array = pj.parameter(low=0.0, exclude="low")
    cells = 5

    def log_phi(self, i, u):
        def height(k):
            return -(((jnp.log(u) - jnp.log1p(-u) - self.spread * (k - 2)) / self.width) ** 2) / 2

        return height(i) - jax.nn.logsumexp(jnp.stack([height(k) for k in range(5)]), 0)

    def latent_cdf(self, i):
        u = special.expit(SCORES)
        masses = jnp.exp(self.log_phi(np.arange(5)[:, None], u)) @ (u * (1 - u))
        return jnp.append(0.0, masses.cumsum() / masses.sum())[jnp.clip(i + 1, 0, 5).astype(int)]


class Redundant(Bumps):
    idle: jax.Array = pj.parameter(low=0.0, exclude="low")


U = pj.pseudo_observations(
    pj.Mixture([pj.Clayton(4.0), pj.Frank(-6.0)], [0.6, 0.4]).sample(jax.random.key(0), 400)
)


def held(partition, size=None):
    return fitting.fit_mixing_matrix(U, partition, size, fit_partitions=False).loglik


@pytest.mark.slow
def test_a_users_family_is_searched_from_several_starts():
    grid = max(held(Bumps(width, spread)) for width in (0.3, 0.6, 1, 1.5) for spread in (0.5, 1, 1.5, 2.5))
    for start in ((0.2, 0.3), (3.0, 5.0), (0.1, 3.0)):
        result = fitting.fit_mixing_matrix(U, Bumps(*start))
        assert result.converged
        assert result.loglik >= grid
        assert result.copula.logpdf(U).sum() == pytest.approx(result.loglik)
    with pytest.warns(fitting.FitWarning, match="do not determine idle"):
        fitting.fit_mixing_matrix(U, Redundant(1.0, 1.0, 1.0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*ended on a boundary")
def test_a_built_in_family_finds_the_peak_beyond_a_valley():
    grid = max(held(pj.NegativeBinomial(beta), 5) for beta in np.geomspace(0.1, 100, 10))
    assert fitting.fit_mixing_matrix(U, pj.NegativeBinomial(1.0), 5).loglik >= grid
    assert jax.jit(lambda u: fitting.fit_mixing_matrix(u, pj.NegativeBinomial(1.0), 5).loglik)(U) >= grid


def test_a_margin_leaves_the_lower_peak_that_it_starts_on():
    x = clusters((23, 1e7, 0.2), (12, 1e3, 0.2))[:, None]
    found, best = (fitting.fit_margins(x, one)[0] for one in (pj.margins.Lomax(5.0, 3e7), "lomax"))
    assert found.shape == pytest.approx(float(best.shape), rel=1e-4)
