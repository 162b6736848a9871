"""The default model of a table of losses."""

from typing import Any

from jaxtyping import Float, PRNGKeyArray

from fitting.estimators.dependence import blended_copula
from fitting.estimators.margins import fit_margins
from pujax import Joint
from pujax.core.model import is_traced
from pujax.core.tables import varying_table


def fit_joint(
    x: Float[Any, "rows dim"], *, key: PRNGKeyArray | None = None, keep_missing: bool = False
) -> Joint:
    """The model that plain `pujax risk` fits to a table with a row for each period, in one or more columns.

    The margins are those of `fit_margins(x, "auto")`. The copula is a Gamma copula on the upper Fréchet
    patchwork of the n rows, with the weight n / (n + 200), mixed with a t copula of 5 degrees of freedom.
    With `keep_missing`, NaN marks a value that is not known. The result is the same for every `key`.

    >>> joint = fit_joint(losses, key=key)
    >>> pujax.aggregate_risk(joint, key, 100_000, 0.995).var
    """
    if is_traced(x):
        raise ValueError("fit_joint chooses the model's form from the data, so call it outside jit and vmap.")
    values = varying_table(x, "x", min_rows=3, gaps=keep_missing)
    return Joint(blended_copula(values), fit_margins(x, "auto", keep_missing=keep_missing))
