"""What the figures share: the axes, the colours, and the choice and naming of columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from pujax.core.frames import column_names
from pujax.core.ranks import pseudo_observations
from pujax.core.tables import require_column_order, varying_table
from pujax.generic.copula import Copula, require_copula

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODEL_COLOUR, DATA_COLOUR = "#0072b2", "#d55e00"
Columns = Sequence[int | str]


def axes_for(ax: Axes | None, size: tuple[float, float] = (5.6, 4.4), projection: str | None = None) -> Any:
    """The given axes, or those of a new figure."""
    return new_figure(size).add_subplot(projection=projection) if ax is None else ax


def new_figure(size: tuple[float, float]) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib. Install it with: pip install matplotlib") from None
    return pyplot.figure(figsize=size, layout="constrained")


def plain_text(name: str) -> str:
    """A dollar sign in a column's name would start a formula."""
    return name.replace("$", r"\$")


class Subject(NamedTuple):
    """The chosen axes of a model, of the data's ranks, or of both."""

    copula: Copula | None
    ranks: np.ndarray | None
    names: list[str]

    def sample(self, key: Array | None, n: int) -> np.ndarray | None:
        if self.copula is None:
            return None
        return np.asarray(self.copula.sample(jax.random.key(0) if key is None else key, n))


def copula_of(model: Any) -> Copula:
    return require_copula(model if isinstance(model, Copula) else getattr(model, "copula", model), "model")


def subject(model: Any, data: Any, columns: Columns | None, *, needs_model: bool = False) -> Subject:
    """Data alone may stand in the place of the model, unless `needs_model`."""
    if data is None and not needs_model and (hasattr(model, "__array__") or isinstance(model, list)):
        model, data = None, model
    copula = None if model is None and data is not None and not needs_model else copula_of(model)
    values = None if data is None else varying_table(data, "data", min_columns=2, ordinal=True)
    dim = copula.dim if copula is not None else np.asarray(values).shape[1]
    if values is not None and values.shape[1] != dim:
        raise ValueError(f"data must have the model's {dim} columns, but has {values.shape[1]}.")
    require_column_order(data, column_names(model), "data")
    names = column_names(model) or column_names(data)
    axes = list(range(dim)) if columns is None else [_axis(column, names, dim) for column in columns]
    if len(set(axes)) < max(2, len(axes)):
        raise ValueError(f"A plot needs two or more different columns, but was given {columns!r}.")
    return Subject(
        None if copula is None else copula.marginal(axes),
        None if values is None else np.asarray(pseudo_observations(values[:, axes])),
        [plain_text(names[axis]) if names else f"$u_{{{axis + 1}}}$" for axis in axes],
    )


def two(pair: Columns) -> Columns:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"pair must be two axes or column names, such as (0, 1), but is {pair!r}.")
    return pair


def _axis(column: int | str, names: tuple[str, ...] | None, dim: int) -> int:
    if names and column in names:
        return names.index(column)
    if isinstance(column, int | np.integer) and 0 <= column < dim:
        return int(column)
    raise ValueError(f"There is no column {column!r}; choose from {names or f'0..{dim - 1}'}.")


def unit_square(ax: Axes, names: Sequence[str]) -> None:
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel=names[0], ylabel=names[1], aspect="equal")


def show_points(ax: Axes, draws: np.ndarray | None, ranks: np.ndarray | None, scale: float = 1.0) -> None:
    """A model's draws below the data's ranks, with dots that shrink as they multiply."""
    for points, colour, label, opacity in (
        (draws, MODEL_COLOUR, "model", 0.45),
        (ranks, DATA_COLOUR, "data", 0.9),
    ):
        if points is not None:
            area = scale * np.clip(200 / max(len(points), 1) ** 0.5, 0.5, 30)
            rim = 0.5 if area > 8 else 0.0
            style: dict[str, Any] = {
                "color": colour,
                "alpha": opacity,
                "edgecolors": "white",
                "linewidths": rim,
            }
            x, y = points.T
            ax.scatter(x, y, s=area, label=label, rasterized=len(points) > 5000, **style)


def legend_above(ax: Axes, source: Axes | None = None) -> None:
    """Outside the frame, where it hides no point."""
    handles, labels = (source or ax).get_legend_handles_labels()
    legend = ax.legend(handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    # Matplotlib lifts a title above inset axes, but not above a legend.
    ax.inset_axes((0, 1, 1, 0.1)).set_axis_off()
    for handle in legend.legend_handles:
        if handle is not None and hasattr(handle, "set_sizes"):
            handle.set_sizes([30])
