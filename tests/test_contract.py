"""What every copula promises. All calls on one model use one shape, so each method is compiled once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import pujax as pj
from fitting.core.parameters import Parameters
from pujax.numerics.xla.devices import on_cpu
from tests.devices import imitating
from tests.every_model import every_model

N_POINTS, N_DRAWS = 8, 20_000


def inner_points(dim):
    return np.random.default_rng(7).uniform(0.12, 0.88, (N_POINTS, dim))


def smooth_part(copula, u):
    return copula.logpdf(u) if copula.has_density else copula.cdf(u)


def with_errors(copula, method, u):
    """Asking an exact route for its error would compile a second program."""
    if copula.is_approximate((method != "cdf",) * copula.dim):
        return np.asarray(getattr(copula, method)(u, return_error=True))
    return np.asarray(getattr(copula, method)(u)), np.zeros(len(u))


@every_model
def test_the_laws_of_a_copula_hold(entry):
    pj.testing.check_copula(entry.build(), entry.error, N_POINTS)


@every_model
def test_the_edge_of_the_cube(entry):
    copula = entry.build()
    draws = np.asarray(copula.sample(jax.random.key(1), N_DRAWS))
    assert draws.shape == (N_DRAWS, copula.dim)
    assert ((draws > 0) & (draws < 1)).all()
    u = np.full((N_POINTS, copula.dim), 0.4)
    u[:, 0] = [-0.2, 0.0, 1.0, 1.7, np.nan, 1e-300, 1 - 1e-16, np.inf]
    cdf, errors = with_errors(copula, "cdf", u)
    assert_allclose(cdf[[0, 1, 5]], 0, atol=1e-25)
    assert_allclose(cdf[[3, 7]], cdf[2], atol=1e-12)
    assert_allclose(cdf[6], cdf[2], atol=1e-12 + 3 * errors[[2, 6]].sum())
    assert np.isnan(cdf[4])
    if copula.has_density:
        logpdf, _ = with_errors(copula, "logpdf", u)
        assert (logpdf[[0, 3, 7]] == -np.inf).all()
        assert np.isnan(logpdf).tolist() == [k == 4 for k in range(N_POINTS)]


@every_model
def test_gradients_agree_with_finite_differences(entry):
    copula = entry.build()
    parameters, u, density = Parameters(copula), inner_points(copula.dim), copula.has_density
    if parameters.size == 0:
        pytest.skip("the model has no parameters")
    if density and not np.isfinite(copula.logpdf(u)).all():
        u = np.asarray(copula.sample(jax.random.key(1), N_DRAWS))[:N_POINTS]

    def sums(free):
        model = parameters.model(free)
        return jnp.array([10 * model.cdf(u).sum(), model.logpdf(u).sum() if density else 0.0])

    start, step = parameters.start(), 1e-5
    direction = np.random.default_rng(0).dirichlet(np.full(len(start), 5.0))
    differences = (sums(start + step * direction) - sums(start - step * direction)) / (2 * step)
    # One program gives each of the two gradients, so that an error in one cannot hide behind the other.
    gradient = jax.jit(jax.grad(lambda free, weights: weights @ sums(free)))
    found = [gradient(start, weights) @ direction for weights in np.eye(2)]
    assert_allclose(found, differences, rtol=entry.gradient_error, atol=entry.gradient_error)


@every_model
def test_jit_and_vmap_change_nothing(entry):
    copula = entry.build()
    u = np.stack([inner_points(copula.dim), 1 - inner_points(copula.dim)])
    copies = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), copula)
    method = "logpdf" if copula.has_density else "cdf"
    mapped = jax.jit(jax.vmap(lambda model, points: getattr(model, method)(points)))(copies, u)
    assert_allclose(mapped, [smooth_part(copula, points) for points in u], rtol=1e-9, atol=1e-9)


def assert_lowers_for_cuda(build, n):
    with jax.enable_x64(False), imitating("gpu"):
        copula = build()
        parameters, optimizer, density = Parameters(copula), optax.adam(0.1), copula.has_density

        def everything(parameters, key, u):
            assert not on_cpu()
            free = parameters.start()
            model = parameters.model(free)
            results = model.sample(key, n), model.cdf(u), model.logpdf(u) if density else None
            if not parameters.size:
                return results

            def loss(free):
                return -getattr(parameters.model(free), "logpdf" if density else "cdf")(u).mean()

            update, _ = optimizer.update(jax.grad(loss)(free), optimizer.init(free))
            return results, optax.apply_updates(free, update)

        leaves, structure = jax.tree.flatten(parameters)
        step = jax.jit(lambda leaves, key, u: everything(structure.unflatten(leaves), key, u))
        points = jax.ShapeDtypeStruct((n, copula.dim), jnp.float32)
        text = jax.export.export(step, platforms=["cuda"])(leaves, jax.random.key(0), points).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert "xf64>" not in text
    assert "<f64>" not in text


@every_model
def test_float32_lowers_for_cuda_without_float64_or_callbacks(entry):
    assert_lowers_for_cuda(entry.build, N_POINTS)


def test_the_loops_over_blocks_lower_for_cuda_too():
    assert_lowers_for_cuda(lambda: pj.Clayton(2.0), 10**8)


@every_model
def test_float32_agrees_with_float64(entry):
    copula, u = entry.build(), inner_points(entry.build().dim)
    precise = np.asarray(smooth_part(copula, u))
    with jax.enable_x64(False):
        rough = smooth_part(entry.build(), u)
    assert rough.dtype == np.float32
    assert_allclose(rough, precise, rtol=1e-4, atol=entry.float32_error)
