"""One panel under every kind of index gives one answer, or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import pm_bvecm as bv
from pm_bvecm.data.time.axis import TimeAxis

pytestmark = pytest.mark.filterwarnings("ignore:There are no rows for")
STEPS = 3


def text(pattern):
    return lambda dates: dates.strftime(pattern)


def arrow(kind):
    return lambda dates: pd.Index(pd.array(pa.array(dates).cast(kind), pd.ArrowDtype(kind)))


#: Ways to label months, each a function of their first days.
DATED = {
    "seconds": lambda dates: dates.as_unit("s"),
    "nanoseconds": lambda dates: dates.as_unit("ns"),
    "month ends": lambda dates: dates + pd.offsets.MonthEnd(),
    "Tokyo": lambda dates: dates.tz_localize("Asia/Tokyo"),
    "New York": lambda dates: dates.tz_localize("America/New_York"),
    "periods": lambda dates: dates.to_period("M"),
    "period objects": lambda dates: dates.to_period("M").astype(object),
    "date objects": lambda dates: pd.Index(dates.date),
    "datetime objects": lambda dates: dates.astype(object),
    "Arrow dates": arrow(pa.date32()),
    "Arrow timestamps": arrow(pa.timestamp("ms")),
    "Arrow text": lambda dates: dates.strftime("%F").astype(pd.ArrowDtype(pa.string())),
    "categories": pd.CategoricalIndex,
    "text categories": lambda dates: pd.CategoricalIndex(dates.strftime("%b %Y")),
    "intervals": lambda dates: pd.IntervalIndex.from_arrays(dates, dates + pd.offsets.MonthBegin()),
    "one level": lambda dates: pd.MultiIndex.from_arrays([dates]),
    "ISO text": text("%Y-%m-%d"),
    "American text": text("%m/%d/%Y"),
    "British text": text("%d/%m/%Y"),
    "2020M01": text("%YM%m"),
    "202001 as text": text("%Y%m"),
    "202001": lambda dates: dates.year * 100 + dates.month,
    "20200101, nullable": lambda dates: dates.strftime("%Y%m%d").astype(int).astype("Int64"),
    "2020.01": lambda dates: dates.year + dates.month / 100,
    "Unix": lambda dates: pd.Index(dates.as_unit("s").asi8),
}
#: Labels that are no dates, each a function of the periods' numbers.
COUNTED = {
    "integers": pd.Index,
    "floats": lambda periods: pd.Index(periods / 2),
    "durations": lambda periods: pd.to_timedelta(periods, unit="h"),
    "Arrow integers": lambda periods: pd.Index(periods, dtype="int32[pyarrow]"),
}


class Case:
    """A seasonal pair with exog, in which one month is absent."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.periods = np.delete(np.arange(90 + STEPS), rng.integers(20, 70))
        start = f"{rng.integers(1980, 2010)}-{rng.integers(1, 13)}"
        self.dates = pd.date_range(start, periods=90 + STEPS, freq="MS")[self.periods]
        self.exog = rng.normal(size=len(self.dates))
        trend = (rng.normal(size=len(self.dates)) + self.exog).cumsum()
        season = 5.0 * (self.dates.month == 12)
        self.values = np.c_[trend + season, 2 * trend + rng.normal(size=len(trend))][:-STEPS]
        self.fit = self.fitted(self.dates)
        self.posterior = self.fit.sample_relations(200, chains=2, errors="normal")
        self.paths = self.fit.forecast(STEPS, exog=self.exog[-STEPS:], posterior=self.posterior)

    def frame(self, index):
        return pd.DataFrame(self.values, index[:-STEPS], ["a", "b"])

    def fitted(self, index):
        # The exog is longer than the data, so only its labels can match the two.
        exog = pd.DataFrame({"x": self.exog}, index)
        return bv.fit(self.frame(index), seasons=12, exog=exog, rank=1, k_ar_diff=1)


@pytest.fixture(scope="module", params=[0, 1])
def case(request):
    with warnings.catch_warnings(action="ignore"):
        return Case(request.param)


@pytest.mark.slow
@pytest.mark.parametrize("kind", DATED | COUNTED)
def test_every_index_gives_the_same_fit_forecast_and_file(case, kind, tmp_path):
    index = DATED[kind](case.dates) if kind in DATED else COUNTED[kind](case.periods)
    fit = case.fitted(index)
    np.testing.assert_array_equal(fit.pi, case.fit.pi)
    fit.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    assert list(loaded.data.index) == list(fit.data.index) and loaded.summary() == fit.summary()
    future = pd.DataFrame({"x": case.exog[-STEPS:]}, index[-STEPS:])
    for one, exog in ((fit, future), (loaded, future.to_numpy())):
        paths = one.forecast(STEPS, exog=exog, posterior=case.posterior)
        np.testing.assert_array_equal(paths, case.paths)
        times = pd.Index(paths["time"].to_index().tolist())
        if kind in DATED and times.dtype.kind == "M":
            assert list(times.strftime("%Y-%m")) == list(case.dates[-STEPS:].strftime("%Y-%m"))
            assert str(times.tz) == str(getattr(index, "tz", None))
        else:
            assert list(times) == list(index[-STEPS:])


