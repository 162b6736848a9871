"""A joint law's likelihood mixes masses at atoms with densities, which alone depend on the losses' unit."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax import Joint
from pujax.core.model import as_floats, compiled
from pujax.margins.stack import MarginStack
from pujax.numerics.xla.compiling import Effort
from pujax.numerics.xla.sizes import in_chunks


def log_steps(values: Any) -> np.ndarray:
    """The log of the smallest gap in each column: the step to which it was recorded, and 1 for counts.

    A mass over that step is a density, so models with and without atoms compare alike in any unit.
    """
    gaps = (np.diff(np.unique(column[np.isfinite(column)])) for column in np.asarray(values, float).T)
    return np.log([gap.min() if len(gap) else 1.0 for gap in gaps])


def at_atoms(model: Any, values: Any, lower: Any = None) -> np.ndarray:
    """Which single values count in the likelihood of `model` by a mass."""
    if not isinstance(model, Joint) or not any(margin.has_atoms for margin in model.margins):
        return np.zeros(np.shape(values), bool)
    margins, points = MarginStack(model.margins), as_floats(values, "x")
    found = np.asarray(in_chunks(lambda rows: _masses(margins, rows), points)) > 0
    return found if lower is None else found & (np.asarray(as_floats(lower, "lower")) == np.asarray(points))


@partial(compiled, effort=lambda *_: Effort.LEAST)
def _masses(margins: MarginStack, x: Array) -> Array:
    def mass(margin: Any, row: Array) -> Array:
        start, end = margin.atom(row)
        return end.minus(start)

    return jnp.moveaxis(margins.map(mass, jnp.moveaxis(x, -1, 0)), 0, -1)
