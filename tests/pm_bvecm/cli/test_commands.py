import csv
import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.cli.main import run
from pm_bvecm.support.compat import arviz

pytestmark = pytest.mark.filterwarnings("default::UserWarning")
NAMES = [
    "<script>alert(1)</script>",
    "=1+1",
    "<img src=x onerror=alert(1)>",
    "\x1b[2Jred",
    "{{7*7}}",
    "007",
]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, pairs):
    monkeypatch.chdir(tmp_path)
    pairs.data.to_csv("prices.csv")
    pairs.data.set_axis(NAMES, axis=1).to_csv("odd.csv")

    def call(line, status=0):
        found = run(line.split() if isinstance(line, str) else line)
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return call


def test_rank_as_text_and_json(command, fit):
    assert command("rank prices.csv").out.strip() == str(fit.summary())
    result = json.loads(command("rank prices.csv --json").out)
    assert (result["rank"], result["n_series"], result["n_obs"]) == (2, 6, 250)
    assert result["verdict"][0] == "2 relations are confirmed at level 0.01."
    assert result["likely_rank"] == 2
    assert result["relations"][0]["weights"] == pytest.approx(
        fit.beta["r1"][lambda x: x != 0].to_dict()
    )


def test_options_reach_the_fit(command, pairs):
    pd.Series("all", pairs.data.columns, name="sector").rename_axis("ticker").to_csv("groups.csv")
    exog = pd.DataFrame({"x": np.sin(np.arange(251) ** 2)}, pairs.data.index)
    exog.to_csv("exog.csv")
    command(
        "rank prices.csv --log --start 2020-02 --end 2020-11 --rank 1 --k-ar-diff 1 "
        "--deterministic ci "
        "--seasons 5 --exog exog.csv --groups groups.csv --seed 3 --set max_basket=3 --save fit.nc"
    )
    expected = bv.fit(
        pairs.data["2020-02":"2020-11"],
        log=True,
        rank=1,
        k_ar_diff=1,
        deterministic="ci",
        seasons=5,
        exog=exog,
        random_seed=3,
        max_basket=3,
    )
    saved = bv.load("fit.nc")
    np.testing.assert_allclose(saved.pi, expected.pi)
    assert (
        saved.settings.groups == {"all": list(pairs.data)}
        and saved.settings.options.max_basket == 3
    )


def test_standard_input_and_screen(command, pairs, monkeypatch):
    noisy = pairs.data.assign(noise=np.random.default_rng(0).standard_normal(251))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(noisy.to_csv().encode())))
    out, err = command("rank - --screen --json --method algorithm1")
    assert json.loads(out)["cleaning"]["dropped"]["noise"] == "not I(1)"
    assert err.startswith("Warning: Dropped") and err.count("\n") == 1


def test_the_pairs_report_says_what_cleaning_dropped(command, pairs, tmp_path):
    pairs.data.assign(flat=1.0).to_csv("flat.csv")
    assert "Dropped 1 series (constant: 'flat')" in command("pairs flat.csv --report p.html").out
    assert "Dropped 1 series" in (tmp_path / "p.html").read_text()


def test_pairs_of_chosen_partners(command, pairs):
    rows = json.loads(command("pairs prices.csv --partners-of y1,y2 --json").out)["pairs"]
    expected = bv.find_pairs(pairs.data, partners_of=["y1", "y2"])
    assert len(rows) == 9
    assert [row["q_value"] for row in rows] == pytest.approx(expected["q_value"].tolist())


@pytest.mark.slow
def test_every_command_takes_a_saved_fit(command):
    text = command("rank prices.csv --save fit.nc").out
    assert command("rank fit.nc").out == text
    assert "R-hat" in command("sample fit.nc -q").out
    command("sample fit.nc --draws 300 -q")
    for name, draws in (("posterior.nc", 1000), ("posterior-2.nc", 300)):
        opened = arviz().from_netcdf(name)
        assert opened.posterior["R"].shape == (4, draws, 6, 6)
        opened.close()
    line = "portfolio {} --test-start 2020-11-02"
    assert command(line.format("fit.nc")).out == command(line.format("prices.csv")).out
    assert "--log cannot change a saved fit" in command("rank fit.nc --log", 1).err


@pytest.mark.slow
def test_forecast_as_table_csv_and_plot(command, fit, tmp_path):
    out = command("forecast prices.csv --steps 3 --show y2,y5 --csv - --plot fan.png -q").out
    table = pd.read_csv(io.StringIO(out), index_col=[0, 1])
    np.testing.assert_allclose(
        table.loc["y5", "high"], fit.forecast(3).sel(series="y5").quantile(0.95, ["chain", "draw"])
    )
    assert (
        table["time"].iloc[0] == "2020-12-17" and (tmp_path / "fan.png").read_bytes()[1:4] == b"PNG"
    )
    assert "90% intervals" in command("forecast prices.csv --steps 1 --draws 300 -q").out


