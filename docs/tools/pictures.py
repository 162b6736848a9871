"""Draw the manual's pictures: `python docs/tools/pictures.py [NAME ...]`."""

import io
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import fitting
import pujax as pj
from pujax.plot.canvas import DATA_COLOUR, MODEL_COLOUR

jax.config.update("jax_enable_x64", True)
plt.switch_backend("Agg")
plt.rcParams.update({"font.size": 9, "axes.titlesize": 9})

FOLDER = Path(__file__).parents[1] / "pictures"
KEY = jax.random.key(0)
LOSSES = pj.datasets.storm_flood()
DIAGONAL = pj.Comonotone(2)
GRID = np.linspace(0.001, 0.999, 500)
DRAWS = 2000


def panels(rows: int, columns: int, height: float = 2.3) -> tuple[Figure, Any]:
    return plt.subplots(rows, columns, figsize=(8.4, rows * height), layout="constrained")


def bare(ax: Any, title: str) -> None:
    ax.set(title=title, xlabel="", ylabel="", xticks=[0, 1], yticks=[0, 1])


def scatter(ax: Any, copula: pj.Copula, title: str) -> None:
    pj.plot.draws(copula, n=DRAWS, key=KEY, ax=ax)
    ax.collections[0].set(sizes=[2], alpha=0.6)
    bare(ax, title)


