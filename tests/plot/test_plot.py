import io
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj
from tests.extras import optional

Figure = optional("matplotlib.figure").Figure

DATA = pj.Table(np.random.default_rng(0).lognormal(size=(30, 3)), ("cost in $ and $", "b", "c"))
RANKS = stats.rankdata(DATA.values, axis=0) / 31


@pytest.fixture
def ax():
    """Axes that are rendered after the test, which is when a bad label or scale fails."""
    figure = Figure(figsize=(4, 3), dpi=40)
    yield figure.subplots()
    figure.savefig(io.BytesIO())


def test_draws_lie_under_the_named_ranks(ax):
    assert pj.plot.draws(pj.Comonotone(3), DATA, pair=("c", 0), n=50, ax=ax) is ax
    model, data = (points.get_offsets() for points in ax.collections)
    assert_allclose(model[:, 0], model[:, 1])
    assert_allclose(data, RANKS[:, [2, 0]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", r"cost in \$ and \$")


def test_pairs_of_data_alone(ax):
    panels = pj.plot.pairs(DATA, ax=ax).child_axes
    assert len(panels) == 3
    assert_allclose(panels[-1].collections[0].get_offsets(), RANKS[:, [1, 2]])


def test_density_keeps_its_axes_apart(ax):
    rising_to_the_right = pj.Rotated(pj.Clayton(2.0), (True, False))
    highest = pj.plot.density(rising_to_the_right, ax=ax).collections[0].get_paths()[-1].vertices
    assert highest[:, 0].min() > 0.9
    assert highest[:, 1].max() < 0.1

    space = pj.plot.surface(rising_to_the_right, ax=Figure().add_subplot(projection="3d"))
    assert "cut at" in space.get_zlabel()
    assert space.get_zlim()[1] < 30


def test_mixing_matrix_has_i_across(ax):
    p = np.array([[0.1, 0.2, 0.0], [0.3, 0.1, 0.2]])
    assert_allclose(pj.plot.mixing_matrix(pj.MixingMatrix(p), ax=ax).images[0].get_array(), p.T)


def test_mixing_matrix_of_a_matrix_copula(ax):
    copula = pj.MatrixCopula(pj.Binomial(2), np.log([[4, 1], [1, 4]]))
    assert_allclose(pj.plot.mixing_matrix(copula, ax=ax).images[0].get_array(), [[0.4, 0.1], [0.1, 0.4]])


def test_tail_concentration_of_independence(ax):
    t, values = pj.plot.tail_concentration(pj.Independence(3), DATA, ax=ax).lines[0].get_data()
    assert_allclose(values, np.minimum(t, 1 - t), rtol=1e-6)


def test_envelope_holds_the_draws(ax):
    pj.plot.envelope(pj.canonical.sum_product(), n=50, ax=ax)
    u, v = ax.collections[0].get_offsets().T
    upper, lower = (np.interp(u, *line.get_data()) for line in ax.lines)
    assert np.all((lower - 1e-3 <= v) & (v <= upper + 1e-3))


def test_history_says_when_a_fit_failed(ax):
    pj.plot.history(SimpleNamespace(history=[1.0, 2.5], loglik=2.5, converged=False), ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), [1, 2.5])
    assert "not converged" in ax.get_title()


def test_aggregate_loss_marks_var_and_es(ax):
    pj.plot.aggregate_loss(np.arange(1.0, 11), level=0.75, ax=ax)
    joint = pj.Joint(pj.Independence(2), pj.margins.Pareto(3.0))
    risk = pj.aggregate_risk(joint, jax.random.key(0), 2000)
    pj.plot.aggregate_loss(joint, risk, ax=ax)
    assert_allclose([line.get_xdata()[0] for line in ax.lines], [8, 9.2, risk.var[-1], risk.es[-1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pj.plot.draws(pj.Independence(2), DATA), "the model's 2 columns"),
        (lambda: pj.plot.draws(DATA, pair=("b", "z")), "no column 'z'"),
        (lambda: pj.plot.density(pj.Comonotone(2)), "no density"),
        (lambda: pj.plot.mixing_matrix(pj.Independence(2)), "no matrix"),
        (lambda: pj.plot.envelope(pj.Independence(2)), "no envelope"),
        (lambda: pj.plot.surface(pj.Independence(2), ax=Figure().subplots()), "three-dimensional"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_pujax_imports_without_matplotlib_and_says_how_to_get_it():
    script = "import sys; sys.modules['matplotlib'] = None; import pujax; pujax.plot.mixing_matrix([[1.0]])"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=200)
    assert "pip install matplotlib" in run.stderr.splitlines()[-1]
