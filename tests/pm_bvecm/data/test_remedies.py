"""Files as they are really saved, and advice that works on the call that gave it."""

import io
import re
import warnings
from functools import partial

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


def with_some_days_shared():
    monday, friday = (weekly()[name].dropna() for name in ("y6", "y1"))
    monday.index += pd.to_timedelta(4 * (np.arange(150) % 5 == 0), "D")
    return pd.concat([monday, friday], axis=1, sort=True)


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
        (PAIR.assign(y6=PAIR["y6"].mask(np.arange(len(PAIR)) % 8 == 3)), 0.2),
        (with_some_days_shared(), "weekly"),
    ],
    ids=["one on other days", "no day shared", "all stale", "holes", "gaps", "few days shared"],
)
def test_following_the_advice_keeps_every_series(call, data, value):
    with pytest.raises((bv.InputError, bv.DataWarning)) as raised:
        call(data, clean=True)
    name, advised = re.search(r"clean=\{'(\w+)': (\S+)\}", str(raised.value)).groups()
    with warnings.catch_warnings(record=True, action="always") as said:
        result = call(data, clean={name: value or int(advised)})
    lost = [str(one.message) for one in said if "Dropped" in str(one.message)]
    assert all(name == "max_missing" and "rows with gaps" in text for text in lost)
    kept = result.data.columns if call is bv.fit else result[["first", "second"]].values.ravel()
    assert set(kept) == set(data)


@pytest.mark.parametrize(
    "call",
    [partial(bv.fit, gaps="model"), partial(bv.find_pairs, overlap=30)],
    ids=["fit", "pairs"],
)
def test_series_on_other_days_are_resampled_where_gaps_are_kept(call):
    data = weekly()[["y6", "y1"]]
    with pytest.raises(bv.InputError, match=r"other days need clean=\{'resample'"):
        call(data, clean=True)
    found = call(data, clean={"resample": "weekly"})
    assert (len(found.data) if call.func is bv.fit else found["n_rows"].item()) == 150


def test_a_series_too_short_to_model_gets_no_advice_to_model_it():
    with pytest.warns(bv.DataWarning, match=r"under 20 rows: 'new'\)\. Kept [^.]*\.$"):
        bv.clean(PAIR.assign(new=PAIR["y6"][-10:] ** 2))


def hourly(zone):
    return PAIR.set_axis(pd.date_range("2023-10-25", periods=len(PAIR), freq="h", tz=zone))


def read_all(*frames):
    return bv.read_panel([io.StringIO(frame.rename_axis("time").to_csv()) for frame in frames])


def test_a_local_clock_is_never_joined_to_times_with_a_zone():
    data = hourly("America/Chicago")
    with pytest.raises(bv.InputError, match="has times with a zone, but 'input' has none"):
        read_all(data[["y6"]].tz_convert("UTC"), data[["y14"]].tz_localize(None))
    with pytest.raises(bv.InputError, match="do not change at the same times"):
        read_all(hourly("Europe/Paris")[["y6"]].tz_localize(None), data[["y14"]].tz_localize(None))


@pytest.mark.parametrize("local", ["data", "exog"])
def test_a_local_clock_is_never_matched_to_exog_with_a_zone(local):
    data = hourly("America/Chicago")
    noise = np.random.default_rng(0).standard_normal((len(data), 2))
    frames = {"data": data, "exog": pd.DataFrame(noise, data.index, ["x", "z"])}
    on_one_clock = {  # a file for each series
        name: read_all(*(frame[[series]].tz_localize(None) for series in frame))
        for name, frame in frames.items()
    }
    in_utc = {name: read_all(frame.tz_convert("UTC")) for name, frame in frames.items()}

    with pytest.raises(bv.InputError, match=f"`{local}` has none"):
        bv.fit(**in_utc | {local: bv.clean(on_one_clock[local])}, rank=1)
    expected = bv.fit(**frames, rank=1).residuals.to_numpy()
    for advised in (on_one_clock, in_utc):
        assert bv.fit(**advised, rank=1).residuals.to_numpy() == pytest.approx(expected)


def test_files_on_one_clock_are_joined_though_one_misses_its_change():
    data = hourly("America/Chicago").tz_localize(None)
    found = read_all(data[["y6"]][300:], data[["y14"]])
    np.testing.assert_allclose(found.dropna(), data[300:])


def test_the_header_stays_above_rows_that_end_after_their_date():
    text = PAIR[60:].reindex(PAIR.index).to_csv().replace(",,", "")
    found = bv.read_panel(io.StringIO(text))
    assert list(found) == ["y6", "y14"] and len(found) == len(PAIR)


def test_lines_that_are_quoted_whole_are_named_as_the_cause():
    text = "".join(f'"{line}"\n' for line in PAIR.to_csv().splitlines())
    with pytest.raises(bv.InputError, match="each of its lines is a single cell"):
        bv.read_panel(io.StringIO(text))


@pytest.mark.parametrize(
    ("true", "given"), [("cp1252", "utf-16"), ("utf-16", "cp1252"), ("cp1252", "no such")]
)
def test_a_wrong_encoding_is_named_as_the_cause(true, given):
    with pytest.raises(bv.InputError, match=f"cannot be decoded as '{given}'.* Set encoding="):
        bv.read_panel(io.BytesIO(PAIR.to_csv().encode(true)), encoding=given)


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
