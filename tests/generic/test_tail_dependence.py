import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import pujax as pj

# The top cell is two rows wide on the first axis, and one on the second.
TOP_TIE = np.array([[1, 2], [2, 1], [3, 4], [5, 3], [5, 9.0]])


def heavy(first, second, a=1.0, b=1.0):
    """E min(β₁ / (a G₁), β₂ / (b G₂)), as the integral of the product of two survival functions."""

    def both(x):
        return special.gammainc(first + 1, first / (a * x)) * special.gammainc(second + 1, second / (b * x))

    return integrate.quad(both, 0, 1)[0] + integrate.quad(both, 1, np.inf)[0]


@pytest.mark.parametrize("beta", [0.01, 0.5, 2.34, 100.0, 1e5])
def test_the_diagonal_has_the_papers_limit(beta):
    want = 1 - np.exp(special.gammaln(2 * beta + 1) - 2 * special.gammaln(beta + 1) - beta * np.log(4))
    got = pj.PUCopula(pj.NegativeBinomial(beta), pj.Comonotone(2)).tail_dependence()
    assert tuple(got) == pytest.approx((0, want), abs=1e-8)


def test_families_parameters_and_reflections_differ_by_axis():
    parts = [pj.NegativeBinomial(1.0), pj.Gamma(2.0), pj.Poisson(3.0)]
    parts += [pj.Reflected(pj.Gamma(0.3)), pj.Reflected(pj.Gamma(40.0))]
    lower, upper = pj.PUCopula(parts, pj.Comonotone(5)).tail_dependence()
    want = np.stack([np.eye(5)] * 2)
    want[0, 3, 4] = want[0, 4, 3] = heavy(0.3, 40.0)
    want[1, 0, 1] = want[1, 1, 0] = 5 / 9
    np.testing.assert_allclose([lower, upper], want, atol=1e-8)


def test_ties_in_the_top_cell_and_rotation():
    patchwork = pj.Patchwork(TOP_TIE, pj.Comonotone(2))
    assert tuple(patchwork.tail_dependence()) == pytest.approx((0, 0.5))
    smooth = pj.PUCopula([pj.Gamma(3.0), pj.Reflected(pj.Gamma(1.5))], patchwork)
    got = pj.Rotated(smooth, (True, False)).tail_dependence()
    assert tuple(got) == pytest.approx((heavy(3.0, 1.5, a=2.0), 0), abs=1e-8)


def test_each_row_has_its_own_local_tail():
    copula = pj.Patchwork(TOP_TIE, [pj.Gumbel(theta) for theta in (5.0, 5.0, 5.0, 5.0, 2.0)])
    assert tuple(copula.tail_dependence()) == pytest.approx((0, 1.5 - np.hypot(0.5, 1)))


def test_a_matrix_has_the_limit_of_its_tail():
    tail = pj.Mixture([pj.Comonotone(2), pj.Independence(2)], [0.3, 0.7])
    copula = pj.PUCopula(pj.NegativeBinomial(1.0), pj.MixingMatrix([[0.3, 0.2], [0.2, 0.1]], tail))
    assert tuple(copula.tail_dependence()) == pytest.approx((0, 0.3 * 0.5), abs=1e-9)
    assert tuple(pj.MixingMatrix([[0.4, 0.1], [0.1, 0.4]]).tail_dependence()) == (0, 0)


def test_a_tail_dependent_driver_is_averaged_over_the_components():
    def clayton(h, g):
        return np.hypot(g / 2, h / 3) ** -1 * g**2 * h**3 * np.exp(-g - h) / 12

    want = integrate.dblquad(clayton, 0, 60, 0, 60)[0]
    copula = pj.PUCopula([pj.Gamma(2.0), pj.Gamma(3.0)], pj.Rotated(pj.Clayton(2.0), (True, True)))
    assert tuple(copula.tail_dependence()) == pytest.approx((0, want), abs=1e-7)


def test_theorem_2_2_with_unequal_orders():
    # P(both in the end cell) Λ(m₁, m₂), with Λ of the t copula taken from SciPy far in its tail.
    t, law = 1e-9, stats.t(3)

    def given(u):
        x = law.ppf(u * t)
        return stats.t.cdf((law.ppf(3 * t) - 0.5 * x) / np.sqrt((3 + x * x) * 0.75 / 4), 4)

    want = (5**2 + 3**2 - 1) ** -0.5, 1 / 5 + 1 / 3 - 1 + (0.8**-2 + 1.5**2 - 1) ** -0.5
    got = pj.CompositeBernstein(pj.Clayton(2.0), pj.StudentT(0.5, 3.0), (5, 3)).tail_dependence()
    assert tuple(got) == pytest.approx(np.array(want) * integrate.quad(given, 0, 5)[0], abs=1e-5)


@pytest.mark.slow
def test_heavy_ends_under_a_base():
    def smaller(y):
        return min(1 / special.gammaincinv(2, y), 4 / special.gammaincinv(5, y))

    copula = pj.PUCopula([pj.NegativeBinomial(b) for b in (1.0, 4.0)], pj.Comonotone(2), pj.Comonotone(2))
    # The lower tail comes from the first cells, of masses 1/2 and 1/5.
    assert tuple(copula.tail_dependence()) == pytest.approx((0.4, integrate.quad(smaller, 0, 1)[0]), abs=2e-5)


def test_an_unknown_limit_is_an_error():
    known = pj.PUCopula([pj.Poisson(2.0), pj.Poisson(2.0)], pj.Comonotone(2), pj.Gumbel(2.0))
    assert tuple(known.tail_dependence()) == pytest.approx((0, 2 - 2**0.5))
    unknown = pj.PUCopula([pj.Poisson(2.0), pj.Poisson(3.0)], pj.Comonotone(2), pj.Gumbel(2.0))
    with pytest.raises(pj.UnsupportedError, match=r"upper tail dependence .* not known"):
        unknown.tail_dependence()
    assert np.isnan(jax.jit(pj.Copula.tail_dependence)(unknown).upper)


@pytest.mark.slow
def test_the_concentration_tends_to_the_limit():
    copula = pj.PUCopula(pj.NegativeBinomial(2.0), pj.Patchwork(TOP_TIE, pj.Comonotone(2)))
    assert tuple(pj.tail_concentration(copula, 1e-9)) == pytest.approx((0, heavy(2.0, 2.0, a=2.0)), abs=1e-6)
