import pickle

import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import pujax as pj
from fitting import FitWarning, Status, fit
from tests.extras import optional

pd = optional("pandas")

A = np.array([[1, 2, 3, 4, 5], [1, 3, 2, 4, 5]]).T / 6
FALLING = np.array([[1, 2, 3, 4, 5, 6], [5, 6, 3, 4, 1, 2]]).T / 7


def gaussian_logpdf(rho, x, y):
    return stats.norm.logpdf(y, rho * x, np.sqrt(1 - rho**2)) - stats.norm.logpdf(y)


def argmax(function, low, high):
    found = optimize.minimize_scalar(lambda t: -function(t), bounds=(low, high), options={"xatol": 1e-10})
    return found.x, -found.fun


def gaussian_sample(n, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n)


def test_negative_dependence_can_be_fitted():
    result = fit(pj.Frank(2.0), FALLING)
    assert (result.copula.theta, result.loglik) == pytest.approx((-9.42338, 3.079147), abs=1e-5)


def test_float32_stays_at_the_optimum():
    with jax.enable_x64(False):
        result = fit(pj.Frank(2.0), FALLING)
        assert result.converged is True
        assert float(result.copula.theta) == pytest.approx(-9.42338, abs=5e-3)


@pytest.mark.parametrize("start", [0.0, -0.99, 1.0, -1.0])
def test_the_optimiser_stays_in_range_from_any_start(start):
    result = fit(pj.Gaussian(start), A)
    assert (result.copula.corr, result.loglik) == pytest.approx((0.962492, 5.196578), abs=1e-6)
    assert (result.aic, result.bic) == pytest.approx((2 - 2 * 5.196578, np.log(5) - 2 * 5.196578), abs=1e-5)
    assert len(result.history) == result.n_steps + 1
    assert result.history[-1] == pytest.approx(result.loglik)


def test_the_estimate_is_the_maximum_and_no_shortcut():
    u = stats.norm.cdf([[1, 2], [-1, 0], [0, 1], [2, 1], [3, -3]])
    assert fit(pj.Gaussian(0.0), u, weights=[1, 1, 1, 1, 0]).copula.corr == pytest.approx(0.569840, abs=1e-6)


@pytest.mark.parametrize("start", [1.0, -0.95, 500.0])
def test_the_input_is_not_ranked_again(start):
    assert fit(pj.Clayton(start), A).copula.theta == pytest.approx(5.82107, abs=1e-5)
    assert fit(pj.Clayton(start), A**2).copula.theta == pytest.approx(2.79492, abs=1e-5)


def test_weights_count_rows():
    weights = np.array([3, 1, 2, 0, 1])
    rho, loglik = argmax(lambda r: gaussian_logpdf(r, *stats.norm.ppf(A).T) @ weights, 0, 0.999)
    result = fit(pj.Gaussian(0.0), A, weights=weights)
    assert (result.copula.corr, result.loglik, result.n_rows) == pytest.approx((rho, loglik, 7))


@pytest.mark.parametrize(
    ("family", "name", "value", "loglik"),
    [
        (pj.NegativeBinomial, "beta", 6.7375, 13.8307),
        pytest.param(pj.Poisson, "gamma", 9.0585, 13.0234, marks=pytest.mark.slow),
        pytest.param(pj.Gamma, "a", 6.3865, 14.0964, marks=pytest.mark.slow),
    ],
)
def test_diagonal_fits_reach_the_optima_of_a_scalar_search(family, name, value, loglik):
    u = pj.pseudo_observations(pj.datasets.storm_flood())
    for start in (0.01, 2.0, 300.0):
        result = fit(pj.PUCopula(family(start), pj.Comonotone(2)), u)
        assert (result.parameters[name], result.loglik) == pytest.approx((value, loglik), abs=2e-4)
    assert result.columns == u.columns


def test_a_patchwork_of_the_same_rows_is_refused():
    x = pj.datasets.storm_flood().values
    with pytest.raises(ValueError, match="fit_patchwork"):
        fit(pj.PUCopula(pj.Gamma(5.0), pj.Patchwork(x)), pj.pseudo_observations(x[::-1]))


def test_any_optimizer_gets_there_or_warns():
    assert fit(pj.Gaussian(0.0), A, optimizer=optax.adam(0.1)).copula.corr == pytest.approx(
        0.962492, abs=1e-5
    )
    with pytest.warns(FitWarning, match="did not converge in 2 steps") as caught:
        result = fit(pj.Gaussian(0.0), A, max_steps=2)
    assert (result.converged, result.status) == (False, Status.MAX_STEPS)
    assert caught[0].filename == __file__
    assert "Warning: The fit did not converge" in repr(result)


@pytest.mark.slow
def test_an_optimizer_with_its_own_line_search():
    assert fit(pj.Gaussian(0.0), A, optimizer=optax.lbfgs()).copula.corr == pytest.approx(0.962492, abs=1e-6)


@pytest.mark.parametrize("family", [pj.Gaussian, pj.Clayton])
def test_a_runaway_is_reported(family):
    with pytest.warns(FitWarning, match="boundary"):
        result = fit(family(0.5), A[:, [0, 0]])
    assert result.at_boundary
    assert not result.converged


def test_very_strong_dependence_is_no_boundary():
    u = A[:, [0, 0]] + 1e-3 * np.array([[0, 1], [1, 0], [0, 0], [0, 1], [1, 0]])
    result = fit(pj.Gaussian(0.5), u)
    assert result.converged
    assert 0.9999 < result.copula.corr < 1


