"""Random bits as a function of a key and a counter, and their conversion to probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.fusion import once

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit
def threefry(key: Array, high: ArrayLike, low: ArrayLike) -> tuple[Array, Array]:
    """The two words that Threefry-2x32-20 (Salmon et al. 2011) makes of the counter (high, low).

    This is JAX's own generator. On a CPU JAX runs its rounds as a loop, which cannot be fused.
    The counters with `high` = 0 make new keys, so draws must use the others.
    """
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(0x1BD11BDA))
    x, y = jnp.asarray(high, jnp.uint32) + schedule[0], jnp.asarray(low, jnp.uint32) + schedule[1]
    x, y = jnp.broadcast_arrays(x, y)
    # `lax` is traced twice as fast as the operators are.
    for group in range(1, 6):
        for rotation in np.array(_ROTATIONS[1 - group % 2], np.uint32):
            x = lax.add(x, y)
            turned = lax.bitwise_or(lax.shift_left(y, rotation), lax.shift_right_logical(y, 32 - rotation))
            y = lax.bitwise_xor(x, turned)
        x, y = (
            lax.add(x, schedule[group % 3]),
            lax.add(y, lax.add(schedule[(group + 1) % 3], np.uint32(group))),
        )
    return x, y


def mixed(x: Array) -> Array:
    """A bijection of 32-bit words in which each bit moves all others: Appleby's finaliser of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ (x >> shift)) * jnp.uint32(factor)
    return x ^ (x >> 16)


def as_probability(leading: Array, trailing: Array) -> Prob:
    """The binary fraction whose digits are two 32-bit words, with all of them kept in either tail."""
    upper = leading >> 31 == 1
    # Signed integers convert in vectors on every CPU.
    whole = jnp.where(upper, ~leading, leading).astype(jnp.int32).astype(float)
    part = (trailing >> 1).astype(jnp.int32).astype(float)
    tail = (whole + (part + 0.5) * 2.0**-31) * 2.0**-32
    signed = once(jnp.where(upper, -tail, tail))
    tail = jnp.abs(signed)
    return Prob(tail, minimum(1 - tail, 1 - float_info().epsneg)).flip_where(signed < 0)
