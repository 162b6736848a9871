"""Scrambled Sobol points."""

from functools import cache
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.probability import Prob
from pujax.numerics.random.bits import as_probability, mixed, threefry
from pujax.numerics.xla.fusion import once_words

_DIGITS = 32


@cache
def direction_numbers(dim: int) -> np.ndarray:
    """The (dim, 32) direction numbers of Joe and Kuo (2008), with the leading digit in the top bit."""
    # SciPy ships the table; reading it directly saves the second that importing scipy.stats takes.
    with (
        (files("scipy") / "stats" / "_sobol_direction_numbers.npz").open("rb") as file,
        np.load(file) as table,
    ):
        polynomials, initial = table["poly"], table["vinit"]
    if dim > len(polynomials):
        raise ValueError(
            f"qmc=True supports {len(polynomials):,} uniforms per draw, but this model needs {dim:,}. "
            "Use qmc=False."
        )
    polynomials, rows = polynomials[:dim].astype(np.int64), np.arange(dim)
    degree = np.frexp(polynomials)[1] - 1
    m = np.zeros((dim, _DIGITS), np.int64)
    m[:, : initial.shape[1]] = initial[:dim]
    for j in range(_DIGITS):
        following = m[rows, np.maximum(j - degree, 0)]
        for k in range(1, min(j, degree.max()) + 1):
            coefficient = (k <= degree) & (polynomials >> np.maximum(degree - k, 0))
            following = following ^ (coefficient * m[:, j - k] << k)
        m[:, j] = np.where(j < degree, m[:, j], following)
    m[0] = 1
    return (m << np.arange(_DIGITS - 1, -1, -1)).astype(np.uint32)


def _reverse_bits(x: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = ((x >> width) & mask) | ((x & mask) << width)
    return x


def _combine(directions: Array, index: Array) -> Array:
    """For each index, the exclusive or of the direction numbers that its binary digits select."""
    selected = (index[:, None] >> jnp.arange(_DIGITS, dtype=jnp.uint32)) & 1
    return jax.lax.reduce(directions[:, None, :] * selected, np.uint32(0), jax.lax.bitwise_xor, (2,))


def _scramble(x: Array, offset: Array, factor: Array) -> Array:
    """A nested scramble of reversed digits, in the manner of Laine and Karras (2011).

    Sums and products carry only upwards, so each digit is flipped by a hash of those before it.
    The random offset makes every point uniform by itself, so estimates are unbiased.
    """
    x = ((x ^ (x * 0x3D20ADEA)) + offset) * (factor | 1)
    x = (x ^ (x * 0x05526C56)) + factor
    return x ^ (x * 0x53A22864)


def _digits(key: Array, dim: int, start: ArrayLike, count: int) -> Array:
    """The leading 32 binary digits of `points`."""
    start = jnp.asarray(start, jnp.uint32)
    directions = _reverse_bits(jnp.asarray(direction_numbers(dim)))
    # A point is the exclusive or of one entry for its index's high digits and one for its low digits.
    width = 2 ** ((count.bit_length() + 1) // 2)
    runs = jnp.arange(count // width + 2, dtype=jnp.uint32)
    index = jnp.concatenate([jnp.arange(width, dtype=jnp.uint32), (start // width + runs) * width])
    entries = _combine(directions, index)
    aligned = (entries[:, width:, None] ^ entries[:, None, :width]).reshape(dim, -1)
    plain = jax.lax.dynamic_slice_in_dim(aligned, (start % width).astype(jnp.int32), count, axis=1)
    return _reverse_bits(_scramble(plain, *threefry(key, ~jnp.arange(dim, dtype=jnp.uint32)[:, None], 0)))


def points(key: Array, dim: int, start: ArrayLike, count: int) -> Prob:
    """Points `start` to `start + count − 1` of the sequence that `key` scrambles, of shape (dim, count)."""
    spare = threefry(key, 1, jnp.asarray(start, jnp.uint32) + jnp.arange(count, dtype=jnp.uint32))[0]
    leading = once_words(_digits(key, dim, start, count))
    return as_probability(leading, mixed(leading ^ once_words(spare)))


def in_copies(dim: int, copy: Array, index: Array) -> Prob:
    """Point `index` under scramble number `copy`. The two broadcast, and the axis (dim,) goes in front."""
    directions = _reverse_bits(jnp.asarray(direction_numbers(dim)))
    plain = _combine(directions, index.astype(jnp.uint32).ravel()).reshape(dim, *index.shape)
    seeds = threefry(jax.random.key(0), 1 + jnp.arange(dim).reshape(-1, *[1] * copy.ndim), copy)
    return as_probability(_reverse_bits(_scramble(plain, *seeds)), jnp.uint32(2**31))


def replicates(dim: int, copies: int, count: int, run: Array) -> Prob:
    """The `run`th `count` points under each of `copies` fixed scrambles, of shape (dim, copies · count).

    `count` is a power of two. Everything that depends on no run is a constant, so this suits a loop's body.
    """
    directions = _reverse_bits(jnp.asarray(direction_numbers(dim)))
    low = _combine(directions, jnp.arange(count, dtype=jnp.uint32))
    plain = low ^ _combine(directions, count * run.astype(jnp.uint32)[None])
    seeds = jnp.asarray(np.random.RandomState(0).randint(2**32, size=(dim, 2, copies, 1), dtype=np.uint32))
    leading = _reverse_bits(_scramble(plain[:, None], seeds[:, 0], seeds[:, 1])).reshape(dim, -1)
    return as_probability(leading, jnp.uint32(2**31))
