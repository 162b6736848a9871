"""The opening of a risk report: the figures, their intervals, and what they are per."""

from typing import Any

import numpy as np

import pujax
from fitting.cli.record import Record
from fitting.cli.sections import Section, Settings, figure_fields, remarks
from fitting.inference.record_intervals import COVERAGE, Outlook, interval
from pujax.core import display
from pujax.risk.digits import figure_column, rounded
from pujax.risk.result import level_grid, level_label

_INTERVAL = f"{100 * COVERAGE:.0f} % interval"


def answer(
    model: pujax.Joint | pujax.Compound,
    risk: pujax.RiskResult,
    settings: Settings,
    record: Record | None,
    outlook: Outlook | None,
) -> Section:
    """A saved model has no record, and so no intervals."""
    layer, top = settings.layer, int(np.argmax(risk.levels))
    period = record.period if record else "period" if isinstance(model, pujax.Compound) else "row"
    figures = _figures(model, risk, settings)
    ends = {} if outlook is None else _intervals(figures, outlook, settings)

    def beside(name: str, index: int = 0) -> str:
        return f" ({_INTERVAL} {_range(ends[name][index])})" if name in ends else ""

    subject = f"Loss to the layer {layer}" if layer else "Total loss"
    var, es = figure_column(risk.var, risk.var_se), figure_column(risk.es, risk.es_se)
    title = f"{subject} per {period}: the VaR at {level_label(risk.levels[top])} is {str(var[top]).strip()}"
    capital = np.asarray(risk.var) - float(risk.mean)
    columns = {
        "VaR": (var, "var"),
        "ES": (es, "es"),
        "capital": (figure_column(capital, risk.var_se), "capital"),
    }
    mean = f"{rounded(risk.mean, abs(risk.mean) / 200)}{beside('mean')}"
    lines = [f"The capital is the VaR less the {'expected loss' if layer else 'mean'} of {mean}."]
    if not np.isfinite(risk.mean):
        del columns["capital"]
        lines = ["The mean is not finite, so there is no capital above it."]
    if layer:
        chance = _percent(figures["hit_probability"])
        chances = (
            " ({} {} to {})".format(_INTERVAL, *map(_percent, ends["hit_probability"][0])) if ends else ""
        )
        lines.append(f"The layer is hit with a chance of {chance} per {period}{chances}.")
    if record:
        lines.append(
            f"The intervals allow for the length of the record, which has {len(record.table):,} rows."
        )
    lines.append(_simulation_error(risk))
    largest = None
    if "largest_event" in figures:
        values = figures["largest_event"]
        largest = _grid(
            risk.levels, {"largest event": (figure_column(values, values / 100), "largest_event")}, ends
        )
    report = display.report(
        title + beside("var", top),
        _grid(risk.levels, columns, ends),
        "\n".join(lines),
        largest,
        "\n".join([*(record.remarks if record else ()), *remarks(risk)]),
    )
    fields = figure_fields(risk) | figures | {"capital": capital, "layer": layer and layer._asdict()}
    for name in (*figures, "capital"):
        is_single = name in ends and not np.ndim(figures.get(name, capital))
        fields[f"{name}_interval"] = ends[name][0] if is_single else ends.get(name)
    return Section(report, fields)


def _figures(
    model: pujax.Joint | pujax.Compound, risk: pujax.RiskResult, settings: Settings
) -> dict[str, Any]:
    figures: dict[str, Any] = {"var": risk.var, "es": risk.es, "mean": risk.mean}
    if settings.layer:
        figures["hit_probability"] = settings.chance_of_a_hit(model)
    elif isinstance(model, pujax.Compound):
        figures["largest_event"] = model.largest_event(settings.key, min(risk.n, 10**6), risk.levels)
    return {name: np.asarray(value) for name, value in figures.items()}


def _intervals(figures: dict[str, Any], outlook: Outlook, settings: Settings) -> dict[str, np.ndarray]:
    layer, levels, pays = settings.layer, settings.levels, settings.of_total
    drawn = {"var": pays(outlook.var(levels)), "es": outlook.es(levels, pays), "mean": outlook.es(0.0, pays)}
    ends = {name: interval(figures[name], values) for name, values in drawn.items()}
    if layer:
        ends = {name: values.clip(0, layer.limit) for name, values in ends.items()}
        hits = interval(figures["hit_probability"], outlook.chance_above(layer.attachment))
        ends["hit_probability"] = hits.clip(0, 1)
    elif (largest := outlook.largest_event(levels)) is not None:
        ends["largest_event"] = interval(figures["largest_event"], largest)
    return ends | {"capital": interval(figures["var"] - figures["mean"], drawn["var"] - drawn["mean"])}


def _grid(levels: tuple[float, ...], columns: dict[str, tuple[list[Any], str]], ends: dict) -> display.Grid:
    """Each column of figures, followed by its intervals if there are any."""
    header, cells = [], []
    for label, (figures, name) in columns.items():
        header += [label, *[_INTERVAL] * (name in ends)]
        cells += [figures, *([list(map(_range, ends[name]))] if name in ends else [])]
    return level_grid(levels, header, cells)


def _range(ends: np.ndarray) -> str:
    """Rounded outwards, since an end is known only to about a tenth of the width, or of its own size."""
    texts = []
    for end, outwards in zip(ends, (np.floor, np.ceil), strict=True):
        error = min(ends[1] - ends[0], abs(end)) / 10
        if 0 < error < np.inf:
            step = 10 ** np.floor(np.log10(error / 2))
            end = outwards(round(end / step, 6)) * step
        texts.append(rounded(end, error))
    return " to ".join(texts)


def _percent(chance: Any) -> str:
    return f"{rounded(100 * chance, 20 * min(chance, 1 - chance))} %"


def _simulation_error(risk: pujax.RiskResult) -> str:
    top, kind = int(np.argmax(risk.levels)), "quasi-random scenarios" if risk.qmc else "scenarios"
    var, es = (rounded(se[top], se[top]) for se in (risk.var_se, risk.es_se))
    return (
        f"At {level_label(risk.levels[top])}, the {risk.n:,} {kind} leave standard errors of {var} for the "
        f"VaR and {es} for the ES."
    )