def test_studies(command, tmp_path):
    assert "paper p/100" in command("study paper --samples 1 --max-series 10 --jobs 1").out
    assert "johansen" in command("study scenarios --samples 1 --max-series 8 --jobs 1").out
    command("study power --samples 1 --max-series 10 --jobs 1 --csv power.csv --plot power.svg")
    assert (
        pd.read_csv("power.csv")["calibrated"].iloc[-1] == 100 and (tmp_path / "power.svg").exists()
    )


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("rank absent.csv", 1, "'absent.csv': no such file"),
        ("rank .", 1, "is a directory"),
        ("rank example:nothing", 1, "'pairs'"),
        ("rank prices.csv --method best", 2, "--method"),
        ("rank prices.csv --start 2030", 1, "No rows lie between"),
        ("rank prices.csv --start soon", 1, "year first"),
        ("rank prices.csv --series y1,zz", 1, "'zz'"),
        ("rank prices.csv --set nonsense=1", 1, "Unknown setting 'nonsense'"),
        ("rank prices.csv --save prices.csv", 1, "also an input"),
        ("rank prices.csv --report nowhere/page.html", 1, "folder does not exist"),
        ("rank prices.csv --field open", 1, "cannot apply"),
        ("rank example:macro --log --rank 9", 1, "rank must be"),
        ("forecast prices.csv --steps 2 --plot fan.doc", 1, ".png"),
        ("portfolio prices.csv", 2, "--test-start"),
        ("portfolio prices.csv --test-start 2020-11 --cost-bps 9", 2, "go with --window"),
        ("portfolio prices.csv --test-start 2031", 1, "test period is empty"),
    ],
)
def test_a_failure_is_one_clear_line(command, line, status, message):
    out, err = command(line, status)
    assert out == "" and err.count("\n") == 1 and message in err


def test_messages_name_flags(command, tmp_path):
    (tmp_path / "early.csv").write_text("d,a,b\n01/02/2024,1,2\n02/02/2024,2,3\n03/02/2024,1,1")
    assert "--dayfirst or --monthfirst" in command("rank early.csv", 1).err


@pytest.mark.slow
@pytest.mark.parametrize(("word", "value"), [("no", False), ("False", False), ("yes", True)])
def test_set_reads_words_for_true_and_false(command, word, value):
    command(f"rank prices.csv --set simple={word} --save fit.nc")
    assert bv.load("fit.nc").settings.options.simple is value
    assert "True or False" in command("rank prices.csv --set simple=never", 1).err


def test_pairs_agree_in_every_format(command, pairs):
    expected = bv.find_pairs(pairs.data, log=True)
    text = command("pairs prices.csv --log --top 3 --csv pairs.csv").out
    first, second, ratio = expected.iloc[0, :3]
    assert f"{first} - {ratio:.4g} {second}" in text and "2 at 1%" in text
    pd.testing.assert_frame_equal(pd.read_csv("pairs.csv"), expected.iloc[:3], check_dtype=False)
    rows = pd.DataFrame(json.loads(command("pairs prices.csv --log --json").out)["pairs"])
    pd.testing.assert_frame_equal(rows.fillna(np.inf), expected, check_dtype=False)
    command("rank prices.csv --log --save fit.nc")
    assert command("pairs fit.nc --top 3").out == text


@pytest.mark.slow
def test_rank_with_a_false_discovery_rate_and_some_logs(command, pairs):
    fit = bv.fit(pairs.data, fdr=0.1, log=["y1", "y2"])
    line = "rank prices.csv --fdr 0.1 --log-series y1,y2"
    assert command(f"{line} --full").out.strip() == str(fit.summary(full=True))
    result = json.loads(command(f"{line} --json").out)
    assert result["log"] == ["y1", "y2"]
    assert [one["q_value"] for one in result["relations"]] == pytest.approx(
        fit.relations["q_value"].tolist()
    )


