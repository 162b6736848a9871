"""Margins whose draws jump across a gap in their support, which a simulated gradient cannot see."""

from typing import Any

import equinox as eqx
import jax

from pujax.core.model import walk
from pujax.generic.margin import Margin
from pujax.numerics.xla.autodiff import forbid_gradient

_ACROSS_A_GAP = (
    "This margin's draws jump across a gap, so a simulated gradient in {} would be biased. "
    "Differentiate in its other parameters, or use logpdf, cdf or ppf."
)


class Gapped(Margin):
    """A margin that is put together from parts, with perhaps a gap between them."""

    def gap_field(self) -> str | None:
        """The field that moves a jump of the draws, if there may be one."""
        raise NotImplementedError

    def sample(self, key: Any, n: int) -> jax.Array:
        """`n` independent draws."""
        return Margin.sample(forbid_gradient_across_gaps(self, None)[0], key, n)


def forbid_gradient_across_gaps(margin: Margin, u: Any) -> tuple[Margin, Any]:
    """The margin and the levels of its draws, with a `TypeError` for a gradient in whatever moves a jump."""

    def fields(tree: Margin) -> list[Any]:
        parts = [part for _, part in walk(tree)]
        return [getattr(parts[k], name) for k, name in names.items()]

    parts = enumerate(part for _, part in walk(margin))
    names = {k: name for k, part in parts if isinstance(part, Gapped) and (name := part.gap_field())}
    if not names:
        return margin, u
    reason = _ACROSS_A_GAP.format(f"{', '.join(sorted(set(names.values())))} or the copula")
    guarded, u = forbid_gradient((fields(margin), u), reason)
    return eqx.tree_at(fields, margin, guarded), u
