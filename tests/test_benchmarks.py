import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks import agreement, baselines
from benchmarks.__main__ import main
from benchmarks.gpu import checks

DATA = np.random.default_rng(0).normal(size=(12, 3))


@pytest.mark.parametrize("family", [baselines.gamma, baselines.negative_binomial, baselines.poisson])
def test_the_baselines_draw_copulas(family):
    for column in baselines.rook_draws(family, 10.0, DATA, 20_000, seed=0).T:
        assert stats.kstest(column, "uniform").pvalue > 0.001


def test_the_check_of_draws_tells_models_apart():
    first, same, other = (
        baselines.rook_draws(baselines.gamma, a, DATA, 100_000, seed) for seed, a in enumerate([10, 10, 5])
    )
    assert agreement.draws(first, same) < 1 < agreement.draws(first, other)


@pytest.mark.slow
def test_the_command_prints_rows_that_agree(capsys):
    assert main(["gamma-rook", "--precision", "64", "--scale", "0.05", "--repeats", "1"]) == 0
    assert capsys.readouterr().out.rstrip().endswith("| yes |")


def test_the_baseline_of_the_risk_is_that_of_its_own_draws():
    data = np.exp(DATA)
    u = baselines.rook_draws(baselines.gamma, 10.0, data, 20_000, seed=0)
    totals = np.sort(stats.lognorm.ppf(u, DATA.std(0, ddof=1), scale=np.exp(DATA.mean(0))).sum(1))
    expected = [totals[[17_999, 19_899]], [totals[18_000:].mean(), totals[19_900:].mean()]]
    np.testing.assert_allclose(baselines.gamma_rook_risk(10.0, data, 20_000, (0.9, 0.995), seed=0), expected)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [1e-6, np.nan])
def test_the_check_of_a_device_notices_a_wrong_value(monkeypatch, fault):
    u, right = checks.reference("comonotone")
    monkeypatch.setattr(checks, "reference", lambda _: (u, right | {"Cdf": right["Cdf"] + fault}))
    (row,), agree = checks.rows("comonotone", [64])
    assert not agree
    assert [name for name, cell in zip(checks.HEADER, row, strict=True) if "!" in cell] == ["Cdf"]


@pytest.mark.default_compiler
def test_the_command_for_a_gpu_runs_at_a_small_size_with_no_extra(tmp_path):
    for extra in ("pytest", "pandas", "pyvinecopulib", "torch", "cupy"):
        (tmp_path / f"{extra}.py").write_text(f"raise ModuleNotFoundError(name={extra!r})")
    parts = "check", "draws-gamma", "risk", "matrix", "density-rook", "vine-density"
    command = [
        sys.executable,
        "-m",
        "benchmarks.gpu",
        *parts,
        "--scale=1e-5",
        "--precision=64",
        "--models=main-job",
    ]
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    text = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment, encoding="utf-8")
    assert text.count("| yes |") == 4
    assert "needs torch" in text
    assert "needs pyvinecopulib" in text
