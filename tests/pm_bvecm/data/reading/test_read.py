import bz2
import csv
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.data.reading import grid

DATES = pd.bdate_range("2024-01-08", periods=12, name="date")
TABLE = pd.DataFrame(
    {"Nestlé": 1200.5 + 7.25 * np.arange(12), "B": np.arange(12) ** 2 / 8 - 3.1}, DATES
).round(3)
TEXT = TABLE.to_csv(lineterminator="\n")
HEADER, *ROWS = TEXT.splitlines()
LONG = TABLE.stack().rename("close").rename_axis(["date", "ticker"]).reset_index()
FIELDS = pd.concat({"Open": TABLE + 1, "Close": TABLE + 2, "Adj Close": TABLE}, axis=1)


def read(content, **options):
    return bv.read_panel(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def same(found, expected=TABLE):
    pd.testing.assert_frame_equal(
        found,
        expected,
        check_freq=False,
        check_index_type=False,
        check_column_type=False,
        rtol=1e-14,
    )


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("prices.csv", TEXT)


def dated(function):
    return TABLE.set_axis(DATES.map(function)).to_csv()


FORMS = {
    "plain": TEXT,
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": TEXT.replace("\n", "\r"),
    "utf-16 tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "german": TABLE.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "quoted decimal commas": TABLE.to_csv(decimal=","),
    "declared separator": "sep=;\n" + TEXT.replace(",", ";"),
    "pipes": TEXT.replace(",", " | "),
    "aligned": TABLE.reset_index().to_string(index=False),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": binary(zipped),
    "excel": binary(lambda buffer: TABLE.to_excel(buffer, startrow=2, startcol=1)),
    "excel fields": binary(FIELDS.to_excel),
    "parquet": binary(TABLE.to_parquet),
    "parquet long": binary(LONG.to_parquet),
    "parquet fields": binary(FIELDS.to_parquet),
    "title and footer": f"Daily, all\nMade,2024-02-01\n\n{TEXT}\nSource: a bank\nTotal,1,2\n",
    "unit row": "\n".join([HEADER, ",CHF,USD", *ROWS]),
    "repeated header": "\n".join([HEADER, *ROWS[:5], ",,", HEADER, *ROWS[5:]]),
    "trailing commas": TEXT.replace("\n", ",\n"),
    "index column": TABLE.reset_index().to_csv(),
    "two index columns": TABLE.reset_index().reset_index().to_csv(),
    "shuffled with its index": TABLE.reset_index().sample(frac=1, random_state=0).to_csv(),
    "filtered with its index": TABLE.reset_index().set_axis(np.arange(12) ** 2 + 5).to_csv(),
    "R row names": TEXT.removeprefix("date,"),
    "dates last": TABLE.assign(date=DATES).to_csv(index=False),
    "newest first": TABLE[::-1].to_csv(),
    "repeated row": TEXT + ROWS[3],
    "dates across": TABLE.T.to_csv(),
    "long": LONG.to_csv(index=False),
    "long adjusted": LONG.assign(adj_close=LONG["close"], close=1.5, volume=7).to_csv(),
    "fields first": FIELDS.to_csv(),
    "series first": FIELDS.swaplevel(axis=1).to_csv(),
    "joined fields": FIELDS.set_axis([f"{s}.{f}" for f, s in FIELDS], axis=1).to_csv(),
    "american": dated(lambda d: f"{d.month}/{d.day}/{d:%y}"),
    "british": dated(lambda d: f"{d:%d/%m/%Y}"),
    "month names": dated(lambda d: f"{d:%A, %B} {d.day}, {d.year}"),
    "short month": dated(lambda d: f"{d:%d-%b-%y}"),
    "compact": dated(lambda d: f"{d:%Y%m%d}"),
    "serial": dated(lambda d: (d - pd.Timestamp("1899-12-30")).days),
    "unix": dated(lambda d: int(d.timestamp())),
    "zones": dated(lambda d: f"{d} {'-05:00' if d.day < 15 else '+09:00'}"),
    "closing time": dated(lambda d: f"{d:%Y-%m-%d}T16:00:00Z"),
    "split dates": TABLE.assign(Year=2024, Month=1, Day=DATES.day).to_csv(index=False),
    "dollars": TABLE.map(lambda x: f"${x:,.3f}" if x > 0 else f"(${-x:,.3f})").to_csv(),
    "euros": TABLE.map(lambda x: f"{x:,.3f} €".replace(",", "\u202f").replace(".", ",")).to_csv(
        sep=";"
    ),
    "swiss": TABLE.map(lambda x: f"{x:,.3f}".replace(",", "'").replace("-", "\u2212")).to_csv(),
    "percent": TABLE.map("{}%".format).to_csv(),
    "scientific": TABLE.to_csv(float_format="%.8E"),
    "full width": TEXT.replace("1200.5", "\uff11\uff12\uff10\uff10\uff0e\uff15"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_table_reads_the_same(form):
    same(read(FORMS[form]))


def test_a_code_page_is_guessed_aloud():
    with pytest.warns(bv.DataWarning, match="cp1252"):
        same(read(TEXT.encode("cp1252")))
    assert (
        read(TEXT.replace("Nestlé", "Сбер").encode("koi8-r"), encoding="koi8-r").columns[0]
        == "Сбер"
    )


@pytest.mark.parametrize(
    "label",
    [
        "{y}Q{q}",
        "{y}-Q{q}",
        "Q{q} {y}",
        "{y}:Q{q}",
        "{y}M{m:02}",
        "{y}-{m:02}",
        "1/{m}/{y}",
        "{m}/1/{y}",
    ],
)
def test_quarters(label):
    dates = pd.date_range("1959", periods=12, freq="QS", name="date")
    labels = dates.map(lambda d: label.format(y=d.year, q=d.quarter, m=d.month))
    same(read(TABLE.set_axis(labels).to_csv()), TABLE.set_axis(dates))


def test_years_two_digit_years_and_times():
    years = pd.date_range("1955", periods=12, freq="YS", name="date")
    for labels in (years.year, years.strftime("%b-%y")):
        same(read(TABLE.set_axis(labels).to_csv()), TABLE.set_axis(years))
    hours = pd.date_range("2024-03-30 22:00", periods=12, freq="h", tz="Europe/Paris", name="date")
    same(read(TABLE.set_axis(hours).to_csv()), TABLE.set_axis(hours.tz_convert("UTC")))


def test_without_dates_or_header():
    plain = TABLE.reset_index(drop=True)
    for text in (plain.to_csv(), plain.to_csv(index=False), plain[::-1].to_csv()):
        same(read(text), plain)
    same(read(plain.to_csv(index=False, header=False)), plain.set_axis(["y1", "y2"], axis=1))
    same(read("\n".join(ROWS)), TABLE.set_axis(["y1", "y2"], axis=1))


@pytest.mark.parametrize(
    "names", [["7203", "007"], ["NA", "NULL"], ["OPEN", "LOW"], ["1Y", "10Y"], ["MAR", "DAY"]]
)
def test_odd_names_stay_names(names):
    table = TABLE.set_axis(names, axis=1)
    same(read(table.to_csv()), table)
    same(read(LONG.assign(ticker=names * 12).to_csv(index=False)), table)


@pytest.mark.parametrize("gap", ["", ".", "NA", "#N/A", "ND", "null", "-", "#DIV/0!"])
def test_missing_values(gap):
    same(read(TEXT.replace("1207.75", gap)), TABLE.replace(1207.75, np.nan))


EARLY = "date,a,b\n01/02/2024,1,2\n02/02/2024,2,4\n05/02/2024,3,5\n06/02/2024,4,1"


@pytest.mark.parametrize(
    ("content", "message", "options", "last"),
    [
        (EARLY, "day first or month first.*dayfirst=", {"dayfirst": True}, 4),
        (TEXT + "2024-01-23,9,9", "2024-01-23.*duplicates=", {"duplicates": "last"}, 9),
        (
            "date;a;b\n2024-01-01;1.234;2\n2024-01-02;1.250;3",
            "thousands.*decimal=",
            {"decimal": ","},
            1250,
        ),
        (
            'date,a,b\n2024-01-01,"1,234",2\n2024-01-02,"1,250",3',
            "thousands",
            {"decimal": "."},
            1250,
        ),
        (
            TEXT.replace("1207.75", "closed"),
            "'closed' \\(line 3, column 'Nestlé'\\)",
            {"missing": "closed"},
            1280.25,
        ),
        ("date,a,b\n2024_02,1,2\n2024_01,3,4", "date_format=", {"date_format": "%Y_%m"}, 1),
        (
            LONG.rename(columns={"close": "bid"}).assign(ask=2.0).to_csv(),
            "field=.*'bid', 'ask'",
            {"field": "ASK"},
            2,
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(content, message, options, last):
    with pytest.raises(bv.InputError, match=message):
        read(content)
    assert read(content, **options).iloc[-1, 0] == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "only one line"),
        ("<!DOCTYPE html><p>Log in", "HTML"),
        (bytes(range(256)) * 9, "not text"),
        (gzip.compress(TEXT.encode())[:-20], "damaged"),
        (FORMS["excel"][:900], "damaged"),
        (TEXT.replace("2024-01-10", "2024-02-30"), "2024-02-30.*line 4"),
        (TEXT.replace("2024-01-10", "10/01/2024"), "10/01/2024.*line 4"),
        (TEXT.replace("2024-01-10", ""), "line 4 has numbers"),
        (TEXT.replace("1207.75", "1,207.75"), "line 3 has 4 cells"),
        (TEXT.replace("1207.75", '"1207,75"'), "1207,75"),
        (TEXT[: TEXT.rindex(",") - 2], "line 13 has 2 cells"),
        (TEXT.replace("Nestlé", "B"), "several columns are named 'B'"),
    ],
)
def test_broken_files_name_the_cause(content, message):
    with pytest.raises(bv.InputError, match=message):
        read(content)


def test_one_series_files_are_joined_on_their_dates(tmp_path):
    history = pd.DataFrame(
        {"Open": 1.5, "High": 2.5, "Low": 0.5, "Close": TABLE["Nestlé"], "Volume": "1.2M"}
    )
    history.iloc[2:].to_csv(tmp_path / "BRK.B.csv")
    TABLE[["B"]][::-1].to_csv(tmp_path / "other.csv")
    panel = bv.read_panel([tmp_path / "BRK.B.csv", tmp_path / "other.csv"])
    same(panel, pd.DataFrame({"BRK.B": TABLE["Nestlé"].iloc[2:], "B": TABLE["B"]}))
    with pytest.raises(bv.InputError, match="series named 'B'"):
        bv.read_panel([tmp_path / "other.csv"] * 2)


def test_size_limits_hold_before_and_after_unpacking(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(grid.MAX_BYTES + 1)
    with pytest.raises(bv.InputError, match="limit of 1,000 MB"):
        bv.read_panel(tmp_path / "huge.csv")
    monkeypatch.setattr(grid, "MAX_BYTES", 10_000)
    with pytest.raises(bv.InputError, match="limit"):
        read(gzip.compress(b"1,2\n" * 100_000))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(120))
def test_random_panels_in_random_dialects(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    rows, width = rng.integers(25, 60), rng.integers(2, 6)
    dates = pd.date_range(
        f"{rng.integers(1960, 2000)}-03-07",
        periods=rows,
        freq=pick("B", "D", "W", "ME"),
        name="date",
    )
    values = (rng.standard_normal((rows, width)) * 10.0 ** rng.integers(0, 7, width)).round(2)
    values[rng.random(values.shape) < 0.05] = np.nan
    names = rng.choice(
        ["AAA", "b c", "x;y", "p,q", 'say "hi"', "Ünï", "日本", "Z9"], width, replace=False
    )
    panel = pd.DataFrame(values, dates, names)
    decimal, group = pick((".", ""), (".", ","), (",", ""), (",", "."), (",", " "))
    gap, layout = (
        pick("", "NA", "#N/A", "."),
        pick("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d"),
    )
    marks = str.maketrans({",": group, ".": decimal})
    cells = panel.map(lambda x: gap if np.isnan(x) else f"{x:,.2f}".translate(marks))
    cells = cells.set_axis(dates.strftime(layout)).iloc[
        pick(slice(None), slice(None, None, -1), rng.permutation(rows))
    ]
    if rng.random() < 0.3:
        cells = cells.stack().rename("value").rename_axis(["date", "series"])
    text = cells.to_csv(
        sep=pick(",", ";", "\t", "|"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        lineterminator=pick("\n", "\r\n"),
    )
    content = (pick("", "My data\n\n") + text + pick("", "\nSource: us\n")).encode(
        pick("utf-8", "utf-8-sig", "utf-16")
    )
    same(read(pick(bytes, gzip.compress)(content)), panel)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "shape", "span", "cell"),
    [
        ("yfinance_multi", (754, 6), "2005-01-03 2007-12-31", ("GLD", "2007-12-28", 83.0)),
        ("long_format", (250, 7), "2023-01-03 2023-12-29", ("AAPL", "2023-01-03", 122.9827118)),
        ("fred_md_current", (773, 127), "1959-01-01 2023-05-01", ("RPI", "1959-02-01", 2451.778)),
        (
            "treasury_FRB_H15_raw",
            (15971, 11),
            "1962-01-02 2023-03-21",
            ("RIFLGFCY01_N.B", "1962-01-03", 3.24),
        ),
        ("eurofxref-hist", (6534, 41), "1999-01-04 2024-07-08", ("JPY", "1999-01-04", 133.73)),
        (
            "fredgraph_dot_missing",
            (514, 4),
            "1979-08-01 2022-05-01",
            ("DGS3MO", "1979-08-01", np.nan),
        ),
        ("fred_DGS10_daily", (520, 1), "2022-01-03 2023-12-29", ("DGS10", "2022-01-04", 1.66)),
        (
            "investing_xauusd",
            (300, 1),
            "2013-01-21 2014-03-17",
            ("investing_xauusd", "2014-03-12", 1367.08),
        ),
        ("treasury_gov_2022", (249, 13), "2022-01-03 2022-12-30", ("30 Yr", "2022-01-04", 2.07)),
    ],
)
def test_real_downloads(real_data, file, shape, span, cell):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        panel = bv.read_panel(real_data / "as_saved" / f"{file}.csv")
    assert panel.shape == shape and (panel.dtypes == float).all()  # noqa: E721
    assert (
        " ".join(panel.index[[0, -1]].strftime("%F")) == span
        and panel.index.is_monotonic_increasing
    )
    assert panel.loc[cell[1], cell[0]] == pytest.approx(cell[2], nan_ok=True)


def test_a_file_may_have_a_single_row(tmp_path):
    (path := tmp_path / "one.csv").write_text("DATE,rate\n2022-08-01,2.33\n")
    assert bv.read_panel(path)["rate"].to_dict() == {pd.Timestamp("2022-08-01"): 2.33}
