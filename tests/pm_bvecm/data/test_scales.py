"""Logarithms for some series, and warnings of series on the wrong scale."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from map_em import Terms
from pm_bvecm.data.cycles import Cycles
from pm_bvecm.data.logs import chosen_logs
from pm_bvecm.data.suspects import doubts
from tests.helpers import autoregression, growing, members, walks


@pytest.fixture(scope="module")
def economy():
    rng = np.random.default_rng(0)
    income, rate = growing(rng, 400, 1)[:, 0], 6 + rng.normal(0, 0.2, 400).cumsum()
    money = income * np.exp(autoregression(rng, 400, 0.6, 0.005) - 0.03 * rate)
    balance = rng.normal(0, 40, 400).cumsum()
    return pd.DataFrame({"money": money, "income": income, "rate": rate, "balance": balance})


@pytest.mark.slow
@pytest.mark.parametrize(
    "log", ["auto", ["income", "money"], {"income": True, "money": True, "rate": False}]
)
def test_a_mixed_panel_has_quantities_in_logs_and_rates_as_they_are(economy, log):
    fit = bv.fit(economy, log=log)
    assert fit.settings.log == ["money", "income"]
    assert members(fit.beta) == {frozenset(["money", "income", "rate"])}
    assert "log(income)" in fit.summary() and "log(rate)" not in fit.summary()
    weights = fit.beta["r1"] / fit.beta["r1"]["money"]
    np.testing.assert_allclose(weights, [1, -1, 0.03, 0], atol=0.005)
    forecast = fit.forecast(1).median(["chain", "draw"])[0]
    steps = economy.diff().iloc[-50:].abs().max()
    assert (np.abs(forecast.values - economy.iloc[-1]) < steps).all()


@pytest.mark.slow
def test_long_lags_do_not_take_the_place_of_a_relation(economy):
    draws = bv.fit(economy, log="auto").sample_joint().posterior
    assert "momentum" in draws and (draws["rank"] == 1).mean() > 0.8


def test_auto_takes_a_cheap_stock_along_and_leaves_logs_alone():
    logs = pd.DataFrame(
        0.01 * walks(np.random.default_rng(1), 300, 6) + np.array([4, 5, 4, 5, 4, 1])
    )
    assert chosen_logs(np.exp(logs), "auto") is True
    assert chosen_logs(logs, "auto") is False


def test_a_series_without_a_logarithm_is_named(economy):
    with pytest.raises(bv.InputError, match="'balance'"):
        bv.fit(economy, log=["income", "balance"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda rng: growing(rng, 400, 1)[:, 0], "grow faster and faster: 'odd'.*log=True"),
        (lambda rng: -np.abs(autoregression(rng, 400, 1.02)), "explosive: 'odd'"),
        (lambda rng: rng.normal(size=400).cumsum() + 12 * np.eye(400)[70], "far .*'odd at 70'"),
        (lambda rng: rng.normal(size=400).cumsum().cumsum(), r"I\(2\).*'odd'.*changes instead"),
    ],
)
@pytest.mark.parametrize("function", [bv.fit, bv.find_pairs])
def test_unsuitable_series_draw_a_warning_with_advice(function, make, message):
    rng = np.random.default_rng(2)
    panel = pd.DataFrame(walks(rng, 399, 3)).assign(odd=make(rng))
    with pytest.warns(bv.DataWarning, match=message):
        function(panel)


@pytest.mark.parametrize("n_obs", [100, 1000])
def test_walks_with_drift_and_lags_draw_no_warning(n_obs):
    panel = walks(np.random.default_rng(3), n_obs, 200, 0.3) + 0.2 * np.arange(n_obs + 1)[:, None]
    assert doubts(Cycles(pd.DataFrame(panel)), np.zeros(200, bool)) == []


@pytest.mark.filterwarnings("ignore:Series that are stationary on their own")
@pytest.mark.parametrize(("frequency", "seasons"), [("MS", 12), ("QE", 4), ("W-FRI", 52)])
def test_seasonal_series_are_named_with_the_setting_that_cures_them(frequency, seasons):
    dates = pd.date_range("1960", periods=240, freq=frequency)
    panel = pd.DataFrame(walks(np.random.default_rng(4), 239, 3), dates, ["a", "b", "c"])
    panel["b"] += max(4, seasons / 2) * np.sin(2 * np.pi * np.arange(240) / seasons)
    for function in (bv.fit, bv.find_pairs):
        with pytest.warns(bv.DataWarning, match=f"seasonal: 'b'\\. .*seasons={seasons}\\."):
            function(panel, seasons=0)
    assert bv.fit(panel, seasons=seasons).rank == 0


def test_only_terms_that_take_up_the_seasons_silence_the_warning():
    dates, angle = pd.date_range("1960", periods=240, freq="MS"), np.arange(240) * np.pi / 6
    panel = pd.DataFrame(walks(np.random.default_rng(4), 239, 3), dates, ["a", "b", "c"])
    panel["b"] += 4 * np.sin(angle)
    crisis = pd.DataFrame({"crisis": np.arange(240) == 100}, dates, dtype=float)
    for terms in ({"exog": crisis, "seasons": 0}, {"seasons": 4}):
        with pytest.warns(bv.DataWarning, match="seasonal: 'b'\\. .*seasons=12\\."):
            bv.fit(panel, **terms)
    waves = pd.DataFrame({"sin": np.sin(angle), "cos": np.cos(angle)}, dates)
    assert bv.fit(panel, exog=waves).rank == bv.fit(panel, seasons=24).rank == 0


def test_weekly_rows_are_checked_by_the_time_of_year_from_which_52_seasons_slip():
    dates = pd.date_range("1985-01-05", periods=1300, freq="W-SAT")
    panel = pd.DataFrame(walks(np.random.default_rng(4), 1299, 2), dates, ["a", "b"])
    christmas = pd.Series((dates.month == 12) & (dates.day >= 18) & (dates.day <= 24), dates) * 1.0
    panel["b"] += 6 * christmas
    for seasons in (0, 52):
        with pytest.warns(bv.DataWarning, match="seasonal: 'b'\\. .*fit with exog"):
            bv.fit(panel, seasons=seasons)
    dummies = pd.DataFrame({"week": christmas, "after": christmas.shift(fill_value=0)})
    assert not doubts(Cycles(panel, Terms(exog=dummies.to_numpy())), np.zeros(2, bool))


def test_seasons_are_not_advised_where_they_would_be_refused():
    dates = pd.date_range("1960", periods=120, freq="MS")
    panel = pd.DataFrame(walks(np.random.default_rng(4), 119, 2), dates, ["a", "b"])
    panel["b"] += 30 * np.sin(np.arange(120) * np.pi / 6)
    for rows, error in ((panel[:30], "needs 36 rows, not 30"), (panel[dates.month != 8], "never")):
        assert any("fit with exog" in doubt for doubt in doubts(Cycles(rows), np.zeros(2, bool)))
        with warnings.catch_warnings(action="ignore"), pytest.raises(bv.InputError, match=error):
            bv.fit(rows, seasons=12)


@pytest.mark.parametrize("late", [1, 3])
def test_a_series_that_follows_a_basket_late_is_named(late):
    panel = pd.DataFrame(walks(np.random.default_rng(6), 500, 4), columns=[*"abc", "fund"])
    panel["fund"] = 0.1 * panel["fund"] + (panel["a"] + panel["b"]).shift(late)
    (doubt,) = doubts(Cycles(panel[late:]), np.zeros(4, bool))
    assert "earlier changes: 'fund'. " in doubt


@pytest.mark.parametrize(("rows", "size"), [(14, 2), (25, 2), (40, 7), (120, 5), (600, 100)])
def test_walks_do_not_look_late_even_with_a_crash(rows, size):
    rng = np.random.default_rng(7)
    for _ in range(30):
        shocks = rng.standard_t(3, (rows, size))
        shocks[rows // 2, 0] = shocks[rows // 2 + 1, 1] = -30
        said = doubts(Cycles(pd.DataFrame(shocks.cumsum(axis=0))), np.zeros(size, bool))
        assert not any("earlier changes" in doubt for doubt in said)


@pytest.mark.parametrize("frequency", ["MS", "W"])
@pytest.mark.parametrize("rows", [24, 60, 120, 400])
def test_walks_do_not_look_seasonal(rows, frequency):
    panel = np.random.default_rng(5).standard_t(3, (rows, 500)).cumsum(axis=0)
    panel = pd.DataFrame(panel, pd.date_range("1960", periods=rows, freq=frequency))
    assert not any("seasonal" in doubt for doubt in doubts(Cycles(panel), np.zeros(500, bool)))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("every", [3, 12])
def test_an_interpolated_series_is_named_until_those_values_are_blanked(log, every):
    steps = np.random.default_rng(0).normal(0, 0.01, (241, 3))
    data = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), columns=list("abc"))
    data["b"] = data["b"][::every]
    with pytest.warns(bv.DataWarning, match=r"appear interpolated: 'b'\."):
        bv.fit(data.interpolate(), log=log)
    assert not any("interpolated" in said for said in bv.fit(data, log=log, gaps="model").notes)


def test_rounded_series_and_policy_rates_are_not_called_interpolated():
    rng = np.random.default_rng(0)
    rounded = rng.normal(0.1, 0.05, (200, 20)).cumsum(axis=0).round(1)
    cycles = np.repeat(rng.choice([-0.25, 0, 0.25], (20, 20)), 10, axis=0).cumsum(axis=0)
    said = doubts(Cycles(pd.DataFrame(np.c_[rounded, cycles])), np.zeros(40, bool))
    assert not any("interpolated" in doubt for doubt in said)
