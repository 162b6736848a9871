"""Imitate a kind of device: pujax takes its routes, on whatever device there is."""

import contextlib
import re
from unittest import mock

import jax

# Part of the key of JAX's caches, which otherwise do not record the backend that a program was written for.
_imitated = jax.make_user_context(None)


@contextlib.contextmanager
def imitating(backend):
    """In this thread only, as JAX's own settings are."""
    usual = jax.default_backend
    asked = mock.patch.object(jax, "default_backend", side_effect=lambda: _imitated.value or usual())
    with _imitated(backend), asked:
        yield


def racing_sums(stablehlo):
    """How many scatters add floats at indices that may repeat, which a GPU does in no fixed order."""
    pattern = r'"stablehlo.scatter".*unique_indices = false.*\n.*\n.*stablehlo.add .*tensor<f\d+>'
    return len(re.findall(pattern, stablehlo))
