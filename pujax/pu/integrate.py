"""Choose the rule for each piece of a driver, and add the pieces up."""

import jax
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.pieces import Boxes, Grid, LowRankGrid, Patches, Piece
from pujax.families.fundamental import Independence
from pujax.numerics.probability import Prob
from pujax.numerics.xla.blocks import map_blocks
from pujax.pu.kernels import Kernel, Term
from pujax.pu.rules import (
    atoms,
    boxes,
    coupled,
    finite_boxes,
    lattice,
    narrow_boxes,
    plane,
    quasi_random,
    segments,
)

# The first rule that suits a piece takes it. Exact rules come first, and among them the quicker.
RULES = [
    rule
    for module in (
        lattice,
        atoms,
        segments,
        finite_boxes,
        narrow_boxes,
        boxes,
        coupled,
        plane,
        quasi_random,
    )
    for rule in module.RULES
]


def _term(kernel: Kernel, piece: Piece) -> Term:
    for rule in RULES:
        if isinstance(piece, rule.kind) and rule.needs(kernel, piece):
            return rule.term(kernel, piece)
    # No rule couples these by a base, so they are written out.
    if isinstance(piece, Boxes):
        return _term(kernel, Patches(piece, Independence(kernel.dim)))
    assert isinstance(piece, Grid | LowRankGrid)
    return _term(kernel, piece.boxes() if isinstance(piece, Grid) else piece.dense())


def log_integral(kernel: Kernel, pieces: list[Piece], u: Prob) -> Array:
    """The log of the kernel's mean over a driver, at points (dim, n)."""
    term = Term.sum([_term(kernel, piece) for piece in pieces])
    return map_blocks(lambda u: term.at(u).log(), u, max(kernel.point_cost, term.cost))


def estimate_integral(kernel: Kernel, pieces: list[Piece], u: Prob) -> Estimate:
    """`log_integral` with its error."""
    term = Term.sum([_term(kernel, piece) for piece in pieces])

    def block(u: Prob) -> Estimate:
        found, error = term.with_error(u)
        return Estimate(found.log(), jax.lax.stop_gradient(error))

    return map_blocks(block, u, max(kernel.point_cost, term.cost))
