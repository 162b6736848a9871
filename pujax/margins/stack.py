"""Many margins as a few batched ones, so that compile time does not grow with the number of columns."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import group_alike, is_traced, require_single
from pujax.generic.margin import Margin


class MarginStack(eqx.Module):
    """One batched margin for each family, with the axes that it serves."""

    families: tuple[Margin, ...]
    axes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, margins: Sequence[Margin]) -> None:
        self.axes = tuple(map(tuple, group_alike(margins)))
        require_single([margins[axes[0]] for axes in self.axes])
        self.families = tuple(jax.tree.map(_stack, *(margins[axis] for axis in axes)) for axes in self.axes)

    @property
    def dim(self) -> int:
        return sum(map(len, self.axes))

    @property
    def has_atoms(self) -> bool:
        return any(family.has_atoms for family in self.families)

    def map(self, function: Callable[[Margin, Any], Any], rows: Any) -> Any:
        """`function(margin, row)` for each axis; the leaves of `rows` and the result have a row per axis."""
        if len(self.families) == 1:
            return jax.vmap(function)(self.families[0], rows)
        results = [
            jax.vmap(function)(family, _take(rows, np.array(axes)))
            for family, axes in zip(self.families, self.axes, strict=True)
        ]
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)
        return _take(joined, np.argsort(np.concatenate(self.axes)))


def _take(rows: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[index], rows)


def _stack(*leaves: Array) -> Any:
    # NumPy stacks a thousand scalars without compiling a program that has a thousand operands.
    return jnp.stack(leaves) if is_traced(leaves) else np.stack([np.asarray(leaf) for leaf in leaves])
