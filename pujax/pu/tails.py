"""The tail dependence of a PU copula, as the limit itself.

An extreme U comes from the driver's W, from the base's Y or from both, according to the partition and the
end of the axis:

- driver (the top of the negative binomial and the Gamma): W is as extreme as U, and Y is ordinary;
- base (an end cell, or either end of the Power): Y is as extreme as U, and W is ordinary;
- both (any other): W and Y become extreme, more slowly than U.

W and Y are independent, so two ends of different kinds have no tail dependence, and under an independent
base only two ends of the first kind have any.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.axis import Axis
from pujax.generic.cells import just_inside
from pujax.generic.copula import Copula
from pujax.generic.pair_grids import coarsen, deep_edges, pair_masses
from pujax.generic.pairs import Pair, over_pairs
from pujax.generic.tails import Corner, Ends, corners, tail_function
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import tanh_sinh
from pujax.numerics.special.gamma_beta import log_beta_kernel, log_gamma_kernel
from pujax.numerics.tables.gamma import gamma_quantile_from_one
from pujax.pu.intervals import log_interval_mean
from pujax.pu.kernels import Kernel
from pujax.pu.measures import latent_edges

_NODES, _GRID_SIZE = 256, 512
_Rule = Callable[[Pair], Array]
_Sides = tuple[bool, bool]


def _kind(partition: Axis, upper: bool) -> str:
    top = upper != partition.reflected
    if top and partition.profile.tail_shape is not None:
        return "driver"
    return (
        "base"
        if partition.profile.tails_from_base or (partition.discrete and (partition.cells or not top))
        else "both"
    )


def _driver_ends(kernel: Kernel, pair: Pair, upper: _Sides) -> Ends:
    first, second = pair.of(np.array(kernel.describe(lambda partition: partition.reflected)))
    return first != upper[0], second != upper[1]


def _base_ends(upper: _Sides) -> Ends:
    return jnp.asarray(upper[0]), jnp.asarray(upper[1])


def _shapes(kernel: Kernel) -> Array:
    def shape(partition: Axis, _: bool, ones: Array) -> Array:
        return ones if partition.profile.tail_shape is None else ones * partition.profile.tail_shape

    return kernel.map(shape, jnp.ones(kernel.dim))


def _mean_over_gammas(corner: Corner, shapes: Array) -> Array:
    """E Λ(β₁ / G₁, β₂ / G₂) for independent G ~ Gamma(β + 1).

    On each side of the kink, the argument that is relatively smaller is taken out, which lowers its shape
    by one. What is left is bounded, and a function of z = log(G₁ / G₂) alone.
    """
    own, other, widths = shapes[:, None], shapes[::-1, None], jnp.stack(corner.widths)[:, None]
    kink = jnp.log(own * widths[::-1] / (other * widths))
    centre = jnp.log((own + 1) / (other + 1))
    spread = 9 / jnp.sqrt(own + 1) + 9 / jnp.sqrt(other + 1)
    start = maximum(kink, centre - spread - 36 / own)
    length = maximum(start, centre) + spread + 36 / (other + 1) - start
    nodes, weights = tanh_sinh(_NODES)
    z = start + length * nodes.p
    density = jnp.exp(log_beta_kernel(own, other + 1, Prob.from_logit(z)))
    ratio, ones = jnp.exp(minimum(z, 60.0)) * other / own, jnp.ones(_NODES)
    values = corner.at(jnp.stack([ones, ratio[1]]), jnp.stack([ratio[0], ones]))
    return (length * weights * density * values).sum()


def _from_driver(kernel: Kernel, driver: Copula, upper: _Sides) -> _Rule:
    shapes = _shapes(kernel)

    def of_pair(pair: Pair) -> Array:
        parts = corners(driver, pair, _driver_ends(kernel, pair, upper))
        return sum((_mean_over_gammas(part, jnp.stack(pair.of(shapes))) for part in parts), jnp.zeros(()))

    return of_pair


def _from_driver_with_base(kernel: Kernel, driver: Copula, upper: _Sides) -> _Rule:
    """The same mean, with G₁ and G₂ coupled by the base: its masses on a grid, and exact means of β / G."""
    assert kernel.base is not None
    levels = deep_edges(_GRID_SIZE, 25 if float_info().bits == 64 else 9)
    shapes, base_masses = _shapes(kernel)[:, None], pair_masses(kernel.base, levels[None])
    # E[β / G; G < g] = P(β, g), which exceeds P(β + 1, g) by this.
    excess = jnp.exp(log_gamma_kernel(shapes, gamma_quantile_from_one(shapes + 1, levels[1:-1]))) / shapes
    excess = jnp.pad(excess, ((0, 0), (1, 1)))

    def of_pair(pair: Pair) -> Array:
        def on_grid(masses: Array, step: int) -> Array:
            widths = levels[step::step].minus(levels[:-step:step])
            x, y = (maximum(1 + jnp.diff(row[::step]) / widths, 1e-12) for row in pair.of(excess))
            ends = _driver_ends(kernel, pair, upper)
            return (masses * tail_function(driver, pair, ends, x[:, None], y[None])).sum()

        masses = jnp.flip(base_masses(pair), np.flatnonzero(upper).tolist())
        return (4 * on_grid(masses, 1) - on_grid(coarsen(masses), 2)) / 3

    return of_pair


def _end_cells(partition: Axis, _: bool, ones: Array) -> Prob:
    """Edges that set apart the first cell, and the last if there is one."""
    if not partition.discrete:
        return Prob.of(ones / 2)
    return partition.edge(ones * jnp.array([1.0, max(1, (partition.cells or 0) - 1)]))


def _profile(partition: Axis, upper: bool, edges: Prob) -> Array:
    """The density of W between `edges`, given that U is at its end."""
    start, end, top = edges[:, :-1], edges[:, 1:], upper != partition.reflected
    if not (partition.discrete and partition.profile.known):
        point = just_inside(Prob.of(jnp.full((1, 1), float(upper))))
        return jnp.exp(log_interval_mean(partition, True, start, end, point))
    cell = (partition.cells or 1) - 1 if top else 0
    mass = partition.edge(jnp.asarray(cell + 1.0)).minus(partition.edge(jnp.asarray(float(cell))))
    return (partition.latent(just_inside(start.towards(end, Prob.of(0.5)))) == cell) / mass


def _from_base(kernel: Kernel, driver: Copula, upper: _Sides) -> _Rule:
    """E Λ_base(h₁(W₁), h₂(W₂)) for the profiles h. With binomial cells it is Theorem 2.2 of Yang et al."""
    base = kernel.base
    assert base is not None
    if any(
        kernel.describe(lambda partition: partition.profile.tails_from_base or not partition.profile.known)
    ):
        edges = latent_edges(kernel, _GRID_SIZE)
    else:
        zeros = Prob.of(jnp.zeros((kernel.dim, 1)))
        inner = kernel.map(_end_cells, jnp.ones((kernel.dim, 2)))
        edges = Prob.concatenate([zeros, inner, zeros.flip()], 1)
    masses = pair_masses(driver, edges)
    profiles = {
        end: kernel.map(lambda partition, _, edges, end=end: _profile(partition, end, edges), edges)
        for end in set(upper)
    }

    def of_pair(pair: Pair) -> Array:
        x, y = profiles[upper[0]][pair.first][:, None], profiles[upper[1]][pair.second][None]
        weights = masses(pair)
        live = (x > 1e-15) & (y > 1e-15)
        values = tail_function(
            base, pair, _base_ends(upper), jnp.where(live, x, 1.0), jnp.where(live, y, 1.0)
        )
        return (weights * jnp.where(live & ~(jnp.isnan(values) & (weights <= 0)), values, 0.0)).sum()

    return of_pair


def _from_both(kernel: Kernel, driver: Copula, upper: _Sides) -> _Rule:
    """λ_driver λ_base, if either is 0, or if the partitions agree and either tail lies on the diagonal."""
    base = kernel.base
    assert base is not None
    family = np.zeros(kernel.dim, int)
    for number, group in enumerate(kernel.groups):
        family[list(group.axes)] = number
    parameters = kernel.map(
        lambda partition, _, zeros: sum(jax.tree.leaves(partition), zeros), jnp.zeros(kernel.dim)
    )

    def of_pair(pair: Pair) -> Array:
        x, y = jnp.array([1.0, 1.0, 2.0]), jnp.array([1.0, 2.0, 1.0])
        of_driver = tail_function(driver, pair, _driver_ends(kernel, pair, upper), x, y)
        both = jnp.stack([of_driver, tail_function(base, pair, _base_ends(upper), x, y)])
        diagonal = (both[:, 1:] <= both[:, :1] * (1 + 8 * float_info().eps)).all(1).any()
        alike = jnp.equal(*pair.of(family)) & jnp.equal(*pair.of(parameters)) & (upper[0] == upper[1])
        return jnp.where(
            (both[:, 0] == 0).any(), 0.0, jnp.where(alike & diagonal, both[:, 0].prod(), jnp.nan)
        )

    return of_pair


def tail_coefficient(kernel: Kernel, driver: Copula, upper: _Sides) -> Array:
    rules = {"driver": _from_driver}
    if kernel.base is not None:
        rules = {"driver": _from_driver_with_base, "base": _from_base, "both": _from_both}

    def kinds(end: bool) -> np.ndarray:
        return np.array(kernel.describe(lambda partition: _kind(partition, end)))

    first, second = map(kinds, upper)
    result = jnp.zeros((kernel.dim, kernel.dim))
    for kind, rule in rules.items():
        wanted = np.triu(np.outer(first == kind, second == kind), 1)
        if wanted.any():
            result = jnp.where(wanted, over_pairs(kernel.dim, rule(kernel, driver, upper)), result)
    return result
