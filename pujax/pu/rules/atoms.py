"""Sums of the kernel over finitely many latent points."""

import jax.numpy as jnp
from jax import Array

from pujax.core.pieces import Atoms
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import Scaled, weighted_sum
from pujax.numerics.xla.rows import materialise
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.sampling import latents_of_draws


def indexed_sum(kernel: Kernel, weights: Array, index: Array, u: Prob) -> Scaled:
    """The sum over the cells `index` of finite partitions, with each factor computed once per cell."""
    tables = materialise(kernel.factors(kernel.lattice_nodes()[:, :, None], u[:, None]))
    return weighted_sum(kernel.combine(tables.at_nodes(index)), weights[:, None])


def atoms_term(kernel: Kernel, atoms: Atoms) -> Term:
    latents, shape, count = latents_of_draws(kernel, atoms.points), kernel.lattice_shape, len(atoms.weights)

    def at(u: Prob) -> Scaled:
        if shape is not None and max(shape) <= count:
            return indexed_sum(kernel, atoms.weights, latents.astype(jnp.int32), u)
        return kernel.sum_at(latents[:, :, None], atoms.weights[:, None], u)

    return Term(count * kernel.pair_cost, at)


RULES = [Rule(Atoms, atoms_term)]
