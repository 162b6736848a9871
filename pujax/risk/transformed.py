"""VaR and ES of a function of each column, which need not be monotone.

Each margin is cut into its atoms and the cells between fine quantiles. The function is linear in a cell.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import compiled
from pujax.generic.margin import Margin
from pujax.margins.stack import MarginStack
from pujax.numerics.bisection import first_root
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.compiling import Effort, small_jit, tuned_jit
from pujax.risk.far_tails import NODES, far_mean, far_nodes, last_tail

_KNOTS = 4096


def table_rows(levels: int) -> int:
    """How many rows the function is given: the knots, both ends of each cell, and both far tails."""
    return 3 * (_KNOTS + 2 * levels) - 2 + 2 * NODES


def transformed_figures(function: Callable[[Array], Array], margins: MarginStack, levels: Prob) -> Array:
    """Shape (levels, columns, 2), for a function from a table to a table. NaN if it mixes the columns."""
    x, masses, log_far = _cells(margins, levels)
    return _figures(function(x.T).T, function(staggered(x).T).T, masses, log_far, levels.q)


@partial(compiled, effort=lambda *_: Effort.SOME)
def _cells(margins: MarginStack, levels: Prob) -> tuple[Array, Array, Array]:
    last = last_tail(minimum(levels.p, levels.q).min())
    # With knots at the levels, a rising or a falling function gets its VaR exactly.
    logits = jnp.concatenate(
        [jnp.linspace(1, -1, _KNOTS) * Prob.of(last).logit(), levels.logit(), -levels.logit()]
    )
    u = Prob.from_logit(jnp.sort(logits))

    def of_margin(margin: Margin, _: Array) -> tuple[Array, Array, Array]:
        knots = margin.ppf(u)
        start, end = margin.atom(knots)
        atoms = end.minus(start)
        cells, edges = maximum(start[1:].minus(end[:-1]), 0.0), jnp.stack([knots[:-1], knots[1:]])
        if margin.has_atoms:
            # A gap may lie beside an atom.
            inner = margin.ppf(end[:-1].towards(start[1:], Prob.of([1e-3, 1 - 1e-3])[:, None]))
            edges = jnp.where((atoms[:-1] + atoms[1:] > 0) & (cells > 0), inner, edges)
        atoms = jnp.where(jnp.append(True, knots[1:] > knots[:-1]), atoms, 0.0)
        outer, steps = knots[np.array([0, -1])], knots[np.array([0, -1])] - knots[np.array([128, -129])]
        far, log_far = jax.vmap(partial(far_nodes, margin, mass=last))(outer, steps)
        return jnp.concatenate([knots, edges.ravel(), far.ravel()]), jnp.append(atoms, cells), log_far

    return margins.map(of_margin, jnp.zeros(margins.dim))


@small_jit
def staggered(table: Array) -> Array:
    """Each column of a table (dim, rows) turned by an amount of its own."""
    return jax.vmap(jnp.roll)(table, np.arange(len(table)) * int(0.618 * table.shape[1]))


@partial(tuned_jit, effort=lambda *_: Effort.SOME)
def _figures(values: Array, turned: Array, masses: Array, log_far: Array, tails: Array) -> Array:
    is_columnwise = jnp.isclose(staggered(values), turned, 1e-5, 0.0, equal_nan=True).all()
    at_levels = jax.vmap(_var_and_es, (None, None, None, 0))
    figures = jax.lax.map(
        lambda column: at_levels(column[0], column[1], column[2], tails), (values, masses, log_far)
    )
    return figures.swapaxes(0, 1) * jnp.where(is_columnwise, 1.0, jnp.nan)


def _var_and_es(values: Array, masses: Array, log_far: Array, tail: Array) -> Array:
    count = (len(masses) + 1) // 2
    knots, left, right, far = jnp.split(values, [count, 2 * count - 1, 3 * count - 2])
    low, high = (jnp.append(knots, pick(left, right)) for pick in (minimum, maximum))

    def shares_above(t: Array) -> Array:
        is_cut = (low <= t) & (t < high)
        return jnp.where(is_cut, (high - t) / jnp.where(is_cut, high - low, 1.0), low > t)

    allowed = tail * (1 + float_info().eps ** 0.7)
    var = first_root(lambda t: allowed - (masses * shares_above(t)).sum(), (), -jnp.inf, jnp.inf)
    # On an atom the VaR moves with that atom's value.
    is_hit = abs(knots - var) <= 4 * float_info().tiny
    var = jnp.where(is_hit.any(), knots[is_hit.argmax()], var)
    excess = (masses * shares_above(var) * ((high + maximum(low, var)) / 2 - var)).sum()
    beyond = jax.vmap(far_mean)(far.reshape(2, -1) - var, log_far).sum()
    return jnp.stack([var, var + (excess + beyond) / tail])
