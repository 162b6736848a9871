"""The three steps of a draw: W from the driver, S = Q(W), and U given S."""

import numpy as np
from jax import Array

from pujax.core.axis import Axis
from pujax.numerics import random
from pujax.numerics.probability import Prob
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.pu.kernels import Kernel

_BIASED = (
    "With a discrete partition, draws jump from cell to cell as its parameter or the driver changes, so "
    "their gradient would be biased. Use the Gamma or Power partition, or take finite differences."
)


def latents_of_draws(kernel: Kernel, w: Prob) -> Array:
    """S for draws of the driver, refusing a gradient that the jumps between cells would bias."""

    def latent(partition: Axis, _: bool, w: Prob) -> Array:
        return partition.latent(forbid_gradient(w, _BIASED) if partition.discrete else w)

    return kernel.map(latent, w)


def _guarded(partition: Axis) -> Axis:
    return forbid_gradient(partition, _BIASED) if partition.discrete else partition


def by_inversion(kernel: Kernel, w: Prob, y: Prob) -> Prob:
    """U from draws `w` of the driver and `y` of the base."""
    return kernel.map(
        lambda partition, _, s, y: _guarded(partition).drawn_quantile(s, y), latents_of_draws(kernel, w), y
    )


def by_any_method(kernel: Kernel, w: Prob, key: Array) -> Prob:
    """U from draws `w` of the driver, when the base is independence."""

    def draw(partition: Axis, _: bool, s: Array, keys: Array) -> Prob:
        return _guarded(partition).draw(keys[0], s)

    return kernel.map(draw, latents_of_draws(kernel, w), random.fold_in(key, np.arange(kernel.dim)))
