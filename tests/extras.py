"""Packages that only some tests need. Without one, those tests are skipped and the rest still run."""

import importlib
import os
from importlib.util import find_spec

import pytest

EXTRAS = (
    "matplotlib",
    "mpmath",
    "numpyro",
    "openpyxl",
    "optimistix",
    "pandas",
    "platformdirs",
    "polars",
    "pyarrow",
    "pyvinecopulib",
    "sklearn",
)
# Found once, since some tests hide a package that is there, and their failures must count.
ABSENT = [name for name in EXTRAS if not find_spec(name)]


def needs(name):
    """A mark for a test that reaches an extra only through the command line or another process."""
    assert name in EXTRAS
    return pytest.mark.skipif(name in ABSENT, reason=f"needs {name}")


def missing_extra(error):
    """The extra whose absence caused `error`, even if pujax put that in its own words; or `None`."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name in ABSENT:
            return error.name
        error = error.__context__
    return None


class _Missing:
    """Stands for a package, and for all that a file makes from it on import. A test that uses it skips."""

    def __init__(self, name):
        self._name = name

    def _use(self, *_, **__):
        if "PYTEST_CURRENT_TEST" in os.environ:
            pytest.skip(f"needs {self._name}")
        return self

    __call__ = __getitem__ = __setitem__ = _use

    def __iter__(self):
        self._use()
        return iter(())

    def __getattr__(self, attribute):
        self._use()
        # pytest and NumPy look for their own attributes on whatever a file defines.
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return self


def optional(module):
    """The imported `module`, or a stand-in if it needs an extra that is not installed."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if name := missing_extra(error):
            return _Missing(name)
        raise
