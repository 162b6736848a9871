import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pujax as pj

KEY = jax.random.key(0)


def product_cdf(x):
    return x * (1 - jnp.log(x))


def test_numerical_margins_hold_far_into_both_tails():
    # The third output is least in the middle of the cube, not in a corner.
    copula = pj.Canonical(lambda u: (u[0] * u[1], u[0] / u[1], jnp.abs(u[0] - u[1])), 2)
    tail = np.array([0.4, 0.1, 1e-2, 1e-4, 1e-6, 1e-9])
    exact = [
        (np.exp(-special.gammainccinv(2, tail)), np.exp(-special.gammaincinv(2, tail))),
        (2 * tail, 1 / (2 * tail)),
        (tail / (1 + np.sqrt(1 - tail)), 1 - np.sqrt(tail)),
    ]
    for margin, (low, high) in zip(copula.margins, exact, strict=True):
        found = np.array([margin._tails(low).p, margin._tails(high).q])
        np.testing.assert_allclose(found[:, :3], [tail[:3]] * 2, atol=1e-4)
        np.testing.assert_allclose(found, [tail] * 2, rtol=0.2)


@pytest.mark.slow
def test_own_map_agrees_with_the_closed_form():
    own = pj.Canonical(lambda u: jnp.array([u.sum(), u.prod()]), 2, [stats.triang(0.5, scale=2), product_cdf])
    exact, points = pj.canonical.sum_product(), np.random.default_rng(0).random((40, 2))
    np.testing.assert_allclose(own.sample(KEY, 100), exact.sample(KEY, 100), rtol=1e-4)
    np.testing.assert_allclose(own.cdf(points), exact.cdf(points), atol=3e-4)
    value, error = own.cdf(points, return_error=True)
    assert (np.abs(value - exact.cdf(points)) <= error + 1e-15).all()
    assert error.max() < 1e-3
    assert own.spearman_rho() == pytest.approx(float(exact.spearman_rho()), abs=1e-4)
    assert own.kendall_tau() == pytest.approx(float(exact.kendall_tau()), abs=2e-3)


@pytest.mark.parametrize(
    "transform",
    [
        lambda u: [u[..., 0], u[..., 0] * u[..., 1]],
        lambda u: jnp.stack([u[:, 0], u[:, 0] * u[:, 1]], axis=1),
        lambda a, b: (a, a * b),
    ],
)
def test_ways_to_write_the_transform(transform):
    copula = pj.Canonical(transform, 2, [lambda x: x, product_cdf])
    np.testing.assert_allclose(copula.marginal((1, 0)).transform(np.array([[0.5], [0.2]])), [[0.1], [0.5]])


def test_numerical_margins_are_found_under_jit():
    def draw(key):
        return pj.Canonical(lambda u: (u[0], u[0] + u[1]), 2, [lambda x: x, None]).sample(key, 100)

    exact = pj.canonical.weighted_sum(0.5).sample(KEY, 100)
    np.testing.assert_allclose(jax.jit(draw)(KEY), exact, atol=1e-4)


def test_transform_with_a_traced_parameter():
    def mean(power):
        margins = [lambda x: x, lambda x: product_cdf(x ** (1 / power))]
        return pj.Canonical(lambda u: (u[0], (u[0] * u[1]) ** power), 2, margins).sample(KEY, 100).mean()

    assert jax.jit(jax.grad(mean))(2.0) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("transform", "margins", "message"),
    [
        (lambda u: (u[0], u[2]), None, "more inputs than n_inputs"),
        (lambda u: u[0] + u[1], None, "two or more outputs"),
        (lambda u: (u[0], np.minimum(u[0], u[1])), None, "jax.numpy"),
        (lambda u: (u[0], jnp.log(u[1] - 0.5)), None, "output 1 of transform is not finite"),
        (lambda u: (jnp.maximum(u[0], 0.2), u[1]), None, "must be continuous"),
        (lambda u: (u[0], u[0] * u[1]), [lambda x: x, lambda x: x], r"margins\[1\] is not the cdf"),
        (lambda u: u, [lambda x: x], "2 cdfs"),
    ],
)
def test_faulty_maps_are_named(transform, margins, message):
    with pytest.raises(ValueError, match=message):
        pj.Canonical(transform, 2, margins)


def test_unknown_operations_say_so():
    copula = pj.Canonical(lambda u: u, 2, [lambda x: x] * 2)
    for operation in (copula.logpdf, copula.rosenblatt, lambda _: copula.tail_dependence()):
        with pytest.raises(pj.UnsupportedError):
            operation([0.5, 0.5])
