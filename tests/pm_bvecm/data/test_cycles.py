"""Cycles of the day, the week and the year: found, taken out, and carried on."""

import json

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.cli.main import run
from pm_bvecm.data.cycles import Cycles
from tests.helpers import autoregression, members

HOURS = pd.date_range("2023-05-01", periods=1200, freq="h")
SPRING = pd.date_range("2023-03-01", periods=1200, freq="h", tz="Europe/Berlin")
AUTUMN = pd.date_range("2023-10-01", periods=1200, freq="h", tz="Europe/Berlin")
TRADING = pd.DatetimeIndex(
    [
        day + pd.Timedelta(minutes=570 + 30 * slot)
        for day in pd.bdate_range("2023-02-01", periods=80)
        for slot in range(13)
    ]
)


def daily(dates):
    return 8 * np.sin(2 * np.pi * (dates.hour + dates.minute / 60).to_numpy() / 24)


def weekly(dates):
    return -12.0 * (dates.day_of_week >= 5)


def panel(dates, swing, seed=0):
    """Return a - b, which reverts about a swing of its own, and a stranger that also swings."""
    rng = np.random.default_rng([40, seed])
    b, c = rng.normal(size=(2, len(dates))).cumsum(axis=1)
    a = b + autoregression(rng, len(dates), 0.7)
    return pd.DataFrame({"a": a + 2 * swing, "b": b + swing, "c": c - swing}, dates) + 200


def chosen(levels):
    cycles = Cycles(levels)
    seasons = cycles.resolved("auto", removes=True).seasons
    return seasons, cycles.doubts(seasons)


