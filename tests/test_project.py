"""The shape of the project: its imports and its manual."""

import ast
import re
import subprocess
import sys
from pathlib import Path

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
    ("pujax.storage", "pujax.plot", "pujax.testing"),
    ("pujax",),
    ("fitting",),
    ("fitting.cli",),
]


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
    extras = {"matplotlib", "openpyxl", "pandas", "pytest"}
    code = (
        "import sys, jax, pujax; assert not {'fitting', 'scipy.stats'} & set(sys.modules); import fitting;"
        f"print(jax.config.jax_enable_x64, {extras} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "False set()"


def test_the_api_page_lists_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    modules = pujax, pujax.margins, pujax.canonical, pujax.datasets, pujax.plot, pujax.testing, fitting
    assert {name for module in modules for name in module.__all__} - words == set()


def test_links_between_pages_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
