"""Derivatives through `fit`, against fits of moved data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
import pujax as pj

U = np.asarray(pj.Gumbel(1.6).sample(jax.random.key(0), 60))


def noise(like):
    return np.random.default_rng(0).normal(size=like.shape)


def assert_has_slope(function, at, direction, rtol=1e-4, step=1e-3, forward=False):
    """Against two lengths of step, extrapolated."""
    long, short = (
        (function(at + h * direction) - function(at - h * direction)) / (2 * h) for h in (2 * step, step)
    )
    found = (
        jax.jvp(function, (at,), (direction,))[1] if forward else jnp.sum(jax.grad(function)(at) * direction)
    )
    assert_allclose(found, (4 * short - long) / 3, rtol=rtol)


@pytest.mark.parametrize("forward", [False, True])
def test_in_the_data_in_both_modes(forward):
    def estimate(u):
        result = fitting.fit(pj.Clayton(1.0), u)
        return result.copula.theta + 0.1 * result.aic

    assert_has_slope(estimate, U, noise(U) * U * (1 - U), forward=forward)


def test_in_the_weights_even_of_a_row_that_has_none():
    def estimate(weights):
        return fitting.fit(pj.Clayton(1.0), U, weights=weights).copula.theta

    weights = np.r_[0.0, np.ones(len(U) - 1)]
    theta = estimate(weights)
    scores = jax.jit(jax.jacfwd(lambda x: pj.Clayton(x).logpdf(U)))
    curvature = weights @ (scores(theta + 1e-5) - scores(theta - 1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.grad(estimate))(weights), -scores(theta) / curvature, rtol=1e-5)


@pytest.mark.slow
def test_in_a_held_parameter_and_a_penalty_and_twice():
    def estimate(x):
        result = fitting.fit(
            pj.BB1(0.5, 1.5), U, fixed={"delta": x[0]}, penalty=lambda model: x[1] * model.theta
        )
        return result.copula.theta

    at, direction = np.array([1.2, 2.0]), np.array([0.3, 1.0])
    assert_has_slope(jax.jit(estimate), at, direction)
    assert_has_slope(
        jax.jit(lambda x: jax.jvp(estimate, (x,), (direction,))[1]), at, direction, 1e-3, forward=True
    )


@pytest.mark.slow
def test_of_a_matrix_with_empty_cells():
    def fitted(u):
        return fitting.fit(pj.MatrixCopula(pj.Binomial(3), np.zeros((3, 3))), u).copula.p

    # Differences need the certified maximum: fit leaves a small cell up to 1e-4 from its place.
    def certified(u):
        return fitting.fit_mixing_matrix(u, pj.Binomial(3)).copula.driver.p

    u = np.asarray(pj.Frank(3.5).sample(jax.random.key(3), 200))
    move, ranks = 1e-3 * noise(u) * u * (1 - u), np.arange(3.0)
    assert certified(u).min() < 1e-6
    found = (jax.jit(jax.grad(lambda u: fitted(u)[:, 0] @ ranks))(u) * move).sum()
    assert_allclose(found, (certified(u + move) - certified(u - move))[:, 0] @ ranks / 2, rtol=5e-3)


@pytest.mark.slow
def test_of_an_expected_shortfall_in_the_losses():
    start = pj.Joint(pj.Clayton(1.0), [pj.margins.LogNormal(0.0, 1.0)] * 2)

    def shortfall(x):
        return pj.expected_shortfall(fitting.fit(start, x).model.sample(jax.random.key(1), 4096).sum(1), 0.99)

    x = pj.datasets.storm_flood().values
    assert_has_slope(jax.jit(shortfall), x, x * noise(x), rtol=1e-3, step=1e-4)


def test_a_boundary_stays_put_and_a_failed_fit_has_no_derivative():
    def estimate(u, **options):
        return fitting.fit(pj.Gumbel(3.0), u, **options).copula.theta

    with pytest.warns(fitting.FitWarning, match="boundary"):
        assert (jax.grad(estimate)(np.abs(U - [0, 1])) == 0).all()
    with pytest.warns(fitting.FitWarning, match="did not converge"):
        assert np.isnan(jax.grad(estimate)(U, max_steps=1)).all()


@pytest.mark.slow
def test_of_a_penalised_mixing_matrix():
    def figure(penalty):
        result = fitting.fit_mixing_matrix(U, pj.Binomial(2), penalty=penalty)
        return 100 * result.copula.driver.p[0, 1] + result.loglik

    assert_has_slope(figure, 0.5, 1.0, rtol=1e-3, step=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*boundary:fitting.FitWarning")
@pytest.mark.parametrize("place", [0, 2])
def test_the_other_weights_move_when_one_has_vanished(place):
    parts = [pj.Clayton(4.0), pj.Clayton(0.3)]
    parts.insert(place, pj.Clayton(-0.4))
    u = pj.Mixture([pj.Clayton(4.0), pj.Clayton(0.3)], [0.6, 0.4]).sample(jax.random.key(0), 60)

    def weight(parts, at, weights):
        start = pj.Mixture(parts, np.full(len(parts), 1 / len(parts)))
        return fitting.fit(start, u, fixed="copulas", weights=weights).copula.weights[at]

    assert weight(parts, place, None) < 1e-4
    found = jax.grad(weight, 2)(parts, int(place == 0), np.ones(60))
    del parts[place]
    assert_allclose(found, jax.grad(weight, 2)(parts, 0, np.ones(60)), atol=1e-5)
