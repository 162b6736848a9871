"""Each family's primitives against SciPy and against one another. A new family needs one line in FAMILIES."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj
from pujax.numerics.probability import Prob
from pujax.numerics.tables import log_series
from tests import oracle

FAMILIES = {
    "binomial": lambda: pj.Binomial(7),
    "negative-binomial": lambda: pj.NegativeBinomial(2.7),
    "poisson": lambda: pj.Poisson(3.4),
    "log-series": pj.LogSeries,
    "gamma": lambda: pj.Gamma(0.6),
    "power": lambda: pj.Power(4.5),
    "reflected": lambda: pj.Reflected(pj.Gamma(3.0)),
}
every_family = pytest.mark.parametrize("build", FAMILIES.values(), ids=FAMILIES)
W, U = np.array([0.45, 0.62, 0.8, 0.95]), np.array([0.02, 0.9, 0.5, 0.93])


@jax.jit
def primitives(partition, w, u):
    s = partition.latent(w)
    x = jnp.maximum(s, 1.0) if partition.discrete else s
    tails = partition.component_tails(s, u)
    posterior, joint = partition.posterior_tails(x, u), partition.quadrants(x, u)
    return jnp.exp(partition.log_component(s, u)), tails.prob(), partition.edge(x).p, posterior.prob(), joint


@every_family
def test_primitives_match_the_papers_formulas(build):
    axis = oracle.axis(build())
    density, cdf, edge, posterior, joint = primitives(build().axis(), Prob.of(W), Prob.of(U))
    for k, (w, u) in enumerate(zip(W, U, strict=True)):
        s, cut = axis.latent(np.array(w)), float(edge[k])
        assert_allclose(
            [density[k], cdf.p[k], 1 - cdf.q[k]], [axis.f(s, u), *[axis.F(s, u)] * 2], 1e-9, 1e-14
        )
        below = [cut * oracle.along([axis], [0], [cut], [u], factor) for factor in "fF"]
        assert_allclose([posterior.p[k], 1 - posterior.q[k]], below[0], 1e-8, 1e-12)
        want = [below[1], u - below[1], cut - below[1], 1 - u - cut + below[1]]
        assert_allclose([part[k] for part in joint], want, 1e-7, 1e-11)


@every_family
@pytest.mark.slow
def test_the_quantile_inverts_the_cdf_far_into_both_tails(build):
    logits = np.array([-30.0, -12, -3, -0.3, 1, 5, 18, 30])

    @jax.jit
    def round_trip(partition):
        s = partition.latent(Prob.from_logit(jnp.asarray(logits)))[:, None]
        y = Prob.from_logit(jnp.broadcast_to(logits, (8, 8)))
        tails = partition.component_tails(s, partition.component_quantile(jnp.broadcast_to(s, (8, 8)), y))
        return tails.lower - tails.upper

    assert_allclose(round_trip(build().axis()), np.tile(logits, (8, 1)), rtol=1e-9, atol=1e-9)


@every_family
def test_draws_have_uniform_margins(build):
    draws = pj.PUCopula(build(), pj.Comonotone(2)).sample(jax.random.key(0), 50_000)
    assert stats.kstest(draws[:, 1], "uniform").pvalue > 1e-3
    assert stats.binomtest(int((draws[:, 0] > 0.995).sum()), 50_000, 0.005).pvalue > 1e-3


@pytest.mark.parametrize("beta", [2 + 1e-9, 2.5, 9.0, 400.0])
def test_the_power_quantile_inverts_its_mass(beta):
    logits = np.linspace(-300, 300, 201)
    found = jax.jit(lambda p, t: p.edge(p.position(Prob.from_logit(t))).logit())(pj.Power(beta), logits)
    assert_allclose(found, logits, rtol=1e-11, atol=1e-11)


def test_log_series_masses_where_the_alternating_sum_fails():
    assert np.exp(log_series.log_norm(jnp.array(59.0))) / 60 == pytest.approx(6.2171807e-5, rel=1e-7)
    masses = -np.diff(np.exp(log_series.log_survival(jnp.arange(3.0))))
    assert_allclose(masses, [np.log(2), np.log(4 / 3) / 2], rtol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pj.NegativeBinomial(0), r"beta must lie in \(0, inf\), but is 0"),
        (lambda: pj.Poisson(np.nan), "gamma must lie in"),
        (lambda: pj.Gamma(np.inf), "a must lie in"),
        (lambda: pj.Gamma([1.0, 2.0]), "one number"),
        (lambda: pj.Power(2), r"\(2, inf\)"),
        (lambda: pj.Binomial(2.5), "whole number"),
        (lambda: pj.Binomial(0), "at least 1"),
        (lambda: pj.Reflected(pj.Gaussian(0.5)), "Rotated"),
    ],
)
def test_bad_parameters_name_their_range(build, message):
    with pytest.raises(ValueError, match=message):
        build()
