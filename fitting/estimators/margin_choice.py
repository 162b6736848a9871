"""The "auto" margin. Candidates are scored with SciPy, so that none of them is compiled."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from fitting.estimators.margin_estimators import COUNTS, PARAMETRIC
from fitting.estimators.margin_misfit import Misfit, has_atom, is_capped, places_among_ties, spread_ties
from fitting.estimators.splicing import Quantiles, ogive, splice, tail_above
from fitting.estimators.tail_posterior import TailPosterior
from pujax import margins
from pujax.margins import Margin
from pujax.numerics.probability import float_info

# Fewer values cannot tell counts from amounts, or one family from another.
_FEWEST_COUNTS, _FEWEST_FOR_FAMILY = 10, 50
_ATOM_COUNT = 5
# A family keeps its own tail if these quantiles are so near the averaged ones, as a share of their excess.
_FAR_LEVELS, _AGREEMENT = np.array([5e-3, 5e-4]), np.array([0.05, 0.15])
# A family this far behind the best is wrong, even if the tests of fit miss that.
_MOST_BEHIND = 5.0
# Both families of counts have light tails and no heavy rival, so a hint of larger values rejects them.
_LEAST_CHANCE_OF_COUNTS = 0.05


def choose_margin(column: np.ndarray, posterior: TailPosterior) -> Margin:
    """A law of counts, the values of a capped column, a family that fits, or else a spliced margin."""
    ordered = np.sort(column)
    if (counts := _accepted_count_family(ordered)) is not None:
        return counts
    if is_capped(amounts := _amounts(ordered)):
        return margins.Empirical(ordered)
    is_testable = len(amounts) >= _FEWEST_FOR_FAMILY and not has_atom(amounts)
    return fit_spliced(ordered, posterior, _accepted_family(amounts) if is_testable else None)


def fit_spliced(column: np.ndarray, posterior: TailPosterior, family: Margin | None = None) -> Margin:
    """A body under the posterior's tail, with any zeros as an atom. The body is `family` if that fits."""
    ordered = np.sort(column)
    amounts, n = _amounts(ordered), len(ordered)

    def isf(q: np.ndarray) -> np.ndarray:
        return posterior.isf(q * len(amounts) / n)

    share, *tail = splice(isf, n)
    margin = None if family is None else _under_tail(family, isf, n, share, *tail)
    if margin is None:
        if has_atom(amounts) or (body := ogive(isf, n, amounts[0] > 0)) is None:
            return _over_atoms(ordered, posterior)
        margin = margins.Spliced(body, *tail)
    return margin if len(amounts) == n else margins.ZeroInflated(1 - len(amounts) / n, margin)


def _amounts(ordered: np.ndarray) -> np.ndarray:
    return ordered[ordered > 0] if ordered[0] == 0 else ordered


def _under_tail(
    family: Margin, isf: Quantiles, n: int, share: float, threshold: float, _: float, scale: float
) -> Margin | None:
    """The family alone if its tail agrees with `isf`, or as the body of that tail if the two meet."""
    law, arguments = _in_scipy(family)
    own, averaged = law.isf(_FAR_LEVELS, *arguments), isf(_FAR_LEVELS)
    if (abs(own - averaged) <= _AGREEMENT * (averaged - law.median(*arguments))).all():
        return family
    start = law.isf(share, *arguments)
    if abs(start - threshold) > scale / 4:
        return None
    return margins.Spliced(family, start, *tail_above(isf, n, share, start))


def _over_atoms(ordered: np.ndarray, posterior: TailPosterior) -> Margin:
    """The values themselves, through the splice and the last atom. A tail cannot stand in for an atom."""
    values, counts = np.unique(ordered, return_counts=True)
    last = int(np.sum(values[:-1] <= splice(posterior.isf, len(ordered))[1])) - 1
    if (last := max(0, last, *np.flatnonzero(counts >= _ATOM_COUNT))) == len(values) - 1:
        return margins.Empirical(ordered)
    tail = tail_above(posterior.isf, len(ordered), np.mean(ordered > values[last]), values[last])
    return margins.Spliced(margins.Empirical(ordered), values[last], *tail)


@np.errstate(all="ignore")
def _accepted_family(ordered: np.ndarray) -> Margin | None:
    """The family of lowest BIC that the data reject in neither body nor tail."""
    spread, ranked = spread_ties(ordered), sorted(_candidates(ordered), key=lambda pair: pair[0])
    for score, margin in ranked:
        if score > ranked[0][0] + _MOST_BEHIND:
            break
        law, arguments = _in_scipy(margin)
        misfit = Misfit.of(law.sf(spread, *arguments))
        # Pareto's lower end takes up none of the misfit, so A² runs higher.
        if misfit.is_slight(2.0) if isinstance(margin, margins.Pareto) else misfit.is_slight():
            return margin
    return None


def _accepted_count_family(ordered: np.ndarray) -> Margin | None:
    """Only for whole numbers so coarse that no density describes them: amounts may be whole too."""
    positive = ordered[ordered > 0]
    are_counts = ordered[0] >= 0 and not (ordered % 1).any() and len(positive) >= _FEWEST_COUNTS
    if not are_counts or not has_atom(positive) or is_capped(positive):
        return None
    from scipy import stats

    ranked = []
    for name, family in (("poisson", stats.poisson), ("negative-binomial", stats.nbinom)):
        law = family(*map(float, jax.tree.leaves(margin := COUNTS[name].fit(ordered))))
        ranked.append((len(law.args) * math.log(len(ordered)) / 2 - law.logpmf(ordered).sum(), law, margin))
    _, law, margin = min(ranked, key=lambda one: one[0])
    survival = law.sf(ordered) + (1 - places_among_ties(ordered)) * law.pmf(ordered)
    misfit = Misfit.of(survival)
    is_suspect = misfit.tail_too_light and misfit.tail_chance < _LEAST_CHANCE_OF_COUNTS
    return margin if misfit.is_slight() and not is_suspect else None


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
            loglik = law.logpdf(rounded, *arguments).sum()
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
