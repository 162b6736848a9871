from unittest import mock

import jax
import pytest

from pujax.numerics.xla.blocks import block_elements
from pujax.numerics.xla.devices import on_cpu


@pytest.mark.parametrize("device", ["cpu", jax.devices("cpu")[0]])
def test_a_default_device_overrides_the_backend(device):
    blocks = jax.jit(block_elements)
    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        assert not on_cpu()
        large = int(blocks())
        with jax.default_device(device):
            assert on_cpu()
            assert int(blocks()) < large
    blocks.clear_cache()
