import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pujax as pj
from pujax import margins
from tests.extras import optional

pd = optional("pandas")

KEY = jax.random.key(0)
CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
LOC, SCALE = np.array([1.0, 0.5, -2.0]), np.array([2.0, 0.7, 3.0])


def gaussian_joint():
    """Normal, lognormal, normal: the families interleave, so a wrong order of axes would show."""
    families = (margins.Normal, margins.LogNormal, margins.Normal)
    laws = [family(loc, scale) for family, loc, scale in zip(families, LOC, SCALE, strict=True)]
    return pj.Joint(pj.Gaussian(CORR), laws, columns=["a", "b", "c"])


def test_density_and_cdf_are_those_of_a_transformed_normal_law():
    exact = stats.multivariate_normal(LOC, CORR * np.outer(SCALE, SCALE))
    z = LOC + SCALE * np.array([[0.3, -1.0, 0.5], [11.0, 10.0, -9.0]])
    x = np.column_stack([z[:, 0], np.exp(z[:, 1]), z[:, 2]])
    assert_allclose(gaussian_joint().logpdf(x), exact.logpdf(z) - z[:, 1], rtol=1e-10)
    assert_allclose(gaussian_joint().cdf(x[0]), exact.cdf(z[0], rng=np.random.default_rng(0)), atol=1e-4)
    assert_array_equal(gaussian_joint().logpdf([[0, -1, 0], [np.nan, 1, 0]]), [-np.inf, np.nan])


@pytest.mark.parametrize("qmc", [False, True])
def test_draws_are_the_margins_quantiles_of_the_copulas_draws(qmc):
    joint = gaussian_joint()
    exact = LOC + SCALE * stats.norm.ppf(joint.copula.sample(KEY, 500, qmc=qmc))
    exact[:, 1] = np.exp(exact[:, 1])
    assert_allclose(joint.sample(KEY, 500, qmc=qmc), exact, rtol=1e-9, atol=1e-10)


def test_conditional_draws_follow_the_normal_regression():
    draws = np.asarray(gaussian_joint().sample_conditional(KEY, 20_000, {"b": np.exp(0.5 + 0.7 * 2.5)}))
    assert_array_equal(draws[:, 1], np.exp(0.5 + 0.7 * 2.5))
    others = [0, 2]
    assert_allclose(draws[:, others].mean(0), (LOC + SCALE * CORR[1] * 2.5)[others], atol=0.08)
    assert_allclose(draws[:, others].std(0), (SCALE * np.sqrt(1 - CORR[1] ** 2))[others], rtol=0.02)


def test_conditioning_on_an_atom_covers_its_whole_cell():
    joint = pj.Joint(pj.Comonotone(2), [margins.Empirical([0, 0, 0, 5]), margins.Normal()])
    u = stats.norm.cdf(joint.sample_conditional(KEY, 2000, {0: 0.0})[:, 1])
    assert stats.kstest(u, stats.uniform(0, 0.75).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("law", "possible", "impossible"),
    [
        (margins.Poisson(2.0), 1.0, [0.5, -1.0]),
        (stats.binom(5, 0.5), 5.0, [2.5, 6.0]),
        (margins.Empirical([0, 0, 1, 5]), 5.0, [3.0]),
        (margins.ZeroInflated(0.5, margins.Pareto(3.0, 2.0)), 0.0, [1.0]),
        (margins.EmpiricalPareto([1, 2, 3, 4], 3.0, -0.5, 1.0), 3.5, [1.5, 6.0]),
    ],
)
def test_only_a_loss_that_can_occur_may_be_given(law, possible, impossible):
    joint = pj.Joint(pj.Comonotone(2), [law, margins.Normal()])
    u = stats.norm.cdf(joint.sample_conditional(KEY, 2000, {0: possible})[:, 1])
    assert_allclose([u.min(), u.max()], law.cdf(np.array([possible - 1e-9, possible])), atol=3e-3)
    for loss in impossible:
        with pytest.raises(ValueError, match="does not reach"):
            joint.sample_conditional(KEY, 2000, {0: loss})