@pytest.mark.slow
def test_names_stay_text_in_the_terminal_and_in_csv(command):
    out = command("portfolio odd.csv --test-start 2020-11-02 --no-screen --weights w.csv").out
    out += command("rank odd.csv").out + command("forecast odd.csv --steps 1 --csv f.csv -q").out
    out += command("forecast odd.csv --steps 1 -q").out
    out += command("pairs odd.csv --csv p.csv").out
    assert "\x1b" not in out and r"\x1b[2Jred" in out
    for file in ("w.csv", "f.csv", "p.csv"):
        with open(file, newline="") as stream:
            names = {cell for row in csv.reader(stream) for cell in row[:2]}
        assert {"'=1+1", "'007", NAMES[0]} < names


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_reports_in_a_browser(command, tmp_path):
    from playwright.sync_api import sync_playwright

    command("rank odd.csv --rank 4 --report rank.html")
    command("portfolio odd.csv --test-start 2020-11-02 --no-screen --rank 4 --report split.html")
    command("portfolio odd.csv --window 200 --step 30 --jobs 1 --report walk.html")
    command("pairs odd.csv --report pairs.html")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page, events = browser.new_page(viewport={"width": 420, "height": 800}), []
        page.on("dialog", lambda dialog: (events.append("dialog"), dialog.dismiss()))
        page.on(
            "request", lambda request: request.url.startswith("data:") or events.append(request.url)
        )
        for name in ("rank", "pairs", "split", "walk"):
            events.clear()
            page.goto(url := (tmp_path / f"{name}.html").as_uri())
            assert events == [url] and page.locator("script").count() == 0
            widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert len(widths) >= 2 - (name == "pairs") and min(widths) > 500
            assert page.evaluate("document.documentElement.scrollWidth") <= 420
            text = page.inner_text("body")
            assert "low variance" in text or name in ("rank", "pairs")
            assert all(NAMES[n] in text for n in (0, 2, 4)) or name == "walk"
        browser.close()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "n_series"),
    [
        ("yfinance_multi", 5),
        ("long_format", 7),
        ("fred_md_current", 116),
        ("treasury_FRB_H15_raw", 9),
        ("eurofxref-hist", 23),
        ("fredgraph_dot_missing", 4),
        ("treasury_gov_2022", 12),
    ],
)
def test_real_downloads_run_without_options(command, real_data, file, n_series):
    out = command(["rank", str(real_data / "as_saved" / f"{file}.csv")]).out
    assert f"among {n_series} series" in out


def test_read_shows_what_was_understood_and_writes_the_clean_table(command, pairs):
    data = pairs.data.assign(flat=1.0, label="x1").drop(pairs.data.index[30:50])
    with open("messy.csv", "w") as file:
        file.write(f"My prices\n{data[::-1].to_csv(lineterminator=chr(10))}Source: a bank\n")
    said = " ".join(command("read messy.csv --csv clean.csv").out.split())
    for fact in (
        "7 series and 231 rows, 2020-01-01 to 2020-12-16",
        "daily, on weekdays; rows a year: 252",
        "20 periods between 2020-02-11 and 2020-03-11",
        "flat 2020-01-01 2020-12-16 231 0 1 1 constant",
        "line 1 ('My prices')",
        "line 234 ('Source: a bank')",
        "hold text: 'label'",
        "--max-hole",
        "A fit would use 6 series and 201 rows",
    ):
        assert fact in said
    np.testing.assert_array_equal(bv.read_panel("clean.csv"), pairs.data.iloc[50:])
    assert "6 series and 231 rows" in command("read messy.csv --max-hole 20").out
    assert "no clean table" in command("read messy.csv --series y1 --csv -", 1).err
    assert command("read messy.csv --series y1 --csv - --raw").out.count("\n") == 232
    command("read odd.csv --csv again.csv")
    assert list(bv.read_panel("again.csv")) == NAMES


def test_csv_on_standard_output_is_utf8_without_escape_codes(command, pairs, monkeypatch):
    pairs.data.rename(columns={"y1": "\x1b]0;x\x07\x9b2J", "y2": "日経"}).to_csv("names.csv")
    narrow = io.TextIOWrapper(io.BytesIO(), "ascii", "backslashreplace")
    monkeypatch.setattr("sys.stdout", narrow)
    command("pairs names.csv --csv -")
    text = narrow.buffer.getvalue().decode()
    assert "日経" in text and r"\x1b]0;x\x07\x9b2J" in text and text.replace("\n", "").isprintable()


def test_periods_per_year_overrides_the_dates(command, pairs):
    out = command("portfolio prices.csv --test-start 2020-10 --periods-per-year 12").out
    assert out.strip() == str(bv.backtest(pairs.data, "2020-10", periods_per_year=12).summary())


def test_classical_tables(command, pairs):
    pd.Series(np.arange(251) > 99, pairs.data.index, int, "after").to_csv("step.csv")
    line = "test prices.csv --exog-coint step.csv --k-ar-diff 1 --max-lags 2"
    fit = bv.fit(pairs.data, exog_coint=bv.read_panel("step.csv"), k_ar_diff=1)
    found = json.loads(command(f"{line} --json").out)
    ranks = pd.DataFrame(found["ranks"], dtype=float).set_index("rank")
    np.testing.assert_allclose(ranks, fit.rank_table())
    np.testing.assert_allclose(pd.DataFrame(found["lags"]).set_index("k_ar_diff"), fit.lag_table(2))
    np.testing.assert_allclose(
        [x["p_value"] for x in found["diagnostics"]], fit.diagnostics()["p_value"]
    )
    assert "kept at 5%: trace 2, max_eigen 2" in command(line).out
    assert "y1 - 2 y2" in command(["rank", "prices.csv", "--set", "beta={'y1':1,'y2':-2}"]).out


