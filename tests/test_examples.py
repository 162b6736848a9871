"""Every example that a user can read runs, and gives the result that it states."""

import ast
import contextlib
import doctest
import io
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from tests.extras import ABSENT, optional

plt = optional("matplotlib.pyplot")

ROOT = Path(__file__).parents[1]
CACHE_SETTINGS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if can_plot := "matplotlib" not in ABSENT:
        plt.switch_backend("Agg")
    settings = {name: getattr(jax.config, name) for name in CACHE_SETTINGS}
    yield
    if can_plot:
        plt.close("all")
    # One example turns the disk cache on.
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def assert_states(comment, output):
    """The numbers that end a comment, as in `# β = 4.56` or `# 2.64, 3.93`, round some in the output."""
    stated = re.search(rf"(?:#|[=:])\s*({NUMBER}(?:, {NUMBER})*)$", comment.strip())
    found = np.array(re.findall(rf"(?<![\w.]){NUMBER}", output), float)
    for number in stated[1].split(", ") if stated else ():
        digits, _, exponent = number.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        assert (abs(found - float(number)) <= 0.51 * unit).any(), f"{number} is not in {output}"


def run(source, names, place):
    """Run statement after statement, holding each to the comment on its last line. Returns what was shown."""
    shown = ""
    for statement in ast.parse(source).body:
        # Like a prompt, "single" shows the value of an expression.
        code = compile(ast.Interactive([statement]), place, "single")
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(code, names)
        comment = source.splitlines()[statement.end_lineno - 1].encode()[statement.end_col_offset :].decode()
        if isinstance(statement, ast.Expr):
            assert_states(comment, output.getvalue())
        shown += output.getvalue()
    return shown


def test_a_wrong_stated_result_is_noticed():
    assert run("print(1 / 3, 2)  # 0.333, 2\n1 + 1  # a sum", {}, "example").split()[1:] == ["2", "2"]
    for wrong in ("1 / 3  # 0.334", "print('β', 4.5)  # β = 4.6", "print(1, 2)  # 1, 3"):
        with pytest.raises(AssertionError, match="is not in"):
            run(wrong, {}, "example")


def docstrings():
    for path in sorted([*ROOT.glob("pujax/**/*.py"), *ROOT.glob("fitting/**/*.py")]):
        source = path.read_text("utf-8")
        for node in ast.walk(ast.parse(source)) if ">>>" in source else ():
            documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if documented and ">>>" in (text := ast.get_docstring(node) or ""):
                yield pytest.param(text, id=f"{path.stem}.{getattr(node, 'name', 'module')}")


def python_blocks(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE))


@pytest.mark.slow
@pytest.mark.parametrize("docstring", list(docstrings()))
def test_a_docstring(docstring):
    names = {"__name__": "__main__"}
    exec(python_blocks(ROOT / "docs/api.md"), names)
    for example in doctest.DocTestParser().get_examples(docstring):
        shown = run(example.source, names, "docstring")
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert not example.want or doctest.OutputChecker().check_output(example.want, shown, flags), shown


def pages():
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        if source := python_blocks(page):
            yield pytest.param(source, id=page.name)


@pytest.mark.default_compiler
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("source", list(pages()))
def test_a_page_of_the_manual(source):
    # A page starts in float32, as a new process does.
    jax.config.update("jax_enable_x64", False)
    try:
        run(source, {"__name__": "__main__"}, "page")
    finally:
        jax.config.update("jax_enable_x64", True)
