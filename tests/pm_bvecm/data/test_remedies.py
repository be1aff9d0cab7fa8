"""Files as they are really saved, and advice that works on the call that gave it."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv

PAIR = bv.example("pairs")[["y6", "y14"]]


def read(frame, **options):
    return bv.read_panel(io.StringIO(frame.to_csv(**options)))


@pytest.mark.parametrize("blank", ["", "#N/A N/A"])
def test_the_header_stays_above_many_rows_without_values(blank):
    late = PAIR[60:].reindex(PAIR.index)
    found = read(late, na_rep=blank).dropna()
    assert list(found) == ["y6", "y14"]
    np.testing.assert_allclose(found, PAIR[60:])


def test_the_hour_that_spring_skips_may_have_an_empty_row():
    hours = pd.date_range("2021-03-25", "2021-11-02", freq="h", tz="Europe/Berlin")
    prices = pd.DataFrame({"a": np.arange(len(hours)) ** 1.1}, hours.tz_localize(None))
    empty = pd.DataFrame({"a": np.nan}, pd.to_datetime(["2021-03-28 02:00"]))
    found = read(pd.concat([prices, empty]).sort_index(kind="stable").rename_axis("time"))
    assert (found.index == hours).all()
    np.testing.assert_allclose(found, prices)


def test_ranges_of_hours_may_have_no_break_spaces():
    hours = pd.date_range("2023-05-11", periods=120, freq="h")
    ranges = [f"{hour:02}\xa0-\xa0{(hour + 1) % 24:02}" for hour in hours.hour]
    table = PAIR[:120].assign(Date=hours.strftime("%d-%m-%Y"), Hours=ranges)
    found = read(table[["Date", "Hours", "y6", "y14"]], index=False)
    assert (found.index == hours).all() and list(found) == ["y6", "y14"]


def test_utf8_is_never_taken_for_a_code_page():
    names = ["ÅÄÖ", "S&P 500®"]
    assert list(bv.read_panel(io.BytesIO(PAIR.set_axis(names, axis=1).to_csv().encode()))) == names


def test_too_few_shared_rows_are_not_put_down_to_holes():
    with pytest.raises(bv.InputError, match="No two series share more than 15 rows, and 20 are"):
        bv.clean(PAIR[:24].assign(y6=PAIR["y6"][9:]))


def test_years_of_rest_do_not_make_a_quarterly_series_stale():
    data = PAIR[:112].set_axis(pd.period_range("1970", periods=112, freq="Q"))
    rests = data.assign(union=data["y6"].shift(1).mask(np.arange(112) > 44).ffill().bfill())
    assert list(bv.clean(rests)) == ["y6", "y14", "union"]
    with pytest.warns(bv.DataWarning, match="stale: 'yearly'"):
        bv.clean(data.assign(yearly=data["y6"][::4]).ffill())


def weekly():
    data = bv.example("pairs")[["y6", "y14", "y1"]][:150]
    data.index = pd.date_range("2021-01-04", periods=150, freq="7D")
    return pd.concat([data[["y6", "y14"]], data[["y1"]].shift(4, "D")], axis=1, sort=True)


def with_a_hole():
    return pd.concat([PAIR[:15], PAIR[40:55], PAIR[80:95]])


@pytest.mark.parametrize("call", [bv.fit, bv.find_pairs])
@pytest.mark.parametrize(
    ("data", "value"),
    [
        (weekly(), "weekly"),
        (weekly()[["y6", "y1"]], "weekly"),
        (PAIR.assign(y6=PAIR["y6"][::4], y14=PAIR["y14"][::5]).ffill(), None),
        (with_a_hole(), 30),
    ],
    ids=["one on other days", "no day shared", "all stale", "holes"],
)
def test_following_the_advice_keeps_every_series(call, data, value):
    with pytest.raises((bv.InputError, bv.DataWarning)) as raised:
        call(data, clean=True)
    name, advised = re.search(r"clean=\{'(\w+)': (\S+)\}", str(raised.value)).groups()
    with warnings.catch_warnings(record=True, action="always") as said:
        result = call(data, clean={name: value or int(advised)})
    assert not any("Dropped" in str(one.message) for one in said)
    kept = result.data.columns if call is bv.fit else result[["first", "second"]].values.ravel()
    assert set(kept) == set(data)


def test_a_setting_that_clean_lacks_is_named():
    with pytest.raises(bv.InputError, match="clean has no 'weekly'. It has: resample"):
        bv.fit(PAIR, clean={"weekly": True})


def test_a_posterior_says_when_it_was_drawn_and_by_what(relations):
    attrs = relations.posterior.attrs
    assert attrs["inference_library"] == "pm_bvecm"
    assert pd.Timestamp(attrs["created_at"]) <= pd.Timestamp.now("UTC")


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["Nestlé", "Müller"], "cp1252"),
        (["Größe", "Preis €"], "cp1252"),
        (["Сбербанк", "Газпром"], "cp1251"),
        (["トヨタ自動車", "終値"], "cp932"),
        (["上证指数", "收盘价"], "gb18030"),
    ],
)
def test_names_in_a_code_page_are_read_above_many_numbers(names, encoding):
    content = PAIR.set_axis(names, axis=1).to_csv().encode(encoding)
    with pytest.warns(bv.DataWarning, match="It is not UTF-8"):
        assert list(bv.read_panel(io.BytesIO(content))) == names
