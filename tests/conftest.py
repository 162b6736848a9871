"""Tests run in float64 on whatever device JAX finds; `with jax.enable_x64(False)` gives float32."""

import gc
import os
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import jax
import pytest

from pujax.numerics.xla import compiling
from tests.extras import ABSENT, missing_extra

# Several test processes share one GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)

QUICK_COMPILER = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"


def pytest_addoption(parser):
    parser.addoption("--default-compiler", action="store_true", help="compile as a user's process does")
    parser.addoption("--gpu-routes", action="store_true", help="take a GPU's routes, on any device")
    parser.addoption("--require-extras", action="store_true", help="fail, not skip, for a missing package")
    parser.addoption(
        "--random-models", type=int, default=3, help="how many random models to hold to the laws"
    )


def pytest_configure(config):
    if config.getoption("--require-extras") and ABSENT:
        raise pytest.UsageError(f"--require-extras: {', '.join(ABSENT)} must be installed.")
    # Compilation takes most of the time, and this saves two thirds of it. An XLA without the flags aborts.
    if not config.getoption("--default-compiler") and version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER + " --xla_cpu_parallel_codegen_split_count=1")
        # The options that pujax gives its own programs would turn the optimiser on again.
        mock.patch.object(compiling, "compiler_options", return_value={}).start()
    if config.getoption("--gpu-routes"):
        mock.patch.object(jax, "default_backend", return_value="gpu").start()
    # Neither changes a value: one drops source lines from programs, the other collects garbage less often.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Keep tests that share compiled programs in one process: those of one model, or else of one file."""
    for item in items:
        if item.get_closest_marker("default_compiler") and not config.getoption("--default-compiler"):
            item.add_marker(pytest.mark.skip(reason="needs --default-compiler"))
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that reaches a missing extra through pujax or an example."""
    try:
        return (yield)
    except Exception as error:
        if name := missing_extra(error):
            pytest.skip(f"needs {name}")
        raise


@pytest.fixture(autouse=True)
def _release_compiled_programs():
    """Each kernel is a memory mapping, and Linux allows a process about 65,000 of them."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
