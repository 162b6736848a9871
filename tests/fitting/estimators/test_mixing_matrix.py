import pickle

import jax
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import fitting
import pujax as pj
from fitting.estimators.matrix import profile
from pujax.numerics.scaling import scale_to_margins

N = 300


def ranks(n=N, dim=2, rho=0.6, seed=0):
    rng = np.random.default_rng(seed)
    z = np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, dim))
    return stats.rankdata(z, axis=0) / (n + 1)


U = ranks()


def slsqp(first, second, rows, columns, rest=0.0):
    """The best log-likelihood for cell densities (K, n), margins, and a fixed remaining density."""
    shape = (len(rows), len(columns))
    basis = (first[:, None] * second).reshape(-1, first.shape[1])
    sums = np.vstack([np.kron(np.eye(shape[0]), np.ones(shape[1])), np.tile(np.eye(shape[1]), shape[0])])[:-1]
    found = optimize.minimize(
        lambda p: (-np.log(p @ basis + rest).mean(), -(basis / (p @ basis + rest)).mean(1)),
        np.outer(rows, columns).ravel() / rows.sum(),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(1e-14, 1),
        constraints=optimize.LinearConstraint(sums, *[np.r_[rows, columns][:-1]] * 2),
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    return -found.fun * first.shape[1]


def bernstein_cells(m, x):
    return stats.beta.pdf(x, np.arange(1, m + 1)[:, None], np.arange(m, 0, -1)[:, None])


def negative_binomial_masses(beta, size):
    return np.diff(np.arange(size + 1) / (np.arange(size + 1) + beta))


def negative_binomial_optimum(beta, size):
    masses = negative_binomial_masses(beta, 4000)
    cells = np.arange(4000)[:, None]
    first, second = (x**cells * (1 - x) ** beta / special.beta(cells + 1, beta + 1) for x in U.T)
    rest = masses[size:] @ (first * second)[size:]
    return slsqp(first[:size], second[:size], masses[:size], masses[:size], rest)


@pytest.fixture(scope="module")
def plain():
    return fitting.fit_mixing_matrix(U, pj.Binomial(4))


def test_bernstein_optimum_is_slsqps(plain):
    quarter = np.full(4, 0.25)
    expected = slsqp(bernstein_cells(4, U[:, 0]), bernstein_cells(4, U[:, 1]), quarter, quarter)
    assert plain.converged
    assert plain.loglik == pytest.approx(expected, abs=1e-5)
    assert plain.n_parameters == 9
    p = np.asarray(plain.copula.driver.p)
    np.testing.assert_allclose([p.sum(0), p.sum(1)], 0.25, rtol=1e-13)
    assert pickle.loads(pickle.dumps(plain)).loglik == plain.loglik


@pytest.fixture(scope="module")
def result():
    return fitting.fit_mixing_matrix(U, pj.NegativeBinomial(3.0), 4, tail="diagonal")


def test_family_parameter_is_at_the_top_of_the_profile(result):
    beta = float(result.copula.partitions.beta)
    below, top, above = (negative_binomial_optimum(beta * np.exp(step), 4) for step in (-0.03, 0, 0.03))
    assert result.converged
    assert result.loglik == pytest.approx(top, abs=1e-4)
    assert max(below, above) < top
    np.testing.assert_allclose(result.copula.driver.p.sum(0), negative_binomial_masses(beta, 4), rtol=1e-12)


@pytest.mark.slow
def test_the_descent_reaches_the_interior_points_optimum(result, monkeypatch):
    monkeypatch.setattr(profile, "is_affordable", lambda _: False)
    general = fitting.fit_mixing_matrix(U, pj.NegativeBinomial(3.0), 4, tail="diagonal")
    assert general.converged
    assert general.loglik == pytest.approx(result.loglik, abs=0.01)


def test_standard_error_is_the_profiles_curvature(result):
    beta = float(result.copula.partitions.beta)
    heights = [negative_binomial_optimum(beta * np.exp(step), 4) for step in (-0.01, 0, 0.01)]
    expected = beta * 0.01 / np.sqrt(-np.diff(heights, 2)[0])
    assert result.standard_errors(ranks=False)["beta"] == pytest.approx(expected, rel=0.05)


def test_any_optimizer_reaches_the_same_matrix(plain):
    result = fitting.fit_mixing_matrix(U, pj.Binomial(4), optimizer=optax.adam(0.05))
    assert result.converged
    assert result.loglik == pytest.approx(plain.loglik, abs=0.01)


@pytest.mark.slow
def test_a_traced_family_is_searched_as_on_the_host(result):
    traced = jax.jit(lambda u: fitting.fit_mixing_matrix(u, pj.NegativeBinomial(3.0), 4, tail="diagonal"))(U)
    assert traced.converged
    assert traced.loglik == pytest.approx(result.loglik, abs=1e-6)


def test_too_few_steps_warn():
    with pytest.warns(fitting.FitWarning, match="did not converge"):
        result = fitting.fit_mixing_matrix(U, pj.Binomial(4), max_steps=2)
    assert not result.converged


def test_penalty_leads_from_the_maximum_to_independence(plain):
    fits = [fitting.fit_mixing_matrix(U, pj.Binomial(4), penalty=value) for value in (1e-4, 1.0, 30.0, 1e6)]
    assert all(fit.converged for fit in fits)
    assert (np.diff([fit.loglik for fit in fits]) < 0).all()
    assert fits[0].loglik == pytest.approx(plain.loglik, abs=0.01)
    assert 9 > fits[1].n_parameters > fits[2].n_parameters > fits[3].n_parameters
    assert fits[3].n_parameters < 0.01
    np.testing.assert_allclose(fits[3].copula.driver.p, 1 / 16, rtol=1e-3)


@pytest.mark.slow
def test_cross_validation_smooths_noise_more_than_dependence():
    noise = ranks(rho=0.0)
    fits = [fitting.fit_mixing_matrix(u, pj.Binomial(4), penalty="cv") for u in (noise, U)]
    chosen = [max(fit.candidates, key=lambda row: row["held_out"]) for fit in fits]
    assert all(row["chosen"] for row in chosen)
    assert chosen[0]["penalty"] > chosen[1]["penalty"]


def test_batch_with_weights_equals_repeated_rows(plain):
    counts = np.stack([np.ones(N), np.repeat([2.0, 0.0], N // 2)])
    batch = jax.vmap(lambda w: fitting.fit_mixing_matrix(U, pj.Binomial(4), weights=w))(counts)
    repeated = fitting.fit_mixing_matrix(np.tile(U[: N // 2], (2, 1)), pj.Binomial(4))
    assert batch.converged.all()
    np.testing.assert_allclose(batch.loglik, [plain.loglik, repeated.loglik], rtol=1e-7)


@pytest.mark.slow
def test_float32_reports_the_likelihood_of_its_own_matrix():
    u, tenth = ranks(1500), np.full(10, 0.1)
    with jax.enable_x64(False):
        result = fitting.fit_mixing_matrix(u, pj.Binomial(10))
    first, second = (bernstein_cells(10, column) for column in u.T)
    own = np.log((np.asarray(result.copula.driver.p) @ second * first).sum(0)).sum()
    assert result.converged
    assert result.loglik == pytest.approx(own, abs=0.005)
    assert own == pytest.approx(slsqp(first, second, tenth, tenth), abs=0.05)


@pytest.mark.slow
def test_base_is_fitted_with_a_rectangular_block():
    result = fitting.fit_mixing_matrix(U, [pj.Binomial(2), pj.Binomial(3)], base=pj.Gaussian(0.1))
    p, rho = np.asarray(result.copula.driver.p), float(result.copula.base.corr)
    x, y = (
        special.ndtri(special.betainc(np.arange(1, m + 1)[:, None], np.arange(m, 0, -1)[:, None], u))
        for m, u in zip((2, 3), U.T, strict=True)
    )
    coupling = stats.norm.pdf(y, rho * x[:, None], np.sqrt(1 - rho**2)) / stats.norm.pdf(y)
    density = np.einsum(
        "ij,in,jn,ijn->n", p, bernstein_cells(2, U[:, 0]), bernstein_cells(3, U[:, 1]), coupling
    )
    assert result.converged
    assert result.loglik == pytest.approx(np.log(density).sum(), abs=1e-6)
    assert 0.15 < rho < 0.7


def test_low_rank_has_uniform_margins_and_its_own_likelihood():
    u = ranks(dim=5)
    result = fitting.fit_mixing_matrix(u, pj.Binomial(4), rank=3)
    weights, factors = (np.asarray(x) for x in (result.copula.driver.weights, result.copula.driver.factors))
    means = [factor @ bernstein_cells(4, column) for factor, column in zip(factors, u.T, strict=True)]
    assert result.converged
    np.testing.assert_allclose(weights @ factors, 0.25, rtol=1e-12)
    assert result.loglik == pytest.approx(np.log(weights @ np.prod(means, 0)).sum())
    assert result.loglik > 0.8 * N


@pytest.mark.slow
def test_both_tails_put_the_weight_where_the_tail_is():
    options = {"size": 3, "fit_partitions": False}
    v = 1 - np.random.default_rng(1).uniform(size=(N, 2))
    frailty = np.random.default_rng(2).gamma(0.5, size=(N, 1))
    clayton = (1 - np.log(v) / frailty) ** -0.5
    result = fitting.fit_mixing_matrix(clayton, pj.NegativeBinomial(3.0), tail="both", **options)
    assert result.converged
    assert isinstance(result.copula.copulas[1].partitions, pj.Reflected)
    assert result.copula.weights[1] > 0.8


def test_scaling_is_exact_and_differentiable_near_a_sparse_matrix():
    rng = np.random.default_rng(0)
    ratios = rng.uniform(size=(3, 4, 5)) ** 12
    margins = [rng.dirichlet(np.ones(size)) for size in ratios.shape]
    scaled = jax.jit(lambda t: scale_to_margins(ratios**t, margins))
    p = np.asarray(scaled(1.0)) * np.einsum("i,j,k->ijk", *margins)
    for axis, margin in enumerate(margins):
        np.testing.assert_allclose(np.einsum(p, [0, 1, 2], [axis]), margin, rtol=1e-13)
    slope = (scaled(1 + 1e-6) - scaled(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jvp(scaled, (1.0,), (1.0,))[1], slope, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("u", "options", "message"),
    [
        (U * 10, {}, "pseudo_observations"),
        (U[:5], {}, "too few.*Patchwork"),
        (ranks(dim=12), {}, "too large.*rank="),
        (ranks(20, 6), {}, "too few.*rank="),
        (U, {"size": (2, 3, 4)}, "one for each column"),
        (U, {"size": 0}, "size must be"),
        (U, {"tail": "heavy"}, "tail must be"),
        (U, {"tail": "both"}, "partitions with a tail"),
        (U, {"penalty": -1.0}, "penalty must be"),
        (U, {"penalty": "aic"}, "penalty must be"),
        (U, {"rank": 2, "base": pj.Gaussian(0.5)}, "rank="),
        (U, {"base": pj.Comonotone(2)}, "no density"),
        (U, {"optimizer": "adam"}, "Optax"),
    ],
)
def test_bad_input(u, options, message):
    with pytest.raises(ValueError, match=message):
        fitting.fit_mixing_matrix(u, pj.Binomial(4), **options)
