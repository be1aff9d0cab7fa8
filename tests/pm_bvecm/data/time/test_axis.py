import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from pm_bvecm.data.cleaning import cleaning_record
from pm_bvecm.data.time.axis import TimeAxis


def sessions(zone):
    minutes = pd.date_range("2024-02-01", periods=3000, freq="30min", tz=zone)
    return minutes[(minutes.day_of_week < 5) & (minutes.hour >= 10) & (minutes.hour < 16)]


def dates(freq, count=200, **options):
    return pd.date_range("2001-01-01", periods=count, freq=freq, **options)


#: Rows, and how many make a year.
CALENDARS = {
    "weekdays": (dates("B"), 252),
    "all days": (dates("D"), 365),
    "Sunday to Thursday": (dates(pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu")), 252),
    "thrice a week": (dates(pd.offsets.CDay(weekmask="Mon Wed Fri")), 156.5),
    "days over a clock change": (dates("D", tz="Europe/Paris"), 365),
    "weeks": (dates("W-FRI"), 52),
    "fortnights": (dates("2W"), 26),
    "four weeks": (dates("4W"), 13),
    "half months": (dates("SME"), 24),
    "month starts": (dates("MS"), 12),
    "first weekdays": (dates("BMS"), 12),
    "last weekdays": (dates("BME"), 12),
    "mid-months": (dates("MS") + pd.Timedelta(days=14), 12),
    "quarter ends": (dates("QE-NOV"), 4),
    "years": (dates("YE", 90), 1),
    "hours over a clock change": (dates("h", 2500, tz="America/New_York"), 8760),
    "sessions": (sessions("America/New_York"), 252 * 12),
    "sessions in UTC": (sessions("America/New_York").tz_convert("UTC"), 252 * 12),
    "London's weekdays in UTC": (dates("B", tz="Europe/London").tz_convert("UTC"), 252),
    "third Fridays": (dates("WOM-3FRI"), 12),
    "periods of 15min": (pd.period_range("2020", periods=200, freq="15min"), 365 * 96),
    "periods of 6M": (pd.period_range("1950", periods=90, freq="6M"), 2),
    "fiscal quarters": (pd.period_range("1990", periods=90, freq="Q-MAR"), 4),
    "weekly periods": (pd.period_range("1990", periods=90, freq="W"), 52),
    "daily periods on weekdays": (dates("B").to_period("D"), 252),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_gaps_years_and_next_dates_are_those_that_pandas_made(name):
    whole, a_year = CALENDARS[name]
    for seed in range(5):
        rng = np.random.default_rng(seed)
        end, absent = rng.integers(len(whole) - 30, len(whole) - 9), rng.integers(5, 50)
        axis = TimeAxis(whole[:end].delete(absent))
        assert axis.periods.tolist() == np.delete(np.arange(end), absent).tolist()
        assert axis.gaps() == [(whole[absent - 1], whole[absent + 1], 1)]
        assert axis.following(9).equals(whole[end : end + 9])
        assert axis.rows_a_year == pytest.approx(a_year, rel=0.01)


def test_backtests_annualise_by_the_dates(pairs):
    def volatility(freq, **options):
        prices = pairs.data.set_axis(dates(freq, 251))
        return bv.backtest(prices, prices.index[200], screen=False, **options).table["test_vol"]

    each_row = volatility("B", periods_per_year=1)
    for freq, count in (("B", 252), ("D", 365), ("2W", 26)):
        np.testing.assert_allclose(volatility(freq), each_row * np.sqrt(count))


def seasonal(seed, absent, rank=1):
    rng, months = np.random.default_rng(seed), dates("MS", 240)
    walks = rng.normal(size=(240, 2)).cumsum(axis=0)
    if rank:
        walks[:, 1] = walks[:, 0] + rng.normal(size=240)
    walks[:, 0] += 30 * (months.month == 12)
    return pd.DataFrame(walks, months, ["sales", "other"]).drop(months[absent])


@pytest.mark.slow
def test_december_stays_december_after_an_absent_month():
    with pytest.warns(bv.DataWarning, match="no rows for 1 period between 2009-11-01 and 2010-01"):
        fit = bv.fit(seasonal(0, [107]), seasons=12)
    median = fit.forecast(12).sel(series="sales").median(["chain", "draw"])
    peak = median["time"].to_index().month == 12
    assert fit.rank == 1 and float(median[peak][0] - median[~peak].mean()) == pytest.approx(30, 0.1)


@pytest.mark.filterwarnings("ignore:There are no rows for")
def test_seasons_across_a_gap_equal_statsmodels_without_those_changes():
    data = seasonal(1, [100])
    dummies = np.c_[np.eye(12)[data.index.month - 1, 1:], np.eye(239)[:, 100:102]]
    theirs = VECM(data.to_numpy(), dummies, k_ar_diff=1, deterministic="co").fit()
    ours = bv.fit(data, seasons=12, k_ar_diff=1, rank=1, sparse=False)
    np.testing.assert_allclose(ours.pi, theirs.alpha @ theirs.beta.T, 1e-7)


@pytest.mark.filterwarnings("ignore::pm_bvecm.DataWarning")
def test_a_gap_at_the_seasonal_peak_is_no_reversion():
    ranks = [bv.fit(seasonal(seed, [59, 108, 167], rank=0), seasons=12).rank for seed in range(10)]
    assert sum(ranks) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("rows", ["empty", "absent", "undated"])
def test_a_shared_hole_is_named_and_not_crossed(pairs, rows):
    data = pairs.data.reset_index(drop=True) if rows == "undated" else pairs.data.copy()
    data.iloc[60:100] = np.nan
    data = data.dropna() if rows == "absent" else data
    with pytest.warns(bv.DataWarning, match="60 rows outside.*No series has values for 40 periods"):
        fit = bv.fit(data, clean=True)
    np.testing.assert_array_equal(fit.data, pairs.data.iloc[100:])
    assert fit.cleaning["holes"][0]["periods"] == 40 and "values for 40 periods" in fit.summary()
    with pytest.warns(bv.DataWarning, match="no rows for 40 periods.*clean=True"):
        assert "no rows for 40 periods" in bv.fit(data.dropna()).summary()
    if rows == "absent":
        assert bv.clean(data, max_hole=40).equals(data)
        with pytest.warns(bv.DataWarning, match="test period lacks 40 periods"):
            bv.backtest(data, data.index[50], screen=False)


def test_nights_weekends_and_holidays_are_no_holes():
    index = sessions(None)
    index = index[~index.normalize().isin(pd.bdate_range("2024-02-12", "2024-02-16"))]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(len(index), 2)).cumsum(axis=0), index)
    assert bv.clean(data).equals(data) and TimeAxis(index).remark() is None


def test_uneven_rows_are_named(pairs):
    mixed = dates("QS", 100).append(pd.date_range("2026", periods=151, freq="MS"))
    with pytest.warns(bv.DataWarning, match="most are monthly, but 40% of the steps are longer"):
        bv.fit(pairs.data.set_axis(mixed))
    finer = dates("ME", 151).append(pd.bdate_range("2013-08", periods=100))
    with pytest.warns(bv.DataWarning, match="most are monthly.* 40% shorter"):
        bv.fit(pairs.data.set_axis(finer))


@pytest.mark.parametrize("freq", ["Y-JUN", "Q-NOV", "Q-JAN", "M"])
def test_fiscal_periods_match_their_own_last_days(freq):
    periods = pd.period_range("1980", periods=30, freq=freq)
    ends = TimeAxis(periods.to_timestamp(how="end").normalize())
    assert TimeAxis(periods[2:]).rows_in(ends, "exog").tolist() == list(range(2, 30))
    assert (
        TimeAxis(pd.RangeIndex(1981, 1990)).rows_in(TimeAxis(dates("YS").shift(-30)), "")[0] == 10
    )


def test_empty_rows_are_counted(pairs):
    data = pairs.data.copy()
    data.iloc[[5, 9]] = np.nan
    with pytest.warns(bv.DataWarning, match="Dropped 2 rows that are empty"):
        assert cleaning_record(bv.clean(data))["rows_dropped"]["that are empty"] == 2


def test_old_quotes_are_stale_but_rounded_series_and_policy_rates_are_not(pairs):
    rng = np.random.default_rng(0)
    walk = pairs.data["y1"].to_numpy()
    data = pairs.data[["y2", "y3"]].assign(
        rounded=(5 + rng.normal(0, 0.04, 251).cumsum()).round(1),
        quoted=pd.Series(walk, pairs.data.index)
        .where(rng.random(251) < 0.3)
        .ffill()
        .bfill()
        .round(2),
        policy=5 + 0.25 * (rng.choice([-1, 0, 1], 251, p=[0.1, 0.8, 0.1])).cumsum(),
    )
    assert (data["rounded"].diff() == 0).mean() > 0.6
    with pytest.warns(bv.DataWarning, match=r"stale: 'quoted'\)"):
        assert {"rounded", "policy"} <= set(bv.clean(data))
    at_the_floor = data.assign(policy=np.r_[data["policy"][:150], [0.125] * 101] / 100)
    assert "policy" in bv.clean(at_the_floor.drop(columns="quoted"))
