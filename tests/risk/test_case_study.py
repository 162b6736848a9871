"""The 19 areas of Pfeifer et al. (2019), against the ten million scenarios of `references.case_study`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
import pujax as pj

X = pj.datasets.natural_perils()
CORR = np.corrcoef(np.log(X.values).T)
# VaR at 90, 95, 99 and 99.5 %, then ES at 99.5 %.
ROWS = {
    "gaussian": (lambda: pj.Gaussian(CORR), [830, 1130, 2033, 2527, 3483]),
    "t": (lambda: pj.StudentT(CORR, 2.0), [784, 1118, 2325, 3086, 4812]),
    "rook": (lambda: pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(X)), [765, 1399, 2068, 2331, 2823]),
    "upper": (
        lambda: pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(X, pj.Comonotone(19))),
        [712, 1228, 2246, 2842, 4111],
    ),
}


@pytest.mark.default_compiler
@pytest.mark.parametrize("name", ROWS)
def test_value_at_risk_table(name):
    build, expected = ROWS[name]
    risk = pj.aggregate_risk(pj.Joint(build(), fitting.fit_margins(X, "lognormal")), jax.random.key(0), 10**6)
    found, errors = np.append(risk.var, risk.es[-1]), np.append(risk.var_se, risk.es_se[-1])
    assert np.all(np.abs(found - expected) < 4 * errors)
    assert np.all(errors < 0.012 * found)
    assert_allclose(risk.mean, 406.9, rtol=0.005)
    assert risk.columns == X.columns
