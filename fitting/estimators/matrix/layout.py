"""Turn the arguments of `fit_mixing_matrix` into a checked `Problem`."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fitting.core.intervals import checked_intervals
from fitting.core.parameters import Parameters
from fitting.core.rows import rows_to_fit
from fitting.estimators.matrix.problem import Problem
from pujax import Independence, Mixture, Partition, PUCopula, Reflected, UnsupportedError
from pujax.core.model import as_count, as_floats, is_traced
from pujax.numerics.probability import Prob
from pujax.numerics.xla.compiling import small_jit
from pujax.pu.basis import has_tail

_N_TAILS = {"diagonal": 1, "free": 2, "both": 2}
_MOST_ENTRIES = 2**16
_MOST_CELLS_ON_AXES = 1024


@small_jit
def _median_cell(partition: Partition) -> jax.Array:
    return partition.axis().position(Prob.of(0.5))


def _default_size(partition: Partition, n: int, dense_axes: int) -> int:
    """n^¼ √(1 + the median cell) in the plane, and about as many cells in all above it."""
    if partition.cells is not None:
        return partition.cells
    if is_traced(partition) and partition.discrete:
        raise ValueError(
            "The default size depends on the partition's parameter, which is traced. Give size=."
        )
    with jax.core.eval_context():
        median = float(_median_cell(partition)) if partition.discrete else 2.0
    planar = min(n**0.25 * math.sqrt(1 + median), 1 + math.sqrt(n / 2), 20)
    return max(2, round(planar ** (2 / dense_axes)))


def _shape(family: PUCopula, size: Any, n: int, rank: int | None) -> tuple[int, ...]:
    partitions = family.each_partition()
    if size is None:
        return tuple(_default_size(one, n, family.dim if rank is None else 2) for one in partitions)
    sizes = list(size) if isinstance(size, Sequence) or np.ndim(size) else [size] * family.dim
    if len(sizes) != family.dim:
        raise ValueError(f"size must be one number or {family.dim}, one for each column, but is {size!r}.")
    counts = [as_count(count, "size") for count in sizes]
    return tuple(min(count, one.cells or count) for count, one in zip(counts, partitions, strict=True))


def size_fault(problem: Problem) -> str | None:
    """Why this block cannot be fitted, if it cannot."""
    shape, n = problem.shape, len(problem.rows.values)
    block = " × ".join(map(str, shape)) if len(shape) <= 4 else f"{len(shape)} axes of up to {max(shape)}"
    if problem.rank is None and problem.n_entries > _MOST_ENTRIES:
        return (
            f"A dense block of {block} cells is too large: the limit is {_MOST_ENTRIES:,} entries. "
            "Pass rank=, such as rank=8, for a low-rank matrix, or a smaller size."
        )
    if (sum(shape) if problem.rank is None else problem.rank + max(shape)) > _MOST_CELLS_ON_AXES:
        return f"A block of {block} cells is too large to keep its margins. Pass a smaller size or rank."
    if n < (needed := max(2 * max(*shape, problem.rank or 0), 6)):
        return (
            f"{n} rows are too few for a block of {block} cells, which needs at least {needed}. Use a "
            "smaller size or rank, fitting.fit with a Comonotone driver, or a Patchwork driver."
        )
    if problem.rank is None and len(shape) > 3 and problem.n_entries > 4 * n:
        return (
            f"{n} rows are too few for a dense block of {problem.n_entries:,} entries. "
            "Pass rank=, such as rank=4, for a low-rank matrix, or use a Patchwork driver."
        )
    return None


def _mirrored(family: PUCopula) -> PUCopula:
    def mirror(one: Partition) -> Partition:
        return one.partition if isinstance(one, Reflected) else Reflected(one)

    given = family.partitions
    partitions = mirror(given) if isinstance(given, Partition) else [mirror(one) for one in given]
    return PUCopula(partitions, family.driver, family.base)


def _checked_penalty(penalty: Any) -> jax.Array | None:
    """`None` for no penalty. "cv" starts at 1."""
    if isinstance(penalty, float) and not penalty:
        return None
    fault = f'penalty must be a finite number of at least 0, or "cv", but is {penalty!r}.'
    if isinstance(penalty, str) and penalty != "cv":
        raise ValueError(fault)
    value = as_floats(1.0 if isinstance(penalty, str) else penalty, "penalty")
    if value.ndim or not (is_traced(value) or 0 <= float(value) < math.inf):
        raise ValueError(fault)
    if is_traced(value):
        return jnp.where(value >= 0, value, jnp.nan)
    return value if float(value) else None


def make_problem(
    u: Any,
    partitions: Any,
    size: Any,
    tail: str,
    base: Any,
    rank: Any,
    penalty: Any,
    weights: Any,
    held: list[str],
    lower: Any = None,
) -> Problem:
    """`held` names the fields of the `PUCopula` whose parameters stay as they are."""
    n, dim = checked_intervals(u, lower, keep_on_device=True)[0].shape
    if isinstance(partitions, list | tuple) and len(partitions) != dim:
        raise ValueError(
            f"u has {dim} columns, but there are {len(partitions)} partitions. Give one, or one each."
        )
    if not isinstance(tail, str) or tail not in _N_TAILS:
        raise ValueError(f'tail must be "free", "diagonal" or "both", but is {tail!r}.')
    family = PUCopula(partitions, Independence(dim), base)
    family.require_density()
    rank = None if rank is None else as_count(rank, "rank")
    if rank is not None and family.coupling is not None:
        raise ValueError("A base ties all axes together, so it cannot be fitted with rank=. Leave out one.")
    shape = _shape(family, size, n, rank)
    if tail == "both" and not has_tail(family, shape):
        raise ValueError(
            'tail="both" needs partitions with a tail, such as pujax.NegativeBinomial(3.0); these are finite.'
        )
    if tail == "both":
        fixed = [("weights",), *(("copulas", side, field) for side in (0, 1) for field in held)]
        parameters = Parameters(Mixture([family, _mirrored(family)], [0.5, 0.5]), fixed)
    else:
        parameters = Parameters(family, [(field,) for field in held])
    n_tails = _N_TAILS[tail] if has_tail(family, shape) else 0
    rows = rows_to_fit(family, u, weights, lower=lower)
    if rows.lower is not None and family.coupling is not None:
        raise UnsupportedError(
            "A base ties all axes together, so fit_mixing_matrix cannot take it with lower= or heavy ties. "
            "Leave out the base, or pass a pujax.MatrixCopula to fit."
        )
    problem = Problem(parameters, rows, _checked_penalty(penalty), shape, n_tails, rank)
    if fault := size_fault(problem):
        raise ValueError(fault)
    return problem
