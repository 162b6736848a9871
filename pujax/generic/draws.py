"""Draws, by inverting each conditional cdf in turn unless a family has a better way."""

from functools import partial

from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.model import (
    as_count,
    as_key,
    compiled,
    is_built_in,
    nan_unless_valid,
    walk,
)
from pujax.generic.conditionals import Conditionals, draw_effort
from pujax.generic.measures import require_answer
from pujax.numerics import random
from pujax.numerics.elementary import without_subnormals
from pujax.numerics.extrema import clip
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random import sobol
from pujax.numerics.xla.sizes import for_blocks, stack_draws


class Draws(Conditionals):
    """Pseudo-random and quasi-random draws."""

    def sample(self, key: PRNGKeyArray, n: int, *, qmc: bool = False) -> Float[Array, "n dim"]:
        """`n` draws of shape (n, dim), strictly inside (0, 1). `qmc=True` uses scrambled Sobol points.

        >>> Clayton(2.0).sample(key, 1000).shape
        (1000, 2)
        """
        key, n = as_key(key), as_count(n, "n", least=0)
        draws = stack_draws(lambda *blocks: _sample(self, key, *blocks, bool(qmc)), n, self.dim, bool(qmc))
        if all(is_built_in(type(part)) for _, part in walk(self)):
            return draws
        fault = (
            f"Some draws of this {type(self).__name__} were not found: a formula of your own, or its "
            "derivative, overflows or gives NaN. Write it in logarithms, and try pujax.testing on it."
        )
        return require_answer(self, draws, None, fault)

    @property
    def n_uniforms(self) -> int:
        """How many independent uniforms `from_uniforms` turns into one draw."""
        return self.dim

    def from_uniforms(self, w: Prob) -> Prob:
        """Draws (dim, n) from uniforms (n_uniforms, n), the most important uniforms first."""
        return self.block_inverse_rosenblatt(w)

    def draw(self, key: Array, n: int) -> Prob:
        """Pseudo-random draws (dim, n). Override it where something beats inversion."""
        return self.from_uniforms(random.uniform(key, (self.n_uniforms, n)))


def draw_block(copula: Draws, key: Array, index: Array, size: int, qmc: bool) -> Prob:
    """Block number `index` of the key's stream."""
    with without_subnormals():
        if qmc:
            return copula.from_uniforms(sobol.points(key, copula.n_uniforms, index * size, size))
        return copula.draw(random.fold_in(key, index), size)


@partial(compiled, effort=draw_effort, static_argnums=(3, 4))
@for_blocks
def _sample(copula: Draws, key: Array, index: Array, size: int, qmc: bool) -> Array:
    draws = draw_block(copula, key, index, size, qmc).p
    return nan_unless_valid(copula, clip(draws, float_info().tiny, 1 - float_info().epsneg))