CASES = {
    "day": (HOURS, daily, 24),
    "day and week": (HOURS, lambda dates: daily(dates) + weekly(dates), 168),
    "four weeks": (HOURS[:672], lambda dates: daily(dates) + weekly(dates), 168),
    "gaps": (HOURS.delete([100, 101, 102, 555, 900]), daily, 24),
    "spring": (SPRING, daily, 24),
    "autumn": (AUTUMN, daily, 24),
    "spring without a zone": (SPRING.tz_localize(None), daily, 24),
    "trading hours": (TRADING, daily, 13),
    "all days": (pd.date_range("2020", periods=500), weekly, 7),
    "weekdays": (pd.bdate_range("2020", periods=500).delete(77), lambda x: x.day_of_week.values, 5),
    "months": (pd.period_range("1990", periods=300, freq="M"), lambda x: 5.0 * (x.month == 12), 12),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_clear_cycle_is_taken_out_and_a_seasonal_spread_is_found(name):
    dates, swing, seasons = CASES[name]
    levels = panel(dates, swing(dates))
    fit, pairs = bv.fit(levels), bv.find_pairs(levels)
    assert fit.settings.seasons == pairs.attrs["seasons"] == seasons
    assert members(fit.beta) == {frozenset("ab")}
    assert pairs.query("q_value < 0.01")[["first", "second"]].values.tolist() == [["a", "b"]]
    assert pairs["hedge_ratio"][0] == pytest.approx(1, abs=0.1)
    assert f"seasons={seasons}," in fit.notes[-1] == pairs.attrs["notes"][-1]


@pytest.mark.parametrize(
    "settings",
    [
        {"seasons": 0},
        {"method": "johansen"},
        {"method": "algorithm1"},
        {"sparse": False, "rank": 1},
    ],
)
def test_other_settings_only_warn(settings):
    with pytest.warns(bv.DataWarning, match="seasonal: 'a', 'b', 'c'.*time of day.*seasons=24"):
        assert bv.fit(panel(HOURS, daily(HOURS)), **settings).settings.seasons == 0


@pytest.mark.parametrize(
    ("dates", "swing", "seasons", "named"),
    [
        (
            pd.date_range("2015", periods=2500),
            lambda x: 30 * np.sin(x.day_of_year / 58.1),
            0,
            "year",
        ),
        (HOURS[:500], lambda x: daily(x) + 1.5 * weekly(x), 24, "week"),
        (pd.date_range("2023", periods=9000, freq="min"), lambda x: 20 * daily(x), 0, "day"),
        (
            SPRING.tz_convert("UTC"),
            lambda x: 9 * daily(x.tz_convert("Europe/Berlin")),
            24,
            "summer",
        ),
    ],
)
def test_a_cycle_that_dummies_cannot_take_out_is_named(dates, swing, seasons, named):
    found, (doubt,) = chosen(panel(dates, np.asarray(swing(dates))))
    assert found == seasons and named in doubt and "cannot take it out" in doubt


def test_seasons_are_not_chosen_where_exog_would_repeat_them():
    noon = pd.Series(HOURS.hour == 12, HOURS, float, "noon")
    with pytest.warns(bv.DataWarning, match="cannot take it out"):
        assert bv.fit(panel(HOURS, daily(HOURS)), exog=noon).settings.seasons == 0


@pytest.mark.parametrize(
    "dates", [TRADING[:130], HOURS[:100], pd.bdate_range("2018", periods=1500)], ids=len
)
def test_walks_get_no_seasons_even_if_their_volatility_has_a_cycle(dates):
    rng = np.random.default_rng(41)
    size = np.where((dates.hour == 9) | (dates.day_of_week == 0), 8, 1)[:, None]
    for _ in range(20):
        shocks = size * rng.standard_t(3, (len(dates), 50)) + 0.1
        assert chosen(pd.DataFrame(shocks.cumsum(axis=0), dates)) == (0, [])


@pytest.mark.slow
@pytest.mark.parametrize(("dates", "split"), [(HOURS, 1001), (SPRING, 590), (AUTUMN, 660)])
def test_forecasts_and_new_rows_carry_the_cycle_on_across_a_change_of_clock(dates, split, tmp_path):
    swing = 5 * daily(dates)
    levels = panel(dates, swing)
    bv.fit(levels[:split]).save(tmp_path / "fit.nc")
    fit = bv.load(tmp_path / "fit.nc")
    posterior = fit.sample_relations(errors="normal")
    paths = fit.forecast(60, posterior=posterior).median(["chain", "draw"]).to_pandas()
    spread = (paths["a"] - paths["b"]).to_numpy()
    # An hour's slip would leave errors of up to 10.
    assert np.abs(spread - swing[split : split + 60])[-24:].max() < 2
    assert fit.apply(levels[split:]).residuals[-400:].std().max() < 2
    assert 0.7 < fit.monitor(levels[split:]).z["r1"].std() < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [None, 1])
def test_a_trading_rule_measures_a_spread_from_its_seasonal_mean(pairs):
    settings = {"window": 601, "step": 299, "screen": False, "rule": bv.TradingRule(pairs=pairs)}
    signals = []
    for swing in (daily(HOURS), 0 * daily(HOURS)):
        trades = bv.walk_forward(panel(HOURS, swing), **settings).trades
        signals.append(set(trades.query("strategy == 'cointegration'")["signal"]))
    assert len(signals[0] & signals[1]) >= 0.5 * max(map(len, signals)) > 3


@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("command", ["rank", "pairs"])
def test_the_commands_take_seasons(command, tmp_path, capsys):
    panel(HOURS, daily(HOURS)).to_csv(path := tmp_path / "hours.csv")
    for flags, seasons in (([], 24), (["--seasons", "auto"], 24), (["--seasons", "0"], 0)):
        assert not run([command, str(path), "--json", *flags])
        assert json.loads(capsys.readouterr().out)["seasons"] == seasons
    assert run([command, str(path), "--seasons", "daily"]) == 1
    assert "seasons, unless 'auto', must be" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "seasons"),
    [("finland", 4), ("lutkepohl_e6", 4), ("denmark", 4), ("canada", 0), ("kpsw_great_ratios", 0)],
)
def test_published_systems(real_data, name, seasons):
    assert chosen(bv.read_panel(real_data / "economies" / f"{name}.csv")) == (seasons, [])


def test_stocks_have_no_cycle(stocks):
    assert chosen(np.log(stocks)) == (0, [])
