"""Plain `pujax risk` on tables whose truth is known."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from fitting.cli import main

pytestmark = pytest.mark.slow


@pytest.fixture
def risk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PUJAX_CACHE_DIR", "")

    def run(columns=None, flags="--json", source="table.csv"):
        if columns:
            rows = zip(*([name, *map(str, values)] for name, values in columns.items()), strict=True)
            (tmp_path / source).write_text("\n".join(map(",".join, rows)))
        command = f"risk {source} --draws 1e5 --levels 0.995 {flags}"
        result = CliRunner().invoke(main, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if "--json" in flags else result.stdout

    return run


def contains(ends, value):
    return np.ravel(ends)[0] < value < np.ravel(ends)[1]


def test_dated_events_give_a_yearly_figure(risk):
    rng = np.random.default_rng(0)
    dates = np.datetime64("2010-01-01") + np.sort(rng.integers(3652, size=600))
    found = risk({"Date": dates, "Loss": rng.gamma(2, 5, 600).round(3)}, "--json -o year.json")
    totals = rng.gamma(2 * rng.poisson(60, 400_000), 5)
    assert (found["per"], found["period"]) == ("year", "year")
    assert found["var"][0] == pytest.approx(truth := np.quantile(totals, 0.995), rel=0.08)
    assert contains(found["var_interval"], truth)
    assert contains(found["mean_interval"], 600)
    assert contains(found["largest_event_interval"], stats.gamma(2, scale=5).isf(-np.log(0.995) / 60))
    saved = risk(source="year.json")
    assert (saved["var"], saved["var_interval"]) == (found["var"], None)
    assert risk(flags="--per row").startswith("Total loss per event")


def test_events_take_a_layer_a_bootstrap_and_a_comparison(risk):
    rng = np.random.default_rng(0)
    dates = np.datetime64("1990-01-01") + np.sort(rng.choice(10_957, 60, replace=False))
    losses = rng.lognormal(0, 0.5, (2, 60)).round(3)
    flags = "--json --layer unlimitedxs0 --bootstrap 20 --compare"
    found = risk({"Date": dates, "Wind": losses[0], "Flood": losses[1]}, flags)
    assert found["hit_probability"] == pytest.approx(1 - np.exp(-2), abs=0.03)
    assert contains([found["bootstrap"][end]["var"] for end in ("low", "high")], found["var"][0])
    assert [row["var"][0] for row in found["comparison"]] == pytest.approx(found["var"] * 5, rel=0.1)


def test_a_trend_is_carried_to_the_next_year(risk):
    noise = np.random.default_rng(0).lognormal(0, 0.1, 25)
    found = risk({"Year": 2000 + np.arange(25), "Motor": (100 * 1.08 ** np.arange(25) * noise).round(2)})
    assert found["growth"]["Motor"] == pytest.approx(0.08, abs=0.006)
    assert found["mean"] == pytest.approx(100 * 1.08**25, rel=0.08)
    assert contains(found["var_interval"], 100 * 1.08**25 * stats.lognorm(0.1).ppf(0.995))


def test_gains_are_turned_into_losses(risk):
    law = stats.gumbel_r(-5, 4)
    found = risk({"PnL": -law.rvs(800, random_state=0).round(3)}, "--json --sign gains")
    assert found["var"][0] == pytest.approx(law.isf(0.005), rel=0.15)


def test_a_layer_shows_its_expected_loss_and_its_chance(risk):
    law = stats.expon(scale=10)
    losses = np.random.default_rng(0).permutation(law.ppf((np.arange(2000) + 0.5) / 2000))
    found = risk({"Claim": losses.round(4)}, "--json --layer 10xs20")
    assert found["hit_probability"] == pytest.approx(np.exp(-2), rel=0.05)
    assert found["mean"] == pytest.approx(10 * (np.exp(-2) - np.exp(-3)), rel=0.05)
    assert contains(found["hit_probability_interval"], np.exp(-2))
    assert found["var_interval"] == [[10, 10]]


def test_the_report_of_a_rare_peril_opens_with_the_answer_and_ends_with_the_model(risk):
    storm = np.random.default_rng(0).pareto(1.2, 30).round(3) + 1
    report = risk({"Year": 1990 + np.arange(30), "Storm": storm, "Quake": [0] * 20 + [40] + [0] * 9}, "")
    assert report.startswith("Total loss per year: the VaR at 99.5 % is")
    parts = [
        "90 % interval",
        "Shares",
        "not rejected up to about 1 in 30",
        "untested",
        "Model:",
        "With 1 loss",
    ]
    assert sorted(places := list(map(report.index, parts))) == places