def test_a_model_with_nothing_to_fit_is_scored():
    result = fit(pj.Gaussian(0.5), A, fixed="corr")
    assert result.loglik == pytest.approx(gaussian_logpdf(0.5, *stats.norm.ppf(A).T).sum())
    assert (result.converged, result.n_parameters, result.n_steps, result.standard_errors()) == (
        True,
        0,
        0,
        {},
    )


def test_new_data_and_starts_do_not_recompile():
    fit(pj.Gaussian(0.1), A)
    with jax.no_tracing():
        assert fit(pj.Gaussian(0.3), A**1.1).converged


def test_a_batch_reports_each_member():
    batch = np.stack([A, A[:, [0, 0]], A * 6, A**2])
    results = jax.jit(jax.vmap(lambda u: fit(pj.Gaussian(0.0), u)))(batch)
    assert results.status.tolist() == [Status.CONVERGED, Status.BOUNDARY, Status.NOT_FINITE, Status.CONVERGED]
    assert results.converged.tolist() == [True, False, False, True]
    assert "2 converged, 1 boundary, 1 not finite" in repr(results)
    alone = fit(pj.Gaussian(0.0), A**2)
    assert (results[3].copula.corr, results[3].aic) == pytest.approx((float(alone.copula.corr), alone.aic))


@pytest.mark.slow
def test_minibatches_end_at_the_full_maximum():
    z = gaussian_sample(20_000)
    rho, loglik = argmax(lambda r: gaussian_logpdf(r, *z.T).sum(), 0, 0.99)
    result = fit(pj.Gaussian(0.0), stats.norm.cdf(z), batch_size=256, key=jax.random.key(0))
    assert (result.copula.corr, result.loglik) == pytest.approx((rho, loglik), abs=1e-4)
    assert abs(result.history[0] - loglik) < 3


@pytest.mark.slow
def test_censored_rows_count_by_their_survival():
    z, limit = gaussian_sample(80), np.array([0.5, 0.8])
    censored = z > limit
    x, y = np.minimum(z, limit).T

    def loglik(rho):
        spread = np.sqrt(1 - rho**2)
        both = stats.multivariate_normal.logcdf(-limit, cov=[[1, rho], [rho, 1]])
        terms = [both, stats.norm.logsf(x, rho * y, spread), stats.norm.logsf(y, rho * x, spread)]
        return np.select([censored.all(1), *censored.T], terms, gaussian_logpdf(rho, x, y)).sum()

    result = fit(pj.Gaussian(0.0), stats.norm.cdf(np.c_[x, y]), censored=censored)
    assert (result.copula.corr, result.loglik) == pytest.approx(argmax(loglik, 0, 0.95), abs=1e-5)
    np.testing.assert_array_equal(result.data, stats.norm.cdf(np.c_[x, y]))


@pytest.mark.slow
def test_a_joint_fit_finds_the_normal_estimates_in_any_units():
    x = gaussian_sample(50) * [2e6, 1e-4] + [5e7, 0.0]
    start = pj.Joint(pj.Gaussian(0.0), [pj.margins.Normal(4.8e7, 3e6), pj.margins.Normal(1e-4, 2e-4)])
    result = fit(start, x)
    assert result.copula.corr == pytest.approx(np.corrcoef(x.T)[0, 1], rel=1e-5)
    for margin, column in zip(result.model.margins, x.T, strict=True):
        assert ((margin.loc - column.mean()) / column.std(), margin.scale / column.std()) == pytest.approx(
            (0, 1), abs=1e-5
        )


@pytest.mark.slow
def test_a_censored_joint_fit_matches_scipy_under_independence():
    x = gaussian_sample(80)
    censored = np.c_[x[:, 0] > 0.4, np.zeros(80, bool)]
    x[:, 0] = np.minimum(x[:, 0], 0.4)
    result = fit(pj.Joint(pj.Independence(2), pj.margins.Normal(0, 1)), x, censored=censored)
    expected = stats.norm.fit(stats.CensoredData.right_censored(x[:, 0], censored[:, 0]))
    first = result.model.margins[0]
    assert (first.loc, first.scale) == pytest.approx(expected, abs=1e-3)


def test_a_result_pickles_and_escapes_its_column_names():
    result = pickle.loads(pickle.dumps(fit(pj.Gaussian(0.0), pd.DataFrame(A, columns=["<b>", "flood"]))))
    assert result.loglik == pytest.approx(5.196578)
    assert "<b>, flood" in repr(result)
    assert "&lt;b&gt;, flood" in result._repr_html_()


@pytest.mark.parametrize(
    ("model", "u", "options", "message"),
    [
        (pj.Frank(1.0), np.r_[A, [[1, 1]]], {}, "row 5.*pseudo_observations"),
        (pj.Frank(1.0), np.r_[A, [[np.nan, 0.5]]], {}, "NaN in row 5"),
        (pj.Frank(1.0, 3), A, {}, "2 columns.*dimension 3"),
        (pj.Frank, A, {}, "must be a copula"),
        (pj.Comonotone(2), A, {}, "no density"),
        (pj.Gaussian(np.eye(6)), np.tile(A, 3), {}, "too few.*fixed="),
        (pj.Frank(1.0), A, {"weights": [1, 1, -1, 1, 1]}, "row 2 has -1"),
        (pj.Frank(1.0), A, {"weights": [1, 1]}, "each of the 5 rows"),
        (pj.Frank(1.0), A, {"censored": [0, 0, 1, 0, 0]}, "shape"),
        (pj.Frank(1.0), A, {"censored": A}, "True and False"),
        (pj.Frank(1.0), A, {"batch_size": 2}, "needs a key"),
        (pj.Frank(1.0), A, {"mesh": 2}, "Mesh"),
    ],
)
def test_bad_input_names_its_cause(model, u, options, message):
    with pytest.raises(ValueError, match=message):
        fit(model, u, **options)
