"""No value that was invented for a gap reaches a result, and a dropped row moves nothing."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.cli.main import run
from pm_bvecm.posterior.relations import first_guess
from tests.calibration import late_start_p_values
from tests.helpers import short_chains
from tests.pm_bvecm.combinations.economy import DATES, FITTED, GAPS, RUN, STEPS, Economy

DRAWS = ["chain", "draw"]
pytestmark = pytest.mark.filterwarnings(
    "ignore:There are no rows",
    "ignore:Series that start long after",
    "ignore:Series that have no values in some seasons",
)


@short_chains
@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "gaps"), [("all", "late start"), ("all", "hole"), ("trend", "quarterly")]
)
def test_another_first_guess_moves_no_result_beyond_monte_carlo_error(features, gaps, monkeypatch):
    results = []
    for seed in (0, 1):
        monkeypatch.setattr(first_guess, "SEED", seed)
        case = Economy(features, gaps)
        held, joint = case.fit.sample_relations(600, 2), case.fit.sample_joint(draws=600, chains=2)
        assert held.posterior.attrs["errors"] == joint.posterior.attrs["errors"] == "normal"
        results.append(
            [
                *(held.posterior[name] for name in ("alpha", "beta", "sigma", "half_life")),
                held.latent["levels"].isel(time=[0, 30, 165]),
                joint.posterior["Pi"],
                case.fit.forecast(STEPS, posterior=joint, **case.future(FITTED))[..., -1, :],
            ]
        )
    for one, other in zip(*results, strict=True):
        spread = one.std(DRAWS) + 1e-9
        assert (abs(one.mean(DRAWS) - other.mean(DRAWS)) < 0.35 * spread).all(), one.name
        assert (abs(other.std(DRAWS) - one.std(DRAWS)) < 0.25 * spread).all(), one.name


@short_chains
@pytest.mark.parametrize("late", [20, 30])
def test_an_unobserved_first_level_lies_where_its_relation_says(late):
    data = bv.simulate(n_series=2, rank=1, speed=0.5, n_obs=300).data
    fit = bv.fit(data.assign(y2=data["y2"].iloc[late:]), gaps="model", rank=1)
    first = fit.sample_relations(**RUN).latent["levels"].sel(series="y2")[..., 0]
    spread = fit.spreads["r1"].std() / abs(fit.beta["r1"]["y2"])
    assert abs(first - data["y2"].iloc[0]).max() < 8 * spread and first.std() > spread / 2


@pytest.mark.slow
def test_the_sampler_is_calibrated_with_a_late_start():
    p_values = late_start_p_values(replications=300, thin=8, seed=0)
    assert len(p_values) >= 12 and p_values.min() > 0.01 / len(p_values)


def test_the_trend_counts_periods_where_rows_are_dropped():
    data = Economy("trend").data
    kept = data.iloc[:FITTED][np.arange(FITTED) % 5 != 3]
    fits = [bv.fit(x, rank=1, deterministic="coli") for x in (data.iloc[:FITTED], kept)]
    slopes = [x.coefficients["estimate"].sort_index()["beta", "r1", "trend"] for x in fits]
    np.testing.assert_allclose(slopes, -0.2, atol=0.005)
    np.testing.assert_allclose(*(x.monitor(data.iloc[FITTED:]).z for x in fits), atol=0.3)


@pytest.mark.parametrize("value", [np.int64(1), np.int8(1)])
def test_a_numpy_integer_is_an_integer(value):
    data, arguments = Economy("plain").data, {"rank": 1, "breaks": ["2005-01"]}
    ours, plain = (bv.fit(data, k_ar_diff=x, **arguments) for x in (value, 1))
    assert ours.coefficients.equals(plain.coefficients) and type(ours.settings.k_ar_diff) is int
    assert ours.monitor(data, np.float32(0.25)).level == 0.25


@pytest.mark.slow
@pytest.mark.parametrize("other_dummy", ["exog", "after a gap"])
def test_breaks_are_dated_beside_another_dummy_for_one_row(other_dummy):
    data, arguments = Economy("seasons").data, {"rank": 1, "breaks": "auto"}
    data.loc[DATES[200] :, "a"] += 6
    if other_dummy == "exog":
        arguments["exog"] = 1.0 * (np.arange(len(data)) == 35)
    else:
        data = data.drop(DATES[[100, 170]])
    assert abs(bv.fit(data, **arguments).breaks["date"].iloc[0] - DATES[200]).days < 100


def test_tracking_some_of_the_fitted_rows_gives_their_weights():
    data = Economy("plain").data
    fit = bv.fit(data, rank=1)
    part, whole = fit.track(data.iloc[:250]), fit.track()
    assert part.sizes["time"] == 250
    np.testing.assert_allclose(part["weights"][100:], whole["weights"][100:250], atol=0.02)


@short_chains
@pytest.mark.slow
def test_forecasts_are_scored_against_the_row_that_they_are_of():
    days = pd.date_range("2020-01-06", periods=420)
    weekdays = days.day_of_week < 5
    steps = np.random.default_rng(0).normal(1, 0.05, (420, 2)) * weekdays[:, None]
    data = pd.DataFrame(steps.cumsum(axis=0), days, ["a", "b"])
    data.loc[~weekdays, "b"] = np.nan
    with pytest.warns(bv.DataWarning, match="rows with gaps"):
        found = bv.evaluate_forecasts(data, 14, refit=999, draws=100, rank=0, clean=True).table
    assert found["squared_error"].xs("pm-bvecm", level="model").max() < 0.2


@short_chains
@pytest.mark.slow
def test_an_evaluation_chooses_its_logs_once():
    noise = np.random.default_rng(1).normal(0, 0.1, (300, 2)).cumsum(axis=0)
    data = pd.DataFrame(15 + noise + 0.05 * np.arange(300)[:, None], columns=["a", "b"])
    assert not bv.fit(data[:151], log="auto").settings.log and bv.fit(data, log="auto").settings.log
    run = {"steps": 1, "every": 20, "refit": 60, "draws": 50, "rank": 0}
    chosen, plain = (bv.evaluate_forecasts(data, log=x, **run).scores for x in ("auto", False))
    assert chosen.equals(plain)


@short_chains
def test_large_requests_take_little_memory_or_are_refused():
    case = Economy("plain")
    shocks = case.fit.identify(signs={"up": {"a": 1}}, horizon=250, posterior=case.held)
    assert (shocks.irf(250).sel(shock="up", response="a") > 0).all()
    with pytest.raises(bv.InputError, match="A scenario of 200,000 values.*GB"):
        undated = bv.fit(case.training.reset_index(drop=True), rank=1)
        undated.forecast(200_000, given={"a": 0.0}, posterior=undated.sample_relations(4, 1))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line):
        assert run(line.split()) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    return call


@short_chains
@pytest.mark.filterwarnings("default::UserWarning")
def test_the_commands_nowcast_follows_a_scenario(command):
    data = Economy("plain", "ragged end").training
    data.to_csv("data.csv")
    line = "forecast data.csv --gaps model --rank 1 --steps 2 --draws 400 --chains 1 --csv -"

    def nowcast(line):
        table = pd.read_csv(io.StringIO(command(line)), index_col=["series", "step"])
        return table.loc[("a", 0), "median"]

    free = nowcast(line)
    pd.DataFrame({"a": [free + 3]}, DATES[[FITTED]]).to_csv("given.csv")
    assert nowcast(f"{line} --given given.csv") > free + 0.5


@short_chains
@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("gaps", GAPS)
def test_the_commands_give_the_librarys_answers(gaps, command):
    case = Economy("all", gaps)
    fit, future = case.fit, case.future(FITTED)
    for name, table in {"data": case.training, "later": case.later, "x": case.exog}.items():
        table.to_csv(f"{name}.csv")
    future["exog"].to_csv("future.csv")
    flags = f"--log --deterministic coli --exog x.csv --gaps {fit.settings.gaps}"
    flags += "".join(f" --averaged {name}" for name in fit.settings.averaged or ())
    found = json.loads(command(f"rank data.csv {flags} --json --save fit.nc"))
    assert found["relations"][0]["weights"] == pytest.approx(fit.beta["r1"].to_dict())
    assert command("monitor fit.nc later.csv").strip() == str(fit.monitor(case.later).summary())

    short = "--draws 150 --chains 2"
    printed = command(f"forecast fit.nc --steps {STEPS} --future-exog future.csv {short} --csv -")
    table = pd.read_csv(io.StringIO(printed)).query("step > 0")
    paths = fit.forecast(STEPS, posterior=fit.sample_joint(draws=150, chains=2), **future)
    np.testing.assert_allclose(table["median"], paths.median(DRAWS).T.values.ravel(), rtol=1e-4)
    assert f"{fit.rank_table(draws=99)['trace'][0]:.4g}"[:3] in command("test fit.nc --draws 99")
    command(f"sample fit.nc --joint {short} --tune 60 -o draws.nc")
    line = f"evaluate data.csv --log --gaps {fit.settings.gaps} --steps 1 --every 91 --draws 50"
    assert "pm-bvecm" in command(f"{line} --jobs 1")


@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("gaps", ["hole", "ragged end", "scattered", "dropped rows"])
def test_the_commands_that_drop_gaps_give_the_answers_of_the_complete_data(gaps, command):
    Economy("logs").training.to_csv("whole.csv")
    (data := Economy("logs", gaps).training).to_csv("data.csv")
    assert "2 series" in command("read data.csv")
    pairs, whole = (
        pd.read_csv(io.StringIO(command(f"pairs {name}.csv --log --csv -"))).iloc[0]
        for name in ("data", "whole")
    )
    assert pairs["q_value"] < 0.01
    assert pairs["hedge_ratio"] == pytest.approx(whole["hedge_ratio"], rel=0.03)
    printed = command("portfolio data.csv --test-start 2016-01-01 --log")
    with warnings.catch_warnings(action="ignore", category=bv.DataWarning):  # it names the gaps
        assert printed.strip() == str(bv.backtest(data, "2016-01-01", log=True).summary())


def _quarterly_then_monthly(features, seed):
    case = Economy(features, seed=seed)
    training = case.training.assign(a=case.training["a"].iloc[2::3])
    return bv.fit(training, gaps="model", rank=1), case


def test_a_quarterly_series_that_turns_monthly_raises_no_false_alarm():
    fits = [_quarterly_then_monthly("plain", seed) for seed in range(8)]
    assert sum(fit.monitor(case.later).alarms.notna().sum() for fit, case in fits) <= 1


@short_chains
def test_a_season_that_was_never_complete_has_no_mean():
    fit, case = _quarterly_then_monthly("seasons", 5)
    z, whole = (x.monitor(case.later).z["r1"] for x in (fit, case.fit))
    assert z.isna().tolist() == [True, True, False] * 8
    np.testing.assert_allclose(z[2::3], whole[2::3], atol=0.6)
    ahead = fit.forecast_spreads(6, posterior=fit.sample_relations(**RUN))
    assert (ahead["closed"][:2] == 0).all() and 0.2 < ahead["closed"][2] < 0.7


def test_a_cell_that_a_dummy_would_take_up_is_refused():
    data = Economy("seasons").training.copy()
    data.iloc[-1, 0] = np.nan
    with pytest.raises(bv.InputError, match="Add the absent dates as empty rows"):
        bv.fit(data.drop(DATES[FITTED - 2]), gaps="model", rank=1).sample_relations(**RUN)


def test_one_blank_cell_leaves_the_shocks_of_heavy_tailed_data_as_they_were():
    data = bv.simulate("market", n_series=2, rank=1).data
    holed = data.mask((np.arange(len(data)) == 100)[:, None] & [True, False])
    whole, ours = (bv.fit(x, gaps="model", rank=1).identify() for x in (data, holed))
    unit = data.diff().std().to_numpy()[:, None]
    np.testing.assert_allclose(ours.impact / unit, whole.impact / unit, atol=0.03)
    last = [x.historical_decomposition()[-1] / unit for x in (ours, whole)]
    np.testing.assert_allclose(*last, atol=1)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_day_that_is_dropped_for_a_blank_still_counts_on_the_trend():
    data = Economy("trend").data
    data = data.set_axis(pd.bdate_range("2020-01-01", periods=len(data)))
    holed = data.mask((np.arange(len(data)) % 12 == 5)[:, None] & [True, False])
    whole = bv.fit(data[:FITTED], rank=1, deterministic="coli")
    ours = bv.fit(bv.clean(holed[:FITTED]), rank=1, deterministic="coli")
    assert ours.record.vecm.inside[0, 0] == pytest.approx(-0.2, abs=0.005)
    last = [whole.apply(x[FITTED:]).spreads.iloc[-1, 0] for x in (holed, data)]
    assert last[0] == pytest.approx(last[1])


def test_applying_warns_when_the_lags_would_carry_absent_periods_on():
    case = Economy("seasons")
    with pytest.warns(bv.DataWarning, match="count as a shock there"):
        bv.fit(case.training, rank=1, k_ar_diff=1).apply(case.later.drop(case.later.index[-4:-1]))


def test_a_cycle_that_is_taken_out_moves_no_test_of_stability():
    found = [
        bv.fit(Economy(x).training, rank=1, seasons=12, k_ar_diff=1).test_stability(draws=19)
        for x in ("plain", "seasons")
    ]
    np.testing.assert_allclose(*(x["statistic"] for x in found), rtol=0.02)
