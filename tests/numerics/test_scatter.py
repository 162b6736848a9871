import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pujax.numerics.scatter import add_at
from tests.devices import imitating, racing_sums


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize(("n", "cells"), [(1, 3), (32, 1), (33, 4), (1000, 7)])
def test_sums_and_their_slopes_match_numpy(backend, n, cells):
    rng = np.random.default_rng(n)
    index, terms = tuple(rng.integers(0, cells, (2, n))), rng.normal(size=(n, 3))
    start, weights = rng.normal(size=(2, cells, cells, 3))
    terms[0, 0], expected = np.nan, start.copy()
    np.add.at(expected, index, terms)

    def sums_and_slopes(terms):
        sums, back = jax.vjp(lambda terms: add_at(jnp.asarray(start), index, terms), terms)
        return sums, *back(weights)

    with imitating(backend):
        sums, slopes = jax.jit(sums_and_slopes)(terms)
        text = jax.jit(lambda terms: sums_and_slopes(terms)[0]).lower(terms).as_text()
    assert_allclose(sums, expected, atol=1e-13)
    assert_allclose(slopes, weights[index])
    assert racing_sums(text) == (backend == "cpu")
