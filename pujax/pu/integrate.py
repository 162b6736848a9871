"""Choose the rule for each piece of a driver, and add the pieces up."""

import math

from jax import Array

from pujax.core.pieces import Atoms, Boxes, Grid, LowRankGrid, Patches, Piece, Segments
from pujax.families.fundamental import Independence
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import total
from pujax.numerics.xla.blocks import map_blocks
from pujax.pu.kernels import Kernel, Term
from pujax.pu.rules import boxes, coupled, finite_boxes, lattice, nodes, quadrature, quasi_random, segments

# The largest lattice whose cells are all visited.
_MOST_CELLS = 2**17


def _on_lattice(kernel: Kernel, piece: Piece) -> bool:
    """Whether summing over all cells of finite partitions is the best way for this piece."""
    if kernel.lattice_shape is None:
        return False
    cells = math.prod(kernel.lattice_shape)
    match piece:
        case Grid():
            return cells <= (_MOST_CELLS if kernel.base is not None else piece.masses.size)
        case LowRankGrid():
            return kernel.base is not None and cells <= _MOST_CELLS
        case Patches():
            return len(piece.boxes.weights) * math.prod(m + 1 for m in kernel.lattice_shape) <= _MOST_CELLS
        case Boxes() | Atoms():
            return cells <= min(_MOST_CELLS, len(piece.weights) * (1 if kernel.base is not None else 8))
    return False


def _term(kernel: Kernel, piece: Piece) -> Term:
    if _on_lattice(kernel, piece):
        return nodes.lattice_term(kernel, lattice.masses(kernel, piece))
    plain, flat = kernel.base is None, kernel.dim == 2
    match piece:
        case Atoms():
            return nodes.atoms_term(kernel, piece)
        case Segments():
            if kernel.lattice_shape is not None and len(piece.weights) * sum(kernel.lattice_shape) <= 2048:
                return nodes.atoms_term(kernel, lattice.segments_as_atoms(kernel, piece))
            return segments.segments_term(kernel, piece)
        case Boxes() if plain and kernel.lattice_shape is not None and len(piece.weights) >= 64:
            return finite_boxes.term(kernel, piece)
        case Boxes() if plain:
            return boxes.boxes_term(kernel, piece)
        case Boxes() if flat and kernel.lattice_shape is None:
            return quadrature.patches_term(kernel, Patches(piece, Independence(2)))
        case Boxes():
            return coupled.boxes_term(kernel, piece)
        case Grid() if plain:
            return boxes.grid_term(kernel, piece)
        case Grid():
            return quadrature.coupled_grid_term(kernel, piece) if flat else _term(kernel, piece.boxes())
        case LowRankGrid() if plain:
            return boxes.low_rank_term(kernel, piece)
        case LowRankGrid() if math.prod(factor.shape[1] for factor in piece.factors) <= 4096:
            return _term(kernel, piece.dense())
        case LowRankGrid():
            return quasi_random.low_rank_term(kernel, piece)
        case Patches():
            return (
                quadrature.patches_term(kernel, piece) if flat else quasi_random.patches_term(kernel, piece)
            )


def log_integral(kernel: Kernel, pieces: list[Piece], u: Prob) -> Array:
    """The log of the kernel's mean over a driver, at points (dim, n)."""
    terms = [_term(kernel, piece) for piece in pieces]
    return map_blocks(
        lambda u: total([term.at(u) for term in terms]).log(),
        u,
        max(kernel.point_cost, *(term.cost for term in terms)),
    )
