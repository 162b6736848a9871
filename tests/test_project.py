"""The shape of the project: layers, the manual's examples and installation."""

import ast
import json
import re
import subprocess
import sys
import venv
from pathlib import Path

import pytest

import fitting
import pujax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    ("pujax.numerics",),
    ("pujax.core",),
    ("pujax.generic", "pujax.datasets"),
    ("pujax.partitions", "pujax.families", "pujax.margins"),
    ("pujax.drivers", "pujax.canonical"),
    ("pujax.pu",),
    ("pujax.risk",),
    ("pujax.storage", "pujax.plot"),
    ("pujax",),
    ("fitting",),
    ("fitting.cli",),
]


@pytest.fixture(autouse=True)
def _default_compiler(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def layer(module):
    matches = [
        (len(name), rank)
        for rank, names in enumerate(LAYERS)
        for name in names
        if f"{module}.".startswith(f"{name}.")
    ]
    return max(matches)[1] if matches else -1


def test_imports_point_one_way():
    upward = []
    for path in [*ROOT.glob("pujax/**/*.py"), *ROOT.glob("fitting/**/*.py")]:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                upward += [
                    (module, prefix + x.name) for x in node.names if layer(prefix + x.name) > layer(module)
                ]
    assert upward == []


def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax, pujax; assert 'fitting' not in sys.modules; import fitting;"
        "print(jax.config.jax_enable_x64, {'matplotlib', 'openpyxl', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "False set()"


def test_the_api_page_lists_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    modules = pujax, pujax.margins, pujax.canonical, pujax.datasets, pujax.plot, fitting
    assert {name for module in modules for name in module.__all__} - words == set()


def test_links_between_pages_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("import matplotlib\nmatplotlib.use('Agg')\n" + "\n".join(examples(page)), "utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_wheel_and_a_git_url_install_and_run_the_main_job(tmp_path):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    venv.create(tmp_path / "env", with_pip=True)
    pip, command = tmp_path / "env/bin/pip", tmp_path / "env/bin/pujax"
    for source in (next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}"):
        run(pip, "install", "--quiet", source)
        fitted = json.loads(run(command, "fit", "--example", "storm-flood", "--model", "gamma", "--json"))
        assert fitted["loglik"] == pytest.approx(14.0964, abs=0.01)
        risk = json.loads(run(command, "risk", "--example", "natural-perils", "--json"))
        assert risk["var"][-1] == pytest.approx(2833, rel=0.02)
        run(pip, "uninstall", "--quiet", "--yes", "pujax")
