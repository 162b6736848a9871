"""`fit_vine` recovers known vines, from points and from intervals, and `fit` refines them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fitting
import pujax as pj
from fitting.estimators.vine import splines
from fitting.estimators.vine.batch import Batch
from tests.extras import optional
from tests.own_models import FGM

pv = optional("pyvinecopulib")

KEY = jax.random.key(0)
FEW = [pj.Independence, pj.Gaussian, pj.Clayton]
TRUTH = {
    (0, 3): pj.Clayton(3.0),
    (1, 3): pj.Rotated(pj.Clayton(2.0), (True, False)),
    (1, 2): pj.Gaussian(0.7),
    (0, 1, 3): pj.Gaussian(-0.25),
}


def draws(pairs, n=1024):
    return np.asarray(pj.Vine(pairs).sample(jax.random.key(1), n))


def test_structure_families_and_parameters_are_recovered():
    u = draws(TRUTH)
    result = fitting.fit_vine(u, key=KEY, families=FEW)
    assert result.converged
    assert jax.tree.structure(dict(result.copula.pairs)) == jax.tree.structure(TRUTH)
    assert_allclose(jax.tree.leaves(dict(result.copula.pairs)), jax.tree.leaves(TRUTH), rtol=0.12, atol=0.05)
    assert_allclose(result.loglik, result.copula.logpdf(u).sum(), rtol=1e-12)
    assert result.n_parameters == 4
    assert result.parameters["theta of Clayton 90°(1, 3)"] == result.copula.pairs[1, 3].copula.theta
    assert "0, 1 | 3" in result.candidates["pair"]
    assert max(map(len, fitting.fit_vine(u, key=KEY, families=FEW, depth=1).copula.pairs)) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "name"),
    [
        (pj.StudentT(-0.6, 4.0), "student"),
        (pj.BB1(0.6, 1.5), "bb1"),
        (pj.Frank(-12.0), "frank"),
        (pj.Joe(4.0), "joe"),
        (pj.Gumbel(1.4), "gumbel"),
    ],
)
def test_a_pair_reaches_the_maximum_that_pyvinecopulib_finds(truth, name):
    peer = pv.Bicop(family=getattr(pv.families, name), parameters=np.array(jax.tree.leaves(truth))[:, None])
    u = peer.sample(1000, seeds=[1])
    peer.fit(u)
    assert_allclose(fitting.fit_vine(u, key=KEY, families=[truth]).loglik, peer.loglik(u), atol=2e-3)


@pytest.mark.slow
def test_a_matrix_wins_a_curved_pair_and_a_users_family_competes():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=1000), rng.random((1000, 2))
    # The conditional quantile of FGM(−0.9).
    a = -0.9 * (1 - 2 * stats.norm.cdf(x))
    fgm = 2 * w[:, 0] / (1 + a + np.sqrt((1 + a) ** 2 - 4 * a * w[:, 0]))
    u = pj.pseudo_observations(np.stack([x**2 + 0.5 * rng.normal(size=1000), x, fgm], 1))
    families = [pj.Independence(2), FGM(0.1), pj.MatrixCopula(pj.BSpline(6), np.zeros((6, 6)))]
    result = fitting.fit_vine(u, key=KEY, families=families)
    assert list(result.copula.pairs) == [(0, 1), (1, 2)]
    assert isinstance(result.copula.pairs[0, 1], pj.MatrixCopula)
    assert_allclose(result.loglik, sum(result.candidates["loglik"]), atol=0.02)
    assert result.loglik > 400
    assert_allclose(result.copula.pairs[1, 2].spearman_rho(), -0.3, atol=0.06)


@pytest.mark.slow
def test_a_matrix_that_runs_out_of_steps_is_reported(monkeypatch):
    monkeypatch.setattr(splines, "_MOST_STEPS", 3)
    matrix = pj.MatrixCopula(pj.BSpline(6), np.zeros((6, 6)))
    with pytest.warns(fitting.FitWarning):
        result = fitting.fit_vine(draws(TRUTH)[:, [0, 3]], key=KEY, families=[matrix])
    assert not result.converged
    assert "did not converge: 0, 1" in result.remarks[0]


@pytest.mark.slow
def test_fit_refines_all_pairs_together_to_the_normal_maximum():
    u = draws({(0, 1): pj.Clayton(3.0), (1, 2): pj.Gaussian(0.7), (0, 2, 1): pj.Gaussian(-0.3)}) ** 1.3
    start = fitting.fit_vine(u, key=KEY, families=[pj.Gaussian])
    refined = fitting.fit(start.copula, u)
    assert refined.loglik > start.loglik + 0.01
    assert_allclose(refined.loglik, fitting.fit(pj.Gaussian(np.eye(3)), u).loglik, atol=1e-4)
    assert all(0.005 < error < 0.05 for error in refined.standard_errors().values())


@pytest.mark.slow
def test_ties_and_gaps_leave_the_later_trees_unbiased():
    rng, corr = np.random.default_rng(0), 0.7 + 0.3 * np.eye(3)
    x = (rng.multivariate_normal(np.zeros(3), corr, 4000) > [0, 0.5, -0.3]).astype(float)
    with pytest.warns(fitting.FitWarning, match="lower="):
        fitting.fit_vine(pj.pseudo_observations(x), key=KEY, families=[pj.Gaussian], depth=1)
    x[rng.random(x.shape) < 0.1] = np.nan
    lower, upper = pj.rank_intervals(x)
    result = fitting.fit_vine(upper, lower=lower, key=KEY, families=[pj.Gaussian])
    assert_allclose([pair.corr for pair in result.copula.pairs.values()], [0.7, 0.7, 0.7 / 1.7], atol=0.06)
    law = stats.multivariate_normal(cov=corr, seed=0)
    boxes, counts = np.unique(stats.norm.ppf(np.hstack([lower, upper])), axis=0, return_counts=True)
    truth = counts @ np.log([law.cdf(box[3:], lower_limit=box[:3]) for box in boxes])
    assert abs(result.loglik - truth) < 6
    assert 0 < result.loglik_error < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood is too rough")
def test_a_coarse_column_between_two_others_invents_no_dependence(monkeypatch):
    truth = pj.Vine({(0, 1): pj.Clayton(4.0), (1, 2): pj.Clayton(4.0)})
    x = np.array(truth.sample(KEY, 2000))
    x[:, 1] = x[:, 1] > 0.6
    lower, upper = pj.rank_intervals(x)
    options = {"lower": lower, "key": KEY, "families": [pj.Gaussian, pj.Clayton]}
    assert abs(fitting.fit_vine(upper, **options).copula.pairs[0, 2, 1].kendall_tau()) < 0.05
    monkeypatch.setattr("fitting.estimators.vine.intervals._MOST_ROUNDS", 1)
    with pytest.warns(fitting.FitWarning, match="still changing"):
        fitting.fit_vine(upper, **options)


def test_an_interval_far_in_the_upper_tail_keeps_its_width():
    lower, upper = np.array([[1.0, 0.2], [3e-20, 0.8]]), np.array([[1.0, 0.7], [1e-20, 0.3]])
    batch = Batch(np.stack([upper, lower, upper])[None, ..., None])
    assert_allclose(batch.independent(), np.log(2e-20 * 0.5))
    assert_allclose(batch.lost(0, batch.observed(0)[:, 0]), np.log(2e-20))


def test_a_bootstrap_does_not_pool_the_parameters_of_different_pairs():
    u = pj.Gaussian(0.5 + 0.5 * np.eye(4)).sample(KEY, 100)
    with pytest.raises(ValueError, match="other parameters in some resamples"):
        fitting.bootstrap(
            lambda u: fitting.fit_vine(u, key=KEY, families=[pj.Gaussian]), u, key=KEY, n_resamples=5
        )


def test_a_repeated_column_is_reported():
    u = draws(TRUTH)[:, [0, 1, 1]]
    with pytest.warns(fitting.FitWarning, match="modelled as one"):
        result = fitting.fit_vine(u, key=KEY, families=FEW)
    assert "column 2 has the same ranks as column 1" in result.remarks[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": ["clayton"]}, r"families\[0\] must be a bivariate copula"),
        ({"families": [pj.Clayton(1.0, 3)]}, r"families\[0\] must be a bivariate copula"),
        ({"families": []}, "families must be a list"),
        ({"families": [pj.Comonotone(2)]}, "no density"),
        ({"depth": 0}, "depth must be a whole number"),
        ({"key": 0}, "key must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitting.fit_vine(np.random.default_rng(0).random((20, 3)), **{"key": KEY} | options)
