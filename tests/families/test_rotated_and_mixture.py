import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pujax as pj
from tests.extras import optional

mp = optional("mpmath")

KEY = jax.random.key(0)
POINTS = np.array([[0.3, 0.6], [1e-10, 2e-10], [1e-8, 0.4], [0.7, 1e-12], [0.9, 0.95]])


@mp.workdps(120)
def rotated_clayton_cdf(point, flip):
    edges = [
        [(1, 1), (1 - mp.mpf(u), -1)] if f else [(mp.mpf(u), 1)] for u, f in zip(point, flip, strict=True)
    ]
    return float(
        sum(s * t / mp.sqrt(mp.mpf(u) ** -2 + mp.mpf(v) ** -2 - 1) for u, s in edges[0] for v, t in edges[1])
    )


@pytest.mark.parametrize("flip", [(True, True), pytest.param((False, True), marks=pytest.mark.slow)])
def test_rotated_cdf_keeps_its_digits_in_the_tail(flip):
    exact = [rotated_clayton_cdf(point, flip) for point in POINTS]
    np.testing.assert_allclose(pj.Rotated(pj.Clayton(2.0), flip).cdf(POINTS), exact, rtol=1e-9)


def test_rotation_moves_the_tails_and_the_signs():
    copula = pj.Rotated(pj.Clayton(2.0, 3), (True, True, False))
    np.testing.assert_allclose(copula.tail_dependence().upper[0, 1:], [0.5**0.5, 0])
    np.testing.assert_allclose(copula.kendall_tau()[0, 1:], [0.5, -0.5])


def test_cdf_with_too_many_flipped_axes_is_refused():
    with pytest.raises(pj.UnsupportedError, match="at most 12"):
        pj.Rotated(pj.Clayton(2.0, 19), [True] * 19).cdf(np.full(19, 0.5))


def test_mixture_density_and_its_slope_at_a_weight_of_zero():
    u, v = 0.3, 0.6
    clayton = 3 * (u * v) ** -3 * (u**-2 + v**-2 - 1) ** -2.5

    def logpdf(weight):
        return pj.Mixture([pj.Independence(2), pj.Clayton(2.0)], jnp.stack([1 - weight, weight])).logpdf(
            [u, v]
        )

    both = jax.jit(jax.value_and_grad(logpdf))
    assert both(0.25)[0] == pytest.approx(np.log(0.75 + 0.25 * clayton))
    assert both(0.0)[1] == pytest.approx(clayton - 1)


def test_mixture_draws_each_component_in_proportion():
    parts = [pj.Comonotone(2), pj.Independence(2), pj.Countermonotone()]
    draws = np.asarray(pj.Mixture(parts, [0.3, 0.0, 0.7]).sample(KEY, 20_000))
    rising = draws[:, 0] == draws[:, 1]
    assert rising.mean() == pytest.approx(0.3, abs=0.012)
    np.testing.assert_allclose(draws[~rising].sum(1), 1)


@pytest.mark.slow
def test_given_axes_reweigh_the_components():
    copula = pj.Mixture([pj.Independence(3), pj.Clayton(2.0, 3)], [0.5, 0.5])
    draws = copula.sample_conditional(KEY, 20_000, {0: 0.1, 2: 0.1})
    density = 3 * 0.01**-3 * 199**-2.5
    exact = (0.2 + density * (199 / 223) ** 2.5) / (1 + density)
    assert np.mean(draws[:, 1] < 0.2) == pytest.approx(exact, abs=0.012)


def test_gradient_of_draws_is_refused_in_the_weights_only():
    def mean(theta, weights):
        return pj.Mixture([pj.Clayton(theta), pj.Independence(2)], weights).sample(KEY, 10).mean()

    assert jax.eval_shape(jax.grad(mean), 2.0, jnp.array([0.5, 0.5])).shape == ()
    with pytest.raises(TypeError, match="biased"):
        jax.eval_shape(jax.grad(mean, 1), 2.0, jnp.array([0.5, 0.5]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pj.Rotated(pj.Clayton(2.0), (True,)), "2 bools"),
        (lambda: pj.Rotated(pj.Clayton(2.0), 180), "2 bools"),
        (lambda: pj.Mixture([pj.Clayton(2.0), pj.Gumbel(2.0, 3)], [0.5, 0.5]), "dimension 2"),
        (lambda: pj.Mixture([pj.Clayton(2.0), pj.Gumbel(2.0)], [0.5, 0.6]), "sum to 1"),
        (lambda: pj.Mixture([pj.Clayton(2.0)], [0.5, 0.5]), "one per copula"),
    ],
)
def test_invalid_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
