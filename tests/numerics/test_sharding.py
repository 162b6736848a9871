"""Devices are fixed when JAX starts, so these tests run this file as a script in new processes."""

import functools
import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose


def answers(mesh):
    import pujax as pj
    from pujax.numerics.xla.sharding import map_rows, sum_rows

    joint = pj.Joint(pj.Independence(12), [pj.margins.Pareto(3.0 + k) for k in range(12)])
    risk = pj.aggregate_risk(joint, jax.random.key(0), 200_003, mesh=mesh)
    rows = np.arange(1.0, 8)
    total = jax.jit(jax.value_and_grad(sum_rows(lambda a, x: jnp.log(a + x), mesh)))(2.0, rows)
    mapped = jax.jit(map_rows(lambda a, x: a * x, mesh))(2.0, rows)
    return np.concatenate([np.ravel(np.asarray(x)) for x in jax.tree.leaves((risk, total, mapped))])


def join_on_loopback(address, process):
    from jaxlib import _jax

    # JAX has no setting for the address of its CPU collectives, which would follow the host name.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def run_script(devices, *argument_lists):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices), "JAX_ENABLE_X64": "1"}
    processes = [
        subprocess.Popen(
            [sys.executable, __file__, *arguments], env=environment, stdout=subprocess.PIPE, text=True
        )
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=280)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(next(line for line in text.splitlines() if line.startswith("[["))) for text in outputs]


@pytest.mark.slow
def test_six_devices_give_the_answer_of_one():
    assert_allclose(run_script(6, [])[0][0], answers(None), rtol=1e-10)


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for output in run_script(2, [address, "0"], [address, "1"]):
        assert_allclose(output[0], answers(None), rtol=1e-10)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        join_on_loopback(sys.argv[1], int(sys.argv[2]))
    print(json.dumps([answers(jax.make_mesh((2, jax.device_count() // 2), ("a", "b"))).tolist()]))
