"""Files whose layout is in doubt lose no series, and each refusal has advice that works."""

import decimal
import io
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.data.reading import frames, grid
from tests.pm_bvecm.data.reading.test_layouts import (
    DAYS,
    MONTHS,
    QUARTERS,
    YEARS,
    bars,
    labelled,
    walks,
)
from tests.pm_bvecm.data.reading.test_read import binary, read, same

HOURS = walks(["A", "B"], "h", 100, start="2023-10-27")
CLOSE = bars(0)[["c"]].set_axis(["input"], axis=1)


@pytest.mark.filterwarnings("ignore:.*All columns are kept")
@pytest.mark.parametrize("count", [6, 10, 37])
def test_regions_are_never_taken_for_bars(count):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        table = walks([f"R{n}" for n in range(count)], "YS", 25) * 0 + rng.uniform(5, 8, count)
        table += rng.normal(0, 0.8, (25, 1)).cumsum(axis=0) / 2 + rng.normal(0, 0.4, table.shape)
        same(read(table.round(1).to_csv()), table.round(1))


@pytest.mark.parametrize(
    "headings",
    [
        "Abertura Máxima Mínima Último Vol.",
        "Eröffnung Hoch Tief Schlusskurs Volumen",
        "Otwarcie Najwyższy Najniższy Zamknięcie Wolumen",
        "始値 高値 安値 終値 出来高",
        "시가 고가 저가 종가 거래량",
        "PX_OPEN PX_HIGH PX_LOW PX_LAST PX_SETTLE",
    ],
)
def test_headings_decide_even_where_values_are_untidy(headings):
    table = bars(0).assign(h=lambda x: x["h"].mask(np.arange(80) % 7 == 0, x["l"]))
    table = table.assign(v=table["c"] * 0.999).set_axis(headings.split(), axis=1)
    same(read(table.to_csv()), CLOSE)
    assert read(table.to_csv(), field="low").iloc[:, 0].tolist() == list(bars(0)["l"])


@pytest.mark.parametrize("lines", [45, 700])
@pytest.mark.parametrize("remark", ["# remark {}, on how it is measured", "Station {},52.1"])
def test_any_preamble(lines, remark):
    top = "".join(remark.format(n) + "\n" for n in range(lines))
    table = MONTHS.reset_index(drop=True).assign(year=MONTHS.index.year, month=MONTHS.index.month)
    text = top + table[["year", "month", "A", "B"]].to_csv(index=False)
    same(read(text, header_line=lines + 1), MONTHS)
    if "#" in remark:  # the other looks like a table itself
        same(read(text), MONTHS)


@pytest.mark.parametrize("sep", [" ", ","])
def test_a_title_wider_than_the_table_names_nothing(sep):
    title = sep.join(["Grain", "prices", "by", "market", "in", "yearly", "averages"])
    same(read(f"{title}\n\n" + labelled(YEARS, lambda d: d.year, "Year").to_csv(sep=sep)), YEARS)


@pytest.mark.parametrize("column", ["due", 4])
def test_the_user_names_the_dates(column):
    table = MONTHS.reset_index().assign(due=QUARTERS.index)
    with pytest.warns(bv.DataWarning, match="hold text: 'date'"):
        found = read(table.assign(date="x y").to_csv(index=False), date_column=column)
    same(found, MONTHS.set_axis(QUARTERS.index))
    own = table.assign(due=QUARTERS.index.strftime("%Y_%j")).iloc[:, 1:].to_csv(index=False)
    same(read(own, date_column="due", date_format="%Y_%j"), found)
    with pytest.raises(bv.InputError, match="no column 'when'"):
        read(own, date_column="when")


def test_a_change_of_unit_starts_a_series_and_other_changes_are_named():
    rows = MONTHS.stack().rename("price").rename_axis(["date", "market"]).reset_index()
    early = (rows["market"] == "A") & (rows["date"] < "2001")
    rows.insert(2, "unit", np.where(early, "sack", "kg"))
    found = read(rows.to_csv(index=False))
    assert found.count().to_dict() == {"A sack": 12, "B kg": 36, "A kg": 24}
    with pytest.warns(bv.DataWarning, match="across a change in their 'grade'"):
        same(read(rows.rename(columns={"unit": "grade"}).to_csv(index=False)), MONTHS)


@pytest.mark.parametrize("pattern", ["{0:%H} - {1:%H}", "{0:%H:%M}-{1:%H:%M}"])
def test_ranges_of_hours(pattern):
    hours = [pattern.format(t, t + pd.Timedelta(hours=1)) for t in HOURS.index]
    same(read(labelled(HOURS.assign(Hours=hours), lambda t: f"{t:%d-%m-%Y}").to_csv()), HOURS)


