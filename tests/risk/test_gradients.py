import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj
from pujax import margins

KEY = jax.random.key(1)


def assert_gradient_is_the_finite_difference(function, point):
    """With the same key on both sides, the simulated figure is a piecewise smooth function."""
    point, compiled = np.array(point), jax.jit(jax.value_and_grad(function))
    differences = [compiled(point + h)[0] - compiled(point - h)[0] for h in 1e-7 * np.eye(len(point))]
    gradient = compiled(point)[1]
    assert np.all(gradient != 0)
    assert_allclose(gradient, np.array(differences) / 2e-7, rtol=1e-4)


def shortfall(copula, laws, n=2001, **options):
    return pj.aggregate_risk(pj.Joint(copula, laws), KEY, n, 0.95, **options).es[0]


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (pj.Gaussian, 0.5),
        pytest.param(lambda df: pj.StudentT(0.5, df), 4.5, marks=pytest.mark.slow),
        pytest.param(lambda a: pj.PUCopula(pj.Gamma(a), pj.Comonotone(2)), 3.0, marks=pytest.mark.slow),
        pytest.param(lambda beta: pj.PUCopula(pj.Power(beta), pj.Comonotone(2)), 4.0, marks=pytest.mark.slow),
    ],
)
def test_gradient_in_the_copula_and_the_margins(build, value):
    assert_gradient_is_the_finite_difference(
        lambda p: shortfall(build(p[0]), [margins.LogNormal(0, p[1]), margins.Pareto(p[2])]),
        [value, 0.6, 3.0],
    )


@pytest.mark.slow
def test_gradient_of_a_streamed_run_in_a_margin_and_a_layer():
    def function(p):
        joint = pj.Joint(pj.Independence(12), margins.Pareto(p[0]))
        risk = pj.aggregate_risk(
            joint, KEY, 200_000, 0.9, aggregate=lambda x: jnp.maximum(x.sum(1) - p[1], 0)
        )
        return risk.es[0] + risk.var[0]

    assert_gradient_is_the_finite_difference(function, [4.0, 15.0])


def test_a_discrete_partition_allows_gradients_in_the_margins_only():
    def function(beta, mu):
        return shortfall(pj.PUCopula(pj.NegativeBinomial(beta), pj.Comonotone(2)), margins.LogNormal(mu))

    es, gradient = jax.value_and_grad(lambda mu: function(3.0, mu))(0.0)
    assert_allclose(gradient, es)
    with pytest.raises(TypeError, match="bias"):
        jax.grad(function)(3.0, 0.0)


@pytest.mark.parametrize(
    ("law", "message"), [(margins.Empirical([1, 2, 3]), "biased"), (stats.norm(), "no gradient")]
)
def test_margins_that_block_the_gradient_say_so(law, message):
    with pytest.raises(TypeError, match=message):
        jax.grad(lambda rho: shortfall(pj.Gaussian(rho), law))(0.5)
