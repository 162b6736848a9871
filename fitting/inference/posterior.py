"""Posterior draws of a model's parameters, by NumPyro's No-U-Turn sampler."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from fitting.core import limits, report
from fitting.core.extras import require
from fitting.core.likelihood import Likelihood, require_fittable
from fitting.core.parameters import Fixed, Parameters, follow, limit, names
from fitting.core.result import MATERIAL_ERROR, as_level, warn
from fitting.core.rows import remark_on_copies, rows_to_fit
from fitting.core.staged import stage_number
from fitting.estimators.maximum_likelihood import refuse_free_ends, refuse_own_rows
from fitting.inference.priors import Target
from pujax import AccuracyWarning
from pujax.core import display
from pujax.core.frames import column_names
from pujax.core.model import as_count, as_key, in_working_precision, is_traced
from pujax.host.progress import progress_bar
from pujax.numerics.xla.compiling import small_jit, tuned_jit

_WORST_R_HAT, _LEAST_ESS = 1.05, 100
# A dense mass matrix needs more warm-up draws than coordinates.
_MOST_DENSE = 50


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(report.Summarised):
    """Draws from a posterior, chain after chain. A `MatrixCopula` has its `p` among the parameters.

    >>> draws = posterior(pujax.Clayton(1.0), u, key=key, draws=200, chains=2)
    >>> draws.r_hat["theta"]  # 1.0
    """

    parameters: dict[str, Array]
    """Arrays of shape (chains × draws, ...), by name."""
    models: Any
    """One model whose leaves have that leading axis, for `jax.vmap` or `jax.lax.map`."""
    r_hat: dict[str, np.ndarray]
    """The split R̂ of each entry's normal scores, which is near 1 if the chains agree."""
    ess: dict[str, np.ndarray]
    """How many independent draws each entry's are worth."""
    divergences: int
    chains: int
    columns: tuple[str, ...] | None = None
    cut_off: tuple[str, ...] = ()
    """The parameters whose draws reach the end of the sampler's coordinates."""

    def __len__(self) -> int:
        return len(next(iter(self.parameters.values())))

    def __getitem__(self, index: int) -> Any:
        """The model of one draw."""
        place = range(len(self))[index]
        return jax.tree.map(lambda leaf: leaf[place], self.models)

    def notes(self) -> list[str]:
        """Everything that should make a reader doubt these draws, as sentences."""
        found = []
        if self.cut_off:
            found.append(
                f"The draws of {', '.join(self.cut_off)} reach the end of the sampler's range, which "
                "cuts the posterior off. Start nearer the data, as fit_margins does, or use a tighter prior."
            )
        if self.divergences:
            found.append(
                f"{self.divergences:,} of {len(self):,} draws ended in a divergence, so the sampler may "
                "have missed part of the posterior. Raise target_accept, or use a tighter prior."
            )
        if poor := [name for name, value in self.r_hat.items() if not (value <= _WORST_R_HAT).all()]:
            worst = max(np.nan_to_num(self.r_hat[name], nan=np.inf).max() for name in poor)
            found.append(
                f"The chains disagree on {', '.join(poor)}: r-hat reaches {worst:.3g}, where it should be "
                f"under {_WORST_R_HAT}. Take more draws. The posterior may have several modes, or the prior "
                "be improper."
            )
        elif few := [
            name for name, value in self.ess.items() if (value < min(_LEAST_ESS, len(self) / 10)).any()
        ]:
            found.append(
                f"The draws of {', '.join(few)} are worth too few independent ones. Take more draws."
            )
        return found

    def summary(self, level: float = 0.95) -> display.Report:
        """Each parameter's mean, standard deviation, central interval, R̂ and effective number of draws."""
        ends, rows, model = np.array([1 - as_level(level), 1 + level]) / 2, [], self[0]
        for name, draws in self.parameters.items():
            is_logits = name.removesuffix("logits") + "p" in self.parameters and name.endswith("logits")
            for label, at in () if is_logits else report.entries(model, name, draws.shape[1:], self.columns):
                own = np.asarray(draws, float)[:, *at]
                diagnostics = round(float(self.r_hat[name][at]), 3), int(np.nan_to_num(self.ess[name][at]))
                rows.append((label, own.mean(), own.std(), *np.quantile(own, ends), *diagnostics))
        header = ["Parameter", "Mean", "Std. dev.", f"{100 * level:g} % from", "to", "r-hat", "ESS"]
        title = f"Posterior: {self.chains} × {len(self) // self.chains:,} draws"
        return display.report(
            title, display.Grid(header, rows), *(f"Warning: {note}" for note in self.notes())
        )


