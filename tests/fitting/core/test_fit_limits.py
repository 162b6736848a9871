"""Past its limit, each fitter refuses before it does any work."""

import jax
import numpy as np
import pytest

import fitting
import pujax as pj

KEY = jax.random.key(0)


def table(rows, columns):
    return np.random.default_rng(0).uniform(0.01, 0.99, (rows, columns))


@pytest.mark.parametrize(
    "call",
    [
        lambda: fitting.fit(pj.Gaussian(np.eye(501)), table(20, 501)),
        lambda: fitting.posterior(pj.Gaussian(np.eye(101)), table(20, 101), key=KEY),
        lambda: fitting.fit_vine(table(20, 201), key=KEY),
        lambda: fitting.fit_vine(table(20, 1001), key=KEY, depth=1),
        lambda: fitting.fit_auto(table(20, 1001), key=KEY),
        lambda: fitting.fit_patchwork(table(20_001, 2), pj.Gamma(2.0)),
        lambda: fitting.goodness_of_fit(pj.Clayton(1.0), table(50_001, 2), key=KEY),
    ],
)
def test_refusals(call):
    with pytest.raises(ValueError, match="The limit for"):
        call()


@pytest.mark.slow
def test_a_large_fit_has_a_summary_but_no_standard_errors():
    result = fitting.fit(pj.Gaussian(np.eye(101)), table(400, 101))
    assert "Log-likelihood" in str(result.summary())
    with pytest.raises(ValueError, match="The limit for"):
        result.standard_errors()
