"""The margins that are built on another: `ZeroInflated` and `Spliced`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pujax as pj
from pujax.margins import GEV, Burr, Empirical, LogNormal, Lomax, Normal, Pareto, Spliced, ZeroInflated
from pujax.margins.empirical import Ogive
from pujax.risk.cautions import cautions
from pujax.risk.precision import needs_float64

TAILS = np.array([1e-30, 1e-12, 1e-4, 0.1, 0.4, 0.7])
BODY, EXACT = LogNormal(0.0, 1.0), stats.lognorm(1.0)


@pytest.mark.parametrize("p_zero", [0.0, 0.3, 0.999])
def test_zero_inflated_is_an_atom_and_a_scaled_law(p_zero):
    margin, x = ZeroInflated(p_zero, BODY), EXACT.isf(TAILS)
    assert_allclose(margin.isf((1 - p_zero) * TAILS), x, rtol=1e-10)
    assert_allclose(margin.sf(x), (1 - p_zero) * TAILS, rtol=1e-10)
    assert_allclose(margin.pdf(x), (1 - p_zero) * EXACT.pdf(x), rtol=1e-10)
    assert_array_equal(margin.ppf([0, p_zero / 2, p_zero, 1]), [0, 0, 0, np.inf])
    assert_allclose([margin.cdf([-1e-9, 0]), margin.pdf([-1e-9, 0])], [[0, p_zero]] * 2)


@pytest.mark.parametrize("shape", [-0.1, 0.0, 1e-9, 0.6])
def test_spliced_is_its_body_and_then_generalised_pareto(shape):
    margin, tail, mass = Spliced(BODY, 3.0, shape, 2.0), stats.genpareto(shape, 3, 2), EXACT.sf(3)
    x, low = tail.isf(TAILS), EXACT.ppf(TAILS)
    assert_allclose(margin.isf(mass * TAILS), x, rtol=1e-10)
    assert_allclose([margin.sf(x), margin.pdf(x)], [mass * TAILS, mass * tail.pdf(x)], rtol=1e-9)
    assert_allclose(margin.ppf(TAILS), low, rtol=1e-10)
    assert_allclose([margin.cdf(low), margin.pdf(low)], [TAILS, EXACT.pdf(low)], rtol=1e-9)
    assert_allclose(margin.ppf([0, 1]), [0, tail.support()[1]])
    assert_allclose(margin.sf(1e3), mass * tail.sf(1e3))


def test_an_ogive_is_a_histogram():
    knots = np.array([1.0, 2.0, 4.0, 8.0])
    margin, exact = Ogive(knots), stats.rv_histogram((np.ones(3), knots), density=False)
    x = np.array([0.5, 1.5, 3.0, 7.0, 9.0])
    assert_allclose([margin.cdf(x), margin.pdf(x)], [exact.cdf(x), exact.pdf(x)])
    assert_allclose(margin.ppf(TAILS), exact.ppf(TAILS))


def test_float32_keeps_the_far_tail_through_both():
    with jax.enable_x64(False):
        margin = ZeroInflated(0.75, Spliced(LogNormal(0.0, 1.0), 1.0, 0.5, 2.0))
        quantiles = margin.isf(TAILS / 8)
        assert_allclose(margin.sf(quantiles), TAILS / 8, rtol=3e-5)
    assert_allclose(quantiles, stats.genpareto(0.5, 1, 2).isf(TAILS), rtol=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.0, -0.5])
def test_gradients_at_the_atom_at_shape_zero_and_past_the_end(shape):
    def exact(p_zero, mu, sigma, threshold, shape, scale):
        body, tail = stats.lognorm(sigma, scale=np.exp(mu)), stats.genpareto(shape, threshold, scale)
        mass = (1 - p_zero) * body.sf(threshold)
        likelihood = np.log(p_zero * (1 - p_zero) * body.pdf(1) * mass * tail.pdf(4))
        return likelihood + tail.isf(0.01 / mass) + (1 - p_zero) + mass * tail.sf(20)

    def found(margin):
        x, q = np.array([0.0, 1.0, 4.0]), np.array([0.01, 0.9])
        return margin.logpdf(x).sum() + margin.isf(q).sum() + margin.sf(np.array([-1.0, 0.0, 20.0])).sum()

    at = np.array([0.3, 0.0, 1.0, 3.0, shape, 2.0])
    gradient = jax.jit(jax.grad(found))(ZeroInflated(0.3, Spliced(BODY, 3.0, shape, 2.0)))
    differences = [(exact(*(at + h)) - exact(*(at - h))) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert_allclose(jax.tree.leaves(gradient), differences, rtol=1e-6)


@pytest.mark.parametrize("margin", [GEV(0.0), ZeroInflated(0.0, BODY)])
def test_a_masked_impossible_value_leaves_the_gradient_finite(margin):
    gradient = jax.jit(jax.grad(lambda margin: margin.logpdf(np.array([1.0, 0.0, -1e30]))[0]))(margin)
    assert np.isfinite(jax.tree.leaves(gradient)).all()


@pytest.mark.slow
@pytest.mark.parametrize("margin", [GEV(0.3, 1, 2), ZeroInflated(0.4, Spliced(Burr(2, 1, 3), 5, -0.2, 2))])
def test_the_laws_of_a_margin_hold(margin):
    pj.testing.check_margin(margin)


def test_parts_that_do_not_go_together_are_refused():
    with pytest.raises(ValueError, match=r"never negative.*Normal reaches down to -inf"):
        ZeroInflated(0.2, Normal())
    with pytest.raises(ValueError, match=r"p_zero must lie in \[0, 1\)"):
        ZeroInflated(1.0, BODY)
    with pytest.raises(ValueError, match=r"threshold must be a finite number in \[1, 3\)"):
        Spliced(Empirical([1, 2, 3]), 3.0, 0.1, 1.0)
    assert np.isnan(jax.jit(lambda threshold: Spliced(Pareto(2.0), threshold, 0.1, 1.0).sf(2.0))(0.5))


def test_a_spliced_body_keeps_its_atom_in_a_joint():
    margin = Spliced(ZeroInflated(0.3, BODY), 3.0, 0.1, 1.0)
    found = pj.Joint(pj.Independence(2), margin).pdf([[1.0, 0.0], [4.0, 0.0]])
    assert_allclose(found, 0.3 * np.array([0.7 * BODY.pdf(1.0), 0.7 * BODY.sf(3.0) * 1.1**-11]))


@pytest.mark.slow
def test_a_loss_held_at_zero_stands_for_its_whole_atom():
    joint = pj.Joint(pj.Comonotone(2), [ZeroInflated(0.3, BODY), BODY])
    other = np.asarray(joint.sample_conditional(jax.random.key(0), 2000, {0: 0.0}))[:, 1]
    assert stats.kstest(EXACT.cdf(other) / 0.3, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("margin", "moment"),
    [
        (Lomax(0.9), "mean"),
        (Burr(3.0, 0.5), "variance"),
        (GEV(0.6), "variance"),
        (GEV(-1.5), None),
        (Spliced(Lomax(0.5), 3.0, 0.2, 1.0), None),
        (ZeroInflated(0.5, Spliced(BODY, 3.0, 1.2, 1.0)), "mean"),
    ],
)
def test_the_cautions_know_each_tail(margin, moment):
    joint = pj.Joint(pj.Independence(2), margin)
    notes, _ = cautions(joint, 10**5, 0.995, None)
    assert [f"infinite {moment}" in note for note in notes] == [True] * bool(moment)


def test_a_var_of_zero_is_not_taken_for_a_heavy_tail_in_float32():
    with jax.enable_x64(False):
        joint = pj.Joint(pj.Independence(2), ZeroInflated(0.996, LogNormal(0.0, 0.5)))
        assert not needs_float64(joint.stacked().margins, 0.995, 10**7)
