"""`pujax risk`."""

import os
from pathlib import Path
from typing import Any

import click
import jax

import pujax
from fitting.cli import options, page, plots, sections
from fitting.cli.answer import answer
from fitting.cli.comparison import compare as compare_models
from fitting.cli.layer import Layer, parse_layers
from fitting.cli.recipes import Recipe
from fitting.cli.record import load_record
from fitting.cli.reports import checked, warn_of_long_reaches
from fitting.cli.session import hold_warnings, print_json, said
from fitting.inference.record_intervals import outlook
from pujax.core import display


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
@click.option("--compare", is_flag=True, help="Add the paper's four models, and the VaR's bounds.")
@click.option(
    "--bootstrap", type=options.Count(20, 100_000), help="Refit to N resamples of the rows, such as 200."
)
@click.option("--plot", type=options.Output(), callback=plots.check, help="Draw the aggregate loss.")
@click.option(
    "--report", type=options.Output(), callback=page.check, help="Write everything as an HTML page."
)
@click.option("-o", "--output", type=options.Output(), help="Save the model as JSON.")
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
    output: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Simulate the sum of the columns, and report its VaR and ES.

    TABLE is a CSV, TSV or xlsx file, or - for standard input; MODEL.json comes from -o. The model of Pfeifer
    et al. (2019) is --model gamma --driver upper --param 10 --margins lognormal.
    """
    key, record, fitted, check, spread = jax.random.key(seed), None, None, None, None
    options.refuse_overwriting(source, plot, report, output)
    if not as_json:
        hold_warnings()
    if source is not None and _is_saved_model(source):
        options.refuse_flags(
            flags | {"compare": compare, "bootstrap": bootstrap},
            "needs a table; a saved model is used as it is",
        )
        model = _load_model(source)
    else:
        recipe = Recipe.from_flags(flags, for_risk=True)
        if compare and flags["keep_missing"]:
            raise click.UsageError("The patchworks of --compare need complete rows. Use --drop-missing.")
        record = load_record(source, **flags)
        if compare and len(record.table.columns) == 1:
            raise click.UsageError("--compare tries other copulas, and one column has none.")
        fitted = recipe.fit_table(record.table, key)
        model = fitted.joint if record.frequency is None else pujax.Compound(record.frequency, fitted.joint)
    joint = model.joint if isinstance(model, pujax.Compound) else model

    covers: list[Any] = layers or [None]
    runs = [sections.Settings(key, draws, levels, qmc, layer) for layer in covers]
    risks = [settings.simulate(model) for settings in runs]
    described, own = sections.model(joint, fitted, source, key), sections.own_figures(joint, levels)
    if record is not None and fitted is not None:
        check = checked(fitted, key, levels=levels, lowest=min(0.5, *levels))
        if fitted.recipe.margins not in ((), ("auto",)):
            warn_of_long_reaches(fitted.table, levels, own["standalone_var"])
        spread = outlook(model, record.table.values, key, record.frequency_error, record.level_error)
    if as_json and model is not joint:
        total = sections.Settings(key, draws, levels, qmc, None).simulate(model) if layers else risks[0]
        own = {name: getattr(total, name) for name in own}

    answers, details, fields = [], [], []
    for settings, found in zip(runs, risks, strict=True):
        parts = [answer(model, found, settings, record, spread)]
        parts += [sections.shares(found, settings.layer)] if joint.dim > 1 else []
        if record is not None and fitted is not None:
            if check is not None and model is joint:
                parts.append(sections.observed(check, fitted, found, settings))
            elif check is not None:
                parts.append(sections.observed_years(check, fitted, record, settings))
            parts += compare_models(model, fitted, found, settings) if compare else []
            parts += [sections.bootstrap(fitted, record, found, settings, bootstrap)] if bootstrap else []
        answers.append(parts[0].report)
        details += [part.report for part in parts[1:]]
        fields.append({name: value for part in parts for name, value in part.fields.items()})
    # First, so that a file that fails does not take the figures with it.
    if as_json:
        rest = sections.record_fields(record) | own | {"layers": fields if layers else [], "seed": seed}
        print_json(described.fields | fields[0] | rest)
    else:
        warned = [display.report("Warnings", *said("warnings"))] if said("warnings") else []
        click.echo("\n\n".join([*answers, *warned, *details, described.report]))
        hold_warnings(False)
    if output:
        pujax.save(model, output)
        click.echo(f"Saved the model to {output}.", err=True)
    if plot:
        plots.save(plots.risk_figure(model, risks, layers), plot)
    if report:
        name = flags["example"] or ("standard input" if source == "-" else Path(str(source)).name)
        figures = plots.page_figures(model, risks, layers, fitted, check, key)
        page.write(report, name, answers, details, figures, check, described.report)


def _is_saved_model(source: str) -> bool:
    if source.lower().endswith(".json") or not os.path.isfile(source):
        return source.lower().endswith(".json")
    with open(source, "rb") as file:
        return b"".join(file.read(64).split()).startswith(b'{"')


def _load_model(source: str) -> pujax.Joint | pujax.Compound:
    if not isinstance(model := pujax.load(source), pujax.Joint | pujax.Compound):
        raise ValueError(
            f"{source} holds a {type(model).__name__}, and risk needs a copula with margins. "
            "Save one with pujax fit -o, or in Python as pujax.Joint(copula, margins)."
        )
    return model
