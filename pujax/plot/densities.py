"""Densities and mixing matrices, on logarithmic scales that cope with a peak in a corner."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from pujax.core.frames import as_amounts, column_names
from pujax.core.model import as_count, require_single
from pujax.generic.copula import Copula
from pujax.plot.canvas import Columns, axes_for, copula_of, show_points, subject, two, unit_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINE_LEVELS = [0.5, 0.6, 0.7, 0.8, 0.9, 1.1, 1.25, 1.4, 1.7, 2]
_LEVELS = [0.03, 0.1, 0.25, 0.5, 0.8, 1.25, 2, 4, 10, 30]


def density(
    model: Any, data: Float[Any, "rows dim"] | None = None, *, pair: Columns = (0, 1), ax: Axes | None = None
) -> Axes:
    """Contours of the density, in geometric steps around 1, with the ranks of `data` on top.

    >>> ax = plot.density(Gumbel(2.0), losses)
    """
    shown = subject(model, data, two(pair), needs_model=True)
    grid, values = _on_grid(copula_of(shown.copula), 80)
    ax = axes_for(ax)
    from matplotlib import colormaps

    levels = _FINE_LEVELS if np.all((values > 1 / 3) & (values < 3)) else _LEVELS
    palette = colormaps["Blues"](np.linspace(0, 1, len(levels) + 1) ** 1.3)
    heights = np.log(np.clip(values, levels[0] / 100, levels[-1] * 100))
    filled = ax.contourf(grid, grid, heights, np.log(levels), colors=palette, extend="both")
    bar = ax.figure.colorbar(filled, ax=ax, label="density", ticks=np.log(levels))
    bar.set_ticklabels([f"{level:g}" for level in levels])
    show_points(ax, None, shown.ranks)
    unit_square(ax, shown.names)
    return ax


def surface(
    model: Any, *, pair: Columns = (0, 1), ceiling: float | None = None, ax: Axes | None = None
) -> Axes:
    """The density as a surface, cut off at `ceiling` if it has a peak. `ax` must be three-dimensional.

    >>> ax = plot.surface(Gumbel(2.0))
    """
    if ax is not None and ax.name != "3d":
        raise ValueError("surface needs three-dimensional axes, from figure.add_subplot(projection='3d').")
    shown = subject(model, None, two(pair), needs_model=True)
    grid, values = _on_grid(copula_of(shown.copula), 80)
    if ceiling is None:
        areas = np.outer(np.gradient(grid), np.gradient(grid))
        ceiling = 2 * float(np.quantile(values, 0.99, weights=areas, method="inverted_cdf"))
    top = min(ceiling, values.max())
    space = axes_for(ax, (5.6, 4.8), "3d")
    mesh = np.meshgrid(grid, grid)
    space.plot_surface(
        *mesh, np.minimum(values, top), cmap="viridis", vmin=0, rcount=80, ccount=80, antialiased=False
    )
    label = "density" if top == values.max() else f"density, cut at {top:.3g}"
    space.set(xlabel=shown.names[0], ylabel=shown.names[1], zlabel=label, zlim=(0, top))
    space.view_init(elev=28, azim=-70)
    space.set_box_aspect(None, zoom=0.88)
    return space


def mixing_matrix(model: Any, shape: int | tuple[int, int] | None = None, *, ax: Axes | None = None) -> Axes:
    """A heat map of p_ij, from an array, a `MixingMatrix`, or a bivariate `PUCopula` or `MatrixCopula`.

    `shape` is how many rows and columns of a PU copula's matrix to show.

    >>> ax = plot.mixing_matrix([[0.4, 0.1], [0.1, 0.4]])
    """
    p = _matrix(model, shape)
    if p.ndim != 2 or not np.isfinite(p).all() or not p.max() > 0:
        raise ValueError(
            f"A heat map needs a matrix with a positive entry, but this has shape {p.shape}. "
            "Choose two axes of a copula with .marginal([i, j])."
        )
    ax = axes_for(ax)
    from matplotlib import colormaps, colors, ticker

    least = min(max(p[p > 0].min(), p.max() * 1e-4), p.max() / 10)
    palette = colormaps["Blues"].with_extremes(bad="white", under="white")
    image = ax.imshow(p.T, origin="lower", cmap=palette, norm=colors.LogNorm(least, p.max()), aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="$p_{ij}$", extend="min" if p.min() < least else "neither")
    names = column_names(model)
    for axis, letter, name in zip((ax.xaxis, ax.yaxis), "ij", names or (None, None), strict=True):
        axis.set_major_locator(ticker.MaxNLocator(integer=True))
        axis.set_label_text(f"index {letter}" + (f" ({name})" if name else ""), parse_math=False)
    return ax


def _matrix(model: Any, shape: int | tuple[int, int] | None) -> np.ndarray:
    if hasattr(model, "__array__") or isinstance(model, list):
        return np.asarray(as_amounts(model, "model"), float)
    copula: Any = copula_of(model)
    require_single(copula)
    if hasattr(copula, "p") and (shape is None or not hasattr(copula, "mixing_matrix")):
        return np.asarray(copula.p)
    if not hasattr(copula, "mixing_matrix") or copula.dim != 2:
        raise ValueError(
            f"A {type(copula).__name__} copula in {copula.dim} dimensions has no matrix p_ij to show. Pass "
            "a bivariate PUCopula, such as its .marginal([0, 1]), a MixingMatrix or an array."
        )
    if shape is None and hasattr(copula.driver, "p"):
        shape = copula.driver.p.shape
    sizes = np.broadcast_to(12 if shape is None else as_amounts(shape, "shape"), 2).tolist()
    return np.asarray(copula.mixing_matrix(tuple(as_count(size, "shape") for size in sizes)))


def _on_grid(copula: Copula, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that crowd towards the edges, and the density there with a row for each second coordinate."""
    even = (np.arange(size) + 0.5) / size
    grid = 0.25 * even + 0.75 * np.sin(np.pi / 2 * even) ** 2
    return grid, np.asarray(copula.pdf(np.stack(np.meshgrid(grid, grid), -1)))
