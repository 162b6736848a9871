"""The three steps of a draw: W from the driver, S = Q(W), and U given S. Any of them may be conditional."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Atoms, Boxes
from pujax.drivers.cell_draws import BIASED, draw_part_given
from pujax.generic.conditionals import with_rows
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.bisection import first_root
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.blocks import map_blocks
from pujax.pu import posterior
from pujax.pu.kernels import Kernel

_BIASED = (
    "With a discrete partition, draws jump from cell to cell as its parameter or the driver changes, so "
    "their gradient would be biased. Use the Gamma or Power partition, or take finite differences."
)


def latents_of_draws(kernel: Kernel, w: Prob) -> Array:
    """S for draws of the driver, refusing a gradient that the jumps between cells would bias."""

    def latent(partition: Axis, _: bool, w: Prob) -> Array:
        return partition.latent(forbid_gradient(w, _BIASED) if partition.discrete else w)

    return kernel.map(latent, w)


def _guarded(partition: Axis) -> Axis:
    return forbid_gradient(partition, _BIASED) if partition.discrete else partition


def by_inversion(kernel: Kernel, w: Prob, y: Prob) -> Prob:
    """U from draws `w` of the driver and `y` of the base."""
    return kernel.map(
        lambda partition, _, s, y: _guarded(partition).drawn_quantile(s, y), latents_of_draws(kernel, w), y
    )


def by_any_method(kernel: Kernel, w: Prob, key: Array) -> Prob:
    """U from draws `w` of the driver, when the base is independence."""

    def draw(partition: Axis, _: bool, s: Array, keys: Array) -> Prob:
        return _guarded(partition).draw(keys[0], s)

    return kernel.map(draw, latents_of_draws(kernel, w), random.fold_in(key, np.arange(kernel.dim)))


def _driver_coordinate(partition: Axis, levels: Prob, u: Prob) -> Prob:
    """A draw of W given U = u on one axis, by inversion."""
    if partition.discrete:
        partition, u = forbid_gradient((partition, u), BIASED)
    given_u = partition.posterior(u)

    def excess(t: Array) -> Array:
        edge = partition.latent(Prob.from_logit(t).interior()) + partition.discrete
        beyond = edge >= (partition.cells or jnp.inf)
        tails = given_u(jnp.where(beyond, 0.5, edge))
        return jnp.where(beyond, 1.0, tails.lower - tails.upper - levels[0].logit())

    centre, reach = partition.peak(u).interior().logit(), -np.log(float_info().eps)
    t = first_root(excess, u.shape, minimum(centre, 0.0) - reach, maximum(centre, 0.0) + reach)
    w = Prob.from_logit(t).interior()
    if not partition.discrete:
        return w
    # The search ends on the cell's lower edge, where rounding could tip it into the cell before.
    cell = partition.clip_cell(jnp.round(partition.position(w)))
    return partition.edge(cell).towards(partition.edge(cell + 1), levels[1]).interior()


def resamples(driver: Copula, axes: tuple[int, ...]) -> bool:
    return len(axes) > 1 or any(isinstance(piece, Atoms) for piece in driver.pieces(Boxes.unit(driver.dim)))


def draw_given(
    kernel: Kernel, known: Kernel, driver: Copula, key: Array, axes: tuple[int, ...], values: Prob
) -> Prob:
    """`known` is the kernel of the given axes alone, with no base."""
    (first_key, driver_key, base_key), base = random.split(key, 3), kernel.base
    if resamples(driver, axes):
        coupling = base.take_axes(axes) if base is not None and len(axes) > 1 else None
        if coupling is not None:
            coupling.require_density()
        coupled = eqx.tree_at(lambda old: old.base, known, coupling, is_leaf=lambda part: part is None)
        fixed = forbid_gradient((known, coupled, driver, values), BIASED)
        w, values = posterior.resample(driver_key, axes, *fixed)
    else:
        partition, points = (
            known.groups[0].partition,
            (random.uniform(first_key, (2, values.shape[1])), values[0]),
        )
        own = map_blocks(lambda block: _driver_coordinate(partition, *block), points, known.point_cost)[None]
        w = with_rows(draw_part_given(driver, driver_key, axes, own), axes, own).interior()
    lost = jnp.isnan(w.p).any(0)
    w = Prob.where(lost, Prob.of(0.5), w)
    if base is None:
        draws = by_any_method(kernel, w, base_key)
    else:
        latents = known.latents(w[np.array(axes)])
        levels = known.map(lambda partition, _, s, u: partition.component_tails(s, u).prob(), latents, values)
        draws = by_inversion(kernel, w, draw_part_given(base, base_key, axes, levels.interior()).interior())
    return with_rows(draws.map(lambda half: jnp.where(lost, jnp.nan, half)), axes, values)
