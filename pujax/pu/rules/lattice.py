"""Exact sums over the cells of finite partitions, with the mass that a piece gives to each."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.pieces import Atoms, Boxes, Grid, LowRankGrid, Patches, Piece, Segments
from pujax.numerics.extrema import clip, maximum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import LOG_ZERO, Scaled
from pujax.numerics.scatter import add_at
from pujax.pu.intervals import overlaps
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rectangles import patch_masses
from pujax.pu.rules.atoms import atoms_term, indexed_sum
from pujax.pu.rules.boxes import contract_logs

# The largest lattice whose cells are all visited.
_MOST_CELLS = 2**17


def _outer_sum(weights: Array, factors: list[Array]) -> Array:
    """Σ_r weights[r] factors[0][r] ⊗ factors[1][r] ⊗ ⋯"""
    operands = [item for k, factor in enumerate(factors) for item in (factor, [0, k + 1])]
    return jnp.einsum(weights, [0], *operands, list(range(1, len(factors) + 1)), precision="highest")


def _cuts(kernel: Kernel) -> list[Prob]:
    padded = kernel.lattice_edges()
    return [padded[k, : m + 1] for k, m in enumerate(kernel.lattice_shape or ())]


def _masses(kernel: Kernel, piece: Atoms | Boxes | Grid | LowRankGrid) -> Array:
    shape, cuts = kernel.lattice_shape, _cuts(kernel)
    match piece:
        case Atoms():
            return add_at(
                jnp.zeros(shape), tuple(kernel.latents(piece.points).astype(jnp.int32)), piece.weights
            )
        case Boxes():
            return _outer_sum(
                piece.weights, [overlaps(cut, piece.start[k], piece.end[k]) for k, cut in enumerate(cuts)]
            )
        case Grid():
            result = piece.masses
            for cut, edges in zip(cuts, piece.edges, strict=True):
                result = jnp.tensordot(
                    result, overlaps(cut, edges[:-1], edges[1:]), (0, 0), precision="highest"
                )
            return result
        case LowRankGrid():
            shares = [
                overlaps(cut, edges[:-1], edges[1:]) for cut, edges in zip(cuts, piece.edges, strict=True)
            ]
            factors = [
                jnp.matmul(*pair, precision="highest") for pair in zip(piece.factors, shares, strict=True)
            ]
            return _outer_sum(piece.weights, factors)


def _is_small(kernel: Kernel, piece: Piece) -> bool:
    """Whether the partitions are finite, and visiting their cells is less work than the piece's parts."""
    if (shape := kernel.lattice_shape) is None:
        return False
    cells, plain = math.prod(shape), kernel.base is None
    match piece:
        case Grid() | LowRankGrid() if not plain:
            return cells <= _MOST_CELLS
        case Patches():
            # Differences would magnify the error of a cdf that is itself an integral.
            rough = piece.copula.has_density and piece.copula.is_approximate((False,) * kernel.dim)
            if rough and any(kernel.given):
                return False
            return len(piece.boxes.weights) * math.prod(m + 1 for m in shape) <= _MOST_CELLS
        case Segments():
            return len(piece.weights) * sum(shape) <= 2048
        case Boxes() | Atoms():
            return cells <= min(_MOST_CELLS, len(piece.weights) * (8 if plain else 1))
    return isinstance(piece, Grid) and cells <= piece.masses.size


def _term(kernel: Kernel, piece: Piece) -> Term:
    if isinstance(piece, Segments):
        return atoms_term(kernel, _as_atoms(kernel, piece))
    if isinstance(piece, Patches):
        masses, errors = patch_masses(piece, _cuts(kernel))
    else:
        masses, errors = _masses(kernel, piece), None

    def at(u: Prob, masses: Array = masses) -> Scaled:
        if kernel.base is not None:
            return indexed_sum(kernel, masses.ravel(), jnp.indices(masses.shape).reshape(kernel.dim, -1), u)
        tables = kernel.factors(kernel.lattice_nodes()[:, :, None], u[:, None]).log
        return contract_logs(masses, [table[:size] for table, size in zip(tables, masses.shape, strict=True)])

    def estimate(u: Prob) -> tuple[Scaled, Array]:
        found = at(u)
        return found, jnp.logaddexp(0.0, at(u, errors).log() - maximum(found.log(), LOG_ZERO))

    cells = masses.size // masses.shape[-1] + sum(masses.shape) if kernel.base is None else masses.size
    return Term(cells * kernel.cost, at, None if errors is None else estimate)


def _as_atoms(kernel: Kernel, segments: Segments) -> Atoms:
    """One atom for each stretch on which a segment stays within one cell."""
    shape = kernel.lattice_shape
    assert shape is not None
    axes = np.repeat(np.arange(len(shape)), np.array(shape) - 1)
    edges = kernel.lattice_edges().p[axes, np.concatenate([np.arange(1, m) for m in shape]), None]
    change = segments.end.minus(segments.start)[axes]
    cuts = clip((edges - segments.start.p[axes]) / jnp.where(change == 0, 1.0, change), 0.0, 1.0)
    cuts = jnp.pad(jnp.sort(cuts, axis=0), ((1, 1), (0, 0)), constant_values=((0, 1), (0, 0)))
    lengths = jnp.diff(cuts, axis=0)
    # A sliver left by rounding would sit in a cell that the segment only touches.
    sliver = lengths * jnp.abs(segments.end.minus(segments.start)).max(0) < 16 * float_info().eps
    points = segments.start[:, None].towards(segments.end[:, None], Prob.of((cuts[1:] + cuts[:-1]) / 2))
    points = jax.lax.stop_gradient(points).map(lambda x: x.reshape(len(shape), -1))
    return Atoms((jnp.where(sliver, 0.0, lengths) * segments.weights).ravel(), points)


RULES = [Rule(Piece, _term, _is_small)]
