"""The "auto" margin. Candidates are scored with SciPy, so that none of them is compiled."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from fitting.estimators.margin_estimators import PARAMETRIC, NoEstimateError
from fitting.estimators.margin_misfit import Misfit, has_atom, is_capped, spread_ties
from fitting.estimators.margin_tails import fit_spliced
from pujax import margins
from pujax.margins import Margin
from pujax.numerics.probability import float_info

# Fewer values cannot tell families apart.
_FEWEST_FOR_CHOICE = 10
# In log-likelihood. A rival that wins by less is often luck, and its tail may be far off.
_LOGNORMAL_HEAD_START = 2.0


def choose_margin(column: np.ndarray) -> Margin:
    """The family of lowest BIC that the data reject in neither body nor tail, or else a spliced margin."""
    if column.min() == 0:
        return margins.ZeroInflated(np.mean(column == 0), choose_margin(column[column > 0]))
    ordered = np.sort(column)
    if is_capped(ordered):
        return margins.Empirical(ordered)
    if len(ordered) < _FEWEST_FOR_CHOICE:
        return PARAMETRIC["lognormal" if ordered[0] > 0 else "normal"].fit(ordered)
    if not has_atom(ordered):
        spread = spread_ties(ordered)
        with np.errstate(all="ignore"):
            for _, margin in sorted(_candidates(ordered), key=lambda pair: pair[0]):
                law, arguments = _in_scipy(margin)
                if Misfit.of(law.sf(spread, *arguments)).is_slight:
                    return margin
    try:
        return fit_spliced(ordered)
    except NoEstimateError:
        return margins.Empirical(ordered)


def _candidates(ordered: np.ndarray) -> Iterator[tuple[float, Margin]]:
    """Half the BIC, and the fit, of each family with no upper end and no losses of a sign not seen."""
    positive = ordered[0] > 0
    # A fitted lower end lies on the smallest value, and must be rounded as that is.
    rounded = ordered.astype(float_info().dtype).astype(float)
    for name, estimator in PARAMETRIC.items():
        if name in ("normal", "t") if positive else estimator.positive:
            continue
        with contextlib.suppress(ValueError):
            law, arguments = _in_scipy(margin := estimator.fit(ordered))
            low, high = law.support(*arguments)
            loglik = law.logpdf(rounded, *arguments).sum() + _LOGNORMAL_HEAD_START * (name == "lognormal")
            if high == math.inf and (low >= 0 or not positive) and math.isfinite(loglik):
                yield len(jax.tree.leaves(margin)) * math.log(len(ordered)) / 2 - loglik, margin


def _in_scipy(margin: Margin) -> tuple[Any, tuple[float, ...]]:
    """The same law, with SciPy's arguments: the shapes, the location and the scale."""
    from scipy import stats

    *rest, last = values = tuple(map(float, jax.tree.leaves(margin)))
    from_zero = (*rest, 0.0, last)
    if isinstance(margin, margins.LogNormal):
        return stats.lognorm, (last, 0.0, math.exp(rest[0]))
    return {
        margins.Normal: (stats.norm, values),
        margins.StudentT: (stats.t, values),
        margins.GEV: (stats.genextreme, (-values[0], *values[1:])),
        margins.Gamma: (stats.gamma, from_zero),
        margins.Weibull: (stats.weibull_min, from_zero),
        margins.Pareto: (stats.pareto, from_zero),
        margins.Lomax: (stats.lomax, from_zero),
        margins.Burr: (stats.burr12, from_zero),
    }[type(margin)]
