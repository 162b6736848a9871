"""Piecewise polynomials for fixed functions that have no closed form."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.elementary import polynomial
from pujax.numerics.tables.octaves import look_up


class Piecewise:
    """Interpolates a NumPy `function` on equal pieces of [low, high], once, and evaluates it in JAX."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        low: float,
        high: float,
        pieces: int,
        degree: int = 8,
    ) -> None:
        self.low, self.width, self.pieces = low, (high - low) / pieces, pieces
        nodes = np.polynomial.chebyshev.chebpts1(degree + 1) / 2
        points = low + self.width * (np.arange(pieces) + 0.5 + nodes[:, None])
        values = function(points.ravel()).reshape(points.shape)
        self.coefficients = np.polynomial.polynomial.polyfit(nodes, values, degree)

    def __call__(self, x: Array) -> Array:
        scaled = (x - self.low) / self.width
        piece = jnp.clip(jnp.floor(scaled), 0, self.pieces - 1)
        rows = look_up(jnp.asarray(self.coefficients.T, float), piece.astype(jnp.int32))
        return polynomial(rows, jnp.clip(scaled - piece - 0.5, -0.6, 0.6))
