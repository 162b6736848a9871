"""Whether a jump or a kink of a user's φ moves. The derivative of a quadrature would miss that movement."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.generic.axes import from_line
from pujax.generic.components import log_phi
from pujax.numerics.extrema import maximum
from pujax.numerics.xla.compiling import small_jit

_POINTS, _REACH, _HALVINGS = 512, 0.03, 20


def _has_jump(function: Callable[[Array], Array]) -> Array:
    """Whether a function of a shift of each point jumps for one, by halving towards its largest change."""

    def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        shifts = jnp.stack([ends[0], (ends[0] + ends[1]) / 2, ends[1]])
        values = jax.vmap(function)(shifts)
        left, right = jnp.nan_to_num(jnp.abs(jnp.diff(values, axis=0)), nan=0.0, posinf=0.0)
        sizes = jnp.nan_to_num(jnp.abs(values), posinf=0.0).max(0)
        is_large = maximum(left, right) > 0.01 * sizes + 1e-3 * sizes.mean()
        return tuple(jnp.where(left > right, shifts[:2], shifts[1:])), is_large.any()

    reach = jnp.full(_POINTS, _REACH)
    return jax.lax.scan(halve, (-reach, reach), length=_HALVINGS)[1][-1]


@small_jit
def moving_breaks(partition: Any) -> tuple[Array, Array]:
    """Whether a jump of φ moves, and whether a kink does, with each leaf of `partition` and lastly with u."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(partition))
    random = np.random.default_rng(0)
    u, t = jnp.asarray(random.uniform(0.04, 0.96, _POINTS)), jnp.asarray(random.logistic(size=_POINTS))
    s = (
        from_line(partition, t)
        if not partition.discrete
        else jnp.floor(jnp.exp(t + 1)) % (partition.cells or 256)
    )
    steps = [(jnp.abs(leaf) + 0.1) * random.uniform(0.5, 1, leaf.shape) for leaf in leaves]

    def along(which: Array) -> tuple[Array, Array]:
        @jax.vmap
        def at(shift: Array, s: Array, u: Array) -> Array:
            moved = [leaf + which[k] * shift * steps[k] for k, leaf in enumerate(leaves)]
            return jnp.exp(log_phi(jax.tree.unflatten(structure, moved), s, u + which[-1] * shift))

        def slope(shift: Array) -> Array:
            return jax.jvp(lambda x: at(x, s, u), (shift,), (jnp.ones_like(shift),))[1]

        return _has_jump(lambda shift: at(shift, s, u)), _has_jump(slope)

    return jax.vmap(along)(jnp.eye(len(leaves) + 1))
