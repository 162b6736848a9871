"""Installation and the notebooks, each in a process of its own."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.default_compiler


@pytest.fixture(autouse=True)
def _compile_once_a_run(tmp_path_factory, monkeypatch):
    """The processes of one run share their compiled programs, and find none from an earlier run."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(shared / "programs"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def test_a_wheel_and_a_git_url_install_and_run_the_main_job(tmp_path, monkeypatch):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    monkeypatch.delenv("PYTHONPATH", raising=False)
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    venv.create(tmp_path / "env")
    pip = sys.executable, "-m", "pip", "--quiet", "--python", tmp_path / "env/bin/python"
    command = tmp_path / "env/bin/pujax"
    for source in (next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}"):
        # Python compiles the few modules that it imports; pip would compile all of SciPy.
        run(*pip, "install", "--no-compile", source)
        fitted = json.loads(run(command, "fit", "--example", "storm-flood", "--model", "gamma", "--json"))
        assert fitted["loglik"] == pytest.approx(14.0964, abs=0.01)  # references.diagonal_fits
        paper = "--model", "gamma", "--driver", "upper", "--param", "10", "--margins", "lognormal"
        risk = json.loads(run(command, "risk", "--example", "natural-perils", *paper, "--json"))
        assert risk["var"][-1] == pytest.approx(2842, rel=0.02)  # references.case_study
        run(*pip, "uninstall", "--yes", "pujax")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=pytest.mark.xdist_group(path.stem))
        for path in sorted(ROOT.glob("notebooks/*.ipynb"))
    ],
)
def test_a_notebook_runs(path):
    command = [Path(sys.executable).with_name("jupyter-execute"), "--timeout=1200", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
