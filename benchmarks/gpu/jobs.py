"""The timed jobs: one piece of work each, for pujax and for its peer on the same machine."""

import itertools
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fitting
import pujax as pj
from benchmarks import agreement, baselines, batch_fit
from pujax.numerics.probability import float_info
from pujax.numerics.xla.devices import on_cpu

Work = Callable[[], Any]


class Peer(NamedTuple):
    """`check(ours, theirs)` is at most 1 if they agree. The whole job is `factor` times `work`."""

    name: str
    work: Work
    check: Callable[[Any, Any], float]
    factor: int = 1


class Job(NamedTuple):
    """`moved` is the fewest bytes that it must read and write. `operations` counts those of a result."""

    title: str
    ours: Work
    peer: Callable[[], Peer]
    moved: float
    operations: Callable[[Any], float] = lambda _: 0.0
    # A job of minutes is called once on each side, so its times include compiling.
    is_repeated: bool = True


def _count(n: int, scale: float, least: int = 200) -> int:
    return max(least, round(n * scale))


def _key() -> jax.Array:
    return jax.random.key(0)


def _bytes(values: int) -> int:
    return values * float_info().bits // 8


def _ranks(z: np.ndarray) -> np.ndarray:
    """Along the axis before the last, in float64, so that both precisions and the peer get the same data."""
    ranks, n = np.empty(z.shape), z.shape[-2]
    np.put_along_axis(ranks, z.argsort(-2), np.arange(1, n + 1)[:, None] / (n + 1), -2)
    return ranks


def _drawn(build: Callable[[], pj.Copula], n: int) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(build().sample(_key(), n))


def _arrays() -> tuple[str, Any, Work]:
    """The name and the module of the device's NumPy, and how to wait for it."""
    if on_cpu():
        return "NumPy", np, lambda: None
    import cupy

    return "CuPy", cupy, cupy.cuda.Device().synchronize


def _tensor(x: np.ndarray) -> Any:
    import torch

    if not (on_cpu() or torch.cuda.is_available()):
        raise ModuleNotFoundError(name="PyTorch for CUDA")
    return torch.tensor(x, device="cpu" if on_cpu() else "cuda")


def _cpu_peer(prepare: Callable[[], Work], check: Callable[[Any, Any], float], factor: int = 1) -> Peer:
    with jax.default_device("cpu"):
        work = prepare()

    def on_host() -> Any:
        with jax.default_device("cpu"):
            return work()

    return Peer("pujax on the CPU", on_host, check, factor)


def _perils() -> np.ndarray:
    return np.asarray(pj.datasets.natural_perils().values, float)


def _draws(family: Any, baseline: baselines.GivenDriver, scale: float) -> Job:
    n, copula = _count(10**7, scale), pj.PUCopula(family(10.0), pj.Patchwork(_perils()))

    def peer() -> Peer:
        name, xp, wait = _arrays()
        draw = partial(baselines.rook_draws, baseline, 10.0, _perils(), n, 0, xp)
        return Peer(
            name, lambda: (draw(), wait())[0], lambda a, b: agreement.draws(a, b if xp is np else b.get())
        )

    title = f"{family.__name__} rook, {n:,} draws of 19 areas"
    return Job(title, partial(copula.sample, _key(), n), peer, _bytes(19 * n))


def _risk(scale: float) -> Job:
    n, levels = _count(10**9, scale, 10_000), (0.9, 0.95, 0.99, 0.995)
    copula = pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(_perils()))
    joint = pj.Joint(copula, fitting.fit_margins(_perils(), "lognormal"))

    def peer() -> Peer:
        name, xp, _ = _arrays()
        return Peer(
            name, partial(baselines.gamma_rook_risk, 10.0, _perils(), n, levels, 0, xp), agreement.risk
        )

    def operations(_: Any) -> float:
        with jax.default_device("cpu"):
            block = jax.jit(lambda key: joint.sample(key, 4096)).lower(_key())
        return block.cost_analysis()["flops"] * n / 4096

    ours = partial(pj.aggregate_risk, joint, _key(), n, levels)
    return Job(f"`aggregate_risk`, {n:,} scenarios of 19 areas", ours, peer, 0, operations)


