"""The device's results for one model, in both precisions, beside the CPU's in float64."""

import warnings
from typing import Any

import jax
import numpy as np

import fitting
import pujax as pj
from fitting.core.parameters import Parameters
from tests.catalogue import CATALOGUE, Entry

_COLUMNS = ("Density", "Cdf", "Gradient", "Draws", "Fit", "Risk")
HEADER = ("Model", "Bits", *_COLUMNS, "Agree")
MAIN_JOB = "main-job"
MODELS = (MAIN_JOB, *CATALOGUE)
_POINTS, _DRAWS, _FIT_STEPS = 32, 2000, 4
# The largest gaps allowed, relative to the larger of 1 and the value. A model's own error is added.
_TOLERANCES = {
    64: np.array([1e-9, 1e-9, 1e-7, 1e-8, 1e-5, 1e-8]),
    32: np.array([1e-3, 1e-4, 5e-3, 1e-3, 2e-2, 2e-3]),
}


def _risk(joint: pj.Joint, n: int, levels: Any) -> Any:
    risk = pj.aggregate_risk(joint, jax.random.key(0), n, levels)
    return risk.var, risk.es, risk.contributions


def _of_model(entry: Entry, u: np.ndarray) -> dict[str, Any]:
    copula = entry.build()
    parameters, method = Parameters(copula), "logpdf" if copula.has_density else "cdf"
    found = {
        "Cdf": copula.cdf(u),
        "Draws": copula.sample(jax.random.key(0), _DRAWS),
        "Risk": _risk(pj.Joint(copula, pj.margins.LogNormal(0.0, 1.0)), _DRAWS, 0.9),
    }
    if copula.has_density:
        found["Density"] = copula.logpdf(u)
    if parameters.size:
        mean = jax.jit(jax.grad(lambda free: getattr(parameters.model(free), method)(u).mean()))
        found["Gradient"] = mean(parameters.start())
    if copula.has_density and parameters.size:
        found["Fit"] = fitting.fit(copula, u, max_steps=_FIT_STEPS).loglik / len(u)
    return found


def _main_job() -> dict[str, Any]:
    """Fit p_ij and β to the storm and flood data, and simulate the 19 areas to a VaR."""
    u, perils = pj.pseudo_observations(pj.datasets.storm_flood()), pj.datasets.natural_perils()
    result = fitting.fit_mixing_matrix(u, pj.NegativeBinomial(3.0), 4)
    copula = pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(perils))
    joint = pj.Joint(copula, fitting.fit_margins(perils, "lognormal"))
    fit = result.loglik / len(u), result.copula.driver.p
    return {"Fit": fit, "Risk": _risk(joint, 10**6, (0.99, 0.995))}


def _gap(column: str, ours: Any, theirs: Any) -> float:
    ours, theirs = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]) for x in (ours, theirs))
    with np.errstate(invalid="ignore"):
        gaps = np.where(ours == theirs, 0.0, np.abs(ours - theirs) / np.maximum(1, np.abs(theirs)))
    # Rounding moves a rare draw into the next cell.
    return float(np.quantile(gaps, 0.995) if column == "Draws" else gaps.max())


def _results(name: str, bits: int, u: np.ndarray | None) -> dict[str, Any]:
    # A fit of a few steps warns, and is compared all the same.
    with jax.enable_x64(bits == 64), warnings.catch_warnings(action="ignore"):
        return jax.device_get(_main_job() if u is None else _of_model(CATALOGUE[name], u))


def reference(name: str) -> tuple[np.ndarray | None, dict[str, Any]]:
    """The points to use, and the CPU's results."""
    u = None
    with jax.enable_x64(True), jax.default_device("cpu"):
        if name in CATALOGUE:
            # The model's own draws have a density, and rounded they are the same in both precisions.
            draws = CATALOGUE[name].build().sample(jax.random.key(1), _DRAWS)
            u = np.asarray(draws, np.float32)[:_POINTS].astype(float)
        return u, _results(name, 64, u)


def rows(name: str, precisions: list[int]) -> tuple[list[list[str]], bool]:
    """A row of gaps for each precision, and whether all are within their tolerances."""
    (u, wanted), entry, table = reference(name), CATALOGUE.get(name), []
    for bits in precisions:
        found = _results(name, bits, u)
        own = (
            0.0
            if entry is None
            else entry.float32_error
            if bits == 32
            else entry.error * (entry.error > 1e-7)
        )
        gaps = {column: _gap(column, found[column], wanted[column]) for column in wanted}
        cells = [
            "" if column not in gaps else f"{gaps[column]:.0e}" + " (!)" * (not gaps[column] <= most + own)
            for column, most in zip(_COLUMNS, _TOLERANCES[bits], strict=True)
        ]
        table.append([name, str(bits), *cells, "NO" if "!" in "".join(cells) else "yes"])
    return table, all(row[-1] == "yes" for row in table)
