"""Input past a stated limit is refused before any work, and similar sizes share their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pujax as pj
from tests.compilations import compilations
from tests.own_models import FGM

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)


class OwnGumbel(pj.Copula):
    dim = 2

    def point_cdf(self, u):
        return jnp.exp(-jnp.linalg.norm(jnp.log(u)))


def middle(dim):
    return np.full(dim, 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pj.Clayton(2.0, 100_001),
        lambda: pj.pseudo_observations(np.zeros((2, 100_001))),
        lambda: pj.Gumbel(2.0, 5001).logpdf(middle(5001)),
        lambda: pj.Gumbel(2.0, 5001).sample_conditional(KEY, 1, {0: 0.5}),
        lambda: pj.Gumbel(2.0, 5001).inverse_rosenblatt(middle(5001)),
        lambda: pj.Clayton(2.0, 5001).kendall_tau(),
        lambda: pj.Gaussian(np.eye(501)).cdf(middle(501)),
        lambda: pj.PUCopula(pj.Gamma(2.0), pj.Comonotone(501)).kendall_tau(),
        lambda: pj.Mixture([pj.Clayton(2.0, 101), pj.Independence(101)], [0.5, 0.5]).rosenblatt(middle(101)),
        lambda: pj.Patchwork(RANDOM.random((200_001, 2))).kendall_tau(),
        lambda: pj.PUCopula(pj.Poisson(2.0), pj.Comonotone(19)).mixing_matrix(10),
        lambda: pj.Clayton(2.0).sample(KEY, 2**31),
        lambda: pj.Vine({(0, 1): pj.Clayton(2.0)}).sample(KEY, 2**31),
        lambda: pj.margins.Normal().sample(KEY, 10**12),
    ],
)
def test_a_job_past_its_limit_compiles_nothing(call):
    with compilations() as compiled, pytest.raises(ValueError, match="limit"):
        call()
    assert not compiled


def test_clayton_has_a_density_in_as_many_dimensions_as_it_may_have():
    dim, u = 100_000, RANDOM.uniform(0.4, 0.6, 100_000)
    scale = dim * np.log(2) + special.gammaln(dim + 0.5) - special.gammaln(0.5)
    want = scale - 3 * np.log(u).sum() - (dim + 0.5) * np.log((u**-2 - 1).sum() + 1)
    assert_allclose(pj.Clayton(2.0, dim).logpdf(u), want, rtol=1e-8)


def test_a_long_vine_has_the_density_of_its_chain():
    u, lags = RANDOM.random(35), np.abs(np.subtract.outer(*[np.arange(35)] * 2))
    x = stats.norm.ppf(u)
    want = stats.multivariate_normal(cov=0.5**lags).logpdf(x) - stats.norm.logpdf(x).sum()
    assert_allclose(pj.Vine({(k, k + 1): pj.Gaussian(0.5) for k in range(34)}).logpdf(u), want)


@pytest.mark.parametrize(
    ("partition", "x64"), [(lambda: pj.Binomial(10**9), True), (lambda: pj.Gamma(1e7), False)]
)
def test_a_partition_too_sharp_to_resolve_is_named(partition, x64):
    with jax.enable_x64(x64), pytest.raises(ValueError, match="too large" if x64 else "jax_enable_x64"):
        pj.PUCopula(partition(), pj.Comonotone(2)).logpdf([0.5, 0.5])


def test_float32_keeps_a_level_near_one_or_refuses_it():
    with jax.enable_x64(False):
        assert_allclose(pj.margins.Pareto(1.0).ppf([1 - 1e-7, 1 - 1e-10]), [1e7, 1e10], rtol=1e-5)
        for point in ([0.5, 1 - 1e-10], [1e-50, 0.5]):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                pj.Gumbel(2.0).logpdf(point)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            pj.PUCopula(pj.Gamma(2.0), pj.Countermonotone()).logpdf(jnp.array([1e-25, 0.5]))


def test_patchworks_of_similar_length_share_their_programs():
    x, point = RANDOM.normal(size=(80, 2)).round(1), np.array([0.3, 0.6])

    def figures(n):
        rook = pj.Patchwork(x[:n])
        return rook.cdf(point), rook.spearman_rho(), rook.kendall_tau(), rook.sample(KEY, 4096, qmc=True)

    figures(80)
    for n in (65, 72, 79):
        with compilations() as compiled:
            cdf, rho, tau, draws = figures(n)
        assert not compiled
        low, high = (stats.rankdata(x[:n], end, axis=0) for end in ("min", "max"))
        signs = np.sign(x[:n, None] - x[:n])
        assert_allclose(cdf, np.clip((n * point - low + 1) / (high - low + 1), 0, 1).prod(1).mean())
        assert_allclose(rho, 3 * ((low + high - 1) / n - 1).prod(1).mean())
        assert_allclose(tau, signs.prod(-1).mean())
        assert_allclose((np.asarray(draws) <= point).all(1).mean(), cdf, atol=0.005)
        assert_array_equal(pj.Patchwork(x[:n]).data, high)


@pytest.mark.parametrize(
    ("copula", "losses"),
    [
        (lambda: pj.Gaussian(0.5), [14.0, 15.0]),
        (lambda: pj.PUCopula(pj.Binomial(4), pj.Comonotone(2)), [-14.0, 0.0]),
        (lambda: pj.PUCopula(pj.Gamma(2.0), pj.Countermonotone()), [10.0, 9.0]),
        (OwnGumbel, [6.0, 6.5]),
    ],
)
def test_a_loss_too_rare_for_float32_is_refused(copula, losses):
    with jax.enable_x64(False):
        joint, rows = pj.Joint(copula(), pj.margins.Normal()), np.array([[0.3, 0.1], losses])
        with pytest.raises(ValueError, match=r"Row 1 .* jax_enable_x64"):
            joint.logpdf(rows)


def test_a_rare_loss_is_nan_when_traced_unless_its_rounding_changes_nothing():
    with jax.enable_x64(False):
        logpdf, losses = jax.jit(pj.Joint.logpdf), np.array([6.0, 6.5])
        assert np.isnan(logpdf(pj.Joint(OwnGumbel(), pj.margins.Normal()), losses))
        want = np.log(1.5) + stats.norm.logpdf(losses).sum()
        assert_allclose(logpdf(pj.Joint(FGM(0.5), pj.margins.Normal()), losses), want, rtol=1e-6)


def test_float32_refuses_a_margin_that_it_would_round_to_steps():
    with jax.enable_x64(False):
        joint = pj.Joint(pj.Independence(2), margin := pj.margins.Normal(1.7e9, 60.0))
        for call in (margin.cdf, joint.logpdf, joint.cdf, lambda _: joint.sample(KEY, 2)):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                call([1.7e9 + 60, 1.7e9])
