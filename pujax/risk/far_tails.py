"""Means over the tail beyond a margin's last reliable quantile, from its density."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.generic.margin import Margin
from pujax.numerics.elementary import expm1
from pujax.numerics.extrema import clip, minimum
from pujax.numerics.probability import float_info

NODES = 2048


def last_tail(tail: Array) -> Array:
    """The tail probability at which quantiles end. A margin that is written as a cdf has no digits beyond."""
    return minimum(float_info().eps ** 0.75, tail / 100)


def far_nodes(margin: Margin, start: Array, step: Array, mass: Array) -> tuple[Array, Array]:
    """Points beyond `start`, and the logarithms of their masses, by the trapezoid rule in log-distance.

    `step` has the direction and the rough width of the tail, which holds `mass`. All logarithms are −inf
    where the density does not account for that, as at atoms or where the support ends.
    """
    step = jax.lax.stop_gradient(jnp.where(abs(step) > 0, step, 1.0))
    logs = jnp.linspace(jnp.log(abs(step)) - 20, math.log(float_info().max) - 7, NODES)
    x = start + jnp.sign(step) * jnp.exp(logs)
    fixed, at = jax.lax.stop_gradient((margin, x))
    # A density loses its digits before it underflows, so the last nodes are left out.
    used = np.arange(NODES) < _leading(abs(fixed.log_between_atoms(at)) < 1e4) * 15 // 16
    x = jnp.where(used, x, start)
    masses = jnp.where(used, margin.log_between_atoms(x) + logs + jnp.log(logs[1] - logs[0]), -jnp.inf)
    return x, jnp.where(abs(jnp.exp(masses).sum() / mass - 1) < 0.02, masses, -jnp.inf)


def far_mean(amounts: Array, log_masses: Array) -> Array:
    """Σ mass · max(amount, 0) over those nodes, continued as a power law. It is infinite if that diverges."""
    end = _leading(jnp.isfinite(amounts) & (log_masses > -jnp.inf))
    counts = (np.arange(NODES) < end) & (amounts > 0)
    terms = jnp.where(counts, jnp.log(jnp.where(counts, amounts, 1.0)) + log_masses, 0.0)
    last, before = end - 1, end - 2 - end // 16
    continues = counts[last] & counts[before]
    decay = jnp.where(continues, (terms[before] - terms[last]) / (last - before), 1.0)
    rest = jnp.where(decay > 1e-5, jnp.exp(terms[last]) / expm1(clip(decay, 1e-5, 30)), jnp.inf)
    return jnp.where(counts, jnp.exp(terms), 0.0).sum() + jnp.where(continues, rest, 0.0)


def _leading(mask: Array) -> Array:
    """How many entries come before the first that is false."""
    return jnp.append(mask, False).argmin()
