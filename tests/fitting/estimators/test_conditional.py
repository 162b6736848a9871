"""Copulas that depend on covariates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fitting
import pujax as pj
from tests.extras import optional

pd = optional("pandas")

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, 2000)
RHO, (Z, NOISE) = np.tanh(0.3 + 0.8 * X), RNG.normal(size=(2, len(X)))
SCORES = np.column_stack([Z, RHO * Z + np.sqrt(1 - RHO**2) * NOISE])
U, START = stats.norm.cdf(SCORES), {"level": 0, "slope": 0.0}


def build(params, x):
    return pj.Gaussian(jnp.tanh(params["level"] + params["slope"] * x))


def row_logliks(level, slope):
    rho, (first, second) = np.tanh(level + slope * X), SCORES.T
    return stats.norm.logpdf(second, rho * first, np.sqrt(1 - rho**2)) - stats.norm.logpdf(second)


def test_a_varying_correlation_agrees_with_scipy():
    result = fitting.fit_conditional(build, START, U, X)
    best = optimize.minimize(lambda x: -row_logliks(*x).sum(), [0, 0], method="Nelder-Mead", tol=1e-10).x
    assert result.converged
    assert_allclose(list(result.params.values()), best, atol=1e-6)
    assert_allclose(result.logpdf(U, X), row_logliks(*best), atol=1e-5)
    assert result.loglik == pytest.approx(row_logliks(*best).sum())
    assert result.copula(0.5).corr == pytest.approx(np.tanh(best @ [1, 0.5]))
    moves = 1e-3 * np.eye(2)
    total = [
        [
            sum(a * b * row_logliks(*best + a * j + b * k).sum() for a in (1, -1) for b in (1, -1))
            for j in moves
        ]
        for k in moves
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(total) / 4e-6)))
    assert_allclose(list(result.standard_errors().values()), errors, rtol=1e-4)
    assert "slope" in result.summary()


@pytest.mark.slow
def test_with_no_slope_it_is_fit_with_all_its_options():
    options = {"weights": np.random.default_rng(1).uniform(size=len(X)), "censored": U > [0.9, 2]}
    u = np.minimum(U, [0.9, 1])
    params = {"copula": pj.Clayton(1.0), "slope": 1.0}
    result = fitting.fit_conditional(
        lambda own, x: pj.Clayton(own["copula"].theta * jnp.exp(own["slope"] * x)),
        params,
        u,
        X,
        fixed={"slope": 0.0},
        **options,
    )
    plain, errors = fitting.fit(pj.Clayton(1.0), u, **options), result.standard_errors(ranks=True)
    assert_allclose([result.params["copula"].theta, result.aic], [plain.copula.theta, plain.aic], rtol=1e-6)
    assert_allclose(
        [errors["copula"].theta, errors["slope"]], [plain.standard_errors(ranks=True)["theta"], 0], rtol=1e-3
    )


@pytest.mark.slow
def test_a_network_of_logits_beats_a_constant_matrix_on_new_rows():
    def matrix(net, x):
        return pj.MatrixCopula(pj.Binomial(4), net(x[None]).reshape(4, 4))

    net = eqx.nn.MLP(1, 16, 8, 1, jnp.tanh, key=jax.random.key(0))
    result = fitting.fit_conditional(matrix, net, U[:1000], X[:1000])
    constant = fitting.fit_mixing_matrix(U[:1000], pj.Binomial(4)).copula
    assert result.converged
    assert result.logpdf(U[1000:], X[1000:]).mean() > constant.logpdf(U[1000:]).mean() + 0.04
    with pytest.raises(pj.UnsupportedError, match="A network has no standard errors"):
        result.standard_errors()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X[1:]}, "one row for each of the 2000 rows of u, but has 1999"),
        ({"x": np.where(np.arange(2000) == 7, np.nan, X)}, "x must be finite, but row 7"),
        ({"x": pd.Series(X)[::-1], "u": pd.DataFrame(U)}, "x"),
        ({"build": lambda params, x: params["slope"] * x}, "build must return the copula of one row"),
        ({"build": lambda params, x: None}, "but returned NoneType"),
        ({"build": lambda params, x: pj.Clayton(params["slope"], 3)}, "dimension 3"),
        ({"build": pj.Clayton(1.0)}, "build must be a function"),
        ({"params": {}}, "params must hold numbers"),
        ({"params": {"level": np.nan, "slope": 0.0}}, "finite numbers, but level"),
        ({"fixed": "trend"}, "They are: level, slope"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fitting.fit_conditional(**{"build": build, "params": START, "u": U, "x": X} | change)


def test_a_groups_number_is_an_index():
    groups = (X > 0).astype(int)
    result = fitting.fit_conditional(lambda z, group: pj.Gaussian(jnp.tanh(z[group])), np.zeros(2), U, groups)
    assert_allclose(result.copula(1).corr, fitting.fit(pj.Gaussian(0.0), U[X > 0]).copula.corr, atol=1e-6)
    with pytest.raises(ValueError, match=r"A row of x must have shape \(\)"):
        result.logpdf(U, U)
