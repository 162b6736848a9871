"""Work across the few long rows of a block, in the forms that XLA runs quickly on a CPU."""

import functools
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from pujax.numerics.extrema import maximum
from pujax.numerics.xla.fusion import apart

Tree = TypeVar("Tree")

# Up to this many rows are written out, which lets XLA fuse them with the work around them.
FEW_ROWS = 4


def add_rows(x: Array) -> Array:
    """`x.sum(0)`, which XLA would hand to a reduction several times slower than these forms."""
    if len(x) <= FEW_ROWS:
        return functools.reduce(jnp.add, [x[k] for k in range(len(x))])
    return jnp.tensordot(jnp.ones(len(x), x.dtype), x, 1, precision="highest")


def largest_row(x: Array) -> Array:
    """`x.max(0)`."""
    return functools.reduce(maximum, [x[k] for k in range(len(x))]) if len(x) <= FEW_ROWS else x.max(0)


def times(matrix: Array, x: Array) -> Array:
    """`matrix @ x`."""
    if len(x) > FEW_ROWS:
        return jnp.matmul(matrix, x, precision="highest")
    return functools.reduce(jnp.add, [matrix[:, k, None] * x[k] for k in range(len(x))])


def materialise(tree: Tree) -> Tree:
    """`tree`, written to memory here. A kernel that XLA fused with a concatenation is not vectorised."""
    return apart(lambda tree: tree, tree)
