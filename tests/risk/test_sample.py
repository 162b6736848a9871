import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pujax as pj


def both(losses, level):
    return pj.value_at_risk(losses, level), pj.expected_shortfall(losses, level)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("run", [both, jax.jit(both)])
def test_the_tail_count_is_not_off_by_one(run, x64):
    with jax.enable_x64(x64):
        assert_allclose(run(np.arange(10.0, 0, -1), np.array([0.9, 0.75])), [[9, 8], [10, 9.2]], rtol=1e-6)
        var, es = run(np.arange(1.0, 101), np.arange(1, 100) / 100)
    assert_array_equal(var, np.arange(1, 100))
    assert_allclose(es, (np.arange(2, 101) + 100) / 2, rtol=1e-6)


@pytest.mark.parametrize("x64", [True, False])
def test_losses_keep_their_own_precision(x64):
    cents = 7e9 + np.arange(100) / 100
    with jax.enable_x64(x64):
        assert float(pj.value_at_risk(cents, 0.9)) == cents[89]
        assert_allclose(float(pj.expected_shortfall(cents, 0.9)), cents[90:].mean(), rtol=1e-15)
        assert int(pj.value_at_risk(2**60 + np.arange(100), 0.9)) == 2**60 + 89
        assert float(pj.expected_shortfall([1e300, 3e300], 0.5)) == 3e300
        assert isinstance(pj.value_at_risk([1, 2, 3], 0.5), jax.Array)


def test_a_float32_level_means_its_decimal():
    assert pj.value_at_risk(np.arange(1.0, 1001), np.float32(0.99)) == 990


@pytest.mark.parametrize("run", [both, jax.jit(both)])
def test_ties_and_columns(run):
    losses = np.array([[0, 0, 0, 0, 0, 0, 0, 0, 5, 10.0], range(1, 11)]).T
    assert_allclose(run(losses, 0.5), [[0, 5], [3, 8]])


def test_gradient_weights_the_tail():
    gradient = jax.grad(pj.expected_shortfall)(jnp.arange(1.0, 11), 0.75)
    assert_allclose(gradient, [0] * 7 + [0.2, 0.4, 0.4], atol=1e-15)


@pytest.mark.parametrize(
    ("losses", "level", "message"),
    [
        ([1, 2], 99.5, "strictly between"),
        ([1, 2], 1, "strictly"),
        ([], 0.5, "at least one"),
        ([1, np.nan], 0.5, "row 1"),
    ],
)
def test_bad_input_raises_or_gives_nan(losses, level, message):
    with pytest.raises(ValueError, match=message):
        pj.value_at_risk(losses, level)
    if losses:
        assert np.isnan(jax.jit(both)(jnp.array(losses, float), level)).all()
