"""The adaptive rules and their errors, against one-factor integrals in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pujax as pj
from benchmarks.factor_models import Factor, Partition, log_integral
from pujax.numerics.probability import Prob
from pujax.pu.kernels import Kernel
from pujax.pu.rules.panels import logit_range, stretch

slow = pytest.mark.slow
DATA = pj.datasets.storm_flood().values[:6]
PERILS = pj.datasets.natural_perils().values
PLANE = np.array([[0.3, 0.35], [0.99, 0.99], [0.02, 0.9], [1 - 1e-6, 1 - 2e-6], [1e-6, 3e-6], [1e-6, 0.7]])
SPACE = np.array([[0.4, 0.7, 0.9], [1e-3, 2e-3, 1e-3], [0.9999, 0.9998, 0.99995]])


def pair(rho):
    return Factor(np.sqrt(abs(rho)) * np.array([1, np.sign(rho)])) if rho else Factor()


def gaussian(loadings):
    return pj.Gaussian(np.where(np.eye(len(loadings)), 1, np.outer(loadings, loadings)))


def truth(name, value, driver, base, points, **options):
    return np.array(
        [log_integral([Partition(name, value)] * len(u), driver, base, u, **options) for u in points]
    )


def assert_honest(found, want, tolerance, scale=1.0):
    value, error = np.asarray(found)
    assert (np.abs(value - want) <= tolerance * scale).all()
    assert (np.abs(value - want) <= 3 * error + 3e-6 * scale).all()
    assert (error <= tolerance * scale).all()


@pytest.mark.parametrize(
    ("name", "cases"),
    [
        ("Gamma", [(10.0, 0.5, 0.99), (10.0, -0.5, 0.9), (300.0, 0.7, -0.5)]),
        pytest.param("NegativeBinomial", [(4.3, 0.9, 0.9), (30.0, 0.5, -0.6)], marks=slow),
        pytest.param("Power", [(6.9, 0.83, -0.988)], marks=slow),
    ],
)
def test_the_plane_holds_under_a_strong_base(name, cases):
    for value, driver, base in cases:
        copula = pj.PUCopula(getattr(pj, name)(value), pj.Gaussian(driver), pj.Gaussian(base))
        want = truth(name, value, pair(driver), pair(base), PLANE, panels=500)
        assert_honest(copula.logpdf(PLANE, return_error=True), want, 1e-4)


@slow
def test_a_narrow_kernel_tends_to_its_driver():
    for a, tolerance in ((1e5, 2e-3), (1e7, 1e-4)):
        found = pj.PUCopula(pj.Gamma(a), pj.Gaussian(0.7)).logpdf(PLANE[[0, 1, 2, 3, 3, 3]])
        assert_allclose(found, pj.Gaussian(0.7).logpdf(PLANE[[0, 1, 2, 3, 3, 3]]), atol=tolerance)
    flat = pj.PUCopula(pj.Gamma(1e5), pj.Gaussian(0.0)).logpdf(PLANE)
    assert_allclose(flat, 0, atol=1e-5)
    want = truth("Gamma", 1000.0, pair(0.9), Factor(), PLANE[:5], panels=1000)
    found = pj.PUCopula(pj.Gamma(1000.0), pj.Gaussian(0.9)).logpdf(PLANE, return_error=True)
    assert_honest(np.array(found)[:, :5], want, 1e-4)


@slow
def test_patches_hold_up_to_a_singular_one():
    def copula(patch):
        return pj.PUCopula(pj.Poisson(4.0), pj.Patchwork(DATA, patch))

    want = truth("Poisson", 4.0, pair(-0.8), Factor(), PLANE, data=DATA, panels=60)
    assert_honest(copula(pj.Gaussian(-0.8)).logpdf(PLANE, return_error=True), want, 1e-4)
    upper = copula(pj.Comonotone(2)).logpdf(PLANE)
    assert_honest(copula(pj.Gaussian(1.0)).logpdf(PLANE, return_error=True), upper, 1e-4)


@slow
def test_a_ridge_beside_a_rectangle_does_not_swell_its_error():
    tied = np.array([[2, 6, 1, 5, 3, 0, 3, 7], [1, 6, 5, 1, 4, 0, 7, 1]]).T
    partitions = [pj.Poisson(0.395566), pj.NegativeBinomial(8.19392)]
    copula = pj.Rotated(pj.PUCopula(partitions, pj.Patchwork(tied, pj.Gumbel(1.50562))), (True, False))
    value, error = copula.cdf([1e-5, 0.999], return_error=True)
    assert error < 1e-4 * value


@slow
def test_a_segment_that_crosses_the_ridge_of_its_base():
    z = np.linspace(-8, 8, 200_001)
    scale = -np.expm1(special.log_ndtr([z, -z]) / 10)
    copula = pj.PUCopula(pj.Gamma(10.0), pj.Countermonotone(), pj.Gaussian(0.9995))

    def direct(u):
        depth = -np.log(u)[:, None]
        x, y = special.ndtri(stats.gamma.sf(depth, 11, scale=scale).clip(1e-300, 1 - 1e-16))
        base = stats.norm.logpdf(y, 0.9995 * x, np.sqrt(1 - 0.9995**2)) - stats.norm.logpdf(y)
        logs = (stats.gamma.logpdf(depth, 11, scale=scale) + depth).sum(0) + base + stats.norm.logpdf(z)
        return special.logsumexp(logs) + np.log(z[1] - z[0])

    points = np.array([[0.3, 0.35], [0.02, 0.9], [0.6, 0.5]])
    assert_honest(copula.logpdf(points, return_error=True), [direct(u) for u in points], 1e-4)


def test_a_bernstein_density_keeps_the_corner_that_its_target_avoids():
    points = np.array([[1e-6, 1 - 1e-6], [0.3, 0.35]])
    want = truth("Binomial", 20, pair(0.95), Factor(), points)
    assert_honest(pj.Bernstein(pj.Gaussian(0.95), 20).logpdf(points, return_error=True), want, 1e-4)


@slow
def test_a_cdf_in_space_holds_in_both_tails_and_on_the_faces():
    loadings = np.array([0.8, 0.6, -0.5])
    copula = pj.PUCopula(pj.Gamma(10.0), gaussian(loadings))
    want = np.exp(truth("Gamma", 10.0, Factor(loadings), Factor(), SPACE, density=False))
    assert_honest(copula.cdf(SPACE, return_error=True), want, 5e-3, np.minimum(want, 1 - want))
    faces = np.array([[0.9999, 1, 1], [1, 1, 1e-7], [1e-4, 1e-4, 1]])
    on_face = np.exp(truth("Gamma", 10.0, Factor(loadings[:2]), Factor(), faces[2:, :2], density=False))
    assert_allclose(copula.cdf(faces), [0.9999, 1e-7, *on_face], rtol=1e-5)
    assert copula.cdf(faces)[:2].tolist() == [0.9999, 1e-7]


@slow
def test_the_19_areas_under_a_strong_base_are_close_and_say_how_close():
    loadings = np.full(19, np.sqrt(0.9))
    copula = pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(PERILS), gaussian(loadings))
    u = np.asarray(copula.sample(jax.random.key(0), 1))
    want = truth("Gamma", 10.0, Factor(), Factor(loadings), u, data=PERILS, panels=70)
    assert_honest(copula.logpdf(u, return_error=True), want, 0.01)


@slow
def test_the_gradient_in_a_discrete_partition_in_space():
    def want(gamma):
        return truth("Poisson", gamma, Factor(theta=1.5), Factor(), SPACE[:1])[0]

    slope = jax.grad(lambda gamma: pj.PUCopula(pj.Poisson(gamma), pj.Clayton(1.5, 3)).logpdf(SPACE[0]))(3.0)
    assert_allclose(slope, (want(3.01) - want(2.99)) / 0.02, atol=5e-4)


def test_a_rough_integral_warns_at_the_callers_line_unless_its_error_is_asked_for():
    copula, u = pj.PUCopula(pj.Gamma(10.0), pj.Clayton(2.0, 10)), np.full(10, 1e-3)
    with pytest.warns(pj.AccuracyWarning, match="tolerance of 0.001") as caught:
        value = copula.logpdf(u)
    assert [warning.filename for warning in caught] == [__file__]
    same, error = copula.logpdf(u, return_error=True)
    assert same == value
    assert_honest((value, error), truth("Gamma", 10.0, Factor(theta=2.0), Factor(), [u])[0], 0.1)


def test_a_formula_has_no_error_and_an_invalid_point_has_none_to_give():
    u = np.array([[0.3, 0.4], [1.2, 0.4], [np.nan, 0.4], [0.3, 1.0]])
    for method in ("logpdf", "pdf", "cdf"):
        value, error = jax.jit(lambda c, m=method: getattr(c, m)(u, return_error=True))(pj.Clayton(2.0))
        assert_allclose(value, getattr(pj.Clayton(2.0), method)(u), rtol=1e-12)
        assert_allclose(error, [0, 0, np.nan, 0])


def test_a_loss_whose_level_underflows_is_refused():
    joint = pj.Joint(pj.Gaussian(0.5), [pj.margins.Normal(0.0, 1.0)] * 2)
    assert_allclose(
        joint.logpdf([-37.0, 0]), stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf([-37, 0])
    )
    with pytest.raises(ValueError, match="so far in a tail"):
        joint.logpdf([-40.0, 0])


@pytest.mark.parametrize("family", [pj.Gamma, pj.Poisson])
def test_the_planes_farthest_nodes_leave_second_derivatives_finite(family):
    def at_nodes(value):
        kernel = Kernel(family(value), None, (True, True))
        w = Prob.from_logit(jnp.array([logit_range(), (0.0, 0.0)]))
        edge = kernel.map(lambda one, _, w: stretch(one.edge(jax.lax.stop_gradient(one.position(w)))), last)
        return jnp.exp(kernel.at_pairs(kernel.latents(w)[..., None], Prob.of(PLANE[:1].T))).sum() + edge.sum()

    last = Prob.of(jnp.ones((2, 1))).interior()
    slope = jax.jit(lambda x: jax.jvp(jax.grad(at_nodes), (x,), (1.0,)))
    assert_allclose(slope(4.0)[1], (slope(4.001)[0] - slope(3.999)[0]) / 0.002, rtol=1e-5, atol=1e-12)


def test_a_gumbel_driver_has_derivatives_at_those_nodes():
    def logpdf(theta):
        return pj.Gumbel(theta).block_logpdf(Prob.from_logit(jnp.full((2, 1), -logit_range()[0])))[0]

    # So close to (1, 1), the density is (θ − 1) 2^(1/θ − 2) / (1 − u).
    slope, curvature = jax.jvp(jax.grad(logpdf), (2.0,), (1.0,))
    assert_allclose([slope, curvature], [1 - np.log(2) / 4, np.log(2) / 4 - 1])
