"""Value at risk and expected shortfall of a given sample."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.frames import as_amounts
from pujax.core.model import as_floats, is_traced
from pujax.core.tables import first_fault, is_not_finite, is_on_accelerator
from pujax.numerics.probability import float_info
from pujax.risk.precision import holds


def value_at_risk(losses: Float[Any, "n ..."], level: Float[Any, "*levels"]) -> Float[Array, "..."]:
    """The smallest loss that at least a share `level` of the sample does not exceed.

    That is the ⌈level · n⌉-th smallest of n losses. `level` is one or several numbers in (0, 1).
    A table of losses gives one result per column. Losses that JAX would round, such as float64 ones
    without `jax_enable_x64`, keep their own type and give a NumPy result.

    >>> value_at_risk(range(1, 11), 0.9)  # 9
    """
    return _measures(losses, level)[0]


def expected_shortfall(losses: Float[Any, "n ..."], level: Float[Any, "*levels"]) -> Float[Array, "..."]:
    """The mean of the worst (1 − level) · n losses: VaR + mean((loss − VaR)₊) / (1 − level).

    The loss at the VaR counts with the fraction that fills the tail, so ties need no special care.
    Losses that JAX would round give a NumPy result in float64.

    >>> expected_shortfall(range(1, 11), 0.75)  # 9.2
    """
    return _measures(losses, level)[1]


def as_levels(level: Any, name: str) -> np.ndarray:
    """Concrete confidence levels in float64, whatever the working precision."""
    try:
        given = np.asarray(as_amounts(level))
        # The float32 nearest to 0.99 stands for 0.99, not for 0.9900000095.
        levels = (given.astype(str) if given.dtype == np.float32 else given).astype(np.float64)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"{name} must lie strictly between 0 and 1, as 0.995 does for 99.5 %, but is {level!r}."
        )
    return levels


def rank_and_tail(levels: Any, n: int) -> tuple[Any, Any]:
    """The rank ⌈level · n⌉ of the VaR, and the number (1 − level) · n of losses in the tail."""
    xp = jnp if is_traced(levels) else np
    position = levels * n
    whole = xp.round(position)
    # 0.07 · 100 is 7.000000000000001 in floating point, and must not be rounded up to 8.
    is_whole = (abs(position - whole) <= 2 * np.finfo(position.dtype).eps * position) & (whole < n)
    rank = xp.where(is_whole, whole, xp.ceil(position))
    return xp.clip(rank, 1, n).astype(int), xp.where(is_whole, n - whole, (1 - levels) * n)


def _measures(losses: Any, level: Any) -> tuple[Any, Any]:
    on_device = is_traced(losses) or is_on_accelerator(losses)
    sample: Any = (as_floats if on_device else as_amounts)(losses, "losses")
    if sample.ndim == 0 or len(sample) == 0:
        raise ValueError(f"losses must hold at least one loss in a row each, but has shape {sample.shape}.")
    if fault := first_fault(is_not_finite, sample):
        raise ValueError(
            f"losses has NaN or an infinite value in row {fault[0]}. Fill it in or drop the row."
        )
    levels = as_floats(level, "level") if is_traced(level) else as_levels(level, "level")
    rank, tail = rank_and_tail(levels, len(sample))
    if is_traced(levels):
        tail = jnp.where((levels > 0) & (levels < 1), tail, jnp.nan)
    if on_device or is_traced(levels):
        return _by_sorting(as_floats(sample, "losses"), rank, tail)
    var, es = _by_selection(sample, rank, tail)
    return (
        (as_floats(var, "losses"), as_floats(es, "losses"))
        if holds(float_info().dtype, sample)
        else (var, es)
    )


def _by_selection(sample: np.ndarray, rank: np.ndarray, tail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy selects in linear time, where XLA would have to sort."""
    first = int(rank.min()) - 1
    worst = np.sort(np.partition(sample, first, axis=0)[first:], axis=0)
    var, excess = worst[rank - 1 - first], np.empty(rank.shape + sample.shape[1:])
    for index, start in np.ndenumerate(rank - 1 - first):
        excess[index] = np.subtract(worst[start:], worst[start], dtype=np.float64).sum(0) / tail[index]
    return var, var + excess


@jax.jit
def _by_sorting(sample: Array, rank: Array, tail: Array) -> tuple[Array, Array]:
    # A GPU has its radix sort only along the last axis.
    ordered = jnp.sort(sample.T).T

    def one_level(rank: Array, tail: Array) -> tuple[Array, Array]:
        var = ordered[rank - 1] * jnp.where(jnp.isfinite(sample).all(0) & (tail > 0), 1.0, jnp.nan)
        later = (jnp.arange(len(sample)) >= rank).reshape(-1, *[1] * (sample.ndim - 1))
        return var, var + jnp.where(later, ordered - var, 0.0).sum(0) / tail

    results = jax.vmap(one_level)(rank.ravel(), tail.ravel())
    return jax.tree.map(lambda x: x.reshape(rank.shape + sample.shape[1:]), results)
