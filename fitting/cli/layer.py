"""`--layer`: a reinsurance layer on the total loss."""

import math
from typing import Any, NamedTuple

import click
import jax
import numpy as np


class Layer(NamedTuple):
    """The part of a total between `attachment` and `attachment + limit`."""

    limit: float
    attachment: float

    def __str__(self) -> str:
        limit = "unlimited" if math.isinf(self.limit) else f"{self.limit:,.10g}"
        return f"{limit} xs {self.attachment:,.10g}"

    def pays(self, total: Any) -> Any:
        """It never falls as the total rises, so it also turns the total's quantiles into its own."""
        return (total - self.attachment).clip(0.0, self.limit)

    @property
    def aggregate(self) -> jax.tree_util.Partial:
        return jax.tree_util.Partial(_ceded, Layer(*map(np.float64, self)))


def _ceded(layer: Layer, losses: jax.Array) -> jax.Array:
    return layer.pays(losses.sum(-1))


def parse_layers(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> list[Layer]:
    return list(dict.fromkeys(map(_parse, values)))


def _parse(value: str) -> Layer:
    try:
        limit, attachment = map(float, value.lower().replace("unlimited", "inf").split("xs"))
    except ValueError:
        limit = attachment = math.nan
    if not (limit > 0 and 0 <= attachment < math.inf):
        raise click.BadParameter(
            f"{value!r} is not LIMITxsATTACHMENT in the table's units, with a limit above 0 and an "
            "attachment of 0 or more, such as 100xs50, 2.5e6xs1e6 or unlimitedxs50."
        )
    return Layer(limit, attachment)
