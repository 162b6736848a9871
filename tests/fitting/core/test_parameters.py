import jax
import numpy as np
import pytest

import pujax as pj
from fitting.core.parameters import Parameters, names

CORR = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])


def mixture():
    return pj.Mixture([pj.StudentT(CORR, 4.0), pj.Frank(2.0, 3), pj.Gumbel(1.5, 3)], [0.2, 0.3, 0.5])


def test_a_nested_model_survives_the_round_trip():
    model = pj.Joint(
        mixture(), [pj.margins.Normal(3e6, 1e5), pj.margins.LogNormal(1, 2), pj.margins.Weibull(2)]
    )
    parameters = Parameters(model)
    assert parameters.size == 2 + 4 + 2 + 6
    again = jax.jit(lambda p: p.model(p.start()))(parameters)
    for found, given in zip(jax.tree.leaves(again), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(found, given, rtol=1e-12)


def test_names_are_plain_unless_ambiguous():
    assert set(names(mixture()).values()) == {"weights", "corr", "df", "copulas.1.theta", "copulas.2.theta"}


@pytest.mark.parametrize(
    ("fixed", "size"),
    [
        ("df", 7),
        (["df", "weights"], 5),
        ("theta", 6),
        ("copulas.1.theta", 7),
        ("copulas[1].theta", 7),
        ("copulas.0", 4),
        ({"df": 9}, 7),
    ],
)
def test_fixed_takes_names_and_paths(fixed, size):
    assert Parameters(mixture(), fixed).size == size


def test_fixed_can_set_one_of_two_identical_parts():
    held = Parameters(pj.Mixture([pj.Frank(2.0)] * 2, [0.5, 0.5]), {"copulas.1.theta": -3}).template
    assert [float(part.theta) for part in held.copulas] == [2, -3]


@pytest.mark.parametrize(
    ("fixed", "message"),
    [("nu", "Its parameters are: .*df"), (3, "no parameter"), ({"df": -1}, "must lie in")],
)
def test_bad_fixed_is_explained(fixed, message):
    with pytest.raises(ValueError, match=message):
        Parameters(mixture(), fixed)


def test_starts_on_a_closed_boundary_move_inside():
    model = pj.Mixture([pj.Gumbel(1.0), pj.Gaussian(1.0), pj.Gaussian(np.ones((2, 2)))], [0.0, 1.0, 0.0])
    assert np.abs(jax.jit(Parameters.start)(Parameters(model))).max() <= 7