def _matrix(scale: float) -> Job:
    n, m = _count(10**7, scale), 64 if scale >= 0.01 else 8
    u = _ranks(_drawn(partial(pj.Gumbel, 1.5), n))

    def peer() -> Peer:
        from benchmarks.gpu import torch_peers

        def check(ours: Any, theirs: float) -> float:
            # In float32 the solver stops at a gap of 1e-5 for each row.
            return abs(float(ours.loglik) - theirs) / max(
                0.01, n * (2e-9 if float_info().bits == 64 else 3e-5)
            )

        return Peer("PyTorch", partial(torch_peers.matrix_fit, _tensor(u), m), check)

    def operations(result: Any) -> float:
        """One pass over the rows, and a factorisation for each step."""
        return 4 * n * m**2 + int(result.n_steps) * m**6 / 3

    ours = partial(fitting.fit_mixing_matrix, jnp.asarray(u, float), pj.Binomial(m))
    return Job(f"`fit_mixing_matrix`, {n:,} rows, {m} × {m}", ours, peer, _bytes(2 * n), operations)


def _fits(scale: float) -> Job:
    count = _count(10_000, scale, 4)
    u = _ranks(_drawn(partial(batch_fit.diagonal, 4.5), count * 500).reshape(count, 500, 2))
    fit_all = jax.jit(jax.vmap(lambda u: fitting.fit(batch_fit.diagonal(2.0), u).copula.partitions.beta))

    def peer() -> Peer:
        from benchmarks.gpu import torch_peers

        def check(ours: Any, theirs: Any) -> float:
            return np.abs(np.asarray(ours) / theirs.numpy() - 1).max() / (
                1e-4 if float_info().bits == 64 else 0.01
            )

        return Peer("PyTorch", partial(torch_peers.negative_binomial_fits, _tensor(u), 2.0), check)

    title = f"{count:,} negative binomial fits of 500 rows"
    return Job(title, partial(fit_all, jnp.asarray(u, float)), peer, _bytes(u.size))


class _OwnNegativeBinomial(pj.DiscretePartition):
    beta: jax.Array = pj.parameter(low=0.0, exclude="low")

    def log_phi(self, i: jax.Array, u: jax.Array) -> jax.Array:
        return jax.scipy.stats.nbinom.logpmf(i, self.beta, 1 - u)

    def latent_cdf(self, i: jax.Array) -> jax.Array:
        return (i + 1) / (i + 1 + self.beta)


