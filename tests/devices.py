"""Imitate a kind of device: pujax takes its routes, on whatever device there is."""

import contextlib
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
