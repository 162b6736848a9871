"""Tail concentration: the finite-level counterpart of tail dependence, for models and for data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.model import as_floats, in_working_precision, is_traced
from pujax.core.ranks import rank_bounds
from pujax.core.tables import varying_table
from pujax.families.mixture import Mixture
from pujax.families.rotated import orthant
from pujax.families.vine.model import Vine
from pujax.generic.copula import Copula
from pujax.generic.measures import TailDependence, as_reported, pairs_as_reported
from pujax.generic.pairs import gram, on_marginals, over_pairs
from pujax.numerics.extrema import clip
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.blocks import map_blocks


def tail_concentration(model_or_data: Any, level: Float[Any, "*levels"]) -> TailDependence:
    """`.lower` = P(V ≤ t | U ≤ t) and `.upper` = P(V > 1 − t | U > 1 − t) at tail probabilities t = `level`.

    `model_or_data` is a copula, a `Joint`, a `FitResult`, or a table of raw data or uniforms, which is
    ranked. `level` is a number or an array in (0, ½]. The results have its shape, followed by (dim, dim)
    above two dimensions. As t → 0 they tend to `tail_dependence()`, sometimes very slowly.

    For data they are the rows in both columns' tails over the mean number in each; that is NaN where ties
    leave both tails empty.

    >>> tail_concentration(PUCopula(Gamma(5.0), Comonotone(2)), [0.05, 0.005]).upper
    """
    levels = as_floats(level, "level")
    if not is_traced(levels) and not ((np.asarray(levels) > 0) & (np.asarray(levels) <= 0.5)).all():
        raise ValueError(
            f"level is the probability of each tail and must lie in (0, 0.5], but is {level}. "
            "For a 1-in-200 year, pass 0.005 and read .upper."
        )
    if not isinstance(model_or_data, Copula) and isinstance(getattr(model_or_data, "copula", None), Copula):
        model_or_data = model_or_data.copula
    if isinstance(model_or_data, Copula):
        return TailDependence(*_of_model(model_or_data, levels))
    values = varying_table(model_or_data, "model_or_data", min_columns=2, ordinal=True)
    if not is_traced(levels) and (np.asarray(levels) * (len(values) + 1) < 1 - 1e-6).any():
        raise ValueError(
            f"{len(values)} rows reach no level below 1/{len(values) + 1}, but level is {level}. "
            "Use a larger level, or a fitted model."
        )
    below, through = rank_bounds(values)
    return TailDependence(*_of_ranks(as_floats((below + through + 1).T / 2, "model_or_data"), levels))


def _shaped(tails: Array, levels: Array) -> Array:
    """From (2, levels, …) to the shape of `levels`, with NaN for those out of range."""
    tails = tails.reshape(2, *levels.shape, *tails.shape[2:])
    valid = ((levels > 0) & (levels <= 0.5)).reshape(levels.shape + (1,) * (tails.ndim - 1 - levels.ndim))
    return jnp.where(valid, tails, jnp.nan)


@jax.jit
def _of_model(copula: Copula, levels: Array) -> Array:
    copula, t = in_working_precision(copula), clip(levels.ravel(), float_info().tiny, 0.75)
    return _shaped(as_reported(copula, _joint_tails(copula, t) / t[:, None, None], 0.0), levels)


def _joint_tails(copula: Copula, t: Array) -> Array:
    """The masses (2, levels, dim, dim) of each pair's two corners. A vine's pairs would each be a program."""
    if copula.dim > 2 and isinstance(copula, Mixture):
        parts = jnp.stack([_joint_tails(part, t) for part in copula.copulas])
        return jnp.tensordot(copula.weights, parts, 1, precision="highest")
    if copula.dim > 2 and isinstance(copula, Vine):
        return copula.joint_tails(t)

    def both_tails(marginal: Copula) -> Array:
        def block(u: Prob) -> Array:
            return jnp.stack([marginal.block_cdf(u), orthant(marginal, u.flip(), (True, True))])

        return map_blocks(block, Prob.of(jnp.stack([t, t])), marginal.point_cost)

    return jnp.moveaxis(over_pairs(copula.dim, on_marginals(copula, both_tails)), (0, 1), (-2, -1))


@jax.jit
def _of_ranks(ranks: Array, levels: Array) -> Array:
    n = ranks.shape[1]

    def share(depths: Array, level: Array) -> Array:
        counts = gram(jnp.ones(n), (depths <= level * (n + 1) * (1 + 4 * float_info().eps)).astype(float))
        return 2 * counts / (counts.diagonal()[:, None] + counts.diagonal())

    tails = jax.lax.map(lambda t: jnp.stack([share(ranks, t), share(n + 1 - ranks, t)]), levels.ravel())
    return _shaped(pairs_as_reported(tails.swapaxes(0, 1)), levels)
