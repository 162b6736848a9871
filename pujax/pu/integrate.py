"""Choose the rule for each piece of a driver, and add the pieces up."""

from jax import Array

from pujax.core.pieces import Grid, LowRankGrid, Piece
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import total
from pujax.numerics.xla.blocks import map_blocks
from pujax.pu.kernels import Kernel, Term
from pujax.pu.rules import (
    atoms,
    boxes,
    coupled,
    finite_boxes,
    lattice,
    narrow_boxes,
    quadrature,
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
        quadrature,
        coupled,
        quasi_random,
    )
    for rule in module.RULES
]


def _term(kernel: Kernel, piece: Piece) -> Term:
    for rule in RULES:
        if isinstance(piece, rule.kind) and rule.needs(kernel, piece):
            return rule.term(kernel, piece)
    # No rule couples these by a base, so they are written out.
    assert isinstance(piece, Grid | LowRankGrid)
    return _term(kernel, piece.boxes() if isinstance(piece, Grid) else piece.dense())


def log_integral(kernel: Kernel, pieces: list[Piece], u: Prob) -> Array:
    """The log of the kernel's mean over a driver, at points (dim, n)."""
    terms = [_term(kernel, piece) for piece in pieces]
    cost = max(kernel.point_cost, *(term.cost for term in terms))
    return map_blocks(lambda u: total([term.at(u) for term in terms]).log(), u, cost)
