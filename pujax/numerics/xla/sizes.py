"""A few array sizes that serve every number of points or draws, so that a new number compiles nothing."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.xla.blocks import block_elements
from pujax.numerics.xla.compiling import is_outermost
from pujax.numerics.xla.devices import on_cpu

_LEAST, _ONE_CHUNK = 16, 4096
# Part of the random stream's definition. A larger block would leave the cache, and be paged in at each call.
_MOST_DRAWN_VALUES = 2**19


def power_above(n: int) -> int:
    """The least power of two that holds `n`."""
    return 1 << max(n - 1, 0).bit_length()


def padded_size(n: int, coarse_until: int) -> int:
    """A power of two for small `n`; beyond `coarse_until`, at most a quarter more than `n`."""
    step = max(power_above(n), _LEAST) if n <= coarse_until else max(1, power_above(n) // 8)
    return -(-n // step) * step


def _chunk_size(n: int, most: int, parts: int) -> int:
    """One size for all `n` between two powers of two, which cuts the larger of them into `parts`."""
    return min(max(_LEAST, most), power_above(max(n, _LEAST)), max(_ONE_CHUNK, power_above(n) // parts))


def draw_layout(n: int, dim: int, qmc: bool = False) -> tuple[int, int]:
    """The number and size of the blocks of `n` draws. They decide the draws, so no device changes them."""
    # Sobol points are mostly taken by powers of two, which waste nothing of a large block.
    size = _chunk_size(n, _MOST_DRAWN_VALUES // dim // _LEAST * _LEAST, 8 if qmc else 16)
    return -(-n // size), size


def blocks_at_once(count: int, values: int, in_turn: int = 1) -> int:
    """How many of `count` blocks of so many values a device takes in one call; a CPU at most `in_turn`."""
    if on_cpu():
        return max(1, min(in_turn, power_above(count) // 32))
    return min(power_above(count), max(1, block_elements() // values))


def map_group(function: Callable[[Array], Any], indices: Array) -> Any:
    """`function` of each of those blocks, stacked: side by side on a GPU, and in turn in a CPU's cache."""
    if len(indices) == 1:
        return jax.tree.map(lambda x: x[None], function(indices[0]))
    if not on_cpu():
        return jax.vmap(function)(indices)
    # With two blocks in each pass, one's kernels fill the cores while the other's serial parts run.
    return jax.lax.scan(lambda _, index: (None, function(index)), None, indices, unroll=2)[1]


def shared_array(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty NumPy array, aligned so that `jax.device_put` hands it to the CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _is_on_host(x: Any) -> bool:
    """NumPy pads and joins such arrays, where JAX would compile a small program for each size."""
    return not isinstance(x, Array) or (on_cpu() and not x.committed)


def one_ahead(results: Iterable[Any]) -> Iterator[Any]:
    """Each result once the next is asked for, so that the device works while Python handles this one."""
    return (result for result, _ in itertools.pairwise(itertools.chain(results, [None])))


def _joined(parts: Iterator[Any], shape: tuple[int, ...]) -> Any:
    """Pytrees joined on their first axis, which is then cut to fill `shape`."""
    n, first = math.prod(shape), next(parts)
    if (len(jax.tree.leaves(first)[0]),) == shape:
        return first
    if not all(map(_is_on_host, jax.tree.leaves(first))):
        whole = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:n], first, *parts)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), whole)
    whole, size = (
        jax.tree.map(lambda x: shared_array((n, *x.shape[1:]), x.dtype), first),
        len(jax.tree.leaves(first)[0]),
    )
    for start, part in zip(range(0, n, size), one_ahead(itertools.chain([first], parts)), strict=True):
        for joined, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            joined[start : start + size] = np.asarray(leaf)[: n - start]
    return jax.device_put(jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), whole))


def pad_rows(x: Any, size: int) -> Any:
    """`x` with its last row repeated until there are `size`."""
    if len(x) == size:
        return x
    xp: Any = np if _is_on_host(x) else jnp
    return xp.concatenate([xp.asarray(x), xp.repeat(xp.asarray(x)[-1:], size - len(x), axis=0)])


def in_chunks(
    function: Callable[[Any], Any], points: Any, own_axes: int = 1, whole: int | None = None, size: int = 0
) -> Any:
    """`function(points)`, for a compiled function that treats each point by itself.

    The last `own_axes` axes of each leaf belong to one point. An eager call passes chunks of a usual `size`.
    A function that is slow to set up is called once instead, on `padded_size(n, whole)` points.
    """
    first = jax.tree.leaves(points)[0]
    shape = first.shape[: first.ndim - own_axes]
    n, own = math.prod(shape), first.shape[len(shape) :]
    if not (n and is_outermost()) or (isinstance(first, Array) and len(first.devices()) > 1):
        return function(points)
    most = power_above(block_elements() // math.prod(own))
    if whole is not None:
        size = padded_size(n, whole)
    elif not size:
        size = _chunk_size(n, most, 8) if on_cpu() else min(most, padded_size(n, n))
    rows = jax.tree.map(lambda x: (np.asarray(x) if _is_on_host(x) else x).reshape(n, *own), points)

    def chunk(start: int) -> Any:
        return function(jax.tree.map(lambda x: pad_rows(x[start : start + size], size), rows))

    return _joined(map(chunk, range(0, n, size)), shape)


def stack_draws(block: Callable[[Any, int], Array], n: int, dim: int, qmc: bool = False) -> Array:
    """`n` rows, where the compiled `block(index, size)` makes a run of them of shape (size, dim)."""
    if n == 0:
        return jnp.zeros((0, dim))
    count, size = draw_layout(n, dim, qmc)
    group = blocks_at_once(count, size * dim)
    indices = np.arange(-(-count // group) * group, dtype=np.uint32).reshape(-1, group)

    def rows(own: Any) -> Array:
        if group == 1:
            return block(own[0], size)
        return jax.lax.collapse(map_group(lambda index: block(index, size), own), 0, 2)

    if is_outermost():
        return _joined(map(rows, indices), (n,))
    return (rows(indices[0]) if len(indices) == 1 else jax.lax.collapse(jax.lax.map(rows, indices), 0, 2))[:n]