@pytest.mark.parametrize(
    "pattern",
    ["{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M} (CET)", "{0:%FT%R}/{1:%FT%R}", "{0:%F %R} - {1:%R}"],
)
def test_an_interval_is_dated_by_its_start(pattern):
    text = labelled(HOURS, lambda t: pattern.format(t, t + pd.Timedelta(hours=1)), "MTU").to_csv()
    same(read(text), HOURS)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("zone", ["Europe/Madrid", "Europe/Lisbon", "America/Chicago"])
def test_the_hour_that_autumn_repeats(zone, order):
    table = walks(["A", "B"], "h", 300, start=pd.Timestamp("2023-10-27", tz=zone))
    found = read(table.tz_localize(None)[::order].to_csv())
    same(found.tz_localize(None), table.tz_localize(None))
    assert (found.index[1:] - found.index[:-1] == pd.Timedelta(hours=1)).all()


def test_an_open_group_is_a_key():
    table = walks(["88", "89", "90+"], "YS")
    rows = labelled(table, lambda d: d.year, "Year").stack().rename_axis(["Year", "Age"])
    same(read(rows.rename("Rate").to_csv(sep=" ")), table)


@pytest.mark.parametrize("title", ["", "Exported today,by a vendor\n"])
def test_series_of_one_name_are_named_by_file(tmp_path, title):
    paths = [tmp_path / "east.csv", tmp_path / "west.csv"]
    for seed, path in enumerate(paths):
        table = bars(seed).set_axis(["Open", "High", "Low", "Close", "Volume"], axis=1)
        table.insert(0, "Symbol", "XYZ")
        path.write_text(title + table.to_csv())
    same(bv.read_panel(paths), pd.DataFrame({"east": bars(0)["c"], "west": bars(1)["c"]}))
    assert list(bv.read_panel(paths[0])) == ["XYZ"]


WORDS = {DAYS.index[3]: "HOLIDAY", DAYS.index[9]: "Market shut", DAYS.index[20]: "PENDING"}
GAPPY = DAYS.assign(B=DAYS["B"].drop(list(WORDS)))
BID_ASK = pd.concat([bars(0), bars(0) + 0.01], axis=1).to_csv(header=False)
TWICE = pd.concat([DAYS.iloc[[5]] + 1, DAYS])
#: A file, the option that its message must name and a value for it, and the table then read.
ADVICE = {
    "words": (GAPPY.assign(B=GAPPY["B"].astype(object).fillna(WORDS)), list(WORDS.values()), GAPPY),
    "bid and ask": (BID_ASK, "y4", CLOSE),
    "fields": (
        pd.concat(
            {"A": DAYS, "B": DAYS[["B", "A"]].set_axis(["A", "B"], axis=1)}, names=["id"]
        ).set_axis(["gdp", "debt"], axis=1),
        "gdp",
        DAYS,
    ),
    "corrections": (TWICE, "last", DAYS),
    "pattern": (labelled(DAYS, lambda d: f"{d:%Y_%j}"), "%Y_%j", DAYS),
    "mark": (DAYS.map(lambda x: f"{x:.3f}".replace(".", ",")), ",", DAYS),
}


@pytest.mark.parametrize("case", ADVICE)
def test_following_the_advice_gives_the_right_table(case):
    table, value, expected = ADVICE[case]
    text = table if isinstance(table, str) else table.to_csv()
    with pytest.raises(bv.InputError) as caught:
        read(text)
    option = re.search(r"(\w+)=", str(caught.value))[1]
    if option != "date_format":
        assert all(repr(one) in str(caught.value) for one in np.atleast_1d(value).tolist())
    same(read(text, **{option: value}), expected)


@pytest.mark.parametrize("heading", ["RDX", "RDX2", "PAR1", "BZh", "ARROW1"])
def test_a_heading_is_no_signature(heading):
    same(read(MONTHS.rename_axis(heading).to_csv()), MONTHS)


@pytest.mark.slow
def test_periods_in_parquet_in_a_new_process(tmp_path):
    DAYS.to_period("D").to_parquet(path := tmp_path / "days.parquet")
    line = "import sys, pm_bvecm as bv; print(bv.read_panel(sys.argv[1]).index[0])"
    found = subprocess.run([sys.executable, "-c", line, path], capture_output=True, text=True)
    assert found.stdout.strip() == str(DAYS.index[0])


