import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fitting
import pujax as pj
from pujax.numerics.xla import sizes
from tests.compilations import compilations

KEY, COPULA = jax.random.key(0), pj.Clayton(2.0)
JOINT = pj.Joint(COPULA, pj.margins.LogNormal(0.0, 1.0))


def ranks(n):
    return np.asarray(pj.pseudo_observations(np.asarray(COPULA.sample(KEY, n))))


@pytest.mark.parametrize("whole", [None, 0])
@pytest.mark.parametrize("shape", [(), (1,), (3, 7), (4097,), (70_001,)])
def test_chunks_give_each_point_its_own_result(shape, whole):
    points = np.random.default_rng(0).normal(size=(*shape, 2))
    total, turned = sizes.in_chunks(lambda x: (x.sum(1), jnp.flip(x, 1)), points, whole=whole)
    assert_array_equal(total, points.sum(-1))
    assert_array_equal(turned, points[..., ::-1])


def test_padding_wastes_little_of_large_work():
    for n in np.geomspace(40_000, 1e9, 300).astype(int).tolist():
        count, size = sizes.draw_layout(n, 19)
        assert n <= count * size <= 1.125 * n
        assert n <= sizes.padded_size(n, 0) <= 1.25 * n


@pytest.mark.parametrize("n", [0, 5, 100_003])
def test_stacked_draws_are_in_order(n):
    @sizes.for_blocks
    def numbered(steps, _, index, size):
        return (index * size + jnp.arange(size)) * steps[:, None]

    def block(indices, size):
        return numbered(jnp.array([1.0, 2.0, 3.0]), KEY, indices, size)

    for draws in (sizes.stack_draws(block, n, 3), jax.jit(lambda: sizes.stack_draws(block, n, 3))()):
        assert_array_equal(draws, np.outer(np.arange(n), [1, 2, 3]))


WORK = {
    "draws": lambda n: (COPULA.sample(KEY, n), JOINT.sample(KEY, n), JOINT.margins[0].sample(KEY, n)),
    "conditional draws": lambda n: COPULA.sample_conditional(KEY, n, {0: 0.9}),
    "points": lambda n: (COPULA.logpdf(ranks(n)), COPULA.cdf(ranks(n)), COPULA.rosenblatt(ranks(n))),
    "losses": lambda n: (JOINT.logpdf(ranks(n)), JOINT.cdf(ranks(n)), JOINT.margins[0].ppf(ranks(n)[:, 0])),
    "risk": lambda n: pj.aggregate_risk(JOINT, KEY, n, levels=0.9),
    "fit": lambda n: fitting.fit(COPULA, ranks(n)).summary(),
}


@pytest.mark.parametrize("first", [600, 9000])
@pytest.mark.parametrize("name", WORK)
def test_a_similar_size_compiles_nothing(name, first):
    WORK[name](first)
    with compilations() as compiled:
        WORK[name](first * 3 // 2)
    assert compiled == []


def test_a_matrix_fit_to_a_few_more_rows_compiles_nothing():
    first, second = ranks(300), ranks(400)
    with compilations() as compiled:
        fitting.fit_mixing_matrix(first, pj.Binomial(3))
        assert compiled
        compiled.clear()
        fitting.fit_mixing_matrix(second, pj.Binomial(3))
    assert compiled == []


def test_folds_of_unequal_size_share_their_programs():
    u = ranks(103)
    with compilations() as compiled:
        fitting.cross_validate(lambda train: fitting.fit(pj.Frank(3.0), train), u, key=KEY)
    assert compiled.count("jit(_by_row)") == compiled.count("jit(_with_error)") == 1


def test_padded_rows_change_no_fit():
    u, weights = ranks(37), np.r_[0.0, np.arange(36) % 3 + 1]
    eager = fitting.fit(COPULA, u, weights=weights)
    unpadded = jax.jit(lambda u: fitting.fit(COPULA, u, weights=weights))(u)
    assert_allclose([eager.copula.theta, eager.loglik], [unpadded.copula.theta, unpadded.loglik], rtol=1e-6)
    assert (eager.n_rows, eager.data.shape) == (weights.sum(), u.shape)


def test_a_model_keeps_no_view_of_the_callers_array():
    weights = sizes.shared_array((2,), float)
    weights[:] = 0.5
    mixture = pj.Mixture([COPULA, COPULA], weights)
    weights[0] = 9.0
    assert_array_equal(mixture.weights, 0.5)


def test_a_masked_missing_point_leaves_the_gradient_alone():
    u = np.array([[0.3, 0.4], [np.nan, 0.5]])
    slope = jax.grad(lambda theta, u: jnp.nansum(pj.Clayton(theta).pdf(u)))
    assert_allclose(slope(2.0, u), slope(2.0, u[:1]))
