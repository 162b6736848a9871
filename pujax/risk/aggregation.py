"""From the columns of a scenario to its aggregate loss, and back to each column's share of it."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from pujax.core.model import is_traced
from pujax.numerics.xla.compiling import is_outermost

Aggregate = Callable[[Array], Any]

# The first few functions that each piece of source code has made.
_versions: dict[Any, list[Any]] = {}


class _Versioned(eqx.Module):
    """A function and the numbers that it reads from outside. JAX alone would keep those of its first call."""

    function: Aggregate
    reads: tuple[Any, ...] = eqx.field(static=True)

    def __call__(self, losses: Array) -> Any:
        return self.function(losses)


def versioned(aggregate: Aggregate) -> Aggregate:
    """`aggregate`, to be compiled anew whenever a number or an array that it names has changed.

    The third compilation of the same source code gets a hint.
    """
    if isinstance(aggregate, Partial):
        # Python's own floats would count as part of the function.
        aggregate = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, aggregate)
    outer = aggregate.func if isinstance(aggregate, Partial) else aggregate
    if not inspect.isfunction(function := getattr(outer, "func", outer)):
        return aggregate
    named = inspect.getclosurevars(function)
    values = (*named.nonlocals.values(), *named.globals.values())
    reads = tuple(hash(np.asarray(x).tobytes()) for x in values if _is_number(x))
    seen = _versions.setdefault(function.__code__, [])
    if is_outermost() and len(seen) < 3 and (outer, reads) not in seen:
        seen.append((outer, reads))
        if len(seen) == 3:
            warnings.warn(
                "Each new aggregate function, and each new value that one reads, is compiled anew. To "
                "compile once, define f(attachment, losses) outside the loop, and pass "
                "aggregate=jax.tree_util.Partial(f, attachment).",
                stacklevel=3,
            )
    return _Versioned(aggregate, reads)


def column_sum(losses: Array) -> Array:
    """The sum over the first axis. On a CPU, XLA adds a few rows much faster than it reduces them."""
    return functools.reduce(jnp.add, losses) if len(losses) <= 32 else losses.sum(0)


def totals_and_shares(aggregate: Aggregate | None, losses: Array) -> tuple[Array, Array]:
    """For losses (dim, n): the aggregate (n,), and shares (dim, n) that add up to it."""
    if aggregate is None:
        return losses.sum(0), losses
    function = on_rows(aggregate, len(losses))
    result, pull_back = jax.vjp(function, losses.T)
    if result.ndim == 2:
        return result.sum(1), result.T
    # Euler's shares xⱼ ∂g/∂xⱼ add up only if g is homogeneous, so the rest is spread in proportion.
    slopes = pull_back(jnp.ones_like(result))[0].T
    euler = losses * jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    weights = jnp.abs(jnp.where(euler.any(0), euler, jnp.where(losses.any(0), losses, 1.0)))
    return result, euler + (result - euler.sum(0)) * (weights / weights.sum(0))


def _is_number(value: Any) -> bool:
    """Whether it is a number, or a concrete array of them."""
    if isinstance(value, np.ndarray | np.generic | Array):
        return isinstance(value.dtype, np.dtype) and not is_traced(value)
    return isinstance(value, int | float)


def traced_on_columns(aggregate: Aggregate, rows: int, dim: int) -> Partial | None:
    """`aggregate` as it is now, for tables of this shape. It is `None` if the result is no such table."""
    table = jax.ShapeDtypeStruct((rows, dim), jnp.result_type(float))
    traced = jax.make_jaxpr(_on_table, static_argnums=1)(*eqx.partition(aggregate, eqx.is_array), table)
    if traced.out_avals[0].shape != table.shape:
        return None
    arrays = jax.tree.leaves(eqx.filter(aggregate, eqx.is_array))
    return Partial(
        lambda consts, own, x: jax.core.eval_jaxpr(traced.jaxpr, consts, *own, x)[0], traced.consts, arrays
    )


def _on_table(arrays: Any, rest: Any, table: Array) -> Array:
    return on_rows(eqx.combine(arrays, rest), table.shape[1])(table)


def on_rows(aggregate: Aggregate, dim: int, name: str = "aggregate") -> Callable[[Array], Array]:
    """The function on a table of scenarios, whether it was written for a table or for one row."""

    def on_table(rows: Array) -> Array:
        return jnp.asarray(aggregate(rows), float)

    probe = jax.ShapeDtypeStruct((dim + 2, dim), jnp.result_type(float))
    findings = []
    for candidate in (on_table, jax.vmap(on_table)):
        try:
            shape = jax.eval_shape(candidate, probe).shape
        except (TypeError, ValueError, IndexError) as error:
            findings.append(
                f"raised {type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"
            )
            continue
        if shape in (probe.shape, probe.shape[:1]):
            return candidate
        findings.append(f"returned shape {shape}")
    raise ValueError(
        f"{name} must use jax.numpy to turn losses of shape (n, {dim}) into shape (n,) or (n, {dim}), "
        f"as lambda x: jnp.clip(x.sum(-1) - 100, 0, 50) does. For n = {dim + 2} it {findings[0]}"
    )
