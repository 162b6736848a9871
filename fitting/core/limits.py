"""The largest problems that each fitter takes. Larger ones would run for hours, so they are refused."""

from collections.abc import Callable
from functools import partial

from pujax.core.limits import require_at_most

MOST_STANDARD_ERRORS = 5000
_FEWER = "Hold some with fixed=, or use a model with fewer"
_MERGE = "Add up related columns first."
_SAMPLE = "Each row is compared with all others, so pass a random sample of them."


def _limit(most: int, unit: str, job: str, remedy: str) -> Callable[[int], None]:
    return partial(require_at_most, limit=most, unit=unit, job=job, remedy=remedy)


fit_parameters = _limit(125_000, "free parameters", "fit", f"{_FEWER}, such as those of fit_auto.")
error_parameters = _limit(MOST_STANDARD_ERRORS, "free parameters", "standard errors", f"{_FEWER}.")
posterior_parameters = _limit(5000, "free parameters", "posterior", f"{_FEWER}.")
auto_columns = _limit(1000, "columns", "fit_auto", _MERGE)
vine_columns = _limit(1000, "columns", "fit_vine", _MERGE)
vine_pairs = _limit(20_000, "pairs", "fit_vine", "Pass depth=, such as depth=3, to fit the first trees only.")
patchwork_rows = _limit(20_000, "rows", "fit_patchwork", _SAMPLE)
tested_rows = _limit(50_000, "rows", "goodness_of_fit", _SAMPLE)
