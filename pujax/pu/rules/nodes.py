"""Sums of the kernel over finitely many latent points: atoms, lattice cells and quadrature nodes."""

import jax.numpy as jnp
from jax import Array

from pujax.core.pieces import Atoms
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import Scaled, weighted_sum
from pujax.numerics.xla.rows import materialise
from pujax.pu.kernels import Kernel, Term
from pujax.pu.rules.boxes import contract_logs
from pujax.pu.sampling import latents_of_draws


def indexed_sum(kernel: Kernel, weights: Array, nodes: Array, index: Array, u: Prob) -> Scaled:
    """The sum at the latent points nodes[k, index[k]], with each axis's factors computed once per node."""
    tables = materialise(kernel.factors(nodes[:, :, None], u[:, None]))
    return weighted_sum(kernel.combine(tables.at_nodes(index)), weights[:, None])


def tensor_sum(kernel: Kernel, masses: Array, nodes: Array, u: Prob) -> Scaled:
    """The sum with weight masses[i, j, …] at the latent point (nodes[0, i], nodes[1, j], …)."""
    if kernel.base is None:
        tables = kernel.factors(nodes[:, :, None], u[:, None]).log
        return contract_logs(masses, [table[:size] for table, size in zip(tables, masses.shape, strict=True)])
    return indexed_sum(kernel, masses.ravel(), nodes, jnp.indices(masses.shape).reshape(kernel.dim, -1), u)


def lattice_term(kernel: Kernel, masses: Array) -> Term:
    """The exact sum for finite partitions, given the mass of every cell."""
    cells = masses.size // masses.shape[-1] + sum(masses.shape) if kernel.base is None else masses.size
    return Term(cells * kernel.cost, lambda u: tensor_sum(kernel, masses, kernel.lattice_nodes(), u))


def atoms_term(kernel: Kernel, atoms: Atoms) -> Term:
    latents, shape, count = latents_of_draws(kernel, atoms.points), kernel.lattice_shape, len(atoms.weights)

    def at(u: Prob) -> Scaled:
        if shape is not None and max(shape) <= count:
            return indexed_sum(kernel, atoms.weights, kernel.lattice_nodes(), latents.astype(jnp.int32), u)
        return weighted_sum(kernel.at_pairs(latents[:, :, None], u), atoms.weights[:, None])

    return Term(count * kernel.pair_cost, at)
