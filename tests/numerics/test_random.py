import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pujax.numerics import random
from pujax.numerics.probability import Prob
from pujax.numerics.random import bits, sobol

KEY = jax.random.key(7)


@pytest.mark.parametrize("index", [0, 1, 12345, 2**32 - 1])
def test_new_keys_are_those_of_jax(index):
    assert random.fold_in(KEY, index) == jax.random.fold_in(KEY, index)


def test_many_new_keys_at_once():
    expected = [jax.random.fold_in(KEY, index) for index in range(6)]
    assert list(random.split(KEY, 6)) == expected
    assert list(random.fold_in(KEY, np.arange(6).reshape(2, 3)).ravel()) == expected


def test_draws_never_use_the_counters_that_make_keys(monkeypatch):
    used = []

    def watched(key, high, low):
        used.extend(np.ravel(high))
        return bits.threefry(key, high, low)

    for module in (random, sobol):
        monkeypatch.setattr(module, "threefry", watched)
    for shape in [(), (3,), (2, 3), (2, 2, 3)]:
        random.uniform(KEY, shape)
    sobol.points(KEY, 3, 0, 4)
    assert min(used) > 0


@pytest.mark.parametrize("x64", [True, False])
def test_extreme_bits_stay_inside_and_keep_the_tail(x64):
    with jax.enable_x64(x64):
        w = bits.as_probability(jnp.array([0, 2**32 - 1], jnp.uint32), jnp.zeros(2, jnp.uint32))
    assert_allclose([w.p[0], w.q[1]], 2.0**-64)
    assert w.q[0] < 1
    assert w.p[1] < 1


@pytest.mark.parametrize("implementation", ["threefry2x32", "rbg"])
def test_uniform_rows_are_uniform_and_independent(implementation):
    w = jax.jit(random.uniform, static_argnums=1)(jax.random.key(1, impl=implementation), (3, 20_000))
    assert stats.kstest(np.ravel(w.p), "uniform").pvalue > 0.001
    assert_allclose(w.p + w.q, 1, rtol=1e-15)
    assert_allclose(np.corrcoef(w.p), np.eye(3), atol=0.03)


def test_gamma_draws_with_a_shape_each():
    a = np.geomspace(0.05, 1e12, 50_000)
    draws = np.exp(jax.jit(random.log_gamma_draws, static_argnums=2)(KEY, a, a.shape))
    for part in np.split(stats.gamma.cdf(draws, a), 5):
        assert stats.kstest(part, "uniform").pvalue > 0.001


def test_log_gamma_draws_of_a_tiny_shape():
    draws = jax.jit(random.log_gamma_draws, static_argnums=2)(KEY, 1e-4, (20_000,))
    assert stats.kstest(draws, stats.loggamma(1e-4).cdf).pvalue > 0.001


@pytest.mark.parametrize("cells", [5, 1000])
def test_categorical_inverts_the_running_sum(cells):
    weights = np.random.default_rng(0).random(cells)
    weights[[0, 2, -1]] = 0
    w = np.linspace(0, 1, 100_001)
    counts = np.bincount(jax.jit(random.categorical)(weights, Prob.of(w)), minlength=cells)
    assert_allclose(counts, 1e5 * weights / weights.sum(), atol=2)
    assert not counts[weights == 0].any()


def test_direction_numbers_give_scipys_points():
    dim, count = 2500, 64
    gray = np.arange(count) ^ (np.arange(count) >> 1)
    chosen = (gray[:, None, None] >> np.arange(32)) & 1
    ours = np.bitwise_xor.reduce(chosen * sobol.direction_numbers(dim), axis=2) / 2**32
    assert_array_equal(ours, stats.qmc.Sobol(dim, scramble=False).random(count))
    far = stats.qmc.Sobol(40, scramble=False).fast_forward(2**20 - 1).random(1)[0]
    assert_array_equal(sobol.direction_numbers(40)[:, 19] / 2**32, far)


def test_too_many_sobol_dimensions():
    with pytest.raises(ValueError, match="qmc=False"):
        sobol.direction_numbers(30_000)


points = jax.jit(sobol.points, static_argnums=(1, 3))


def test_scrambled_points_are_a_net_and_continue_from_any_start():
    w = np.asarray(points(KEY, 5, 0, 1024).p)
    assert_array_equal(np.sort(np.floor(1024 * w)), np.tile(np.arange(1024), (5, 1)))
    assert (np.histogram2d(*w[:2], bins=(16, 64), range=[(0, 1)] * 2)[0] == 1).all()
    assert_array_equal(points(KEY, 5, 333, 1024).p[:, :691], w[:, 333:])


def test_scrambles_are_unbiased_and_gain_the_nested_rate():
    w = np.array([points(jax.random.key(seed), 5, 0, 1024).p for seed in range(200)])
    assert stats.kstest(w[:, :, 0].ravel(), "uniform").pvalue > 0.001
    errors = np.exp(w[:, 0] + w[:, 1]).mean(1) - (np.e - 1) ** 2
    # A digital shift alone gives about 1e-3 here, and plain Monte Carlo 4e-2.
    assert errors.std() < 2e-4
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))


def test_a_million_draws_from_many_cells_need_linear_memory():
    program = jax.jit(random.categorical).lower(np.ones(10**5), Prob.of(np.full(10**6, 0.5))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * (10**5 + 10**6)