def _density(title: str, build: Callable[[Any], pj.Copula], copies: int, scale: float) -> Job:
    """The points repeat, so that the CPU gets the same mean from one of the `copies`."""
    points = np.random.default_rng(0).uniform(0.001, 0.999, (_count(10**6 // copies, scale, 2), 2))

    def prepare(copies: int) -> Work:
        u = jnp.asarray(np.tile(points, (copies, 1)), float)
        return partial(jax.value_and_grad(lambda x: build(x).logpdf(u).mean()), jnp.asarray(5.0, float))

    def check(ours: Any, theirs: Any) -> float:
        return agreement.values(ours, theirs) / 10

    title = f"{title}: log-density and gradient at {copies * len(points):,} points"
    peer = partial(_cpu_peer, partial(prepare, 1), check, copies)
    return Job(title, prepare(copies), peer, _bytes(2 * copies * len(points)))


def _vine(dim: int) -> pj.Vine:
    """A D-vine of mixed families, weaker in each later tree."""
    families = itertools.cycle(
        [
            lambda x: pj.Gaussian(0.6 * x),
            lambda x: pj.Clayton(1.5 * x),
            lambda x: pj.Gumbel(1 + 0.8 * x),
            lambda x: pj.Frank(5 * x),
            lambda x: pj.Joe(1 + x),
        ]
    )
    edges = [(i, i + k, *range(i + 1, i + k)) for k in range(1, dim) for i in range(dim - k)]
    return pj.Vine({edge: next(families)(1 / (len(edge) - 1)) for edge in edges})


def _vine_peer(u: np.ndarray, mode: str) -> Peer:
    """Its pairs are kernel estimates, so it must only come near pujax's mean log-density."""
    import pyvinecopulib as pv

    def check(ours: Any, theirs: float) -> float:
        return abs(float(ours) / theirs - 1) / (0.05 + 5 / len(u) ** 0.5)

    try:
        data = _tensor(u)
    except ModuleNotFoundError:
        name, data, threads = "pyvinecopulib", np.asfortranarray(u), os.cpu_count()
        controls = pv.FitControlsVinecop([pv.families.tll], num_threads=threads)
        select = partial(pv.Vinecop.from_data, controls=controls)

        def mean(vine: Any) -> float:
            return vine.loglik(data, num_threads=threads) / len(u)
    else:
        from pyvinecopulib.torch import FitControlsTorchVinecop, TorchVinecop

        name, controls = "pyvinecopulib's PyTorch", FitControlsTorchVinecop(compile=mode == "compiled")
        select = partial(TorchVinecop.from_data, controls=controls, device=data.device)

        def mean(vine: Any) -> float:
            return vine.pdf(data).log().mean().item()

    if mode == "selection":
        return Peer(name, lambda: mean(select(data)), check)
    return Peer(
        name,
        partial(mean, select(data[:20_000], structure=pv.DVineStructure(list(range(1, u.shape[1] + 1))))),
        check,
    )


def _vines(title: str, mode: str, scale: float) -> Job:
    n, dim = _count(100_000, scale, 1000), 20 if scale >= 0.01 else 3
    u = _drawn(partial(_vine, dim), n)
    points, truth = jnp.asarray(u, float), _vine(dim)

    def mean(vine: pj.Vine, points: jax.Array) -> jax.Array:
        return vine.logpdf(points).mean()

    ours = {
        "eager": partial(mean, truth, points),
        "compiled": partial(jax.jit(mean), truth, points),
        "selection": lambda: fitting.fit_vine(points, key=_key(), depth=dim - 1).loglik / n,
    }
    return Job(
        f"{title}, {n:,} rows of {dim} columns", ours[mode], partial(_vine_peer, u, mode), _bytes(u.size)
    )


def _auto(scale: float) -> Job:
    n, dim = _count(200_000, scale), 10 if scale >= 0.01 else 2
    u = _ranks(_drawn(partial(_vine, dim), n))

    def prepare() -> Work:
        points, key = jnp.asarray(u, float), _key()
        return lambda: fitting.fit_auto(points, key=key).loglik / n

    peer = partial(_cpu_peer, prepare, lambda ours, theirs: abs(float(ours) - float(theirs)) / 0.02)
    return Job(f"`fit_auto`, {n:,} rows of {dim} columns", prepare(), peer, _bytes(u.size), is_repeated=False)


def _rook(a: Any) -> pj.Copula:
    return pj.PUCopula(pj.Gamma(a), pj.Patchwork(pj.datasets.storm_flood()))


def _gaussian_driver(a: Any) -> pj.Copula:
    return pj.PUCopula(pj.Gamma(a), pj.Gaussian(0.5))


def _own_partition(beta: Any) -> pj.Copula:
    return pj.PUCopula(_OwnNegativeBinomial(beta), pj.Comonotone(2))


# Each entry builds its job from a factor on the size.
JOBS: dict[str, Callable[[float], Job]] = {
    "draws-gamma": partial(_draws, pj.Gamma, baselines.gamma),
    "draws-negative-binomial": partial(_draws, pj.NegativeBinomial, baselines.negative_binomial),
    "risk": _risk,
    "matrix": _matrix,
    "fits": _fits,
    "density-rook": partial(_density, "Rook patchwork", _rook, 1),
    "density-gaussian": partial(_density, "Gaussian driver", _gaussian_driver, 200),
    "density-own": partial(_density, "A user's partition", _own_partition, 200),
    "vine-density": partial(_vines, "Vine density", "eager"),
    "vine-compiled": partial(_vines, "Vine density, compiled as a whole", "compiled"),
    "vine-selection": partial(_vines, "Vine selection", "selection"),
    "auto": _auto,
}