@pytest.mark.parametrize("kind", DATED | COUNTED)
def test_rows_out_of_order_or_repeated_are_named(case, kind):
    index = DATED[kind](case.dates) if kind in DATED else COUNTED[kind](case.periods)
    frame = case.frame(index)
    if kind not in DATED and kind != "durations":  # sorting by a column leaves such labels too
        with pytest.warns(bv.DataWarning, match="count down.*first row is taken as the oldest"):
            bv.fit(frame.iloc[::-1], rank=0)
        return
    with pytest.raises(bv.InputError, match=r"oldest first.*\.iloc\[::-1\]"):
        bv.fit(frame.iloc[::-1])
    with pytest.raises(bv.InputError, match="several rows for"):
        bv.fit(frame.iloc[np.r_[0:30, 29:80]])
    shuffled = frame.sample(frac=1, random_state=0)
    with pytest.raises(bv.InputError, match="oldest first") as caught:
        bv.fit(shuffled)
    if "sort_index" in str(caught.value):  # which would put text in the order of the alphabet
        np.testing.assert_array_equal(shuffled.sort_index(), frame)


@pytest.mark.parametrize("kind", [int, float, str])
def test_years_run_forwards(pairs, kind):
    years = pd.Index(np.arange(1770, 2021)).astype(kind)
    with pytest.raises(bv.InputError, match="oldest first, but 2019"):
        bv.fit(pairs.data.set_axis(years[::-1]))
    assert TimeAxis(bv.fit(pairs.data.set_axis(years)).data.index).rows_a_year == 1


def test_labels_that_cannot_be_dates(pairs, fit):
    names = pd.Index([f"week {n}" for n in range(251)])
    assert bv.fit(pairs.data.set_axis(names)).beta.equals(fit.beta)
    with pytest.warns(bv.DataWarning, match="count down, from week 250 to week 0"):
        bv.fit(pairs.data.set_axis(names[::-1]))
    with pytest.raises(bv.InputError, match="several index levels"):
        bv.fit(pairs.data.set_axis([pairs.data.index.year, pairs.data.index.day_of_year]))
    with pytest.raises(bv.InputError, match="'week 0' are not understood as dates"):
        bv.fit(pairs.data, exog=pd.Series(np.sin(np.arange(251)), names))
    broken = pairs.data.index.strftime("%m/%d/%Y").str.replace("03/02/2020", "02/30/2020")
    with pytest.raises(bv.InputError, match="index of data, '02/30/2020' is not a valid date"):
        bv.fit(pairs.data.set_axis(broken))


@pytest.mark.parametrize("kind", ["American text", "Arrow dates", "periods", "month ends", "Tokyo"])
def test_exog_is_matched_by_date_across_kinds(case, kind):
    late = pd.DataFrame({"x": case.exog}, DATED[kind](case.dates))
    fit = bv.fit(case.frame(case.dates), exog=late, rank=0, seasons=12)
    np.testing.assert_array_equal(fit.record.fitted.exog["x"], case.exog[:-STEPS])
    with pytest.raises(bv.InputError, match="'x' at .* 3 of the data's 89 rows"):
        bv.fit(case.frame(case.dates), exog=late.iloc[STEPS:])


def test_future_exog_needs_the_next_dates_and_is_read_by_its_names(pairs):
    dates = pd.bdate_range("2020", periods=260).delete([50, 254])
    exog = pd.DataFrame(np.random.default_rng(0).normal(size=(258, 2)), dates, ["u", "v"])
    fit = bv.fit(pairs.data.set_axis(dates[:251]), exog=exog)
    posterior, future = fit.sample_relations(errors="normal"), exog.iloc[251:255]
    paths = fit.forecast(4, exog=future, posterior=posterior)
    assert list(paths["time"].to_index()) == list(future.index)  # with its holiday
    turned = xr.DataArray(future[["v", "u"]], dims=["time", "name"]).T
    assert fit.forecast(4, exog=turned, posterior=posterior).equals(paths)
    for wrong in (exog.iloc[253:257], future.shift(365, "D"), exog.iloc[250:254]):
        with pytest.raises(bv.InputError, match=f"where {dates[251]:%F} is due"):
            fit.forecast(4, exog=wrong, posterior=posterior)
    with pytest.raises(bv.InputError, match="its columns are 'v', 'w'"):
        fit.forecast(4, exog=turned.assign_coords(name=["v", "w"]), posterior=posterior)


def test_a_fit_from_1620_loads(pairs, tmp_path):
    years = pd.DatetimeIndex(np.arange("1620", "1871", dtype="M8[Y]").astype("M8[s]"))
    bv.fit(pairs.data.set_axis(years)).save(tmp_path / "old.nc")
    index = bv.load(tmp_path / "old.nc").data.index
    assert index.equals(years) and TimeAxis(index).following(1)[0] == pd.Timestamp("1871")
