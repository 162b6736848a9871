"""A derivative is right or is refused, and is finite where its value is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pujax as pj
from pujax.generic.jumps import moving_breaks

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("copula", "x"),
    [
        (lambda: pj.PUCopula(pj.Gamma(2.0), pj.Comonotone(2)), [10.0, 9.0]),
        (pj.canonical.min_product, [12.0, 12.0]),
    ],
)
def test_float32_has_the_gradient_of_float64_far_in_a_tail(copula, x):
    def logpdf(scale):
        return pj.Joint(copula(), pj.margins.Normal(0.0, scale)).logpdf(x)

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(logpdf))(1.0)
    assert_allclose(found, jax.jit(jax.grad(logpdf))(1.0), rtol=1e-4)


@pytest.mark.parametrize("psi", [0.0, 1e-7, 0.3])
def test_the_gradient_of_tawns_draws_is_that_of_its_cdf(psi):
    def moments(psi):
        u, v = pj.Tawn(2.0, 0.8, psi).sample(KEY, 2**14, qmc=True).T
        return jnp.array([(u * v).mean(), v.mean()])

    def mean_product(psi):
        """E[UV] = ∬ C, which Pickands's function A gives as ∫ dt / (1 + A)²."""
        return integrate.quad(
            lambda t: (2 - 0.8 * t - psi * (1 - t) + np.hypot(0.8 * t, psi * (1 - t))) ** -2, 0, 1
        )[0]

    slope = (mean_product(psi + 1e-5) - mean_product(psi)) / 1e-5
    assert_allclose(jax.jit(jax.jacfwd(moments))(psi), [slope, 0], atol=1e-3)


def test_tawns_conditional_quantiles_refuse_the_gradient_that_they_would_miss():
    slope = jax.jit(jax.grad(lambda psi: pj.Tawn(2.0, 0.8, psi).inverse_rosenblatt([0.3, 0.6])[1]))
    assert np.isnan(slope(0.0))
    assert np.isfinite(slope(0.3))


LOADINGS = np.array([[1, 0], [0.6, 0.8], [0, 1], [0.8, -0.6]])
POINT = np.array([0.6, 0.55, 0.7, 0.5])


def test_a_singular_elliptical_cdf_refuses_its_gradient():
    corr = LOADINGS @ LOADINGS.T
    for function, at in ((pj.Gaussian(corr).cdf, POINT), (lambda r: pj.StudentT(r, 4.0).cdf(POINT), corr)):
        with pytest.raises(TypeError, match="biased"):
            jax.grad(function)(at)


@pytest.mark.slow
def test_a_nearly_singular_elliptical_cdf_has_its_gradient():
    gradient, x = jax.jit(jax.grad(pj.Gaussian.cdf, 1)), stats.norm.ppf(POINT)
    assert np.isnan(gradient(pj.Gaussian(LOADINGS @ LOADINGS.T), POINT)).all()
    for share in (1e-2, 1e-4, 1e-5):
        corr = (1 - share) * LOADINGS @ LOADINGS.T + share * np.eye(4)
        want = []
        for k, rest in enumerate(~np.eye(4, dtype=bool)):
            given = corr[rest][:, rest] - np.outer(corr[k, rest], corr[k, rest])
            want.append(stats.multivariate_normal(corr[k, rest] * x[k], given, seed=0).cdf(x[rest]))
        assert_allclose(gradient(pj.Gaussian(corr), POINT), want, atol=0.01 * max(want))


class Window(pj.ContinuousPartition):
    """Uniform within `half` of u, around a circle."""

    half: jax.Array = pj.parameter(low=0.0, high=0.5)
    support = (0.0, 1.0)

    def log_phi(self, s, u):
        return jnp.where(jnp.abs((s - u + 0.5) % 1 - 0.5) < self.half, -jnp.log(2 * self.half), -jnp.inf)

    def latent_cdf(self, s):
        return s


class Tent(Window):
    def log_phi(self, s, u):
        return jnp.log(jnp.maximum(self.half - jnp.abs((s - u + 0.5) % 1 - 0.5), 0) / self.half**2)


class Wave(Window):
    def log_phi(self, s, u):
        return jnp.log1p(2 * self.half * jnp.cos(2 * jnp.pi * (s - u)))


class Halves(pj.FinitePartition):
    cut: jax.Array = pj.parameter(low=0.0, high=1.0)
    leak: jax.Array = pj.parameter(low=0.0, high=1.0)
    cells = 2

    def log_phi(self, i, u):
        return jnp.log(jnp.where((u > self.cut) == i, 1 - self.leak, self.leak))


@pytest.mark.parametrize("x64", [False, True])
def test_the_jumps_and_kinks_that_move_are_found(x64):
    with jax.enable_x64(x64):
        assert moving_breaks(Window(0.2))[0].tolist() == [True, True]
        assert np.array(moving_breaks(Tent(0.2))).tolist() == [[False, False], [True, True]]
        assert not np.any(moving_breaks(Wave(0.2)))
        assert moving_breaks(Halves(0.4, 0.1))[0].tolist() == [True, False, True]


def test_a_parameter_that_moves_a_jump_has_no_gradient():
    def logpdf(cut, leak):
        return pj.PUCopula(Halves(cut, leak), pj.Comonotone(2)).logpdf([0.1, 0.2])

    with pytest.raises(TypeError, match="moves a jump"):
        jax.grad(logpdf)(0.4, 0.1)
    assert np.isnan(jax.jit(jax.grad(logpdf))(0.4, 0.1))
    exact = jax.grad(lambda p: jnp.log((1 - p) ** 2 / (0.4 + 0.2 * p) + p**2 / (0.6 - 0.2 * p)))
    assert_allclose(jax.grad(logpdf, 1)(0.4, 0.1), exact(0.1), rtol=1e-3)


@pytest.mark.slow
def test_a_point_that_moves_a_jump_has_no_gradient():
    gradient = jax.jit(jax.grad(lambda partition, u: pj.PUCopula(partition, pj.Comonotone(2)).logpdf(u), 1))
    assert np.isnan(gradient(Window(0.2), jnp.array([0.4, 0.5]))).all()


def test_a_second_derivative_across_a_kink_on_fixed_nodes_is_refused():
    def logpdf(beta, u):
        return pj.PUCopula(pj.Power(beta), pj.Frank(2.0)).logpdf(jnp.array([u, 0.6]))

    for second in (jax.hessian(logpdf), jax.grad(jax.grad(logpdf, 1), 1)):
        with pytest.raises(TypeError, match="differences of the gradient"):
            jax.eval_shape(second, 5.0, 0.3)
