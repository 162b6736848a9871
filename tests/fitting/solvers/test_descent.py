import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from fitting.core.solution import Status
from fitting.solvers.descent import minimize
from fitting.solvers.objective import Objective


def rosenbrock(x, top):
    return (top - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def barrier(x, centre):
    return (x - centre * jnp.log(x + 1)).sum()


START = np.array([-1.2, 1.0])


def test_lbfgs_follows_a_curved_valley_and_never_goes_uphill():
    found = minimize(Objective(rosenbrock, np.array(1.5)), START)
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.free, [1.5, 2.25], atol=1e-6)
    history = np.asarray(found.history)[: int(found.n_steps) + 1]
    assert history[0] == pytest.approx(rosenbrock(START, 1.5))
    assert (np.diff(history) <= 1e-8).all()


def test_each_member_of_a_batch_has_its_own_status():
    def solve(start, centre):
        return minimize(Objective(barrier, centre), start, max_steps=30)

    # An ordinary start, one outside the objective's domain, no finite value, and a minimum far away.
    found = jax.vmap(solve)(np.array([[0.0], [-3.0], [0.0], [0.0]]), np.array([3.0, 3.0, np.nan, 1e4]))
    assert found.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NOT_FINITE, Status.MAX_STEPS]
    np.testing.assert_allclose(found.free[:2, 0], 2.0, atol=1e-6)


def test_a_minimum_at_a_kink_is_found():
    found = minimize(Objective(lambda x, _: jnp.maximum(x - 0.3, 2 * (0.3 - x) + 1e-30).sum()), np.zeros(1))
    assert found.status == Status.CONVERGED
    assert found.free[0] == pytest.approx(0.3, abs=5e-6)


def test_a_cliff_is_not_called_convergence():
    found = minimize(Objective(lambda x, _: jnp.where(x < 0.3, -x, 1 - x).sum()), np.zeros(1))
    assert found.status == Status.STALLED
    assert found.free[0] == pytest.approx(0.3, abs=1e-3)


def test_a_kinked_valley_is_not_called_convergence_away_from_its_bottom():
    found = minimize(
        Objective(lambda x, _: 50 * jnp.abs(x[1] - x[0] ** 2) + (x[0] - 1) ** 2), START, max_steps=60
    )
    assert found.status != Status.CONVERGED or found.value < 1e-4


def test_a_diverging_optimizer_is_reported_with_its_best_point():
    found = minimize(Objective(rosenbrock, np.array(1.0)), START, optimizer=optax.sgd(1.0))
    assert found.status == Status.NOT_FINITE
    np.testing.assert_allclose(found.free, START)


def test_an_optimizer_must_be_one():
    with pytest.raises(ValueError, match=r"optax\.adam"):
        minimize(Objective(rosenbrock), START, optimizer="adam")


@pytest.mark.parametrize("height", [1e-7, 1e-6, 5e-6])
def test_tiny_jumps_in_the_value_do_not_hold_up_the_search(height):
    def rough(x, height):
        sawtooth = jax.lax.stop_gradient((5e3 * x.sum()) % 1)
        return 0.01 * rosenbrock(x, 1.5) + height * sawtooth

    # The last bit of a start changes the number of steps by half, so one start would test the rounding.
    runs = [minimize(Objective(rough, np.array(height)), START * (1 + k * 1e-13)) for k in range(9)]
    assert all(found.status == Status.CONVERGED for found in runs)
    assert np.median([found.n_steps for found in runs]) < 72
    assert max(0.01 * rosenbrock(found.free, 1.5) for found in runs) < 5e-6