def test_an_impossible_traced_condition_gives_nan():
    joint = pj.Joint(pj.Comonotone(2), [margins.Empirical([0, 0, 0, 5]), margins.Normal()])
    assert np.isnan(jax.jit(lambda loss: joint.sample_conditional(KEY, 10, {0: loss}))(0.5)).all()


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
@pytest.mark.parametrize(
    ("newer", "frozen"),
    [
        (lambda: stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (lambda: 3 * stats.make_distribution(stats.gamma)(a=2), stats.gamma(2, scale=3)),
        (lambda: stats.truncate(stats.Normal(), 0, 3), stats.truncnorm(0, 3)),
        (lambda: stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
        (
            lambda: stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=4)], weights=[0.25, 0.75]),
            stats.uniform(0, 4),
        ),
    ],
)
def test_scipys_newer_distributions(newer, frozen):
    joint, x = pj.Joint(pj.Independence(2), newer()), np.array([[2.0, 2.0], [2.0, 2.5]])
    assert_allclose(joint.sample(KEY, 300), frozen.ppf(joint.copula.sample(KEY, 300)), rtol=1e-8)
    assert_allclose(joint.cdf(x), frozen.cdf(x).prod(1))
    assert_allclose(joint.pdf(x), getattr(frozen, "pmf" if hasattr(frozen.dist, "pmf") else "pdf")(x).prod(1))


def test_frozen_scipy_margins():
    laws = [stats.invgauss(0.5, scale=3), stats.poisson(4)]
    joint = pj.Joint(pj.Independence(2), laws)
    u = np.asarray(joint.copula.sample(KEY, 300))
    exact = np.column_stack([laws[0].ppf(u[:, 0]), laws[1].ppf(u[:, 1])])
    assert_allclose(joint.sample(KEY, 300), exact, rtol=1e-9)
    assert_allclose(pj.aggregate_risk(joint, KEY, 300, 0.9).var, np.sort(exact.sum(1))[269])
    assert_allclose(joint.cdf([2, 3]), laws[0].cdf(2) * laws[1].cdf(3))
    assert_allclose(pj.Joint(pj.Independence(2), laws[0]).logpdf([2, 3]), laws[0].logpdf([2, 3]).sum())
    assert_allclose(joint.pdf([[2, 3], [2, 3.5]]), [laws[0].pdf(2) * laws[1].pmf(3), 0])


def test_the_program_does_not_grow_with_the_number_of_columns():
    def length(dim):
        joint = pj.Joint(pj.Independence(dim), [margins.LogNormal(), margins.Pareto(3.0)] * (dim // 2))
        return len(jax.jit(lambda key: joint.sample(key, 10)).lower(KEY).as_text().splitlines())

    assert length(400) < 1.2 * length(10)


def test_pickles_with_its_names():
    assert pickle.loads(pickle.dumps(gaussian_joint())).columns == ("a", "b", "c")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda joint: pj.Joint(joint.copula, joint.margins[:2]),
            "one entry for each of the copula's 3 axes",
        ),
        (lambda joint: pj.Joint(joint.copula, "lognormal"), "must come from pujax.margins"),
        (lambda joint: pj.Joint(joint.copula, stats.gamma(-1)), "one valid value"),
        (lambda joint: joint.logpdf([1, 2]), r"shape \(..., 3\)"),
        (lambda joint: joint.cdf(pd.DataFrame({"b": [1], "a": [1], "c": [1]})), "model's order"),
        (lambda joint: joint.sample_conditional(KEY, 5, {"d": 1}), "an axis in 0..2"),
        (lambda joint: joint.sample_conditional(KEY, 5, {"b": -1}), "does not reach"),
        (lambda joint: joint.sample_conditional(KEY, 5, {"b": 1, 1: 2}), "twice"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(gaussian_joint())
