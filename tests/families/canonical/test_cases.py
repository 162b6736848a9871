"""The seven cases against the papers' own definitions, ranked on Sobol points with NumPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import pujax as pj
from pujax import canonical
from pujax.numerics.probability import Prob

A, B, C = stats.qmc.Sobol(3, rng=1).random(2**16).T
CASES = {
    "weighted_sum": (canonical.weighted_sum(1 / 3), A, A / 3 + 2 * B / 3, 0.425),
    "sum_product": (canonical.sum_product(), A + B, A * B, 0.949),
    "power_product": (canonical.power_product(), A, (A * B) ** C, 0.452),
    "ratio_power_product": (canonical.ratio_power_product(), A / B, (A * B) ** C, 0.0),
    "ratio_sum": (canonical.ratio_sum(), A / B, A + B, 0.0),
    "min_product": (canonical.min_product(), np.minimum(A, B), A * B, 0.963),
    "sum_max": (canonical.sum_max(), A + B, np.maximum(A, B), 0.850),
}
POINTS = np.random.default_rng(0).uniform(0.02, 0.98, (2, 40))
every_case = pytest.mark.parametrize("name", CASES)


@every_case
def test_sampler_cdf_and_spearman_rho(name):
    copula, first, second, rho = CASES[name]
    ranks = stats.rankdata([first, second], axis=1) / len(A)
    inputs = Prob.of(np.stack([A, B, C])[: copula.n_uniforms])
    np.testing.assert_allclose(jax.jit(lambda w: copula.from_uniforms(w))(inputs).p, ranks, atol=3e-3)
    counted = [(point >= ranks.T).all(1).mean() for point in POINTS.T]
    np.testing.assert_allclose(copula.cdf(POINTS.T), counted, atol=1.5e-3)
    assert copula.spearman_rho() == pytest.approx(rho, abs=1e-3)


@pytest.mark.slow
@every_case
def test_conditionals_and_density_are_derivatives_of_the_cdf(name):
    copula, step = CASES[name][0], 1e-6
    level = Prob.of(POINTS[1])

    @jax.jit
    def evaluate(known):
        results = []
        for axis in range(2):
            pair = [known[0], copula._quantile(axis, known[0], level)][:: -1 if axis else 1]
            results.append((Prob.stack(pair).p, copula._conditional(axis, *pair).p))
        return results

    for axis, (points, conditional) in enumerate(evaluate(Prob.of(POINTS[:1]))):
        np.testing.assert_allclose(conditional, POINTS[1], rtol=1e-9)
        along, across = step * np.eye(2)[[axis, 1 - axis]]
        at = np.asarray(points).T
        slope = (np.asarray(copula.cdf(at + along)) - np.asarray(copula.cdf(at - along))) / (2 * step)
        np.testing.assert_allclose(slope, POINTS[1], atol=2e-3)
        corners = [
            s * t * np.asarray(copula.cdf(at + s * along + t * across)) for s in (1, -1) for t in (1, -1)
        ]
        assert np.median(np.abs(sum(corners) / (4 * step**2) / np.asarray(copula.pdf(at)) - 1)) < 1e-3


@pytest.mark.parametrize("name", ["sum_product", "power_product", "weighted_sum"])
def test_kendall_tau(name):
    copula, first, second, _ = CASES[name]
    assert copula.kendall_tau() == pytest.approx(stats.kendalltau(first, second).statistic, abs=1e-3)


def test_envelopes():
    def g(x):
        return x * (1 - np.log(x))

    u = np.array([0.1, 0.4, 0.6, 0.95])
    low, least, peak = (
        u <= 0.5,
        1 - np.sqrt(1 - u),
        np.where(u <= 0.5, u / 2, (1 - np.sqrt((1 - u) / 2)) ** 2),
    )
    exact = {
        "weighted_sum": (u**2 / 4, 1 - (1 - u) ** 2 / 4),
        "sum_product": (np.where(low, 0, g(np.abs(1 - np.sqrt(2 - 2 * u)))), g(peak)),
        "ratio_sum": (0 * u, 1 - 2 * (u - 0.5) ** 2),
        "min_product": (g(least**2), g(least)),
        "sum_max": (peak, np.minimum(2 * u, 1)),
    }
    for name, curves in exact.items():
        np.testing.assert_allclose(CASES[name][0].envelope(u), curves, rtol=1e-12, err_msg=name)
    with pytest.raises(pj.UnsupportedError, match="fill the unit square"):
        canonical.power_product().envelope(u)


def test_tail_coefficients_are_the_limits_of_the_cdf():
    deep, t = 1e-250, 1e-8
    corners = np.resize([[deep, deep], [1 - t, 1 - t]], (40, 2))
    for name, (copula, *_) in CASES.items():
        lower, upper = np.asarray(copula.cdf(corners))[:2] / [deep, t] - [0, (1 - 2 * t) / t]
        limits = jax.tree.map(float, copula.tail_dependence())
        assert upper == pytest.approx(limits.upper, abs=1e-3), name
        # Where the product is an output, the lower limit 0 is approached only like 1 / log t.
        assert lower == pytest.approx(limits.lower, abs=0.03 if "product" in name else 1e-3), name


def test_swapped_axes():
    copula = canonical.sum_max()
    np.testing.assert_allclose(copula.marginal((1, 0)).cdf(POINTS[::-1].T), copula.cdf(POINTS.T))


def test_alpha_out_of_range():
    with pytest.raises(ValueError, match=r"alpha must lie in \(0, 0.5\]"):
        canonical.weighted_sum(0.7)
