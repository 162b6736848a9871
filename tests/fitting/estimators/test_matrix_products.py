"""Matrix fits whose Newton steps come from binned rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import fitting
import pujax as pj
from fitting.core.solution import Status
from fitting.estimators.matrix import layout, products, profile
from fitting.solvers import interior
from pujax.pu import basis

pytestmark = pytest.mark.slow


def ranks(n, rho):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], n)
    return stats.rankdata(z, axis=0) / (n + 1)


def with_outliers(u):
    return np.r_[u[3:], [[1e-200, 1 - 1e-15], [1 - 1e-12, 1e-9], [1e-30, 1e-30]]]


@pytest.mark.parametrize("u", [ranks(10_000, 0.5), with_outliers(ranks(10_000, 0.98))], ids=["mild", "harsh"])
def test_a_linear_program_finds_no_better_matrix(u):
    m = 24
    result = fitting.fit_mixing_matrix(u, pj.Binomial(m))
    p = np.asarray(result.copula.driver.p)
    first, second = (m * stats.binom.pmf(np.arange(m), m - 1, x[:, None]) for x in u.T.clip(1e-100))
    densities = ((first @ p) * second).sum(1)
    assert result.converged
    assert result.n_steps < 40
    assert result.loglik == pytest.approx(np.log(densities).sum(), rel=1e-10)
    assert_allclose([p.sum(0), p.sum(1)], 1 / m, rtol=1e-12)
    # The likelihood is concave, so no matrix gains more than its tangent plane promises.
    slopes = (first.T / densities) @ second
    margins = sparse.vstack([sparse.kron(np.eye(m), np.ones(m)), sparse.kron(np.ones(m), np.eye(m))])
    best = optimize.linprog(-slopes.ravel(), A_eq=margins, b_eq=np.full(2 * m, 1 / m))
    assert -best.fun - (slopes * p).sum() < 1e-3


def test_two_sides_with_tails_weights_and_a_penalty_reach_the_optimum_of_the_whole_table():
    u, weights = ranks(3000, 0.7), np.arange(3000) % 3
    problem = layout.make_problem(u, pj.NegativeBinomial(2.5), 4, "both", None, None, 0.5, weights, [])
    free = problem.parameters.start()
    whole, families = profile.program(problem, free), problem.families(free)
    factored = products.factored(problem, families, [basis.make_block(one, (4, 4)) for one in families])
    x = whole.start * np.random.default_rng(1).uniform(0.5, 2, len(whole.start))
    assert_allclose(factored.by_row(x), whole.densities.by_row(x), rtol=1e-10, atol=1e-12)
    assert_allclose(factored.with_gradient(x)[1], whole.densities.with_gradient(x)[1], rtol=1e-10)
    assert_allclose(factored.summary.information(x), whole.densities.information(x), rtol=0.05, atol=1e-6)
    exact, binned = (interior.solve(one, 80)[0] for one in (whole, whole._replace(densities=factored)))
    assert binned.status == Status.CONVERGED
    assert_allclose([binned.value, binned.history[binned.n_steps]], exact.value, rtol=0, atol=2e-9)


def test_gradient_steps_take_over_where_binned_ones_do_not_settle(monkeypatch):
    u = ranks(10_000, 0.5)
    best = fitting.fit_mixing_matrix(u, pj.Binomial(24))
    monkeypatch.setattr(interior, "MOST_STEPS", 2)
    result = fitting.fit_mixing_matrix(u, pj.Binomial(24))
    assert result.converged
    assert result.loglik == pytest.approx(float(best.loglik), abs=0.5)
