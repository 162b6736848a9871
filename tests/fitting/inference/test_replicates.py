"""How many resamples a GPU takes at once."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fitting.inference import replicates
from pujax.numerics import random
from tests.compilations import compilations
from tests.devices import imitating

KEY, COUNT, SIZE = jax.random.key(0), 23, 20_000


def median(scale, key):
    return scale * jnp.sort(jax.random.normal(key, (SIZE,)))[SIZE // 2]


@pytest.mark.parametrize(("samples", "programs"), [(1, 1), (20, 2), (1000, 2)])
def test_a_gpu_keeps_within_its_memory_and_changes_no_result(samples, programs):
    most, scale = samples * 8 * SIZE, jnp.asarray(2.0)
    # A new function, so that an earlier case has compiled nothing for this one.
    experiment = replicates.uncached(median)
    with (
        imitating("gpu"),
        mock.patch.object(replicates, "_MOST_BYTES", most),
        mock.patch.object(replicates, "_compiled", wraps=replicates._compiled) as run,
    ):
        with compilations() as compiled:
            found, _ = replicates.replicate(experiment, scale, KEY, COUNT, None, "Medians")
        memory = run.lower(*run.call_args.args).lowered.compile().memory_analysis().temp_size_in_bytes
    assert sum("_compiled" in name for name in compiled) == programs
    assert run.call_args.args[-1] == 1 if programs == 1 else memory <= most
    draws = [jax.random.normal(random.fold_in(KEY, index), (SIZE,)) for index in range(COUNT)]
    assert_allclose(found, 2 * np.sort(draws)[:, SIZE // 2], rtol=1e-12)
