"""Whether the data determine an estimate: they do not if some move of it changes no row's likelihood.

Such a move is orthogonal to every row's score, so the scores' second moments are singular (Rothenberg, 1971).
Unlike the Hessian, those show it exactly on a curved ridge too, and wherever on it the search has stopped.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.solution import Solution, Status, Tolerances
from pujax.core.model import is_traced
from pujax.numerics import linalg
from pujax.numerics.probability import float_info

# A few random sums may be nearly dependent by chance. More rounds are drawn only while they seem so.
_MOST_ROUNDS = 4
_ROUNDINGS = 5


def normal_noise(seed: Any, shape: tuple[int, ...]) -> Any:
    """A fixed function of `seed`. For a concrete one nothing is compiled."""
    if is_traced(seed):
        return jax.random.normal(jax.random.key(seed), shape, float)
    return np.random.default_rng(seed).standard_normal(shape, float_info().dtype)


def random_weights(weights: Any, seed: Any) -> Any:
    """Row weights of the same sum, under which a mean's gradient gains a random sum of the rows' scores.

    That sum has the covariance of one score.
    """
    xp: Any = jnp if is_traced((weights, seed)) else np
    weights = xp.asarray(weights)
    change, total = xp.sqrt(weights) * normal_noise(seed, weights.shape), weights.sum()
    return weights + xp.sqrt(total) * (change - weights * change.sum() / total)


def null_space(moments: Any) -> Any:
    """The projection on the moves that change a gradient by less than a search can see."""
    xp: Any = jnp if is_traced(moments) else np
    # Steep coordinates are scaled down, or their rounding would pass for information.
    scales = xp.sqrt(xp.maximum(moments.diagonal(), 1.0))
    identity = xp.eye(len(scales))
    scaled = xp.where(xp.isfinite(moments).all(), moments / scales / scales[:, None], identity)
    least = xp.maximum(_least_moment(), 4 * np.finfo(scaled.dtype).eps * scaled.trace())
    solve, product = (linalg.solve, linalg.product) if xp is jnp else (np.linalg.solve, np.matmul)
    # Its eigenvalues exceed ½ on those moves, and McWeeny's iteration rounds them to 0 and 1.
    projection = solve(scaled + least * identity, least * identity)
    for _ in range(_ROUNDINGS):
        projection = product(product(projection, projection), 3 * identity - 2 * projection)
    return projection


def _least_moment() -> float:
    return Tolerances.default().gradient / 10


def second_moments(
    draw: Callable[[Any], Any], tested: Any, most: int, known: Any = 0.0, is_wanted: Any = True
) -> tuple[Any, Any]:
    """Those of `draw(seed)` in the first `most` coordinates, and which of the others are always 0.

    `known` is added to them. Coordinates that are not `tested` pass for determined.
    """
    traced = is_traced((tested, is_wanted))
    xp: Any = jnp if traced else np
    size, few = len(tested), min(len(tested), most)
    known = xp.broadcast_to(known, (size, size)) if few == size or np.ndim(known) else None

    def moments(state: tuple[Any, Any, Any]) -> tuple[Any, Any]:
        rounds, products, squares = state
        products, squares = (total / xp.maximum(rounds * few, 1) for total in (products, squares))
        if known is not None:
            products, squares = products + known[:few, :few], squares + known.diagonal()
        kept = tested[:few] & tested[:few, None]
        return xp.where(kept, products, xp.eye(few)), (tested & (squares < _least_moment()))[few:]

    def is_open(state: tuple[Any, Any, Any]) -> Any:
        return is_wanted & (state[0] < _MOST_ROUNDS) & undetermined(*moments(state)).any()

    def add_round(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        seeds = state[0] * few + xp.arange(few)
        draws = jax.lax.map(draw, seeds) if traced else np.array([draw(seed) for seed in seeds], float)
        head = draws[:, :few]
        products = linalg.product(head.T, head) if traced else head.T @ head
        return state[0] + 1, state[1] + products, state[2] + (draws**2).sum(0)

    state = 0, xp.zeros((few, few)), xp.zeros(size)
    if traced:
        return moments(jax.lax.while_loop(is_open, add_round, state))
    while is_open(state):
        state = add_round(state)
    return moments(state)


def undetermined(moments: Any, idle: Any) -> Any:
    """Which coordinates take part in a move that has no effect, from the results of `second_moments`."""
    xp: Any = jnp if is_traced((moments, idle)) else np
    shares = null_space(moments).diagonal()
    return xp.concatenate([(shares > 1e-3) & (shares.sum() > 0.5), idle])


def n_idle(moments: Any, idle: Any) -> Any:
    """The number of independent moves that have no effect."""
    return null_space(moments).trace().round() + idle.sum()


def holding(moments: Any, moves: Any) -> Any:
    """`moments` as if those of the `moves` (count, size) that have no effect were determined."""
    xp: Any = jnp if is_traced((moments, moves)) else np
    moves = moves / xp.linalg.norm(moves, axis=1, keepdims=True)
    sizes = (moves**2 * xp.maximum(moments.diagonal(), 1.0)).sum(1)
    effects = (moves[:, :, None] * moments * moves[:, None]).sum((1, 2))
    held = moves * xp.sqrt(sizes * (effects < _least_moment() * sizes))[:, None]
    return moments + (held[:, :, None] * held[:, None]).sum(0)


def unseen_pairs(known: Any) -> Any:
    """The pairs of columns (dim, dim) that no row has both of, from flags (rows, dim) of the known values."""
    known = known.astype(np.float32)
    return known.T @ known == 0


def flag_undetermined(solution: Solution, at_edge: Any, flat: Any) -> tuple[Solution, Array]:
    """If any coordinate is `flat`, the status that says so, and those coordinates in place of `at_edge`."""
    xp: Any = jnp if is_traced((solution, flat)) else np
    status = xp.asarray(solution.status)
    is_flat = flat.any() & (status != Status.NOT_FINITE.value)
    return (
        solution._replace(status=xp.where(is_flat, Status.UNDETERMINED.value, status)),
        xp.where(is_flat, flat, at_edge),
    )
