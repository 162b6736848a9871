"""Choose the rule for each piece of a driver, and add the pieces up."""

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.pieces import Boxes, Grid, LowRankGrid, Patches, Piece
from pujax.families.fundamental import Independence
from pujax.numerics.probability import Prob
from pujax.numerics.xla.blocks import map_blocks
from pujax.pu.kernels import Kernel, Rule, Term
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


def _rule(kernel: Kernel, piece: Piece) -> Rule | None:
    return next((rule for rule in RULES if isinstance(piece, rule.kind) and rule.needs(kernel, piece)), None)


def _written_out(kernel: Kernel, piece: Piece) -> Piece:
    """A grid that no rule couples by a base, as boxes."""
    if not isinstance(piece, Grid | LowRankGrid) or _rule(kernel, piece):
        return piece
    return _written_out(kernel, piece.boxes() if isinstance(piece, Grid) else piece.dense())


def _term(kernel: Kernel, pieces: list[Piece]) -> Term:
    pieces = [_written_out(kernel, piece) for piece in pieces]
    flat = [piece for piece in pieces if isinstance(piece, Boxes) and not _rule(kernel, piece)]
    ruled = [(rule.term, piece) for piece in pieces if (rule := _rule(kernel, piece))]
    if grids := [k for k, (term, _) in enumerate(ruled) if term is boxes.grid_term]:
        beside, grid = [piece for term, piece in ruled if term is boxes.boxes_term], ruled.pop(grids[0])[1]
        terms = [boxes.grid_term(kernel, grid, *beside)]  # type: ignore[arg-type]
        terms += [term(kernel, piece) for term, piece in ruled if term is not boxes.boxes_term]
    else:
        terms = [term(kernel, piece) for term, piece in ruled]
    if flat:
        # An adaptive rule is slow to compile, so these share one.
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *flat)
        terms.append(_term(kernel, [Patches(joined, Independence(kernel.dim))]))
    return Term.sum(terms)


def log_integral(kernel: Kernel, pieces: list[Piece], u: Prob) -> Array:
    """The log of the kernel's mean over a driver, at points (dim, n)."""
    term = _term(kernel, pieces)
    return map_blocks(lambda u: term.at(u).log(), u, max(kernel.point_cost, term.cost))


def estimate_integral(kernel: Kernel, pieces: list[Piece], u: Prob) -> Estimate:
    """`log_integral` with its error."""
    term = _term(kernel, pieces)

    def block(u: Prob) -> Estimate:
        found, error = term.with_error(u)
        return Estimate(found.log(), jax.lax.stop_gradient(error))

    return map_blocks(block, u, max(kernel.point_cost, term.cost))