def test_monitor_and_its_exit_status(command, pairs):
    command("rank prices.csv --end 2020-09 --save fit.nc")
    fit, later = bv.load("fit.nc"), pairs.data["2020-10":]
    found = json.loads(command("monitor fit.nc prices.csv --json --fail-on-alarm").out)
    assert [one["z"] for one in found["relations"]] == pytest.approx(fit.monitor(later).z.iloc[-1])
    leg = (fit.beta["r1"] == 1).idxmax()
    later.assign(**{leg: 1.2 * later[leg]}).to_csv("broken.csv")
    assert "Alarms for 1 of 2" in command("monitor fit.nc broken.csv --plot z.png").out
    found = json.loads(command("monitor fit.nc broken.csv --json --fail-on-alarm", 3).out)
    assert found["relations"][0]["alarm"].startswith("2020-10") and found["n_alarms"] == 1


@pytest.mark.slow
def test_trading_and_the_look_ahead_of_a_saved_fit(command, pairs):
    line = "--window 150 --step 50 --no-screen --jobs 1 --rule entry=1.5 --rule alarm=none"
    out = command(f"portfolio prices.csv {line} --trades trades.csv --report walk.html").out
    rule = bv.TradingRule(entry=1.5, alarm=None)
    walk = bv.walk_forward(pairs.data, window=150, step=50, screen=False, rule=rule)
    assert out.strip() == str(walk.summary())
    np.testing.assert_allclose(pd.read_csv("trades.csv")["gain"], walk.trades["gain"])
    pairs.data.assign(gone=pairs.data["y1"][:200] ** 2).to_csv("delisted.csv")
    command("rank delisted.csv --save fit.nc")
    for options in (f"{line} --rule pairs=2", "--test-start 2020-09"):
        out = command(f"portfolio fit.nc {options}").out
        assert "cannot avoid looking ahead" in out and "lost the series 'gone'" in out


@pytest.mark.filterwarnings("ignore:The chains")
def test_sample_joint_writes_draws_that_forecast(tmp_path, capsys):
    path, few = tmp_path / "joint.nc", ["--draws", "50", "--chains", "2", "--tune", "30"]
    assert run(["sample", "example:pairs", "--joint", "--output", str(path), *few]) == 0
    assert "shortlist" in capsys.readouterr().out
    draws, fit = arviz().from_netcdf(path), bv.fit(bv.example("pairs"))
    assert draws.posterior["included"].sel(candidate="y14 & y6").all()
    paths = fit.forecast(40, posterior=draws).sel(step=40)
    spread = paths.sel(series="y14") + fit.beta.loc["y6", "r1"] * paths.sel(series="y6")
    assert spread.std() == pytest.approx(fit.spreads["r1"].std(), rel=0.3)


def test_forecast_takes_a_scenario_and_gaps_from_files(command, pairs):
    data = pairs.data[["y1", "y2"]].copy()
    data.iloc[-1, 0], level = np.nan, round(data["y2"].iloc[-1], 2)
    data.to_csv("late.csv")
    pd.DataFrame({"y2": [level]}, [data.index[-1] + pd.offsets.BDay(2)]).to_csv("given.csv")
    out = command(
        "forecast late.csv --gaps model --given given.csv --steps 2 --draws 100 --csv - -q"
    ).out
    table = pd.read_csv(io.StringIO(out), index_col=["series", "step"])
    assert (table.loc[("y2", 2), ["low", "high"]] == level).all()
    assert table.loc["y1"].index.tolist() == [0, 1, 2]
    assert table.loc[("y1", 0), "low"] < pairs.data["y1"].iloc[-1] < table.loc[("y1", 0), "high"]
    assert table.loc[("y2", 1), "low"] < table.loc[("y2", 1), "high"]


def test_evaluate_writes_the_librarys_table(command):
    line = (
        "evaluate prices.csv --series y1,y2 --rank 0 --steps 1,3 --every 20 --refit 200 --draws 50"
    )
    assert "volatile autoregression" in command(f"{line} --jobs 1 --csv scores.csv -q").out
    data = bv.read_panel("prices.csv")[["y1", "y2"]]
    table = bv.evaluate_forecasts(data, [1, 3], every=20, refit=200, draws=50, rank=0).table
    np.testing.assert_allclose(pd.read_csv("scores.csv", index_col=[0, 1, 2]), table)
