"""The blocks and loops that a GPU gets, run on whatever device there is, give the answers of a CPU's."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import fitting
import pujax as pj
from fitting.inference.risk_intervals import bootstrap_risk
from pujax.numerics.probability import Prob
from pujax.numerics.special.gamma_beta import log_beta_tails, log_gamma_tails
from tests.catalogue import CATALOGUE, M2, STORM_FLOOD
from tests.devices import imitating, racing_sums

pytestmark = pytest.mark.slow
KEY = jax.random.key(3)
UPPER = pj.PUCopula(pj.Gamma(7.0), pj.Patchwork(STORM_FLOOD, M2))
JOINT = pj.Joint(pj.Clayton(2.0), pj.margins.LogNormal(0.0, 1.0))
POINTS = np.array([[0.3, 0.4], [0.999, 0.9999], [0.01, 0.9]])


def as_on(backend, work):
    with imitating(backend):
        return jax.tree.leaves(jax.device_get(work()))


def bootstrap():
    def refit(rows, _):
        return pj.Joint(JOINT.copula, pj.margins.LogNormal(np.log(rows).mean(), 1.0))

    risk = pj.aggregate_risk(JOINT, KEY, 2000, 0.9)
    return bootstrap_risk(refit, np.asarray(STORM_FLOOD), risk, KEY, 5).replicates


def test_a_key_gives_the_same_scenarios_and_a_model_the_same_values():
    def work():
        draws = [UPPER.sample(KEY, 20_001), JOINT.sample(KEY, 9000, qmc=True)]
        given = JOINT.sample_conditional(KEY, 9000, {0: 3.0})
        slopes = jax.value_and_grad(lambda model: model.logpdf(POINTS).sum())(UPPER)
        return draws, given, slopes, pj.aggregate_risk(JOINT, KEY, 2_200_000), bootstrap()

    for on_cpu, on_gpu in zip(as_on("cpu", work), as_on("gpu", work), strict=True):
        assert_allclose(on_gpu, on_cpu, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "copula",
    [
        CATALOGUE["vine"].build,
        CATALOGUE["gamma-gaussian-3"].build,
        lambda: pj.PUCopula(pj.Binomial(3), CATALOGUE["empirical"].build()),
    ],
    ids=["vine", "quasi-random", "lattice"],
)
def test_sums_by_index_have_a_fixed_order(copula):
    model = copula()
    u, cdf = np.array([[0.3, 0.6, 0.5], [0.9, 0.95, 0.99]])[:, : model.dim], jax.jit(type(model).cdf)
    with imitating("gpu"):
        assert not racing_sums(cdf.lower(model, u).as_text())
        found = cdf(model, u)
    assert_allclose(found, as_on("cpu", lambda: model.cdf(u))[0], rtol=1e-9)


def test_an_elliptical_cdf_takes_its_points_together():
    corr = 0.5 + 0.5 * np.eye(dim := 5)
    # These need different routes and numbers of runs.
    u = np.array([[0.5], [1e-4], [0.999], [0.9]]) * np.ones(dim)

    def work():
        return jax.jit(jax.value_and_grad(lambda model: model.cdf(u).sum()))(pj.StudentT(corr, 4.0))

    for on_cpu, on_gpu in zip(as_on("cpu", work), as_on("gpu", work), strict=True):
        assert_allclose(on_gpu, on_cpu, rtol=1e-8, atol=1e-12)
    (found,) = as_on("gpu", lambda: pj.Gaussian(corr).cdf(u))
    z, weights = np.polynomial.hermite_e.hermegauss(200)
    given_factor = special.ndtr(2**0.5 * special.ndtri(u[:, :1]) - z) ** dim
    assert_allclose(found, given_factor @ weights / weights.sum(), rtol=3e-3)


def test_incomplete_functions_of_fixed_depth():
    a, scores = np.geomspace(0.01, 1e5, 40)[:, None], np.linspace(-4, 4, 17)
    x = a * np.exp(scores / np.sqrt(a + 1))
    y = x / (x + 2 * a)
    gamma, _, beta, _ = as_on("gpu", lambda: (log_gamma_tails(a, x), log_beta_tails(a, 2 * a, Prob.of(y))))
    assert_allclose(np.exp(gamma), special.gammainc(a, x), rtol=1e-10)
    assert_allclose(np.exp(beta), special.betainc(a, 2 * a, y), rtol=1e-10)


def test_a_vine_in_rounds_has_the_values_and_slopes_of_one_step_at_a_time():
    families = [pj.Gaussian(0.4), pj.Rotated(pj.Clayton(0.9), (True, False)), pj.Tawn(1.6, 0.4, 0.9)]
    edges = [(i, i + k, *range(i + 1, i + k)) for k in range(1, 6) for i in range(6 - k)]
    vine = pj.Vine({edge: families[k * k % 5 % 3] for k, edge in enumerate(edges) if k != 7})
    u = np.random.default_rng(0).uniform(0.02, 0.98, (16, 6))

    def everything(vine):
        slopes = jax.grad(lambda vine: vine.logpdf(u).sum())(vine)
        return vine.logpdf(u), slopes, vine.rosenblatt(u), vine.inverse_rosenblatt(u)

    work = partial(jax.jit(everything), vine)
    for on_cpu, on_gpu in zip(as_on("cpu", work), as_on("gpu", work), strict=True):
        assert_allclose(on_gpu, on_cpu, rtol=1e-9, atol=1e-12)


def test_a_vine_is_chosen_alike_from_columns_on_the_device():
    bent = pj.Mixture([pj.Gaussian(0.8), pj.Gaussian(-0.8)], [0.5, 0.5])
    vine = pj.Vine({(0, 1): pj.Clayton(2.0), (1, 2): bent, (0, 2, 1): pj.Frank(-3.0)})
    u = np.asarray(vine.sample(KEY, 700))
    families = [pj.Clayton, pj.Frank, pj.MatrixCopula(pj.BSpline(5), np.zeros((5, 5)))]

    def work():
        result = fitting.fit_vine(u, key=KEY, families=families)
        assert any(isinstance(pair, pj.MatrixCopula) for pair in result.copula.copulas)
        return result.loglik, result.copula

    for on_cpu, on_gpu in zip(as_on("cpu", work), as_on("gpu", work), strict=True):
        assert_allclose(on_gpu, on_cpu, rtol=1e-6, atol=1e-8)
