"""Devices are fixed when JAX starts, so these tests run this file as a script in new processes."""

import json
import socket
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.numerics import test_sharding

pytestmark = pytest.mark.slow


def answers(mesh):
    import fitting
    import pujax as pj

    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 41)
    fit = fitting.fit(pj.Gaussian(0.0), pj.pseudo_observations(x), weights=1 + np.arange(41) % 3, mesh=mesh)
    means = fitting.bootstrap(lambda x: x.mean(), x, key=jax.random.key(0), n_resamples=25, mesh=mesh)
    return np.r_[fit.copula.corr, fit.loglik, fit.converged, means.replicates]


def test_two_processes_of_two_devices_give_the_answer_of_one(monkeypatch):
    monkeypatch.setattr(test_sharding, "__file__", __file__)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for output in test_sharding.run_script(2, [address, "0"], [address, "1"]):
        np.testing.assert_allclose(output[0], answers(None), rtol=1e-9)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        test_sharding.join_on_loopback(sys.argv[1], int(sys.argv[2]))
    print(json.dumps([answers(jax.make_mesh((jax.device_count(),), ("devices",))).tolist()]))
