"""A compiled statistic gives what a loop over the resamples would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fitting
import pujax as pj

KEY = jax.random.key(0)
X = np.asarray(pj.Gaussian(0.6).sample(KEY, 100))


def test_numpy_randomness_is_not_frozen():
    rng = np.random.default_rng(0)
    result = fitting.bootstrap(lambda x: 0 * x.sum() + rng.normal(), X, key=KEY, n_resamples=400)
    assert result.standard_error == pytest.approx(1, abs=0.1)


def test_a_failed_fit_inside_a_statistic_is_counted():
    @jax.jit
    def theta(u):
        return fitting.fit(pj.Clayton(0.01), u, max_steps=1).copula.theta

    with pytest.raises(ValueError, match="20 of 20 resamples failed"):
        fitting.bootstrap(theta, X, key=KEY, n_resamples=20)
    assert np.isfinite(theta(X))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:u is heavily tied")
def test_heavy_ties_are_intervals_in_every_resample():
    def by_intervals(x):
        lower, upper = pj.rank_intervals(x)
        return fitting.fit(pj.Clayton(1.0), upper, lower=lower).copula.theta

    def by_ranks(x):
        return fitting.fit(pj.Clayton(1.0), pj.pseudo_observations(x)).copula.theta

    x = np.maximum(X, 0.5)
    found, expected = (fitting.bootstrap(one, x, key=KEY, n_resamples=10) for one in (by_ranks, by_intervals))
    np.testing.assert_allclose(found.replicates, expected.replicates, rtol=1e-4)


def build(params, x):
    return pj.Gaussian(jnp.tanh(params["level"] + params["slope"] * x))


def test_a_conditional_fit_is_compared_and_cross_validated():
    x, start, plain = (
        np.linspace(-1, 1, len(X)),
        {"level": 0.0, "slope": 0.0},
        fitting.fit(pj.Gaussian(0.0), X),
    )
    varying = fitting.fit_conditional(build, start, X, x)
    table = fitting.compare([plain, varying], by="loglik")
    assert table["parameters"] == [2, 1]
    assert table["loglik"] == [varying.loglik, plain.loglik]
    first, second = np.arange(0, 100, 2), np.arange(1, 100, 2)
    held_out = fitting.cross_validate(varying, X, folds=[(first, second)]).logliks[second]
    by_hand = fitting.fit_conditional(build, start, X[first], x[first]).logpdf(X[second], x[second])
    np.testing.assert_allclose(held_out, by_hand, atol=1e-5)
    with pytest.raises(ValueError, match="x="):
        fitting.cross_validate(varying, X[::-1], key=KEY)


@pytest.mark.parametrize("fitter", [fitting.fit, lambda *given: fitting.posterior(*given, key=KEY)])
def test_a_fitted_pareto_scale_must_be_held(fitter):
    losses = (1 - X) ** -0.5
    with pytest.raises(ValueError, match='fixed="scale"'):
        fitter(pj.Joint(pj.Gumbel(2.0), fitting.fit_margins(losses, "pareto")), losses)
