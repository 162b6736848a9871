"""The default model of a table of losses."""

from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fitting.estimators.dependence import blended_copula
from fitting.estimators.margin_misfit import is_capped
from fitting.estimators.margins import NamedMargins, fit_margins
from pujax import Joint
from pujax.core.model import is_traced
from pujax.core.tables import varying_table


def fit_joint(
    x: Float[Any, "rows dim"], *, key: PRNGKeyArray | None = None, keep_missing: bool = False
) -> Joint:
    """The model that plain `pujax risk` fits to a table with a row for each period, in one or more columns.

    The margins are "spliced", or "empirical" where a column stops at a limit. The copula mixes a t copula
    with a Gamma copula on the upper Fréchet patchwork of the n rows, whose weight is n / (n + 200).
    With `keep_missing`, NaN marks a value that is not known. The result is the same for every `key`.

    >>> joint = fit_joint(losses, key=key)
    >>> pujax.aggregate_risk(joint, key, 100_000, 0.995).var
    """
    if is_traced(x):
        raise ValueError("fit_joint chooses the model's form from the data, so call it outside jit and vmap.")
    values = varying_table(x, "x", min_rows=3, gaps=keep_missing)
    return Joint(blended_copula(values), loss_margins(x))


def loss_margins(x: Any) -> NamedMargins:
    """The margins of `fit_joint`. They have one form, so a simulation compiles one kernel for all columns."""
    columns = (np.sort(column[np.abs(column) > 0]) for column in varying_table(x, "x", gaps=True).T)
    # A capped column gets its own values from "auto", with a warning that names the limit.
    return fit_margins(x, ["auto" if is_capped(one) else "spliced" for one in columns], keep_missing=True)
