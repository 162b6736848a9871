"""Random partitions, drivers, bases and rotations, held to the laws of a copula.

`pytest tests/test_random_models.py -m "" --random-models 100 --default-compiler` is the long run. The routes
are called directly, because the public cdf would hide an error behind the Fréchet bounds.
"""

import itertools

import jax
import numpy as np
import pytest

import pujax as pj
from pujax.generic.cells import just_inside
from pujax.generic.copula import Marginal
from pujax.numerics.probability import Prob

N_DRAWS = 40_000


def pytest_generate_tests(metafunc):
    seeds = range(metafunc.config.getoption("--random-models"))
    metafunc.parametrize("seed", [pytest.param(k, marks=[pytest.mark.slow] * (k > 0)) for k in seeds])


def pick(rng, *builders):
    return builders[rng.integers(len(builders))]()


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def random_partition(rng):
    partition = pick(
        rng,
        lambda: pj.Gamma(between(rng, 0.3, 100)),
        lambda: pj.NegativeBinomial(between(rng, 0.3, 30)),
        lambda: pj.Poisson(between(rng, 0.3, 30)),
        lambda: pj.Power(2 + between(rng, 0.3, 20)),
        lambda: pj.Binomial(int(rng.integers(1, 12))),
        pj.LogSeries,
    )
    return pj.Reflected(partition) if rng.random() < 0.25 else partition


def maybe_rotated(rng, copula):
    return pj.Rotated(copula, rng.random(copula.dim) < 0.6) if rng.random() < 0.35 else copula


def random_smooth(rng, dim):
    corr = np.corrcoef(rng.normal(size=(dim, dim + 2)))
    family = pick(
        rng,
        lambda: pj.Gaussian(corr),
        lambda: pj.StudentT(corr, between(rng, 1, 20)),
        lambda: pj.Clayton(between(rng, 0.2, 8), dim),
        lambda: pj.Gumbel(1 + between(rng, 0.1, 4), dim),
        lambda: pj.Frank(between(rng, 0.5, 20), dim),
        lambda: pj.Joe(1 + between(rng, 0.1, 4), dim),
    )
    return maybe_rotated(rng, family)


def random_patch(rng, dim):
    singular = maybe_rotated(rng, pj.Comonotone(dim))
    return pick(rng, lambda: pj.Independence(dim), lambda: singular, lambda: random_smooth(rng, dim))


def random_driver(rng, dim):
    data = np.round(2 * (rng.normal(size=(8, 1)) + rng.normal(size=(8, dim))))
    p = rng.dirichlet(np.ones(3**dim)).reshape((3,) * dim) * rng.uniform(0.4, 0.95)
    driver = pick(
        rng,
        lambda: pj.Comonotone(dim),
        lambda: random_smooth(rng, dim),
        lambda: pj.Patchwork(data, random_patch(rng, dim)),
        lambda: pj.Patchwork(data, random_patch(rng, dim)),
        lambda: pj.MixingMatrix(p, random_patch(rng, dim)),
        lambda: pj.Mixture([random_smooth(rng, dim), pj.Patchwork(data)], [0.4, 0.6]),
    )
    return maybe_rotated(rng, driver)


def random_model(rng):
    dim = 3 if rng.random() < 0.25 else 2
    partitions = random_partition(rng) if rng.random() < 0.6 else [random_partition(rng) for _ in range(dim)]
    base = pick(
        rng, lambda: None, lambda: None, lambda: random_smooth(rng, dim), lambda: random_patch(rng, dim)
    )
    return pj.PUCopula(partitions, random_driver(rng, dim), base)


def estimate(copula, u, density):
    """Values, and how far from the truth they may be."""
    route = jax.jit(
        lambda copula, u: copula.block_estimate(just_inside(Prob.of(u.T)), (density,) * copula.dim)
    )
    log, error = np.asarray(route(copula, u))
    assert np.isfinite(log).all()
    assert (error < (1e-3 if copula.dim == 2 else 0.1)).all()
    return np.array([np.exp(log), np.exp(log) * (3 * error + 1e-6)])


def assert_agree(law, first, second):
    assert (np.abs(first[0] - second[0]) <= first[1] + second[1]).all(), law


def test_the_laws_hold(seed):
    rng = np.random.default_rng(seed)
    plain = random_model(rng)
    copula, dim = maybe_rotated(rng, plain), plain.dim
    print(copula)
    low, width, levels = rng.uniform(0.05, 0.8, dim), 0.15, np.array([1e-5, 0.3, 0.999])
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    on_margins = np.where(np.eye(dim)[:, None], levels[:, None], 1.0).reshape(-1, dim)
    points = np.r_[low + width * corners, [np.r_[low[:2], [1.0] * (dim - 2)]], on_margins]
    cdf = estimate(copula, points, False)
    at_corners, of_pair, of_margins = np.split(cdf, [2**dim, 2**dim + 1], 1)

    assert_agree("uniform margins", of_margins, [np.tile(levels, dim), 0])
    draws = np.asarray(copula.sample(jax.random.key(seed), N_DRAWS))
    counted = (draws[:, None] <= points).all(2).mean(0)
    assert_agree(
        "draws", cdf, [counted, 4.5 * np.sqrt(np.abs(cdf[0] * (1 - cdf[0])) / N_DRAWS) + 3 / N_DRAWS]
    )
    assert_agree("marginal", of_pair, estimate(copula.marginal((1, 0)), low[None, 1::-1], False))
    if not copula.has_density:
        return
    # Two rules give the integral of the density its own error.
    rules = [np.polynomial.legendre.leggauss(n) for n in ((14, 9) if dim == 2 else (4, 3))]
    nodes = [low + width * (1 + np.array(list(itertools.product(x, repeat=dim)))) / 2 for x, _ in rules]
    weights = [np.prod(list(itertools.product(w * width / 2, repeat=dim)), 1) for _, w in rules]
    density = np.split(estimate(copula, np.concatenate(nodes), True), [len(nodes[0])], 1)
    fine, coarse = (values @ w for values, w in zip(density, weights, strict=True))
    mass = [at_corners[0] @ (-1) ** (dim - corners.sum(1)), at_corners[1].sum()]
    assert_agree("density", mass, [fine[0], fine[1] + 5 * abs(fine[0] - coarse[0])])
    if dim == 2 or plain.driver.has_density:
        # A marginal on all axes hides the driver's pieces, so the most general rule takes it.
        general = pj.PUCopula(plain.partitions, Marginal(plain.driver, range(dim)), plain.base)
        flipped = nodes[0][:2] if copula is plain else np.where(copula.flip, 1 - nodes[0][:2], nodes[0][:2])
        value, error = general.pdf(flipped, return_error=True)
        assert_agree("routes", density[0][:, :2], [value, 3 * error])
