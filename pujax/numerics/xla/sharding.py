"""Spread work over a device mesh with `jax.shard_map`. Without a mesh, everything runs on one device.

The functions that these helpers return belong inside `jax.jit`. Their results are replicated, so
every process of a `jax.distributed` run can read them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec


def device_count(mesh: Mesh | None) -> int:
    """The number of devices in `mesh`, which is checked on the way."""
    if mesh is not None and not (isinstance(mesh, Mesh) and mesh.axis_names):
        raise ValueError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), ('devices',)), "
            f"but is {mesh!r}."
        )
    return 1 if mesh is None else mesh.size


def map_devices(function: Callable[[Any, Array], Any], mesh: Mesh | None) -> Callable[[Any], Any]:
    """Run `function(shared, device_index)` on every device, and stack the results on a new first axis."""

    def on_each(shared: Any) -> Any:
        return _gathered(
            lambda shared, index: jax.tree.map(lambda x: x[None], function(shared, index[0])), mesh
        )(shared, jnp.arange(device_count(mesh), dtype=jnp.int32))

    return on_each


def map_rows(function: Callable[[Any, Any], Any], mesh: Mesh | None) -> Callable[[Any, Any], Any]:
    """`function(shared, rows)` with the first axis of `rows`, and of the results, split over the devices."""

    def on_each(shared: Any, rows: Any) -> Any:
        results = _gathered(function, mesh)(shared, _padded(rows, mesh))
        return jax.tree.map(lambda x: x[: _length(rows)], results)

    return on_each


def sum_rows(function: Callable[[Any, Any], Array], mesh: Mesh | None) -> Callable[[Any, Any], Array]:
    """The sum of `function(shared, rows)`, which gives one number per row. Only sums are communicated."""

    def subtotal(shared: Any, part: tuple[Any, Array]) -> Array:
        rows, real = part
        return jnp.where(real, function(shared, rows), 0.0).sum(keepdims=True)

    def total(shared: Any, rows: Any) -> Array:
        padded = _padded(rows, mesh)
        return _gathered(subtotal, mesh)(shared, (padded, jnp.arange(_length(padded)) < _length(rows))).sum()

    return total


def _length(rows: Any) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def _padded(rows: Any, mesh: Mesh | None) -> Any:
    """Repeat the last row until every device has equally many."""
    extra = -_length(rows) % device_count(mesh)
    if not extra:
        return rows
    return jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], extra, axis=0)]), rows)


def _gathered(function: Callable[[Any, Any], Any], mesh: Mesh | None) -> Callable[[Any, Any], Any]:
    """`function(shared, part)` on each device's part of the first axis, joined again on all of them."""
    if mesh is None:
        return function
    # One automatic axis, whatever the user's mesh has: explicit axes would leak into the results' types.
    line = Mesh(mesh.devices.reshape(-1), ("devices",), axis_types=(AxisType.Auto,))

    def gather(shared: Any, part: Any) -> Any:
        return jax.lax.all_gather(function(shared, part), "devices", tiled=True)

    everywhere = PartitionSpec()
    # The check on varying types would make every loop in every model declare its carry as varying.
    return jax.shard_map(
        gather,
        mesh=line,
        in_specs=(everywhere, PartitionSpec("devices")),
        out_specs=everywhere,
        check_vma=False,
    )
