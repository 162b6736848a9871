"""Imitate a kind of device: pujax takes its routes, on whatever device there is."""

import contextlib
import re
from unittest import mock

import jax


@contextlib.contextmanager
def imitating(backend):
    """Traced programs do not record the backend that they were written for, so none may enter or leave."""
    jax.clear_caches()
    try:
        with mock.patch.object(jax, "default_backend", return_value=backend):
            yield
    finally:
        jax.clear_caches()


def racing_sums(stablehlo):
    """How many scatters add floats at indices that may repeat, which a GPU does in no fixed order."""
    pattern = r'"stablehlo.scatter".*unique_indices = false.*\n.*\n.*stablehlo.add .*tensor<f\d+>'
    return len(re.findall(pattern, stablehlo))
