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
        return risk.es[0]

    assert_gradient_is_the_finite_difference(function, [4.0, 15.0])


@pytest.mark.parametrize("dim", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_the_gradient_of_the_var_converges(dim):
    def var(scale):
        laws = [margins.Normal(0, scale)] + [margins.Normal()] * (dim - 1)
        return pj.aggregate_risk(pj.Joint(pj.Independence(dim), laws), KEY, 200_000, (0.9, 0.95, 0.99)).var

    # One scenario's derivative has a standard deviation of 0.7 or more.
    assert_allclose(jax.jit(jax.jacrev(var))(1.0), stats.norm.ppf([0.9, 0.95, 0.99]) / dim**0.5, atol=0.15)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: margins.ZeroInflated(p, margins.Pareto(3.0)),
        lambda p: margins.ZeroInflated(p, margins.ZeroInflated(0.1, margins.Pareto(3.0))),
        lambda p: margins.Spliced(margins.ZeroInflated(p, margins.Pareto(3.0)), 2.0, 0.1, 1.0),
        lambda t: margins.Spliced(margins.Empirical([0, 0.2, 2]), t, 0.1, 1.0),
        lambda t: margins.EmpiricalPareto([0, 0.2, 2], t, 0.1, 1.0),
    ],
)
def test_a_gradient_across_a_gap_is_refused(build):
    for function in (lambda law: shortfall(pj.Independence(2), law), lambda law: law.sample(KEY, 9).sum()):
        with pytest.raises(TypeError, match="jump across a gap"):
            jax.eval_shape(jax.grad(lambda value, function=function: function(build(value))), 0.5)


def test_a_copula_moves_a_gap_too_and_a_quantile_is_no_draw():
    with pytest.raises(TypeError, match="jump across a gap"):
        jax.grad(lambda rho: shortfall(pj.Gaussian(rho), margins.ZeroInflated(0.5, margins.Pareto(3.0))))(0.5)
    slope = jax.grad(lambda p: margins.ZeroInflated(p, margins.Pareto(1.0)).ppf(0.99))(0.5)
    assert_allclose(slope, -100)


@pytest.mark.slow
def test_gradients_that_cross_no_gap():
    def function(p):
        laws = [
            margins.ZeroInflated(p[0], margins.LogNormal()),
            margins.Spliced(margins.LogNormal(), p[1], 0.2, 1.0),
            margins.ZeroInflated(0.5, margins.Pareto(3.0, p[2])),
        ]
        return shortfall(pj.Independence(3), laws)

    assert_gradient_is_the_finite_difference(function, [0.4, 2.0, 1.5])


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
