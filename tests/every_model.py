"""The catalogue as test cases. `catalogue.py` itself needs no pytest, since `make gpu` uses it too."""

import pytest

from tests.catalogue import CATALOGUE


def case(name):
    """All tests of one model go to one process, which compiles each of its methods once."""
    marks = [pytest.mark.xdist_group(name)] + ([] if CATALOGUE[name].quick else [pytest.mark.slow])
    return pytest.param(CATALOGUE[name], id=name, marks=marks)


every_model = pytest.mark.parametrize("entry", [case(name) for name in CATALOGUE])
