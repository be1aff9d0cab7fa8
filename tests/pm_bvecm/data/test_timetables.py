"""Series on different timetables are brought to one before their gaps are judged."""

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.data.time.axis import TimeAxis
from tests.pm_bvecm.data.reading.test_layouts import walks

MONTHLY = walks(["cpi", "rate"], rows=120)


@pytest.mark.parametrize("freq", ["QS", "QE"])
def test_quarters_join_months_whichever_day_names_them(freq):
    gdp = walks(["gdp"], freq, 40, seed=1)
    mixed = pd.concat([MONTHLY, gdp], axis=1, sort=True)
    found = bv.clean(mixed, resample="quarterly")
    assert found[["cpi", "rate"]].equals(MONTHLY.iloc[2::3])
    assert found["gdp"].tolist() == gdp["gdp"].tolist()
    with pytest.warns(bv.DataWarning, match="lower frequency than the rest, .*need resample="):
        bv.clean(mixed)


def test_days_join_months_at_their_last_common_row():
    daily = walks(["fx", "oil"], "B", 2608, seed=2)
    daily.loc["2000-03-31", "oil"] = np.nan
    found = bv.clean(pd.concat([MONTHLY, daily], axis=1, sort=True), resample="monthly")
    np.testing.assert_array_equal(found[["cpi", "rate"]], MONTHLY)
    np.testing.assert_array_equal(found[["fx", "oil"]], daily.dropna().resample("ME").last())


def test_a_short_daily_series_costs_no_months():
    mixed = pd.concat([MONTHLY, walks(["fx"], "D", 1096, seed=3)], axis=1, sort=True)
    with pytest.warns(bv.DataWarning, match="ends early: 'fx'"):
        assert bv.clean(mixed, resample="monthly").equals(MONTHLY)


@pytest.mark.parametrize("always_open", [1, 2, 9])
@pytest.mark.parametrize("freq", ["D", "h"])
def test_a_market_that_closes_keeps_its_series(always_open, freq):
    table = walks([*"abcdefghi"[:always_open], "fund"], freq, 420)
    hours = table.index.hour
    is_open = (table.index.day_of_week < 5) & ((freq == "D") | ((hours > 8) & (hours < 17)))
    table["fund"] = table["fund"].where(is_open)
    with pytest.warns(bv.DataWarning, match=f"Kept {always_open + 1} series"):
        assert bv.clean(table).equals(table[is_open])


def test_a_weekly_series_does_not_make_the_others_weekly():
    table = walks(["a", "b", "weekly"], "B", 300)
    table["weekly"] = table["weekly"].where(table.index.day_of_week == 4)
    with pytest.warns(bv.DataWarning, match="too many gaps: 'weekly'.*resample="):
        assert bv.clean(table).equals(table[["a", "b"]])


def test_years_join_quarters():
    mixed = pd.concat(
        [walks(["gdp"], "QS", 100), walks(["people"], "YS", 25, 1)], axis=1, sort=True
    )
    assert bv.clean(mixed, resample="yearly")["gdp"].equals(mixed["gdp"].iloc[3::4])


def test_a_last_quarter_that_is_cut_short_is_followed_by_the_next():
    quarters = bv.clean(MONTHLY[:-1], resample="quarterly")
    assert TimeAxis(quarters.index).following(1)[0] == pd.Timestamp("2010-03-01")


def test_a_rate_that_moves_in_tenths_is_not_stale():
    rate = np.repeat([0.25, 0.0, -0.1, -0.2, -0.3, -0.4, -0.5], [10, 20, 5, 10, 5, 50, 20])
    assert "rate" in bv.clean(MONTHLY.assign(rate=rate))
