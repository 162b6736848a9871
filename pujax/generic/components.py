"""The law of U given S for a partition known by `log_phi` alone, by adaptive quadrature in logit u."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.axis import Axis
from pujax.core.model import DefinitionError
from pujax.numerics.adaptive import ORDER, Panels, tabulate
from pujax.numerics.elementary import log
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.scaled import LOG_ZERO
from pujax.numerics.xla.autodiff import pointwise
from pujax.numerics.xla.blocks import map_blocks

# The first panels' edges, from the logit of the w that goes with a component.
_AROUND = np.array([-300.0, -40, -12, -4, -1, 0, 1, 4, 12, 80])
_SPLITS = 23
_COST = ORDER * 8
# Formulas are asked down to this power of the smallest number, where their derivatives are still finite.
_DEPTH = 0.4


def log_phi(partition: Any, s: Array, u: Array) -> Array:
    """The partition's own formula, with `LOG_ZERO` and no gradient where φ is 0. A discrete s is whole."""

    def checked(partition: Any, s: Array, u: Array) -> Array:
        value = jnp.asarray(partition.log_phi(s.astype(jnp.int32) if partition.cells else s, u), float)
        if value.shape:
            raise DefinitionError(
                f"{type(partition).__name__}.log_phi must give one number for one s and one u, but gives "
                f"shape {value.shape}. For a batch of parameters, use jax.vmap."
            )
        return value

    u = u + jax.lax.stop_gradient(clip(u, float_info().tiny, 1 - float_info().epsneg) - u)
    s = jax.lax.stop_gradient(s) if partition.discrete else s
    value = pointwise(checked, partition, s, u, excused=minimum(u, 1 - u) < 1e-6)
    return jnp.where(value < LOG_ZERO, LOG_ZERO, value)


def between_cells(function: Callable[[Array], Array], s: Array, ndim: int) -> tuple[Array, Array, Array]:
    """The parabola through a logarithm at the three whole numbers nearest to s: its value, slope and bend."""
    cell = jnp.round(s).reshape((1,) * (ndim - s.ndim) + s.shape)
    before, here, after = function(jnp.stack([maximum(cell - 1, 0), cell, cell + 1]))
    smooth, offset = minimum(minimum(before, here), after) > LOG_ZERO / 2, s - cell
    slope, bend = (
        jnp.where(smooth, (after - before) / 2, 0.0),
        jnp.where(smooth, after - 2 * here + before, 0.0),
    )
    return here + offset * (slope + offset * bend / 2), slope + offset * bend, bend


def smooth_log_phi(partition: Any, s: Array, u: Array) -> Array:
    """`log_phi` for any real s, as the rules need it where infinitely many cells lie densely."""
    if partition.cells or not partition.discrete:
        return log_phi(partition, jnp.round(s) if partition.cells else s, u)
    return between_cells(lambda cells: log_phi(partition, cells, u), s, u.ndim)[0]


def _in_logit(formula: Callable[..., Array], arguments: tuple[Any, Array], t: Array) -> Array:
    u = Prob.from_logit(t)
    return formula(*arguments, maximum(u.p, float_info().tiny ** _DEPTH)) + log(u.p * u.q)


def _on_axis(logits: Array) -> Array:
    return clip(logits, _DEPTH * math.log(float_info().tiny), -math.log(float_info().epsneg))


def all_components(partition: Any) -> Panels:
    """Those of a finite partition. They are found once for a call, so they get many panels."""
    count, last = 2 * max(4, partition.cells // 4), -math.log(float_info().tiny) - 0.5
    inner = np.log(np.arange(1, count) / np.arange(count - 1, 0, -1))
    # Finitely many φ are as good as constant near an end, so the panels go on as far as a tail has digits.
    far = np.r_[inner[-1] + [2, 5, 10, 20], np.arange(inner[-1] + 40, last, 40), last]
    edges = jnp.asarray(np.r_[-far[::-1], inner, far], float)
    edges, cells = jnp.tile(edges[:, None], partition.cells), jnp.arange(partition.cells, dtype=float)
    return tabulate(partial(_in_logit, log_phi), (partition, cells), edges, 96, 1e-11)


class Components(Axis):
    """The routes that concern one latent at a time."""

    partition: Any

    def laws(self, s: Array, formula: Callable[..., Array]) -> tuple[Panels, Array]:
        """The components, and the number among them of each s."""
        centres = clip(self.edge(s.ravel() + self.discrete / 2).interior().logit(), -30, 30)
        edges = _on_axis(centres + jnp.asarray(_AROUND, float)[:, None])
        panels = tabulate(partial(_in_logit, formula), (self.partition, s.ravel()), edges, _SPLITS, 1e-6)
        return panels, jnp.arange(s.size).reshape(s.shape)

    def _in_blocks(self, function: Callable[..., Any], *values: Any) -> Any:
        """For elementwise work in which every element has a component of its own."""
        shape = jnp.broadcast_shapes(*(value.shape for value in values))
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), values)
        return jax.tree.map(
            lambda x: x.reshape(shape), map_blocks(lambda block: function(*block), flat, _COST)
        )

    def log_factors(self, s: Array, u: Prob) -> tuple[Array, Array]:
        def log_mass(s: Array) -> Array:
            panels, law = self.laws(s, log_phi)
            return panels.log_total[law]

        mass = self._in_blocks(log_mass, s)
        return mass, jnp.where(mass < LOG_ZERO / 2, LOG_ZERO, log_phi(self.partition, s, u.p) - mass)

    def component_tails(self, s: Array, u: Prob) -> LogTails:
        def tails(s: Array, u: Prob) -> LogTails:
            panels, law = self.laws(s, smooth_log_phi)
            return panels.tails(partial(_in_logit, smooth_log_phi, (self.partition, s)), law, u.logit())

        shared = s.size < math.prod(jnp.broadcast_shapes(s.shape, u.shape))
        return tails(s, u) if shared else self._in_blocks(tails, s, u)

    def _quantile(self, formula: Callable[..., Array], s: Array, y: Prob) -> Prob:
        panels, law = self.laws(s, formula)
        return Prob.from_logit(panels.quantile(partial(_in_logit, formula, (self.partition, s)), law, y))

    def component_quantile(self, s: Array, y: Prob) -> Prob:
        return self._in_blocks(partial(self._quantile, smooth_log_phi), s, y)

    def drawn_quantile(self, s: Array, y: Prob) -> Prob:
        return self._in_blocks(partial(self._quantile, log_phi), s, y)

    def _means(self, panels: Panels, s: Array) -> Array:
        return panels.mean(partial(_in_logit, smooth_log_phi, (self.partition, s)), jax.nn.log_sigmoid)

    def component_mean(self, s: Array) -> Array:
        return self._in_blocks(lambda s: self._means(self.laws(s, smooth_log_phi)[0], s), s)
