"""The trees of a vine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pujax.core.frames import column_names
from pujax.core.model import as_count
from pujax.families.vine import structure
from pujax.families.vine.model import Vine
from pujax.families.vine.pairs import pair_label, takes
from pujax.plot.canvas import MODEL_COLOUR, axes_for, copula_of, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_DEPTH = 3


def _layout(links: list[tuple[int, int]]) -> np.ndarray:
    """The nodes' places (nodes, 2): to the right of their parent, and centred on their own children."""
    neighbours: dict[int, list[int]] = {node: [] for node in range(len(links) + 1)}
    for first, second in links:
        neighbours[first].append(second)
        neighbours[second].append(first)

    def from_root(root: int) -> np.ndarray:
        places, leaves = np.zeros((len(neighbours), 2)), iter(range(len(neighbours)))

        def place(node: int, parent: int, depth: int) -> float:
            heights = [place(child, node, depth + 1) for child in neighbours[node] if child != parent]
            places[node] = depth, np.mean(heights) if heights else next(leaves)
            return places[node, 1]

        place(root, -1, 0)
        return places

    # Labels are wider than high, so a root in the middle of the tree leaves them most room.
    return min(map(from_root, neighbours), key=lambda places: places[:, 0].max())


def trees(
    model: Any, *, depth: int | None = None, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The first `depth` trees of a `Vine`, three by default, one below the other.

    Each edge shows its pair's family and rotation, and is dotted if the pair is independent. The edges of one
    tree are the nodes of the next. `names` label the axes; a fit or a `Joint` brings its own.

    >>> ax = plot.trees(Vine({(0, 1): Clayton(2.0), (1, 2): Gaussian(0.5), (0, 2, 1): Gaussian(-0.3)}))
    """
    if not isinstance(vine := copula_of(model), Vine):
        raise ValueError(f"Only a Vine has trees, but the model is a {type(vine).__name__}.")
    labels = [plain_text(str(name)) for name in (column_names(model) or () if names is None else names)]
    if labels and len(labels) != vine.dim:
        raise ValueError(f"names must have {vine.dim} entries, one for each axis, but has {len(labels)}.")
    shown = structure.trees(vine.edges)[: _USUAL_DEPTH if depth is None else as_count(depth, "depth")]
    families = {frozenset(edge[:2]): pair_label(pair) for edge, pair in vine.pairs.items() if takes(pair)}
    drawn, top = [], 0.0
    for nodes, edges in zip(([(axis,) for axis in range(vine.dim)], *shown), shown, strict=False):
        position = {frozenset(node): k for k, node in enumerate(nodes)}
        links = [(position[frozenset(e) - {e[0]}], position[frozenset(e) - {e[1]}]) for e in edges]
        places = _layout(links) * [1, -1] + [0, top]
        drawn.append((nodes, edges, links, places))
        top = places[:, 1].min() - 1.5
    width = max(places[:, 0].max() for *_, places in drawn) + 1.2
    ax = axes_for(ax, (2.1 * width, 0.45 * (0.5 - top)))
    for number, (nodes, edges, links, places) in enumerate(drawn):
        ax.text(-0.7, places[:, 1].max() + 0.6, f"Tree {number + 1}", weight="bold", va="center", fontsize=9)
        centred: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8}
        for edge, link in zip(edges, links, strict=True):
            family, ends = families.get(frozenset(edge[:2])), places[list(link)]
            ax.plot(*ends.T, color=MODEL_COLOUR if family else "grey", linestyle="-" if family else ":")
            if family:
                gap = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                ax.text(*ends.mean(0), family, color=MODEL_COLOUR, bbox=gap, **centred)
        for node, place in zip(nodes, places, strict=True):
            frame = {"boxstyle": "round", "facecolor": "#eef4f9", "edgecolor": MODEL_COLOUR}
            ax.text(*place, structure.edge_label(node, labels), bbox=frame, **centred)
    ax.set(xlim=(-0.7, width - 0.7), ylim=(top + 1, 1))
    ax.set_axis_off()
    return ax
