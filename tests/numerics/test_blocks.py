import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pujax.numerics.xla import blocks, fusion


@pytest.mark.parametrize("n", [1, 17, 1_000_000, 1_000_003])
def test_blocks_cover_the_items_and_respect_the_budget(n):
    count, size = blocks.block_layout(n, 19)
    assert (count - 1) * size < n <= count * size
    assert size * 19 <= blocks.block_elements()


@pytest.mark.parametrize("n", [17, 53, 64])
def test_mapped_blocks_have_the_value_and_gradient_of_the_whole(n):
    x = np.linspace(0.1, 2, 2 * n).reshape(2, n)

    def total(scale):
        return blocks.map_blocks(lambda part: jnp.sin(scale * part).sum(0), x, blocks.block_elements()).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(0.7)
    assert_allclose([value, slope], [np.sin(0.7 * x).sum(), (x * np.cos(0.7 * x)).sum()])


@pytest.mark.parametrize("n", [5, 53, 64])
def test_mapped_rows_keep_their_order_and_their_slopes(n):
    x = np.linspace(0.1, 2, 3 * n).reshape(n, 3)

    def mapped(x):
        return blocks.map_rows(lambda part: part[0] * part[2], x, blocks.block_elements())

    assert_allclose(jax.jit(mapped)(x), x[:, 0] * x[:, 2])
    assert_allclose(jax.jit(jax.grad(lambda x: mapped(x).sum()))(x), x[:, ::-1] * [1, 0, 1])


def test_summed_blocks_count_each_point_once_in_the_value_and_the_gradient():
    x = np.linspace(0.1, 2, 2 * 53).reshape(2, 53)

    def total(scale):
        return blocks.sum_blocks(lambda s, part: jnp.sin(s * part).sum(0), scale, x, blocks.block_elements())

    value, slope = jax.jit(jax.value_and_grad(total))(0.7)
    assert_allclose([value, slope], [np.sin(0.7 * x).sum(), (x * np.cos(0.7 * x)).sum()])


@pytest.mark.parametrize("cut", [fusion.once, fusion.stored, lambda x: fusion.apart(jnp.positive, x)])
def test_cutting_a_kernel_changes_no_value_or_derivative(cut):
    x = jnp.array([0.0, -1.5, 1e-300, np.inf, np.nan])
    assert_array_equal(jax.jit(cut)(x), x)
    assert jax.jit(jax.hessian(lambda x: cut(x * x) * x))(2.0) == 12


def test_a_function_run_apart_need_not_be_hashable():
    class Doubler:
        __hash__ = None

        def __call__(self, x):
            return 2 * x

    assert fusion.apart(Doubler(), 1.5) == 3
