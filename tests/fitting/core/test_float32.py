"""Data that float32 cannot hold are refused by every fitter, with the flag that helps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fitting
import pujax as pj

KEY = jax.random.key(0)
Z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 300)
U = np.asarray(pj.pseudo_observations(Z))


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def joint(loc=0.0, scale=1.0):
    return pj.Joint(pj.Gaussian(0.3), pj.margins.Normal(loc, scale))


@pytest.mark.parametrize(
    "x", [1.7e9 + 60 * Z, (1.7e9 + 600 * Z).astype(np.float32), 1e40 * Z, 1e-42 * Z], ids=range(4)
)
@pytest.mark.parametrize(
    "call",
    [
        lambda x: fitting.fit_margins(x, "normal"),
        lambda x: fitting.fit(joint(), x),
        lambda x: fitting.fit(joint(), x, lower=x),
        lambda x: fitting.fit_conditional(lambda b, row: pj.Gaussian(jnp.tanh(b * row[0])), 0.0, U, x),
        lambda x: fitting.check_fit(joint(), x, key=KEY),
        lambda x: fitting.bootstrap(lambda rows: rows.std(), x, key=KEY),
        lambda x: fitting.posterior(joint(), x, key=KEY),
        lambda x: fitting.cross_validate(joint(), x, key=KEY),
        lambda x: fitting.cross_validate(lambda _: joint(), x, key=KEY),
    ],
)
def test_the_error_names_the_flag(call, x):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        call(x)


@pytest.mark.parametrize("edge", [1 - 1e-10, 1e-50])
def test_uniforms_that_round_to_an_edge(edge):
    with pytest.raises(ValueError, match=r"row 300.*jax_enable_x64"):
        fitting.fit(pj.Gaussian(0.3), np.vstack([U, [0.5, edge]]))


def test_traced_data_give_nan():
    margins = jax.jit(lambda x: fitting.fit_margins(x, "normal"))((1.7e9 + 60 * Z).astype(np.float32))
    assert np.isnan(margins[0].scale)


@pytest.mark.slow
@pytest.mark.parametrize(("loc", "scale"), [(1e5, 1.0), (1e4, 1.0), (0.0, 1e30), (0.0, 1e-25)])
def test_what_is_accepted_is_right(loc, scale):
    result = fitting.fit(joint(loc, 1.3 * scale), loc + scale * Z)
    assert result.converged
    assert result.copula.corr == pytest.approx(np.corrcoef(Z.T)[0, 1], abs=3e-3)
    assert float(result.model.margins[0].scale) / scale == pytest.approx(Z[:, 0].std(), rel=3e-3)
