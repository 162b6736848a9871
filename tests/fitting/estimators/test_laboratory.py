"""Matrices as parameters, one's own loop, penalties, and the errors of p."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import fitting
import pujax as pj
from tests.catalogue import CATALOGUE
from tests.extras import optional

optimistix = optional("optimistix")

U = np.asarray(pj.pseudo_observations(pj.Gumbel(1.6).sample(jax.random.key(0), 400)))
FLAT = pj.MatrixCopula(pj.Binomial(4), np.zeros((4, 4)))


def test_fit_reaches_the_certified_maximum_of_a_matrix_and_its_family():
    expected = fitting.fit_mixing_matrix(U, pj.NegativeBinomial(3.0), 4, tail="diagonal")
    found = fitting.fit(pj.MatrixCopula(pj.NegativeBinomial(3.0), np.zeros((4, 4))), U)
    assert found.converged
    assert found.n_parameters == expected.n_parameters == 10
    assert found.loglik == pytest.approx(expected.loglik, abs=2e-3)
    assert_allclose(found.copula.p, expected.copula.driver.p, atol=1e-3)
    assert_allclose(found.standard_errors()["beta"], expected.standard_errors()["beta"], rtol=0.03)


@pytest.mark.slow
def test_a_matrix_nests_in_a_mixture_and_in_a_joint_law():
    matrix = pj.MatrixCopula(pj.Binomial(2), np.log([[1, 6], [6, 1]]))
    margins = [pj.margins.LogNormal(1.0, 0.5), pj.margins.Normal(0.0, 2.0)]
    truth = pj.Joint(pj.Mixture([matrix, pj.Clayton(4.0)], [0.6, 0.4]), margins)
    result = fitting.fit(truth, truth.sample(jax.random.key(1), 4000))
    assert result.converged
    assert (abs(result.copula.copulas[0].p - matrix.p) < 3 * result.matrix_standard_errors()).all()
    assert abs(result.parameters["theta"] - 4) < 3 * result.standard_errors()["theta"]


def test_loops_in_optax_optimistix_and_scipy_reach_the_optimum_of_fit():
    theta, rebuild = fitting.unconstrain(FLAT)
    loss = jax.jit(lambda theta, _=None: -rebuild(theta).logpdf(U).mean())
    gradient, adam = jax.jit(jax.grad(loss)), optax.adam(0.1)

    @jax.jit
    def step(theta, state):
        update, state = adam.update(gradient(theta), state)
        return theta + update, state

    state = theta, adam.init(theta)
    for _ in range(2000):
        state = step(*state)
    by_scipy = optimize.minimize(loss, theta, jac=gradient, method="BFGS", tol=1e-8).x
    by_optimistix = optimistix.minimise(
        loss, optimistix.BFGS(1e-6, 1e-6), theta, max_steps=300, throw=False
    ).value
    found = [-len(U) * loss(end) for end in (state[0], by_scipy, by_optimistix)]
    assert_allclose(found, fitting.fit(FLAT, U).loglik, atol=0.02)


@pytest.mark.parametrize(
    "name",
    ["gaussian-3", "mixture", "tawn", "frank", "poisson-logits", "gamma-with-base", "gaussian-mixture"],
)
def test_any_vector_rebuilds_a_valid_model_and_the_first_one_the_model_itself(name):
    model = CATALOGUE[name].build()
    theta, rebuild = fitting.unconstrain(model)
    for found, given in zip(jax.tree.leaves(rebuild(theta)), jax.tree.leaves(model), strict=True):
        assert_allclose(found, given, atol=1e-12)
    for scale in (3.0, 1e3):
        rebuilt = rebuild(scale * np.random.default_rng(0).normal(size=theta.shape))
        assert all(part.is_valid() for _, part in pj.core.model.walk(rebuilt))


def test_unconstrain_holds_what_is_fixed_and_names_bad_input():
    theta, rebuild = fitting.unconstrain(pj.StudentT(0.5, 0.01), fixed={"corr": 0.2})
    assert_allclose([rebuild(theta).df, rebuild(theta + 1).corr], [0.01, 0.2])
    assert np.isfinite(fitting.unconstrain(pj.Gumbel(1.0))[0]).all()
    with pytest.raises(ValueError, match=r"theta must have shape \(1,\)"):
        rebuild([0.0, 1.0])
    with pytest.raises(ValueError, match="model must be a copula"):
        fitting.unconstrain("Clayton")


def test_a_penalty_is_subtracted_from_the_summed_likelihood_and_never_goes_stale():
    def penalty(model):
        return strength * (model.theta - 3) ** 2

    for strength in (10.0, 10.000001, 200.0):
        seen = []
        result = fitting.fit(
            pj.Clayton(1.0), U, penalty=penalty, callback=lambda *step, to=seen: to.append(step)
        )
        expected = optimize.minimize_scalar(
            lambda x, k=strength: k * (x - 3) ** 2 - pj.Clayton(x).logpdf(U).sum(),
            bounds=(0.1, 5),
            options={"xatol": 1e-9},
        )
        assert result.copula.theta == pytest.approx(float(expected.x), rel=1e-6)
        assert result.loglik == pytest.approx(float(result.copula.logpdf(U).sum()))
        assert [step for step, _, _ in seen] == list(range(result.n_steps + 1))
        assert seen[-1][1:] == (pytest.approx(-float(expected.fun)), result.copula)
    assert pickle.loads(pickle.dumps(result)).loglik == result.loglik
    with pytest.raises(ValueError, match=r"penalty must return one number, but returned shape \(2,\)"):
        fitting.fit(pj.Clayton(1.0), U, penalty=lambda model: jnp.ones(2))
    with pytest.raises(ValueError, match="cannot be used under jit"):
        jax.jit(lambda u: fitting.fit(pj.Clayton(1.0), u, callback=print))(U)


def test_the_errors_of_a_two_by_two_matrix_are_those_of_its_one_free_entry():
    u = np.asarray(pj.MatrixCopula(pj.Binomial(2), np.eye(2)).sample(jax.random.key(2), 400))
    result = fitting.fit(pj.MatrixCopula(pj.Binomial(2), np.zeros((2, 2))), u)
    # This is the FGM copula, with θ = 4 p₀₀ − 1.
    z = (1 - 2 * u).prod(1)
    expected = ((z / (1 + (4 * result.copula.p[0, 0] - 1) * z)) ** 2).sum() ** -0.5 / 4
    assert_allclose(result.matrix_standard_errors(), np.full((2, 2), expected), rtol=1e-5)
    assert_allclose(
        fitting.fit_mixing_matrix(u, pj.Binomial(2)).matrix_standard_errors(), expected, rtol=1e-4
    )


def test_entries_at_zero_have_no_error_and_both_fitters_agree_on_the_others():
    results, errors = (fitting.fit(FLAT, U), fitting.fit_mixing_matrix(U, pj.Binomial(4))), []
    for result in results:
        with pytest.warns(fitting.FitWarning, match="of the 16 entries of p. They are estimated at zero"):
            errors.append(np.asarray(result.matrix_standard_errors()))
    p = results[0].copula.p
    assert (np.isnan(errors[0]) == ((p < 1e-5) | (p > 0.25 - 1e-5))).all()
    assert_allclose(*errors, rtol=0.01, atol=1e-4)
    with pytest.raises(pj.UnsupportedError, match="estimated no matrix"):
        fitting.fit(pj.Clayton(1.0), U).matrix_standard_errors()


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_small_cell_that_the_search_leaves_behind_does_not_spoil_the_errors(x64):
    z = np.random.default_rng(1).normal(size=(2000, 2)) @ np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
    u = np.asarray(pj.pseudo_observations(z))
    # The inverse information of the cells that are not empty, within the margins.
    p = np.asarray(fitting.fit_mixing_matrix(u, pj.Binomial(4)).copula.driver.p).ravel()
    first, second = (stats.binom.pmf(np.arange(4), 3, column[:, None]) for column in u.T)
    cells, empty = np.einsum("ni,nj->nij", first, second).reshape(-1, 16), p < 1e-6
    moves = linalg.null_space(
        np.vstack([np.repeat(np.eye(4), 4, 1), np.tile(np.eye(4), 4), np.eye(16)[empty]])
    )
    scores = cells @ moves / (cells @ p)[:, None]
    expected = np.sqrt(np.diag(moves @ np.linalg.inv(scores.T @ scores) @ moves.T))
    with jax.enable_x64(x64), pytest.warns(fitting.FitWarning, match="estimated at zero"):
        found = fitting.fit(FLAT, u).matrix_standard_errors(ranks=False).ravel()
    assert np.isnan(np.asarray(found)[empty]).all()
    # Float32 cannot tell two cells of about one row from empty ones.
    if x64:
        assert_allclose(np.asarray(found)[~empty], expected[~empty], rtol=1e-3)


def test_a_vanishing_last_weight_leaves_the_others_alone():
    theta, rebuild = fitting.unconstrain(pj.Mixture([pj.Independence(2)] * 3, [0.9, 0.1 - 1e-9, 1e-9]))
    assert_allclose(rebuild(theta).weights, [0.9, 0.1, 0], atol=1e-6)


def test_any_vector_gives_a_correlation_matrix_with_a_density():
    rebuild = fitting.unconstrain(pj.Gaussian(np.eye(4)))[1]
    for theta in 10 * np.random.default_rng(0).normal(size=(20, 6)):
        assert np.isfinite(rebuild(theta).logpdf(np.full(4, 0.3)))


def test_an_array_inside_a_nested_jit_is_never_served_stale():
    def penalty(model):
        return distance(model.theta)

    for aim in (2.0, 5.0):
        distance = jax.jit(lambda theta, aims=jnp.full(2, aim): 1e6 * ((theta - aims) ** 2).sum())  # noqa: B008
        assert fitting.fit(pj.Clayton(1.0), U, penalty=penalty).copula.theta == pytest.approx(aim, abs=1e-3)
