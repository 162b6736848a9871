"""`pujax risk`."""

import os
from pathlib import Path
from typing import Any

import click
import jax

import pujax
from fitting.cli import options, page, plots, sections
from fitting.cli.layer import Layer, parse_layers
from fitting.cli.recipes import Recipe
from fitting.cli.record import load_record
from fitting.cli.reports import checked, warn_of_long_reaches
from fitting.cli.session import print_json


@click.command(cls=options.Command)
@click.argument("source", metavar="TABLE|MODEL.json", required=False)
@options.model_flags
@options.table_flags
@options.record_flags
@click.option("--draws", type=options.Count(2, options.MAX_DRAWS), default=10**6, help="Scenarios [1e6].")
@click.option(
    "--levels",
    default="0.9,0.95,0.99,0.995",
    metavar="P,Q",
    callback=options.parse_levels,
    help="Confidence levels [0.9,0.95,0.99,0.995].",
)
@click.option(
    "--layer",
    "layers",
    metavar="100xs50",
    multiple=True,
    callback=parse_layers,
    help="Report on this layer of the total. Repeat it for more.",
)
@options.seed_flag
@click.option("--qmc", is_flag=True, help="Use scrambled Sobol points.")
@click.option("--compare", is_flag=True, help="Add the paper's four copulas, and the VaR's bounds.")
@click.option(
    "--bootstrap", type=options.Count(20, 100_000), help="Refit to N resamples of the rows, such as 200."
)
@click.option("--plot", type=options.Output(), callback=plots.check, help="Draw the aggregate loss.")
@click.option(
    "--report", type=options.Output(), callback=page.check, help="Write everything as an HTML page."
)
@options.json_flag
def risk(
    source: str | None,
    draws: int,
    levels: tuple[float, ...],
    layers: list[Layer],
    seed: int,
    qmc: bool,
    compare: bool,
    bootstrap: int | None,
    plot: Path | None,
    report: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Simulate the sum of the columns, and report its VaR and ES.

    TABLE is a CSV, TSV or xlsx file, or - for standard input; MODEL.json comes from pujax fit -o. Flags left
    out take the choice of Pfeifer et al. (2019): --model gamma --driver upper, and lognormal margins for the
    columns whose values allow it.
    """
    key, fitted, check = jax.random.key(seed), None, None
    options.refuse_overwriting(source, plot, report)
    if source is not None and _is_saved_model(source):
        options.refuse_flags(
            flags | {"compare": compare, "bootstrap": bootstrap},
            "needs a table; a saved model is used as it is",
        )
        joint = _load_joint(source)
    else:
        recipe = Recipe.from_flags(flags, as_in_paper=True)
        if compare and flags["keep_missing"]:
            raise click.UsageError("The patchworks of --compare need complete rows. Use --drop-missing.")
        fitted = recipe.fit_table(load_record(source, **flags).table, key)
        joint = fitted.joint

    covers: list[Any] = layers or [None]
    runs = [sections.Settings(key, draws, levels, qmc, layer) for layer in covers]
    risks = [settings.simulate(joint) for settings in runs]
    head, own = sections.model(joint, fitted, source), sections.own_figures(joint, levels)
    if fitted is not None:
        check = checked(fitted, key, levels=levels)
        warn_of_long_reaches(fitted.table, levels, own["standalone_var"])
    reports, fields = [head.report], []
    for settings, found in zip(runs, risks, strict=True):
        parts = [sections.figures(found, settings.layer)]
        if fitted is not None:
            if check is not None:
                parts.append(sections.observed(check, fitted, found, settings))
            if compare:
                rivals = sections.rivals(fitted, found, settings)
                parts += [sections.comparison(rivals), sections.bounds(joint, found, rivals, settings)]
            parts.append(sections.intervals(fitted, found, settings, bootstrap))
        reports += [part.report for part in parts]
        fields.append({name: value for part in parts for name, value in part.fields.items()})
    # First, so that a plot that fails does not take the figures with it.
    if as_json:
        print_json(head.fields | fields[0] | own | {"layers": fields if layers else [], "seed": seed})
    else:
        click.echo("\n\n".join(reports))
    if plot:
        plots.save(plots.risk_figure(joint, risks, layers), plot)
    if report:
        figures = {"The simulated loss": plots.risk_figure(joint, risks, layers)}
        if fitted is not None and check is not None:
            figures["Observed against modelled quantiles"] = plots.check_figure(check)
            figures["The dependence of the first two columns"] = plots.ranks_figure(
                joint.copula, fitted.complete
            )
        name = flags["example"] or ("standard input" if source == "-" else Path(str(source)).name)
        page.write(report, name, seed, joint, reports, check, figures)


def _is_saved_model(source: str) -> bool:
    if source.lower().endswith(".json") or not os.path.isfile(source):
        return source.lower().endswith(".json")
    with open(source, "rb") as file:
        return b"".join(file.read(64).split()).startswith(b'{"')


def _load_joint(source: str) -> pujax.Joint:
    if not isinstance(model := pujax.load(source), pujax.Joint):
        raise ValueError(
            f"{source} holds a {type(model).__name__}, and risk needs a copula with margins. "
            "Save one with pujax fit -o, or in Python as pujax.Joint(copula, margins)."
        )
    return model
