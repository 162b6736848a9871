"""What a copula is made of, so that a PU copula can integrate over its driver piece by piece.

A piece has `weights` of shape (count,) and corners of shape (dim, count). A copula's pieces have
total weight 1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.numerics.probability import Prob


class Boxes(NamedTuple):
    """Uniform mass between two opposite corners. On an axis where `start` > `end` the box is mirrored."""

    weights: Array
    start: Prob
    end: Prob

    @staticmethod
    def unit(dim: int) -> Boxes:
        return Boxes(jnp.ones(1), Prob.of(jnp.zeros((dim, 1))), Prob.of(jnp.ones((dim, 1))))

    def place(self, points: Prob) -> Prob:
        """Points (dim, count) of the unit cube in each box in turn, as (dim, boxes · count)."""
        placed = self.start[:, :, None].towards(self.end[:, :, None], points[:, None, :])
        return placed.map(lambda x: x.reshape(len(x), -1))

    def share(self, weights: Array) -> Array:
        """The weights that go with `place`."""
        return jnp.outer(self.weights, weights).ravel()

    def nest(self, inner: Boxes) -> Boxes:
        return Boxes(self.share(inner.weights), self.place(inner.start), self.place(inner.end))


class Segments(NamedTuple):
    """Uniform mass on the straight lines from `start` to `end`."""

    weights: Array
    start: Prob
    end: Prob


class Atoms(NamedTuple):
    """Point masses."""

    weights: Array
    points: Prob


class Grid(NamedTuple):
    """Uniform mass `masses[i, j, …]` between `edges[0][i : i + 2]`, `edges[1][j : j + 2]`, …

    The edges of an axis rise, or fall if it is mirrored.
    """

    masses: Array
    edges: tuple[Prob, ...]

    def boxes(self) -> Boxes:
        index = jnp.indices(self.masses.shape).reshape(self.masses.ndim, -1)
        start = Prob.stack([edge[i] for edge, i in zip(self.edges, index, strict=True)])
        end = Prob.stack([edge[i + 1] for edge, i in zip(self.edges, index, strict=True)])
        return Boxes(self.masses.ravel(), start, end)


class LowRankGrid(NamedTuple):
    """A `Grid` with masses Σ_r weights[r] ∏_k factors[k][r, i_k]. Each row of a factor sums to 1."""

    weights: Array
    factors: tuple[Array, ...]
    edges: tuple[Prob, ...]

    def cells(self, ranks: Array, w: Prob) -> list[Array]:
        """The cell on each axis that uniforms (dim, n) pick from the factors' rows `ranks` (n,)."""
        running = [jnp.cumsum(factor, 1)[:, :-1] for factor in self.factors]
        return [(sums[ranks] < w.p[k, :, None]).sum(1) for k, sums in enumerate(running)]

    def dense(self) -> Grid:
        masses = self.weights
        for factor in self.factors:
            masses = masses[..., None] * jnp.expand_dims(factor, tuple(range(1, masses.ndim)))
        return Grid(masses.sum(0), self.edges)


class Patches(NamedTuple):
    """A copula with no simpler description, scaled into each box.

    With `per_box`, every leaf of `copula` has a leading axis with one entry per box.
    """

    boxes: Boxes
    copula: Any
    per_box: bool = False

    def held(self) -> Patches:
        """The same, with no gradient."""
        return Patches(*jax.lax.stop_gradient((self.boxes, self.copula)), self.per_box)

    def evaluate(self, function: Callable[[Any, Prob], Any], box: Array, y: Prob) -> Any:
        """`function(copula, block)` at points (rows, len(box), …) of the boxes' own unit cubes."""

        def flat(copula: Any, y: Prob) -> Any:
            found = function(copula, y.map(lambda x: x.reshape(len(x), -1)))
            return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *y.shape[1:]), found)

        if not self.per_box:
            return flat(self.copula, y)
        return jax.vmap(flat, (0, 1), 1 - len(y.shape))(jax.tree.map(lambda leaf: leaf[box], self.copula), y)


Piece = Boxes | Segments | Atoms | Grid | LowRankGrid | Patches
