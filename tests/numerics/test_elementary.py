import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pujax.numerics import elementary

SPECIAL = [0.0, -1.0, -2.0, 1.0, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize("size", [20, 2000])
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("name", "shift"), [("log", 0), ("log1p", 1)])
def test_logarithms_match_numpy(name, shift, x64, size):
    rng = np.random.default_rng(0)
    x = np.concatenate([SPECIAL, np.exp(rng.uniform(-80, 80, size)), rng.uniform(-1, 2, size)])
    with jax.enable_x64(x64), np.errstate(all="ignore"):
        x = jnp.asarray(x)
        value, slope = jax.jit(lambda x: jax.jvp(getattr(elementary, name), [x], [jnp.ones_like(x)]))(x)
        wide = np.asarray(x, float)
        assert_allclose(value, getattr(np, name)(wide), rtol=3 * np.finfo(x.dtype).eps)
        assert_allclose(slope, 1 / (wide + shift), rtol=3 * np.finfo(x.dtype).eps)


@pytest.mark.parametrize("name", ["exp", "expm1"])
def test_exponentials_match_numpy(name):
    rng = np.random.default_rng(1)
    x = np.concatenate(
        [SPECIAL, [-708.3, 709.7, 709.8, 1e-200], rng.uniform(-800, 800, 999), rng.normal(size=999)]
    )
    value, slope = jax.jit(lambda x: jax.jvp(getattr(elementary, name), [x], [jnp.ones_like(x)]))(x)
    with np.errstate(over="ignore"):
        assert_allclose([value, slope], [getattr(np, name)(x), np.exp(x)], rtol=1e-15, atol=2.3e-308)


@pytest.mark.parametrize("x64", [True, False])
def test_a_few_values_of_expm1_keep_their_slopes_far_below_zero(x64):
    x = np.array([-80.0, -40.0, -15.0, 0.0])
    with jax.enable_x64(x64):
        slope = jax.grad(elementary.expm1)
        found = jax.vmap(slope)(x), jax.vmap(jax.grad(slope))(x)
    assert_allclose(found, [np.exp(x)] * 2, rtol=4 * np.finfo(found[0].dtype).eps)


@pytest.mark.parametrize("size", [20, 2000])
def test_log1mexp_keeps_both_ends(size):
    x = -np.geomspace(1e-200, 600, size)
    expected = np.where(x > -1, np.log(-np.expm1(x)), np.log1p(-np.exp(np.minimum(x, -1))))
    assert_allclose(jax.jit(elementary.log1mexp)(x), expected, rtol=2e-15)
