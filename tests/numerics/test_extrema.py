import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pujax.numerics import extrema

X, Y = np.array([0.0, 1.0, 2.0, np.inf, np.nan]), np.array([[1.0], [-np.inf]])


@pytest.mark.parametrize("name", ["minimum", "maximum"])
def test_values_and_derivatives_are_those_of_jax(name):
    own, plain = getattr(extrema, name), getattr(jnp, name)
    assert_array_equal(own(X, Y), plain(X, Y))
    assert own(jnp.int32(3), 2).dtype == jnp.int32
    for found, want in zip(*(jax.jacrev(f, (0, 1))(X, Y) for f in (own, plain)), strict=True):
        assert_array_equal(found, want)
    assert jax.grad(jax.grad(lambda x: own(x**3, x**3)))(2.0) == 12


def test_a_derivative_never_compares_an_argument_with_the_result():
    slope = jax.make_jaxpr(jax.grad(extrema.minimum))(1.0, 2.0).jaxpr
    comparisons = [one for one in slope.eqns if one.primitive.name in ("eq", "lt")]
    assert comparisons
    assert all(set(one.invars) == set(slope.invars) for one in comparisons)