def test_decimals_and_a_dictionary_in_parquet(monkeypatch):
    exact = (MONTHS / 100).map(lambda x: decimal.Decimal(f"{x:.3f}")).assign(B=decimal.Decimal(987))
    same(read(binary(exact.to_parquet)), exact.astype(float))
    table = walks([f"{n:040}x" for n in range(300)])
    rows = table.stack().rename("value").rename_axis(["date", "name"]).reset_index()
    content = binary(rows.astype({"name": "category"}).to_parquet)
    monkeypatch.setattr(frames, "_BATCH_BYTES", 100_000)
    monkeypatch.setattr(grid, "MAX_BYTES", 1_000_000)  # about twice the text
    same(read(content), table)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_dates_that_are_aligned_left(version):
    file = io.BytesIO()
    DAYS.to_stata(file, convert_dates={"date": "td"}, version=version)
    assert b"%td\0" in file.getvalue()
    same(read(file.getvalue().replace(b"%td\0", b"%-td", 1)), DAYS)


def test_formulas_without_values_are_named():
    book = openpyxl.Workbook()
    book.active.append(["date", "A", "B"])
    for date, a, _ in MONTHS.itertuples():
        book.active.append([date, a, "=1+1"])
    with pytest.warns(bv.DataWarning, match="formulas without stored values, as in cell C2"):
        read(binary(book.save))


def test_files_that_give_different_fields_are_named():
    table = bars(0).set_axis(["Open", "High", "Low", "Close", "Volume"], axis=1)
    tables = table.assign(Symbol="A", Adjusted=table["Close"] / 2), table.assign(Symbol="B")
    with pytest.warns(bv.DataWarning, match="mix the fields 'Adjusted', 'Close'. field="):
        bv.read_panel([io.StringIO(one.to_csv()) for one in tables])
    found = bv.read_panel([io.StringIO(one.to_csv()) for one in tables], field="close")
    assert found["A"].equals(found["B"])


def test_a_price_beside_other_words_names_what_goes_and_a_preamble_names_nothing():
    with pytest.warns(bv.DataWarning, match="'Dividends', 'Earnings' went"):
        read(walks(["Price", "Dividends", "Earnings"]).to_csv())
    table = bars(0).set_axis(["PX_OPEN", "PX_HIGH", "PX_LOW", "PX_LAST", "PX_VOLUME"], axis=1)
    same(read("Period,D\nCurrency,USD\n" + table.to_csv()), CLOSE)


@pytest.mark.parametrize("freq", ["Q-MAR", "Q-NOV", "Q-DEC", "Y-JUN"])
def test_fiscal_periods_are_dated_by_their_start(freq):
    periods = pd.period_range("2000-01-01", periods=36, freq=freq, name="date")
    same(read(binary(MONTHS.set_axis(periods).to_parquet)), MONTHS.set_axis(periods.to_timestamp()))


def test_months_beside_years_stay_monthly():
    year, month = MONTHS.index.year, MONTHS.index.strftime("%B")
    same(read(MONTHS.set_axis([year.rename(None), month.rename(None)]).to_csv(sep=";")), MONTHS)
    table = pd.DataFrame(MONTHS["A"].to_numpy().reshape(3, 12), columns=month[:12])
    table.insert(0, "YEAR", [2000.0, 2001.0, 2002.0])
    same(read(table.to_csv()), MONTHS[["A"]].set_axis(["input"], axis=1))


@pytest.mark.parametrize(("day", "time"), [("%Y%m%d", "%H%M%S"), ("%Y.%m.%d", "%H:%M:%S")])
@pytest.mark.parametrize("freq", ["D", "h", "30s"])
def test_headings_in_angle_brackets(day, time, freq):
    close = walks(["input"], freq, 100)
    table = pd.DataFrame(
        {"<DATE>": close.index.strftime(day), "<TIME>": close.index.strftime(time)}
    )
    for name, above in {"<OPEN>": 0.1, "<HIGH>": 1, "<LOW>": -1, "<CLOSE>": 0}.items():
        table[name] = close["input"].to_numpy() + above
    same(read(table.to_csv(index=False)), close)


@pytest.mark.parametrize("keys", [["EUR1", "USD1"], ["0.5", "10"]])
def test_keys_that_look_like_numbers(keys):
    table = MONTHS.set_axis(keys, axis=1)
    same(read(table.rename_axis(columns="kind").stack().rename("yield").to_csv()), table)


def test_a_long_table_names_the_variables_that_it_leaves_out():
    table = MONTHS.rename_axis(columns="firm").stack().to_frame("value").eval("capital = 2 * value")
    with pytest.warns(bv.DataWarning, match="Skipped 'capital'. Set field= to 'all'"):
        same(read(table.to_csv()), MONTHS)
    assert read(table.to_csv(), field="all")["B capital"].tolist() == (2 * MONTHS["B"]).tolist()
