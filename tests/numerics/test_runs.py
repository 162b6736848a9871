import jax
import jax.numpy as jnp
import pytest

from pujax.numerics.runs import hoisted, mean_of_runs


def test_a_mean_of_traced_length_has_derivatives_in_every_mode():
    def mean(x, count):
        return mean_of_runs(hoisted(lambda run: (run * x**3)[None]), count, None)[0]

    for second in (jax.grad(jax.grad(mean)), jax.hessian(mean)):
        assert jax.jit(jax.vmap(second, (None, 0)))(2.0, jnp.int32([3, 5])).tolist() == pytest.approx(
            [12, 24]
        )
