"""Partitions whose parameter is too large for the working precision, or for a rule's budget of nodes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import tolerance
from pujax.core.axis import Axis
from pujax.core.model import is_built_in, walk
from pujax.numerics.probability import float_info

# No rule gives up on a parameter below this.
_SAFE = 1e3


def _sizes(partitions: Any) -> list[Any]:
    """About the size of the terms that cancel in the logarithm of each built-in component."""
    parts = [part for _, part in walk(partitions) if isinstance(part, Axis) and is_built_in(type(part))]
    return [max((part.cells or 0 for part in parts), default=0) / 16, *jax.tree.leaves(parts)]


def nan_if_rounded(partitions: Any) -> Array:
    """NaN if the rounding of a log-density would exceed its tolerance, and otherwise 0."""
    largest = jnp.array(jax.lax.stop_gradient(_sizes(partitions)), float).max()
    return jnp.where(largest * float_info().eps > tolerance(2, False) / 2, jnp.nan, 0.0)


def fault(partitions: Any) -> str | None:
    """What a NaN means for these concrete partitions, if they are sharp enough to cause one."""
    if max(map(np.asarray, _sizes(partitions))) < _SAFE:
        return None
    return (
        "A partition's parameter is too large: its components are narrower than the rule's nodes or "
        f"{float_info().dtype} can resolve. Use a smaller one, or the driver itself"
        f"{', or set jax_enable_x64' if float_info().bits < 64 else ''}."
    )