def posterior(
    model: Any,
    u: Float[Any, "rows dim"],
    *,
    key: PRNGKeyArray,
    draws: int = 1000,
    chains: int = 4,
    log_prior: Callable[[Any], Any] | None = None,
    warmup: int = 500,
    target_accept: float = 0.9,
    fixed: Fixed = None,
    weights: Float[Any, " rows"] | None = None,
    censored: Bool[Any, "rows dim"] | None = None,
    lower: Float[Any, "rows dim"] | None = None,
) -> Posterior:
    """Draws from the posterior of every free parameter of a copula, or of a `Joint` given raw data.

    It needs the extra `bayes`. Each chain starts near `model` and takes `warmup` steps to tune the sampler.
    A `FitWarning` reports divergences and chains that disagree. The last four options are those of `fit`.

    log_prior: a function from a model to its log prior density on the parameters' own scale, up to a
        constant. It replaces all the default priors: uniform on a bounded range, N(0, 2.5²) for the logarithm
        of a positive parameter or the asinh of a real one, and N(0, 2²) for logits.

    >>> posterior(pujax.Clayton(1.0), u, key=key, draws=200, chains=2).parameters["theta"].shape
    (400,)
    """
    require("numpyro", "numpyro", "bayes", "fitting.posterior")
    require_fittable(model, "model")
    draws, chains, warmup = (
        as_count(draws, "draws", 4),
        as_count(chains, "chains"),
        as_count(warmup, "warmup"),
    )
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie in (0, 1), but is {target_accept!r}.")
    parameters = Parameters(model, fixed)
    limits.posterior_parameters(parameters.size)
    rows = rows_to_fit(model, u, weights, censored, lower)
    if is_traced((parameters, rows, key)):
        raise ValueError("posterior checks its chains in Python, so it cannot run under jit, vmap or grad.")
    if not parameters.degrees_of_freedom():
        raise ValueError("The model has no free parameters, so it has no posterior.")
    model.require_density()
    refuse_own_rows(parameters, rows.values)
    refuse_free_ends(parameters, rows)
    likelihood = Likelihood(parameters, rows)
    target = Target(likelihood.padded(), stage_number(log_prior, "log_prior", in_working_precision(model)))
    chain = partial(_chain, target, parameters.start(), as_key(key), float(target_accept), warmup, draws)
    _chain.prepare(*chain.args, 0)
    with progress_bar(chains, "Sampling", "chain") as bar, ThreadPoolExecutor() as pool:
        runs = _side_by_side(chain, chains, pool, bar)
    free, diverged, started = (np.concatenate(part) for part in zip(*runs, strict=True))
    if not started.all():
        raise ValueError(
            "The posterior density is 0 or not finite at the model given. Start from a model whose "
            "support holds every row and that the prior allows, such as the result of fit."
        )
    if (error := likelihood.error(np.median(free, axis=0))) > MATERIAL_ERROR:
        warn(report.roughness(error, True), AccuracyWarning)
    models, values = _models(parameters, free)
    values = {name: values[name] for name in sorted(values, key=[*names(model).values(), *values].index)}
    r_hat, ess = _diagnostics(values, chains)
    columns = column_names(u) or column_names(model)
    far = (np.abs(free) > limit() - 0.5).mean(0) * ~parameters.logits > 0.005
    cut_off = tuple(names(model)[path] for path, span in parameters.spans().items() if far[span].any())
    result = Posterior(values, models, r_hat, ess, int(diverged.sum()), chains, columns, cut_off)
    for note in (*result.notes(), *remark_on_copies(rows, u, likelihood.is_of_copula)):
        warn(note)
    return result


def _side_by_side(chain: Callable[[int], Any], chains: int, pool: ThreadPoolExecutor, bar: Any) -> list[Any]:
    """A chain is serial, so on a CPU each runs in a thread of its own."""
    is_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(number: int) -> Any:
        with jax.enable_x64(is_x64), jax.debug_nans(False):
            found = jax.device_get(chain(number))
        bar.update()
        return found

    return list(pool.map(run, range(chains)))


# The sampler calls it in several places, which then share one trace.
_potential = jax.jit(Target.potential)


@partial(tuned_jit, static_argnums=(4, 5))
def _chain(
    target: Target, start: Array, key: Array, target_accept: float, warmup: int, draws: int, number: int
) -> tuple[Array, Array, Array]:
    """The free vectors, which of them diverged, and whether the chain could start."""
    from numpyro.infer import NUTS

    start_key, key = jax.random.split(jax.random.fold_in(key, number))
    centre = target.position(start)
    # Chains that start apart can show that they disagree. The later tries stay ever nearer the model.
    tries = centre + np.array([[1.0], [0.25], [0.05], [0.0]]) * jax.random.uniform(
        start_key, centre.shape, minval=-1
    )
    potential = partial(_potential, target)
    possible = jnp.isfinite(jax.lax.map(potential, tries))
    sampler = NUTS(
        potential_fn=potential, dense_mass=len(centre) <= _MOST_DENSE, target_accept_prob=target_accept
    )

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = sampler.sample(state, (), {})
        return state, (target.free(state.z), state.diverging)

    first = sampler.init(key, warmup, tries[possible.argmax()])
    free, diverged = jax.lax.scan(step, first, length=warmup + draws)[1]
    return free[warmup:], diverged[warmup:], possible.any()[None]


@small_jit
def _models(parameters: Parameters, free: Array) -> tuple[Any, dict[str, Array]]:
    labels = names(parameters.template)

    def one(vector: Array) -> tuple[Any, dict[str, Array]]:
        model = parameters.model(vector)
        values = {labels[path]: follow(model, path) for path in parameters.paths}
        return model, values | {
            labels[path].removesuffix("logits") + "p": follow(model, path[:-1]).p
            for path in parameters.matrices
        }

    return jax.vmap(one)(free)


def _diagnostics(
    values: dict[str, Array], chains: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """On normal scores, as in Vehtari et al. (2021), since a posterior may have heavy tails."""
    from numpyro import diagnostics
    from scipy import special, stats

    r_hat, ess = {}, {}
    for name, value in values.items():
        draws = np.asarray(value, float)
        scores = special.ndtri((stats.rankdata(draws, axis=0) - 0.5) / len(draws)).reshape(
            chains, -1, *draws.shape[1:]
        )
        # Such as a correlation matrix's diagonal. If every entry stands still, the chains are stuck.
        still = np.ptp(draws, axis=0) <= 1e-12 * np.abs(draws).max()
        still &= not still.all()
        with np.errstate(all="ignore"):
            r_hat[name] = np.where(still, 1.0, diagnostics.split_gelman_rubin(scores))
            ess[name] = np.where(still, len(draws), np.abs(diagnostics.effective_sample_size(scores)))
    return r_hat, ess
