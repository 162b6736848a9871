import base64
import csv
import html
import io
import json
import os
import re
import subprocess
import sys
from datetime import date
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
import scipy.stats
from click.testing import CliRunner

import fitting
import pujax as pj
from fitting.cli import main, recipes, sample
from tests.extras import needs

STORM = pj.datasets.storm_flood()
PAPER = "--model gamma --driver upper --param 10 --margins lognormal"
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PUJAX_CACHE_DIR", "")
    files = {
        "messy.csv": "Losses\n\nJahr;=storm;flood\n"
        + "".join(f"{2001 + i};{a};{b}\n" for i, (a, b) in enumerate(STORM.values)).replace(".", ",")
        + "Summe;37,57;23,59\n",
        "negative.csv": "a,b\n1.5,2\n-3,4\n7,1\n",
        "constant.csv": "a,b\n1.5,2\n3,2\n7,2\n",
        "gap.csv": "a,b\n1.5,2\n3,\n7,1\n",
        "placed.csv": "a,b,latitude\n1.5,2,48.1\n3,9,52.5\n7,1,50.9\n",
        "coded.csv": "a,b\n1.5,2\n3,-999\n7,1\n2,6\n",
        "long.csv": "event,peril,loss\n"
        + "".join(f"{7 * i},storm,{a}\n{7 * i},flood,{b}\n" for i, (a, b) in enumerate(STORM.values))
        + "141,storm,-999\n141,flood,1.5\n",
        "cut.json": '{"format": "pujax", "vers',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    pj.save(pj.Independence(2), "copula.json")
    pj.save(pj.Joint(pj.Comonotone(2), pj.margins.LogNormal(), columns=["=1+1", "Süd, Ost"]), "joint.json")
    return tmp_path


def run(command, **options):
    result = CliRunner().invoke(main, command, catch_exceptions=False, **options)
    assert result.exit_code == 0, result.output
    return result


def as_json(command, **options):
    return json.loads(run(f"{command} --json", **options).stdout)


@slow
def test_ties_and_gaps_are_fitted_as_intervals(folder):
    u = np.asarray(pj.Clayton(2.0).sample(jax.random.key(0), 300))
    x = np.c_[scipy.stats.poisson(1.0).ppf(u[:, 0]), scipy.stats.lognorm(1).ppf(u[:, 1])]
    x[::7, 0] = x[3::7, 1] = np.nan
    (folder / "gaps.csv").write_text("a,b\n" + "".join(f"{a},{b}\n" for a, b in x).replace("nan", ""))
    flags = "gaps.csv --keep-missing --margins poisson,lognormal"
    fit, (lower, upper) = as_json(f"fit {flags} --model clayton"), pj.rank_intervals(x)
    assert (fit["n"], fit["warnings"]) == (300, [])
    assert fit["loglik"] == pytest.approx(fitting.fit(pj.Clayton(1.0), upper, lower=lower).loglik)
    assert abs(fit["parameters"]["theta"] - 2) < 2.5 * fit["standard_errors"]["theta"] < 1
    assert as_json(f"fit {flags} --model clayton --param {fit['parameters']['theta']}")[
        "loglik"
    ] == pytest.approx(fit["loglik"])
    assert "Observed in the 214 complete rows" in run(f"risk {flags} --model clayton --draws 2e4").stdout
    assert "built from complete rows" in CliRunner().invoke(main, f"risk {flags} --model gamma").stderr
    assert as_json(f"risk {flags} --draws 2e4")["n"] == 300


def test_fit_risk_and_sample_work_together(folder):
    result = run("fit messy.csv --model clayton --margins lognormal -o model.json --json")
    fit = json.loads(result.stdout)
    assert (fit["columns"], fit["n"], fit["converged"]) == (["=storm", "flood"], 20, True)
    (u, v), theta = np.asarray(pj.pseudo_observations(STORM)).T, fit["parameters"]["theta"]
    density = (1 + theta) * (u * v) ** (-1 - theta) * (u**-theta + v**-theta - 1) ** (-2 - 1 / theta)
    assert fit["loglik"] == pytest.approx(np.log(density).sum())
    assert fit["spearman_rho"]["data"] == pytest.approx(0.81504, abs=1e-5)
    assert "'Jahr' (years)" in result.stderr

    risk = as_json("risk model.json --draws 2e4 --levels 0.9 --seed 3")
    header, *rows = csv.reader(io.StringIO(run("sample model.json -n 20_000 --seed 3").stdout))
    assert header == ["'=storm", "flood"]
    assert (risk["columns"], risk["draws"], risk["levels"]) == (fit["columns"], 20_000, [0.9])
    assert risk["var"][0] == pytest.approx(np.sort(np.array(rows, float).sum(1))[17_999], rel=1e-9)


def test_risk_of_a_saved_model_matches_the_closed_form():
    risk = as_json("risk joint.json --draws 1e5 --levels 0.9,0.99")
    exact = 2 * np.exp(scipy.stats.norm.ppf([0.9, 0.99]))
    assert (np.abs(risk["var"] - exact) < 4 * np.array(risk["var_se"])).all()
    assert np.sum(risk["contributions"], axis=1) == pytest.approx(risk["es"])


def test_the_report_says_what_ran_and_warns_of_missed_dependence(folder):
    text = (folder / "messy.csv").read_text()
    result = run("risk - --model independence --draws 1e5 --levels 0.9,0.99", input=text.encode("utf-16"))
    assert "Model: Independence copula, spliced margins" in result.stdout
    assert "model 0.000, data 0.815" in result.stdout
    assert "Warning: Spearman's ρ of the model (0.00) is far" in result.stderr


def test_a_layer_has_the_es_of_what_it_pays():
    # The total is 2 exp(Z), and its mean excess over k is a call's price.
    def excess(k):
        z = np.log(k / 2)
        return 2 * np.exp(0.5) * scipy.stats.norm.sf(z - 1) - k * scipy.stats.norm.sf(z)

    risk = as_json("risk joint.json --draws 1e5 --levels 0.5,0.9,0.99 --layer 10xs4")
    var = 2 * np.exp(scipy.stats.norm.ppf(0.9))
    assert risk["var"] == pytest.approx([0, var - 4, 10], abs=0.1)
    es = [(excess(4) - excess(14)) / 0.5, var - 4 + (excess(var) - excess(14)) / 0.1, 10]
    assert risk["es"] == pytest.approx(es, rel=0.02)
    assert risk["layer"] == {"limit": 10, "attachment": 4}


def test_each_layer_is_reported():
    command = "risk joint.json --draws 1e5 --levels 0.5,0.9,0.99"
    both = as_json(f"{command} --layer 10xs4 --layer 2xs1")
    alone = [as_json(f"{command} --layer {layer}") for layer in ("10xs4", "2xs1")]
    assert both["layers"] == [one["layers"][0] for one in alone]
    assert (both["var"], both["layer"]) == (alone[0]["var"], {"limit": 10, "attachment": 4})
    assert both["standalone_var"][0] == pytest.approx([1, 1])
    assert run(f"{command} --layer 10xs4 --layer 2xs1").stdout.count("Loss to the layer") == 2


@slow
@pytest.mark.parametrize(("flag", "attachment"), [("", 0), ("--layer 20xs3", 3)])
def test_a_var_on_a_jump_stays_within_its_bounds(flag, attachment):
    command = f"risk --example storm-flood --margins empirical --compare --levels 0.9 --draws 1e5 {flag}"
    storm, flood = np.sort(STORM.values, axis=0).T
    risk, lower = as_json(command), storm[17] + flood[19] - attachment
    assert [row["var"][0] for row in risk["comparison"]] == pytest.approx([lower] * 5)
    assert risk["var_bounds"]["worst"] == pytest.approx([lower])
    assert f"jumps from {lower:g} to" in risk["jumps"][0]


@needs("matplotlib")
def test_no_output_may_be_the_input_or_another_output(folder):
    (folder / "link.json").symlink_to("messy.csv")
    (folder / "hard.json").hardlink_to("messy.csv")
    (folder / "here").symlink_to(folder)
    for command, message in [
        ("fit ./messy.csv -o link.json", "is the input"),
        ("fit messy.csv -o hard.json", "is the input"),
        ("sample joint.json -n 5 -o here/joint.json", "is the input"),
        ("fit messy.csv -o same.png --plot here/same.png", "two outputs"),
    ]:
        result = CliRunner().invoke(main, command)
        assert (result.exit_code, message in result.stderr) == (2, True)


def test_a_long_table_with_a_code_gives_the_observed_figures():
    flags = "--long event,peril,loss --missing=-999 --drop-missing --model comonotone --draws 1e5"
    flags += " --margins lognormal"
    risk, totals = as_json(f"risk long.csv {flags} --levels 0.9,0.99"), np.sort(STORM.values.sum(1))
    assert (risk["columns"], risk["margin_reasons"], risk["check"]["ok"]) == (["storm", "flood"], [], True)
    assert risk["observed"]["levels"] == [0.9]
    assert (risk["observed"]["var"], risk["observed"]["es"]) == (
        [totals[-3]],
        [pytest.approx(totals[-2:].mean())],
    )
    logs = np.log(STORM.values)
    own = np.exp(logs.mean(0) + scipy.stats.norm.ppf(0.99) * logs.std(0, ddof=1))
    assert risk["standalone_var"][1] == pytest.approx(own)


def heavy_table(folder, header="a,b"):
    """Comonotone Pareto losses, on a grid of levels so that the test has no luck in it."""
    losses = scipy.stats.pareto(1.6).ppf((np.arange(400) * 163 % 400 + 0.5) / 400)
    np.savetxt(folder / "heavy.csv", np.outer(losses, [1, 2]), "%.4f", ",", header=header, comments="")
    return "heavy.csv --columns 1,2 --model comonotone"


def test_a_named_margin_is_used_even_if_the_data_reject_it(folder):
    result = run(f"risk {heavy_table(folder)} --margins lognormal --draws 1e5 --levels 0.9,0.99")
    assert "Comonotone copula, lognormal margins" in result.stdout
    assert result.stdout.index("Warnings") < result.stdout.index("Shares")
    assert "the data reject the model" in result.stdout
    assert "Warning: The model is too low for the total" in result.stderr
    assert (
        "too low for column 'a'"
        in run("fit heavy.csv --model comonotone --margins lognormal -o m.json").stderr
    )


@slow
def test_the_default_margins_follow_a_heavy_tail(folder):
    risk = as_json(f"risk {heavy_table(folder)} --draws 1e5 --levels 0.9,0.99")
    assert risk["var"] == pytest.approx(3 * scipy.stats.pareto(1.6).ppf([0.9, 0.99]), rel=0.1)


@slow
@needs("matplotlib")
def test_the_page_stands_alone_and_names_stay_text(folder):
    names = ["<script>alert(1)</script>", "$\\frac{$ 風災"]
    command = f"risk {heavy_table(folder, ','.join(names))} --margins lognormal --draws 1e5 --levels 0.9,0.99"
    result = run(f"{command} --report out.html")
    page = (folder / "out.html").read_text("utf-8")
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert "<script" not in page
    words = html.unescape(re.sub("<.*?>", " ", page)).split()
    assert set(result.stdout.split()) | {"--report", date.today().isoformat(), names[0]} <= set(words)
    pictures = [ElementTree.fromstring(base64.b64decode(x)) for x in re.findall('base64,(.*?)"', page)]
    assert len(pictures) == 3
    assert all(name in "".join(picture.itertext()) for name in names for picture in pictures[1:])


def test_no_interval_after_many_failed_refits(monkeypatch):
    monkeypatch.setattr(recipes.Fitted, "refit", lambda *_: None)
    command = "risk --example storm-flood --model comonotone --draws 1e5 --levels 0.9,0.99 --bootstrap 20"
    assert as_json(command)["bootstrap"] == {"resamples": 20, "failed": 20, "low": None, "high": None}
    assert "No intervals: 20 of 20 refits failed" in run(command).stdout


def test_a_wild_quantile_and_failed_refits_name_their_column(folder):
    levels = (np.arange(20) + 0.5) / 20
    rare = np.r_[np.zeros(18), 2.0, 3.0]
    losses = np.column_stack([scipy.stats.gamma(0.15).ppf(levels), rare])
    np.savetxt(folder / "wild.csv", losses, "%.3e", ",", header="a,b", comments="")
    flags = (
        "--model comonotone --columns a,b --margins lognormal,auto --draws 2000 --levels 0.995 --bootstrap 20"
    )
    risk = as_json(f"risk wild.csv {flags}")
    ratio = risk["standalone_var"][0][0] / float(f"{losses[-1, 0]:.3e}")
    (reach,) = (warning for warning in risk["warnings"] if "times the largest" in warning)
    assert f"column 'a' is {ratio:,.0f} times" in reach
    assert risk["bootstrap"]["low"] is None
    assert "column 'b'" in risk["warnings"][-1]


@slow
def test_a_total_that_the_smoothing_spoils_gets_a_flag_that_mends_it(folder):
    z = np.random.default_rng(0).normal(size=(3000, 4))
    np.savetxt(folder / "close.csv", np.exp(z[:, :1] + 0.2 * z[:, 1:]), "%.4f", ",")
    command = "risk close.csv --columns 1,2,3 --draws 1e4 --levels 0.02,0.9"
    assert "points to the copula. Try --param 20," in as_json(f"{command} --param 2")["warnings"][-1]
    assert as_json(f"{command} --param 200")["check"]["ok"]


def test_a_cache_that_the_user_gave_to_jax_keeps_its_settings(folder):
    names = ["jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"]
    before = [getattr(jax.config, name) for name in names]
    try:
        for name, value in zip(names, [str(folder), 7.0], strict=True):
            jax.config.update(name, value)
        CliRunner().invoke(main, "fit absent.csv")
        assert [getattr(jax.config, name) for name in names] == [str(folder), 7.0]
    finally:
        for name, value in zip(names, before, strict=True):
            jax.config.update(name, value)


def test_fit_takes_negative_values():
    fit = as_json("fit negative.csv --model comonotone")
    assert fit["margins"][0].startswith("Spliced(")
    assert fit["loglik"] is None


@slow
def test_a_partition_is_fitted_on_the_diagonal_by_default():
    report = run("fit --example storm-flood --model negative-binomial").stdout
    assert report.startswith("Negative binomial copula, diagonal driver, spliced margins")
    assert "13.8307" in report


@slow
def test_the_comparison_of_the_2019_paper():
    risk = as_json(f"risk --example natural-perils --compare {PAPER}")
    # VaR at the four levels and ES at the last, from 10 million draws of an independent NumPy program.
    expected = [
        [829, 1130, 2034, 2529, 3481],
        [783, 1116, 2325, 3088, 4823],
        [767, 1399, 2067, 2330, 2819],
        [714, 1229, 2239, 2833, 4093],
    ]
    np.testing.assert_allclose(
        [[*row["var"], row["es"][-1]] for row in risk["comparison"]], expected, rtol=0.02
    )
    assert risk["var"] == risk["comparison"][-1]["var"]
    # Lognormal losses can be as small as they like, so the best case is the largest single VaR or above.
    alone, bounds = np.array(risk["standalone_var"]), risk["var_bounds"]
    assert bounds["best"][-1] == pytest.approx(alone[-1].max(), rel=0.01)
    assert (alone.sum(1) < bounds["worst"]).all()
    assert (bounds["worst"] < np.sum(risk["standalone_es"], axis=1)).all()
    assert (risk["model"], risk["driver"], risk["param"], risk["n"]) == ("gamma", "upper", 10, 20)
    default = as_json("risk --example natural-perils --compare")
    assert default["comparison"][:4] == risk["comparison"]
    assert (default["comparison"][4]["var"], default["model"]) == (default["var"], "blend")


@slow
def test_the_bootstrap_interval_is_far_wider_than_the_simulation_error():
    risk = as_json("risk --example storm-flood --model comonotone --draws 2e4 --levels 0.99 --bootstrap 40")
    low, high = (risk["bootstrap"][end]["var"][0] for end in ("low", "high"))
    assert low < risk["var"][0] < high
    assert high - low > 15 * risk["var_se"][0]


@pytest.mark.parametrize("name", sorted(set(recipes.MODELS) - {"auto", "t", "vine"}))
def test_every_name_builds_a_model_that_can_be_saved(name):
    plain = recipes._FAMILIES[name].start is None
    param = None if plain else {"gaussian": 0.5, "weighted-sum": 0.25}.get(name, 3.0)
    flags = {"model": name, "driver": None, "param": param, "size": None, "margins": None}
    copula = recipes.Recipe.from_flags(flags, for_risk=True).fit_copula(STORM, None).copula
    pj.save(copula, "model.json")
    assert pj.load("model.json").dim == 2
    assert plain or f"={param:g}" in repr(copula)


@slow
def test_the_binomial_m_is_the_best_whole_number():
    u = np.asarray(pj.pseudo_observations(STORM))

    def loglik(m):
        return np.log(m * scipy.stats.binom.pmf(np.arange(m), m - 1, u[..., None]).prod(1).sum(1)).sum()

    fit = as_json("fit --example storm-flood --model binomial --margins normal")
    assert fit["loglik"] == pytest.approx(max(map(loglik, range(1, 60))))


@slow
@needs("matplotlib")
def test_plots(folder):
    run("fit --example storm-flood --model gumbel --plot fit.png")
    run("risk joint.json --draws 1e5 --levels 0.9,0.99 --plot risk.svg")
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "VaR" in (folder / "risk.svg").read_text()


def test_sample_streams_distinct_rows_into_a_file(folder, monkeypatch):
    monkeypatch.setattr(sample, "_VALUES_PER_DRAW", 200)
    run("sample joint.json -n 250 --uniform -o draws.csv")
    header, *rows = csv.reader((folder / "draws.csv").read_text("utf-8-sig").splitlines())
    draws = np.array(rows, float)
    assert header == ["'=1+1", "Süd, Ost"]
    assert len(np.unique(draws[:, 0])) == len(draws) == 250
    np.testing.assert_array_equal(draws[:100], pj.Comonotone(2).sample(jax.random.key(0), 100))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit", "either a TABLE"),
        ("fit gap.csv --example storm-flood", "either a TABLE"),
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit .", "directory"),
        ("fit gap.csv", "row 3, column 'b'"),
        ("fit constant.csv", "constant in column 'b'"),
        ("fit joint.json", "not a table"),
        ("fit messy.csv --columns flood", "two or more columns"),
        ("fit messy.csv -o messy.csv", "is the input"),
        ("fit messy.csv -o absent/model.json", "folder that exists"),
        ("fit messy.csv --plot fit.doc", ".png"),
        ("fit messy.csv --model gama", "'gamma'"),
        ("fit messy.csv --model gumbel --driver rook", "--driver goes with"),
        ("fit messy.csv --driver rook --size 4", "needs --driver matrix"),
        ("fit messy.csv --model log-series --param 2", "no parameter"),
        ("fit --example storm-flood --decimal comma", "does not go with --example"),
        ("risk negative.csv --sign losses --margins lognormal", "positive losses"),
        ("risk negative.csv", "--sign"),
        ("risk messy.csv --columns flood --model t", "One column has no copula"),
        ("risk messy.csv --columns flood --compare", "one column has none"),
        ("risk joint.json --per year", "needs a table"),
        ("risk messy.csv -o messy.csv", "is the input"),
        ("risk placed.csv", "'latitude' may not hold losses, and would be added to the total"),
        ("risk placed.csv", "--columns a,b."),
        ("risk coded.csv", "--missing=-999"),
        ("risk coded.csv --missing=-999", "--drop-missing"),
        ("risk long.csv", "--long event,peril,loss"),
        ("risk messy.csv --levels 0.9 --levels 0.99", "--levels is given more than once"),
        ("fit messy.csv -o a.json --output b.json", "--output is given more than once"),
        ("risk messy.csv --layer 100", "100xs50"),
        ("risk messy.csv --layer 0xs5", "100xs50"),
        ("risk messy.csv --report out.pdf", ".html"),
        ("risk messy.csv --margins cauchy", "--margins"),
        ("risk messy.csv --param -1", "must lie in"),
        ("risk messy.csv --param nan", "neither a number"),
        ("risk messy.csv --model binomial --param 2.5", "whole number"),
        ("risk messy.csv --levels 99.5", "levels in (0, 1)"),
        ("risk messy.csv --draws 1e12", "limit of 1,000,000,000"),
        ("risk --example natural-perils --driver lower", "two columns only"),
        ("risk --example natural-perils --columns area_1,area_20", "Did you mean"),
        ("risk joint.json --model t", "needs a table"),
        ("risk copula.json", "needs a copula with margins"),
        ("risk cut.json", "truncated"),
        ("sample messy.csv -n 5", "not JSON"),
        ("sample joint.json -n 0", "whole number"),
        ("sample joint.json -n 5 -o draws.xlsx", "CSV"),
    ],
)
def test_bad_input_gets_a_message_and_a_non_zero_status(command, message):
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code in (1, 2)
    assert message in result.stderr
    assert not result.stdout


@pytest.mark.parametrize("cache", ["cache", pytest.param("gap.csv/cache", marks=slow)])
def test_a_process_keeps_a_cache_if_it_can_and_ends_quietly_on_a_closed_pipe(folder, cache):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
        "PUJAX_CACHE_DIR": cache
    }
    command = [sys.executable, "-m", "fitting.cli", "sample", "copula.json", "-n", "1e9"]
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        header, first = process.stdout.readline(), process.stdout.readline()
        process.stdout.close()
        errors = process.stderr.read()
    assert header == b"column_1,column_2\n"
    assert all(float(x) != np.float32(x).item() for x in first.split(b","))
    assert b"Error" not in errors
    assert b"Warning" not in errors
    assert bool(list(folder.glob("cache/*"))) == (cache == "cache")
