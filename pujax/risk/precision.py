"""Where float32 cannot hold the losses or their tails."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.limits import USE_FLOAT64
from pujax.core.model import compiled, is_traced
from pujax.margins.stack import MarginStack
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.compiling import Effort

_TOLERATED_SHARE_OF_ES = 2e-3


def holds(dtype: Any, values: np.ndarray) -> bool:
    """Whether the floating-point `dtype` rounds none of the values."""
    if values.dtype == dtype:
        return True
    with np.errstate(all="ignore"):
        return np.array_equal(values.astype(dtype).astype(values.dtype), values)


def just_below(levels: Any) -> Prob:
    """Levels less their rounding error, so that one on a jump of a quantile function takes the lower end."""
    slack = np.minimum(2 * float(float_info().eps) * levels, 1e-4 * (1 - levels))
    return Prob(*np.array([levels - slack, 1 - levels + slack]))


def require_resolution(margins: MarginStack, level: float) -> Any:
    """Refuse losses so far from 0 that float32 rounds their spread away.

    The result is a factor for the figures: 1, or NaN if such margins are traced and so cannot raise.
    """
    if float_info().bits > 32:
        return 1.0
    quantiles = _quantiles(margins, level)
    xp: Any = jnp if is_traced(quantiles) else np
    rounding, spread = (
        float_info().eps * abs(quantiles[:, 1]).sum(),
        (quantiles[:, 0] - quantiles[:, 1]).sum(),
    )
    is_resolved = (spread > 2e3 * rounding) | ((spread == 0) & all(one.has_atoms for one in margins.families))
    if xp is jnp:
        return jnp.where(is_resolved, 1.0, jnp.nan)
    if not is_resolved and np.isfinite(rounding):
        raise ValueError(
            f"float32 rounds these losses to steps of about {rounding:.2g}, and their whole range is only "
            f"{spread:.2g}. Subtract their common level, or choose another unit. {USE_FLOAT64}"
        )
    return 1.0


def needs_float64(margins: MarginStack, level: float, n: int) -> bool:
    """Whether `n` scenarios reach probabilities that float32 cannot tell from 1, and these weigh in the ES.

    Fewer scenarios have a standard error that is larger than what those probabilities add.
    """
    if float_info().bits > 32 or n * float_info().epsneg < 1 / 4 or is_traced(margins):
        return False
    tails, sizes = _depths(level)[2:], np.abs(_quantiles(margins, level)[:, 2:]).sum(0)
    return bool((sizes[0] - sizes[1]) * tails[0] > _TOLERATED_SHARE_OF_ES * (sizes * tails)[1:].max())


def _depths(level: float) -> np.ndarray:
    """Upper tail probabilities: the ends of the range, float32's last, and several that bound the ES."""
    return np.array([1e-4, 1 - 1e-4, float_info().epsneg, *min(1 - level, 0.1) * 0.3 ** np.arange(7)])


def _quantiles(margins: MarginStack, level: float) -> Any:
    if is_traced(margins):
        return upper_quantiles(jax.lax.stop_gradient(margins), _depths(level))
    with jax.core.eval_context():
        return np.asarray(upper_quantiles(margins, _depths(level)), np.float64)


def _isf(margins: MarginStack, tails: Array) -> Array:
    return margins.map(lambda margin, row: margin.isf(row), jnp.tile(tails, (margins.dim, 1)))


upper_quantiles = compiled(_isf, effort=lambda *_: Effort.LEAST)
