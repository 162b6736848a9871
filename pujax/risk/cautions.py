"""Reasons to distrust a simulated risk figure, found before any scenario is drawn."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import is_traced
from pujax.core.tables import describe_column
from pujax.margins.stack import MarginStack
from pujax.numerics.probability import float_info
from pujax.numerics.xla.compiling import small_jit
from pujax.risk.joint import Joint

_FEWEST_IN_TAIL = 10
_TOLERATED_SHARE_OF_ES = 2e-3


def cautions(
    joint: Joint, margins: MarginStack, n: int, level: float, custom_aggregate: bool
) -> tuple[str, ...]:
    """The warnings for `n` scenarios whose highest level is `level`. Traced margins cannot be judged."""
    found = [_few_scenarios(n, level)]
    if not is_traced(margins):
        found += [_coarse_uniforms(margins, level), _infinite_moment(joint, custom_aggregate)]
    return tuple(message for message in found if message)


def _few_scenarios(n: int, level: float) -> str | None:
    if round(n * (1 - level), 6) >= _FEWEST_IN_TAIL:
        return None
    return (
        f"Only {n * (1 - level):.3g} of {n:,} scenarios lie beyond the level {level:.10g}, so its VaR, "
        f"ES and standard errors are unreliable. Use at least {round(100 / (1 - level)):,} scenarios."
    )


def _infinite_moment(joint: Joint, custom_aggregate: bool) -> str | None:
    index, axis = min((margin.tail_index, axis) for axis, margin in enumerate(joint.margins))
    if index > 2:
        return None
    subject = f"The margin of {describe_column(joint, axis)}"
    unless = ", unless aggregate caps the loss" if custom_aggregate else ""
    if index <= 1:
        return (
            f"{subject} has an infinite mean, so the true ES is infinite and the simulated one is "
            f"meaningless{unless}. The VaR is not affected."
        )
    return (
        f"{subject} has an infinite variance, so the ES converges slowly, is usually too low, and has a "
        f"standard error that is too small{unless}. The VaR is not affected."
    )


def _coarse_uniforms(margins: MarginStack, level: float) -> str | None:
    """Judge by the share of the ES that comes from probabilities which float32 cannot tell from 1."""
    if float_info().bits > 32:
        return None
    # Several depths bound the ES from below, since the VaR of a rare loss is 0.
    tails = np.array([float_info().epsneg, *min(1 - level, 0.1) * 0.3 ** np.arange(7)], np.float32)
    with jax.core.eval_context():
        sizes = np.abs(np.asarray(_upper_quantiles(margins, tails), np.float64)).sum(0)
    if (sizes[0] - sizes[1]) * tails[0] <= _TOLERATED_SHARE_OF_ES * (sizes * tails)[1:].max():
        return None
    return (
        f"These margins have a tail too heavy for float32 at the level {level:.10g}: its uniforms are too "
        "coarse near 1, so the ES may be too low. Use float64: jax.config.update('jax_enable_x64', True)."
    )


@small_jit
def _upper_quantiles(margins: MarginStack, tails: Array) -> Array:
    dim = sum(map(len, margins.axes))
    return margins.map(lambda margin, row: margin.isf(row), jnp.tile(tails, (dim, 1)))