def grid_of_draws(copulas: dict[str, pj.Copula]) -> Figure:
    figure, axes = panels(len(copulas) // 4, 4)
    for ax, (title, copula) in zip(axes.flat, copulas.items(), strict=True):
        scatter(ax, copula, title)
    return figure


def construction() -> Figure:
    """One draw followed through the three steps, among many."""
    m, point, drawn = 5, np.array([0.47, 0.72]), (0.68, 0.55)
    cell = (point * m).astype(int)
    partition, driver = pj.Binomial(m), pj.Gaussian(0.85)
    copula = pj.PUCopula(partition, driver)
    figure, (first, second, third, fourth) = panels(1, 4, 2.6)

    scatter(first, driver, "1. Draw W\nfrom the driver")
    edges = np.arange(m + 1) / m
    second.pcolormesh(edges, edges, copula.mixing_matrix(m).T, cmap="Blues", edgecolors="0.8", linewidth=0.4)
    bare(second, "2. Keep only its cell,\nthe latent S")
    second.add_patch(plt.Rectangle(cell / m, 1 / m, 1 / m, fill=False, color=DATA_COLOUR, linewidth=2))

    across, up = (np.asarray(partition.component(index, GRID)) for index in cell)
    third.contourf(GRID, GRID, np.outer(up, across), 8, cmap="Oranges")
    third.plot(GRID, 0.09 * across, 0.09 * up, GRID, color="black", linewidth=1)
    bare(third, "3. Draw U from that\ncell's components")
    scatter(fourth, copula, "All cells together:\nthe PU copula")
    for ax, at in zip((first, second, third, fourth), (point, point, drawn, drawn), strict=True):
        ax.plot(*at, "o", color=DATA_COLOUR, markeredgecolor="white", markersize=7)
    for ax in (second, third):
        ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return figure


def partition_picture(partition: pj.Partition, latents: Any) -> Figure:
    figure, (left, middle, right) = plt.subplots(
        1, 3, figsize=(8.4, 2.4), layout="constrained", width_ratios=[1.35, 1, 1.25]
    )
    latents = np.asarray(latents, float)
    if partition.discrete:
        left.plot(GRID, partition.phi(latents, GRID[:, None]))
        which = "all" if partition.cells else "the first"
        left.set(title=f"φ(i, u) for {which} {len(latents)} cells", ylim=(0, 1.02))
    else:
        left.plot(GRID, partition.component(latents, GRID[:, None]), label=[f"s = {s:g}" for s in latents])
        left.set(title="Components f(s, u)", ylim=(0, None))
        left.legend(frameon=False, fontsize=8, loc="upper center", ncols=2, columnspacing=1, handlelength=1)
        left.set_ylim(0, 1.35 * left.get_ylim()[1])
    left.set(xlim=(0, 1), xlabel="u")
    copula = pj.PUCopula(partition, DIAGONAL)
    scatter(middle, copula, "Diagonal copula: draws")
    bare(pj.plot.density(copula, ax=right), "Its density")
    return figure


def drivers_picture(drivers: dict[str, pj.Copula], partitions: list[pj.Partition]) -> Figure:
    figure, axes = panels(2, 4)
    for (top, bottom), (title, driver), partition in zip(axes.T, drivers.items(), partitions, strict=True):
        scatter(top, driver, title)
        scatter(bottom, pj.PUCopula(partition, driver), f"with {partition!r}")
    axes[0, 0].set_ylabel("driver")
    axes[1, 0].set_ylabel("PU copula")
    return figure


def patchworks() -> Figure:
    # Few rows make cells that are large enough to see into.
    rows = LOSSES.values[:7]
    patches = {
        "Rook": None,
        "Upper Fréchet": DIAGONAL,
        "Lower Fréchet": pj.Countermonotone(),
        "Gaussian patchwork": pj.Gaussian(0.8),
    }
    drivers = {title: pj.Patchwork(rows, local) for title, local in patches.items()}
    return drivers_picture(drivers, [pj.Gamma(30.0)] * 4)


def drivers() -> Figure:
    block = np.array([[18, 5, 5, 0, 2], [10, 0, 0, 0, 0], [0, 5, 0, 0, 0], [0, 0, 0, 3, 0], [2, 0, 0, 0, 0]])
    terms = np.array([[4, 2, 0, 0, 0, 0], [0, 1, 3, 2, 0, 0], [0, 0, 0, 1, 2, 3]]) / 6
    chosen = {
        "MixingMatrix": pj.MixingMatrix(block / 60),
        "LowRankMatrix": pj.LowRankMatrix(np.ones(3) / 3, [terms, terms[[1, 0, 2]]]),
        "Empirical": pj.Empirical(pj.pseudo_observations(LOSSES)),
        "Clayton(4)": pj.Clayton(4.0),
    }
    figure = drivers_picture(chosen, [pj.NegativeBinomial(1.0)] + [pj.Binomial(20)] * 3)
    figure.axes[2].collections[0].set_sizes([14])
    return figure


def bases() -> Figure:
    chosen = {
        "Independence": pj.Independence(2),
        "Comonotone": DIAGONAL,
        "Countermonotone": pj.Countermonotone(),
        "Clayton(4)": pj.Clayton(4.0),
    }
    target = pj.Patchwork(LOSSES)
    return grid_of_draws(
        {
            f"{name}, m = {m}": pj.CompositeBernstein(target, base, m)
            for m in (2, 50)
            for name, base in chosen.items()
        }
    )


def smoothing() -> Figure:
    driver = pj.Patchwork(LOSSES, DIAGONAL)
    figure = grid_of_draws({f"Gamma({a})": pj.PUCopula(pj.Gamma(a), driver) for a in (1, 10, 100, 1000)})
    for ax in figure.axes:
        ax.plot(*pj.pseudo_observations(LOSSES.values).T, ".", color=DATA_COLOUR, markersize=5)
    return figure


def parametric() -> Figure:
    turned = pj.Rotated(pj.Clayton(3.0), (True, False))
    return grid_of_draws(
        {
            "Gaussian(0.7)": pj.Gaussian(0.7),
            "StudentT(0.7, 2)": pj.StudentT(0.7, 2.0),
            "Clayton(3)": pj.Clayton(3.0),
            "Gumbel(2.5)": pj.Gumbel(2.5),
            "Frank(8)": pj.Frank(8.0),
            "Joe(3)": pj.Joe(3.0),
            "BB1(1, 1.8)": pj.BB1(1.0, 1.8),
            "BB7(3, 2)": pj.BB7(3.0, 2.0),
            "Tawn(6, 0.4, 1)": pj.Tawn(6.0, 0.4, 1.0),
            "Rotated Clayton": turned,
            "Mixture of the two Claytons": pj.Mixture([pj.Clayton(3.0), turned], [0.5, 0.5]),
            "GaussianMixture": pj.GaussianMixture(
                [0.6, 0.4], [[0, 0], [2.5, 2.5]], [[[1, 0.9], [0.9, 1]], [[1, -0.8], [-0.8, 1]]]
            ),
        }
    )


def canonical() -> Figure:
    figure, axes = panels(2, 4)
    cases = {"weighted_sum(1/3)": pj.canonical.weighted_sum(1 / 3)}
    for name in (
        "sum_product",
        "power_product",
        "ratio_power_product",
        "ratio_sum",
        "min_product",
        "sum_max",
    ):
        cases[name] = getattr(pj.canonical, name)()
    for ax, (name, copula) in zip(axes.flat, cases.items(), strict=False):
        scatter(ax, copula, name)
        if "power" not in name:
            ax.plot(GRID, np.transpose(copula.envelope(GRID)), color="black", linewidth=0.8)
    axes[1, 3].set_axis_off()
    return figure


def storm_and_flood() -> tuple[Any, pj.Joint]:
    start = pj.PUCopula(pj.NegativeBinomial(2.0), DIAGONAL)
    result = fitting.fit(start, pj.pseudo_observations(LOSSES))
    return result, pj.Joint(result.copula, fitting.fit_margins(LOSSES, "lognormal"))


def first_fit() -> Figure:
    result, joint = storm_and_flood()
    figure, (left, middle, right) = plt.subplots(
        1, 3, figsize=(8.4, 2.5), layout="constrained", width_ratios=[1, 1.05, 1.35]
    )
    left.plot(*LOSSES.values.T, "o", color=DATA_COLOUR, markeredgecolor="white")
    left.set(title="20 years of losses", xlabel="storm", ylabel="flood", box_aspect=1)
    pj.plot.density(result, LOSSES, ax=middle).set(
        title="Ranks and fitted copula", xticks=[0, 1], yticks=[0, 1]
    )
    figure.axes[-1].set_ylabel("")
    risk = pj.aggregate_risk(joint, KEY, 1_000_000, levels=(0.99, 0.995))
    pj.plot.aggregate_loss(joint, risk, ax=right).set(title="Simulated total", xlabel="storm + flood")
    return figure


def tails() -> Figure:
    result, _ = storm_and_flood()
    gaussian = fitting.fit(pj.Gaussian(0.5), pj.pseudo_observations(LOSSES))
    figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
    pj.plot.tail_concentration(result, LOSSES, label="negative binomial", ax=ax)
    pj.plot.tail_concentration(gaussian, label="Gaussian", ax=ax)
    return figure


def capital() -> Figure:
    areas = pj.datasets.natural_perils()
    joint = fitting.fit_joint(areas)
    risk = pj.aggregate_risk(joint, KEY, 1_000_000)
    figure, (left, right) = panels(1, 2, 3.0)
    pj.plot.aggregate_loss(joint, risk, ax=left).set(title="Total of the 19 areas", xlabel="million euros")
    shares = np.asarray(risk.contributions[-1])
    largest = np.argsort(shares)[-8:]
    right.barh(np.array(areas.columns)[largest], shares[largest], color=MODEL_COLOUR)
    right.set(title="Largest contributions to the ES at 99.5 %", xlabel="million euros")
    return figure


def check() -> Figure:
    margins = [pj.margins.ZeroInflated(0.3, pj.margins.LogNormal(0, 1)), pj.margins.Lomax(2.5, 3)]
    truth = pj.Joint(pj.Gumbel(1.5), margins, columns=["hail", "fire"])
    x = pj.Table(truth.sample(jax.random.key(1), 1000), truth.columns)
    too_light = pj.Joint(truth.copula, fitting.fit_margins(x, ["zero-inflated-gamma", "gamma"]))
    return fitting.check_fit(too_light, x, key=KEY).plot()


def matrix() -> Figure:
    u = pj.pseudo_observations(pj.Tawn(4.0, 0.5, 1.0).sample(KEY, 1000))
    result = fitting.fit_mixing_matrix(u, pj.Binomial(10), penalty=0.3)
    figure, (left, middle, right) = plt.subplots(
        1, 3, figsize=(8.4, 2.5), layout="constrained", width_ratios=[1, 1.2, 1.2]
    )
    bare(pj.plot.draws(u, ax=left), "1,000 asymmetric rows")
    pj.plot.mixing_matrix(result, ax=middle).set(title="Fitted matrix", aspect="equal")
    bare(pj.plot.density(result, ax=right), "Fitted density")
    return figure


def vine() -> Figure:
    pairs = {
        (0, 1): pj.Gumbel(2.0),
        (1, 2): pj.MatrixCopula(pj.BSpline(5), np.eye(5)),
        (1, 3): pj.StudentT(0.5, 4.0),
        (3, 4): pj.Clayton(1.5),
        (0, 2, 1): pj.Frank(2.0),
        (0, 3, 1): pj.Gaussian(0.3),
        (1, 4, 3): pj.Rotated(pj.Clayton(0.5), (True, True)),
        (2, 3, 0, 1): pj.Independence(2),
        (0, 4, 1, 3): pj.Joe(1.2),
    }
    return pj.plot.trees(pj.Vine(pairs), names=["hail", "storm", "surge", "flood", "slide"]).figure


PICTURES: dict[str, Callable[[], Figure]] = {
    "binomial": partial(partition_picture, pj.Binomial(6), range(6)),
    "b-spline": partial(partition_picture, pj.BSpline(8), range(8)),
    "negative-binomial": partial(partition_picture, pj.NegativeBinomial(4.0), range(10)),
    "poisson": partial(partition_picture, pj.Poisson(4.0), range(10)),
    "log-series": partial(partition_picture, pj.LogSeries(), range(10)),
    "gamma": partial(partition_picture, pj.Gamma(4.0), [1, 3, 8, 20]),
    "power": partial(partition_picture, pj.Power(8.0), [0.2, 0.4, 0.6, 0.8]),
    "reflected": partial(partition_picture, pj.Reflected(pj.NegativeBinomial(4.0)), range(10)),
    **{
        draw.__name__.replace("_", "-"): draw
        for draw in (
            *(construction, patchworks, drivers, bases, smoothing, parametric, vine, canonical),
            *(first_fit, tails, capital, check, matrix),
        )
    },
}


def save(figure: Figure, name: str) -> None:
    """A palette makes the file a quarter of the size."""
    full = io.BytesIO()
    figure.savefig(full, dpi=110)
    small = Image.open(full).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    palette = np.reshape(small.getpalette(), (-1, 3))
    palette[palette.min(1) > 250] = 255  # Averaging leaves the background a little grey.
    small.putpalette(palette.ravel().tolist())
    small.save(FOLDER / f"{name}.png", optimize=True)
    plt.close(figure)


if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        save(PICTURES[name](), name)
