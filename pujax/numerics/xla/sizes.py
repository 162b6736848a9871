"""A few array sizes that serve every number of points or draws, so that a new number compiles nothing."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.xla.blocks import block_elements
from pujax.numerics.xla.compiling import is_outermost, small_jit
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.fusion import apart

_LEAST, _ONE_CHUNK = 16, 4096
# Part of the random stream's definition. A larger block would leave the cache, and be paged in at each call.
_MOST_DRAWN_VALUES = 2**19
# So many values travel from a GPU and back in far less time than a program takes to compile.
_MOST_FETCHED = 2**16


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


def _side_by_side(count: int, values: int) -> int:
    return 1 if on_cpu() else min(power_above(count), max(1, block_elements() // values))


def blocks_at_once(count: int, values: int, in_turn: int = 1) -> int:
    """How many of `count` blocks of so many values a device takes in one call, in at most `in_turn` turns."""
    width = _side_by_side(count, values)
    return width * max(1, min(in_turn, power_above(count) // (32 * width)))


def map_group(function: Callable[[Array], Any], indices: Array, values: int) -> Any:
    """`function` of each of those blocks, stacked: side by side on a GPU, and in turn in a CPU's cache."""
    if len(indices) == 1:
        return jax.tree.map(lambda x: x[None], function(indices[0]))
    if not on_cpu():
        if (width := _side_by_side(len(indices), values)) == len(indices):
            return jax.vmap(function)(indices)
        rows = jax.lax.map(jax.vmap(function), indices.reshape(-1, width))
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), rows)
    # With two blocks in each pass, one's kernels fill the cores while the other's serial parts run.
    return jax.lax.scan(lambda _, index: (None, function(index)), None, indices, unroll=2)[1]


def shared_array(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty NumPy array, aligned so that `jax.device_put` hands it to the CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def is_on_host(x: Any) -> bool:
    """Whether NumPy should pad, cut and join `x`. JAX compiles a small program for each size."""
    return not isinstance(x, Array) or (not x.committed and (on_cpu() or x.size <= _MOST_FETCHED))


def one_ahead(results: Iterable[Any]) -> Iterator[Any]:
    """Each result once the next is asked for, so that the device works while Python handles this one."""
    return (result for result, _ in itertools.pairwise(itertools.chain(results, [None])))


@partial(small_jit, static_argnums=1)
def _joined_on_device(parts: list[Any], shape: tuple[int, ...]) -> Any:
    whole = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[: math.prod(shape)], *parts)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), whole)


def _joined(parts: Iterator[Any], shape: tuple[int, ...]) -> Any:
    """Pytrees joined on their first axis, which is then cut to fill `shape`."""
    n, first = math.prod(shape), next(parts)
    if (len(jax.tree.leaves(first)[0]),) == shape:
        return first
    if not all(map(is_on_host, jax.tree.leaves(first))):
        return _joined_on_device([first, *parts], shape)
    whole, size = (
        jax.tree.map(lambda x: shared_array((n, *x.shape[1:]), x.dtype), first),
        len(jax.tree.leaves(first)[0]),
    )
    for start, part in zip(range(0, n, size), one_ahead(itertools.chain([first], parts)), strict=True):
        for joined, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            joined[start : start + size] = np.asarray(leaf)[: n - start]
    return jax.device_put(jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), whole))


def pad_rows(x: Any, size: int, repeated: int = -1) -> Any:
    """`x` with one of its rows repeated at the end until there are `size`."""
    if len(x) == size:
        return x
    return (
        _padded(np, np.asarray(x), size, repeated)
        if is_on_host(x)
        else _padded_on_device(jnp, x, size, repeated)
    )


def _padded(xp: Any, x: Any, size: int, repeated: Any) -> Any:
    return xp.concatenate([x, xp.broadcast_to(x[repeated], (size - len(x), *x.shape[1:]))])


_padded_on_device = small_jit(_padded, static_argnums=(0, 2))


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
    rows = jax.tree.map(lambda x: (np.asarray(x) if is_on_host(x) else x).reshape(n, *own), points)

    def chunk(start: int) -> Any:
        return function(jax.tree.map(lambda x: pad_rows(x[start : start + size], size), rows))

    return _joined(map(chunk, range(0, n, size)), shape)


@partial(small_jit, static_argnums=1)
def _rows_on_device(parts: list[Array], n: int) -> Array:
    """The first `n` rows of blocks (count, dim, size), in one pass.

    A transpose would take two, and a formula that XLA moves into its kernel takes three times as long.
    """
    block, row = jnp.divmod(jnp.arange(n, dtype=jnp.uint32), parts[0].shape[-1])
    return jnp.concatenate(parts).at[block, ..., row].get(mode="promise_in_bounds")


def for_blocks(draw: Callable[..., Array]) -> Callable[..., Array]:
    """For `stack_draws`, from `draw(model, key, index, size, …)` of shape (dim, size)."""

    @wraps(draw)
    def of_group(model: Any, key: Array, indices: Array, size: int, *rest: Any) -> Array:
        def block(index: Array) -> Array:
            return apart(lambda: draw(model, key, index, size, *rest))

        blocks = map_group(block, indices, size * getattr(model, "dim", 1))
        # A GPU turns the blocks while it joins them.
        return jax.lax.collapse(jnp.moveaxis(blocks, -1, 1), 0, 2) if on_cpu() else blocks

    return of_group


def require_few_draws(n: int, dim: int) -> None:
    if n * dim >= 2**32:
        raise ValueError(
            f"One array of draws has a limit of 2³² values, but {n:,} × {dim:,} are asked for. Draw them in "
            "parts, each with its own key, or use aggregate_risk, which never holds all its scenarios."
        )


def stack_draws(blocks: Callable[[Any, int], Array], n: int, dim: int, qmc: bool = False) -> Array:
    """`n` rows, where `blocks(indices, size)` is a compiled function of `for_blocks`."""
    if n == 0:
        return jnp.zeros((0, dim))
    require_few_draws(n, dim)
    count, size = draw_layout(n, dim, qmc)
    group = blocks_at_once(count, size * dim)
    indices = np.arange(-(-count // group) * group, dtype=np.uint32).reshape(-1, group)
    if is_outermost() and not on_cpu() and n * dim > _MOST_FETCHED:
        return _rows_on_device([blocks(own, size) for own in indices], n)

    def rows(own: Any) -> Array:
        return blocks(own, size) if on_cpu() else _rows_on_device([blocks(own, size)], group * size)

    if is_outermost():
        return _joined(map(rows, indices), (n,))
    return (rows(indices[0]) if len(indices) == 1 else jax.lax.collapse(jax.lax.map(rows, indices), 0, 2))[:n]
