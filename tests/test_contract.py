"""What every copula promises. All calls on one model use one shape, so each method is compiled once."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj
from fitting.core.parameters import Parameters
from tests.catalogue import every_model

N_POINTS, N_DRAWS = 8, 20_000


def inner_points(dim):
    return np.random.default_rng(7).uniform(0.12, 0.88, (N_POINTS, dim))


def has_density(copula):
    try:
        copula.require_density()
    except pj.UnsupportedError:
        return False
    return True


def smooth_part(copula, u):
    return copula.logpdf(u) if has_density(copula) else copula.cdf(u)


@every_model
def test_margins_are_uniform(entry):
    copula = entry.build()
    levels = np.array([1e-6, 0.01, 0.2, 0.37, 0.5, 0.83, 0.995, 1.0])
    for axis in range(copula.dim):
        u = np.ones((N_POINTS, copula.dim))
        u[:, axis] = levels
        assert_allclose(copula.cdf(u), levels, rtol=0, atol=entry.error)


@every_model
def test_draws_agree_with_the_cdf(entry):
    copula = entry.build()
    draws = np.asarray(copula.sample(jax.random.key(1), N_DRAWS))
    assert draws.shape == (N_DRAWS, copula.dim)
    assert ((draws > 0) & (draws < 1)).all()
    for column in draws.T:
        assert stats.kstest(column, "uniform").statistic < 2.1 / np.sqrt(N_DRAWS) + entry.error
    u = inner_points(copula.dim)
    cdf = np.asarray(copula.cdf(u))
    seen = (draws[:, None] <= u).all(2).mean(0)
    assert (np.abs(seen - cdf) <= 4.2 * np.sqrt(cdf * (1 - cdf) / N_DRAWS) + min(entry.error, 3e-3)).all()


@every_model
def test_the_density_is_the_derivative_of_the_cdf(entry):
    copula = entry.build()
    if not has_density(copula):
        return
    u, step = inner_points(copula.dim), 10.0 ** (copula.dim / 2 - 4.5)
    corners = itertools.product((-1, 1), repeat=copula.dim)
    mass = sum(np.prod(signs) * np.asarray(copula.cdf(u + step * np.array(signs))) for signs in corners)
    tolerance = max(2e-4, 10 * entry.error)
    assert_allclose(np.exp(copula.logpdf(u)), mass / (2 * step) ** copula.dim, rtol=tolerance, atol=tolerance)


@every_model
def test_the_edge_of_the_cube(entry):
    copula = entry.build()
    u = np.full((N_POINTS, copula.dim), 0.4)
    u[:, 0] = [-0.2, 0.0, 1.0, 1.7, np.nan, 1e-300, 1 - 1e-16, np.inf]
    cdf = np.asarray(copula.cdf(u))
    assert_allclose(cdf[[0, 1, 5]], 0, atol=1e-25)
    assert_allclose(cdf[[3, 6, 7]], cdf[2], atol=1e-12)
    assert np.isnan(cdf[4])
    if has_density(copula):
        logpdf = np.asarray(copula.logpdf(u))
        assert (logpdf[[0, 3, 7]] == -np.inf).all()
        assert np.isnan(logpdf).tolist() == [k == 4 for k in range(N_POINTS)]


@every_model
def test_gradients_agree_with_finite_differences(entry):
    parameters = Parameters(entry.build())
    if parameters.size == 0:
        return
    copula, start = entry.build(), parameters.start()
    u, density = inner_points(copula.dim), has_density(copula)
    if density and not np.isfinite(copula.logpdf(u)).all():
        u = np.asarray(copula.sample(jax.random.key(1), N_DRAWS))[:N_POINTS]

    def total(free):
        model = parameters.model(free)
        return 10 * model.cdf(u).sum() + (model.logpdf(u).sum() if density else 0.0)

    step, direction = 1e-5, np.random.default_rng(0).dirichlet(np.full(len(start), 5.0))
    difference = (total(start + step * direction) - total(start - step * direction)) / (2 * step)
    tolerance = max(1e-5, 30 * entry.error)
    assert_allclose(jax.jit(jax.grad(total))(start) @ direction, difference, rtol=tolerance, atol=tolerance)


@every_model
def test_jit_and_vmap_change_nothing(entry):
    copula, u = entry.build(), inner_points(entry.build().dim)
    method = "logpdf" if has_density(copula) else "cdf"
    copies = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), copula)
    mapped = jax.jit(jax.vmap(lambda model, points: getattr(model, method)(points)))(
        copies, u.reshape(2, 4, -1)
    )
    assert_allclose(mapped.ravel(), getattr(copula, method)(u), rtol=1e-9, atol=1e-9)


@every_model
def test_float32_lowers_for_cuda_without_float64_or_callbacks(entry):
    with jax.enable_x64(False):
        copula = entry.build()
        parameters, optimizer, density = Parameters(copula), optax.adam(0.1), has_density(copula)

        def everything(parameters, key, u):
            free = parameters.start()
            model = parameters.model(free)
            results = model.sample(key, 1000), model.cdf(u), model.logpdf(u) if density else None
            if not parameters.size:
                return results

            def loss(free):
                return -getattr(parameters.model(free), "logpdf" if density else "cdf")(u).mean()

            update, _ = optimizer.update(jax.grad(loss)(free), optimizer.init(free))
            return results, optax.apply_updates(free, update)

        leaves, structure = jax.tree.flatten(parameters)
        step = jax.jit(lambda leaves, key, u: everything(structure.unflatten(leaves), key, u))
        points = jnp.full((1000, copula.dim), 0.5)
        text = jax.export.export(step, platforms=["cuda"])(leaves, jax.random.key(0), points).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert "xf64>" not in text
    assert "<f64>" not in text


@every_model
def test_float32_agrees_with_float64(entry):
    copula, u = entry.build(), inner_points(entry.build().dim)
    precise = np.asarray(smooth_part(copula, u))
    with jax.enable_x64(False):
        rough = smooth_part(entry.build(), u)
    assert rough.dtype == np.float32
    assert_allclose(rough, precise, rtol=2e-4, atol=max(2e-4, min(30 * entry.error, 0.03)))
