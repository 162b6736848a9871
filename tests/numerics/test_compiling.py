import gc
import io
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_array_equal

import pujax as pj
from pujax.host import progress
from pujax.numerics.xla import compiling
from pujax.numerics.xla.compiling import Effort, tuned_jit
from tests.compilations import compilations


@pytest.mark.parametrize("effort", Effort)
def test_it_works_outermost_and_inside_transformations(effort):
    scale, cube = jnp.array(3.0), tuned_jit(lambda x: x**3, lambda _: effort)
    assert cube(scale) == 27
    assert jax.jit(lambda: cube(scale))() == 27
    assert jax.grad(cube)(scale) == 27
    assert_array_equal(jax.vmap(cube)(jnp.arange(3.0)), [0, 1, 8])


def test_an_option_that_xla_does_not_know_drops_no_other():
    known = {"xla_backend_optimization_level": 0}
    assert compiling.known_options({"xla_no_such_option": True, **known}) == known


def test_a_prepared_call_compiles_once():
    double, x = tuned_jit(lambda x: 2 * x), jnp.ones(3)
    with compilations() as compiled:
        assert double.prepare(x).shape == (3,)
        assert_array_equal(double(x), 2)
        assert double.prepare(x) is None
    assert len(compiled) == 1


def test_the_collector_runs_again_after_a_failed_first_call():
    def broken(_):
        assert not gc.isenabled()
        raise ValueError("broken")

    with pytest.raises(ValueError, match="broken"):
        tuned_jit(broken)(1.0)
    assert gc.isenabled()


@pytest.mark.parametrize("in_terminal", [True, False])
def test_only_a_long_first_call_in_a_terminal_shows_a_notice(monkeypatch, in_terminal):
    class Screen(io.StringIO):
        def isatty(self):
            return in_terminal

    def slow_to_trace(x):
        waited = time.monotonic() + (20 if in_terminal else 0.05)
        while not screen.getvalue() and time.monotonic() < waited:
            time.sleep(0.01)
        return x

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(progress, "_NOTICE_SECONDS", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    function = tuned_jit(slow_to_trace)
    for _ in range(2):
        function(1.0)
        assert screen.getvalue().count("Compiling") == in_terminal


def run(code, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    root = Path(__file__).parents[2]
    return subprocess.check_output(
        [sys.executable, "-c", code], cwd=root, env=environment | variables, text=True
    )


def test_a_later_process_loads_what_was_cached_even_after_a_first_compilation(tmp_path):
    code = (
        "import jax, pujax as pj; jax.random.key(0); print(pj.cache_compilations());"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event));"
        "pj.Independence(2).cdf([0.5, 0.5])"
    )
    first, second = (run(code, PUJAX_CACHE_DIR=str(tmp_path / "new")) for _ in range(2))
    assert first.startswith(str(tmp_path / "new"))
    assert "cache_misses" in first
    assert "cache_hits" in second
    assert "cache_misses" not in second


def test_a_bad_cache_folder_is_refused_and_changes_nothing(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    (tmp_path / "file").touch()
    with pytest.raises(FileExistsError):
        pj.cache_compilations(tmp_path / "file")
    with pytest.raises(ValueError, match="path of a folder"):
        pj.cache_compilations(True)
    assert jax.config.jax_compilation_cache_dir == before


def test_a_small_fit_imports_no_library_that_it_does_not_use(tmp_path):
    pj.save(pj.Rotated(pj.Gumbel(2.0), [True, True]), tmp_path / "model.json")
    code = (
        "import sys, fitting, pujax as pj;"
        "fitting.fit(pj.Gaussian(0.3), pj.pseudo_observations(pj.datasets.storm_flood())).summary();"
        "print({'optax', 'scipy.special', 'tqdm', 'pujax.families.archimedean'} & {*sys.modules});"
        f"print(type(pj.load({str(tmp_path / 'model.json')!r}).copula).__name__)"
    )
    assert run(code).split() == ["set()", "Gumbel"]


def test_running_out_of_memory_says_what_to_change():
    @compiling.tuned_jit
    def too_large(_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GiB.")

    with pytest.raises(jax.errors.JaxRuntimeError, match="Ask for fewer draws"):
        too_large(1.0)
