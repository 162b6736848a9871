import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from pujax.numerics.exponentials import sum_of_exponentials
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.ragged import ragged_sum
from pujax.numerics.scaled import weighted_sum
from pujax.numerics.xla.autodiff import forward_slopes


def forwards(function):
    return jax.jit(lambda x: forward_slopes(lambda v: function(v[0]), jnp.array([x]))[1][0])


SECOND_DERIVATIVES = {
    "reverse over reverse": lambda f: jax.grad(jax.grad(f)),
    "forward over reverse": jax.hessian,
    "reverse over forward": lambda f: jax.grad(forwards(f)),
    "forward over forward": lambda f: forwards(forwards(f)),
}
each_mode = pytest.mark.parametrize("second", SECOND_DERIVATIVES.values(), ids=SECOND_DERIVATIVES)


@each_mode
def test_a_sum_of_traced_length_has_derivatives_in_every_mode(second):
    def curvature(count):
        return second(lambda x: sum_of_steps(lambda step: step * x**3, count))(2.0)

    assert_allclose(jax.jit(jax.vmap(curvature))(jnp.int32([3, 5])), [36, 120])


def ragged(x, counts, capacity=100):
    def chunk(groups, steps, live):
        return weighted_sum((x * (groups + 1) * steps)[:, None] + jnp.zeros(1), live[:, None])

    return ragged_sum(chunk, counts, 4, capacity, 1).log()[0]


@each_mode
def test_a_ragged_sum_has_the_cumulants_of_its_terms(second):
    counts = np.array([3, 0, 7, 1])
    values = np.concatenate([(group + 1) * np.arange(count) for group, count in enumerate(counts)])
    shares = np.exp(0.3 * values - logsumexp(0.3 * values))
    assert_allclose(ragged(0.3, counts), logsumexp(0.3 * values))
    assert_allclose(second(lambda x: ragged(x, counts))(0.3), shares @ values**2 - (shares @ values) ** 2)


def test_a_ragged_sum_beyond_its_capacity_is_nan():
    assert np.isnan(ragged(0.3, np.array([60, 50])))


@pytest.mark.parametrize("rows", [2, 7])
def test_a_sum_of_exponentials_has_the_derivatives_of_the_plain_one(rows):
    rng = np.random.default_rng(0)
    weights = np.r_[0.0, rng.uniform(size=15)]
    arguments = weights, 900 + rng.normal(size=16), rng.normal(size=(rows, 16)), rng.normal(size=(rows, 3))

    def plain(weights, levels, slopes, statistics):
        return (900 + jnp.log(weights @ jnp.exp(levels[:, None] - 900 + slopes.T @ statistics))).sum()

    def quick(*arguments):
        return sum_of_exponentials(*arguments).log().sum()

    for transform in (lambda f: jax.value_and_grad(f, range(4)), lambda f: jax.hessian(f, (2, 3))):
        found, want = (jax.tree.leaves(jax.jit(transform(f))(*arguments)) for f in (quick, plain))
        for ours, theirs in zip(found, want, strict=True):
            assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_a_program_differentiated_forwards_can_then_be_transposed():
    shared = jax.jit(lambda x: ragged(x, np.array([3, 0, 7, 1])))
    slope = forwards(shared)(0.3)
    assert_allclose(jax.jit(jax.grad(lambda x: shared(x * jnp.ones(()))))(0.3), slope)
