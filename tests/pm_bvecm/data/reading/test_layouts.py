"""The layouts of statistical offices and exchanges, on made-up values."""

import io
import itertools
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from babel.dates import format_date

import pm_bvecm as bv
from tests.pm_bvecm.data.reading.test_read import binary, read, same


def walks(names, freq="MS", rows=36, seed=0, start="2000"):
    values = 100 + np.random.default_rng(seed).normal(size=(rows, len(names))).cumsum(axis=0)
    index = pd.date_range(start, periods=rows, freq=freq, name="date")
    return pd.DataFrame(values.round(2), index, names)


MONTHS, QUARTERS, YEARS, DAYS = (walks(["A", "B"], freq) for freq in ("MS", "QS", "YS", "B"))


def labelled(table, label, name="date"):
    return table.set_axis(table.index.map(label).rename(name))


def long(table, label, keys=("geo",)):
    rows = (
        labelled(table, label, "TIME_PERIOD").T.stack().dropna().rename("OBS_VALUE").reset_index()
    )
    parts = rows.pop("level_0").str.split(expand=True).set_axis(keys, axis=1)
    return pd.concat([parts, rows], axis=1)


CODES = {
    "2000.01": (MONTHS, lambda d: f"{d:%Y.%m}"),
    "2000.1 for October": (MONTHS, lambda d: d.year + d.month / 100),
    "2000.10 after 2000.9": (MONTHS, lambda d: f"{d.year}.{d.month}"),
    "mid-month fractions": (MONTHS, lambda d: f"{d.year + (d.month - 0.5) / 12:.3f}"),
    "2000-M01": (MONTHS, lambda d: f"{d:%Y-M%m}"),
    "2000:01 for months": (MONTHS, lambda d: f"{d:%Y:%m}"),
    "2000:04": (QUARTERS, lambda d: f"{d.year}:0{d.quarter}"),
    "2000.4": (QUARTERS, lambda d: f"{d.year}.{d.quarter}"),
    "2000.75": (QUARTERS, lambda d: d.year + (d.quarter - 1) / 4),
    "200004": (QUARTERS, lambda d: d.year * 100 + d.quarter),
    "20004": (QUARTERS, lambda d: d.year * 10 + d.quarter),
    "2000-T4": (QUARTERS, lambda d: f"{d.year}-T{d.quarter}"),
    "2000 IV": (QUARTERS, lambda d: f"{d.year} {['I', 'II', 'III', 'IV'][d.quarter - 1]}"),
    "2000-S2": (walks(["A", "B"], "6MS"), lambda d: f"{d.year}-S{1 + d.month // 7}"),
    "2000-01 for a fiscal year": (YEARS[:11], lambda d: f"{d.year}-{(d.year + 1) % 100:02}"),
    "2000/2001": (YEARS, lambda d: f"{d.year}/{d.year + 1}"),
    "200052": (walks(["A", "B"], "W-MON", 120), lambda d: int(f"{d:%G%V}")),
    "2000-52": (walks(["A", "B"], "W-MON", 120), lambda d: f"{d:%G-%V}"),
    "Unix": (DAYS, lambda d: int(d.timestamp())),
    "Unix at midnight in Tokyo": (DAYS, lambda d: int(d.tz_localize("Asia/Tokyo").timestamp())),
    "Unix at New York's close": (DAYS, lambda d: int(d.timestamp() + 21 * 3600) * 1000),
}


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("heading", ["date", "whatever"])
def test_coded_dates_in_either_order(code, heading):
    table, label = CODES[code]
    same(read(labelled(table, label, heading).to_csv()), table)
    same(read(labelled(table, label, heading)[::-1].to_csv()), table)


@pytest.mark.parametrize(
    "language", ["de", "fr", "es", "it", "pt", "nl", "pl", "cs", "ru", "tr", "sv", "fi", "el"]
)
@pytest.mark.parametrize("pattern", ["d MMM y", "LLLL y"])
def test_month_names(language, pattern):
    same(read(labelled(MONTHS, lambda d: format_date(d, pattern, language)).to_csv()), MONTHS)


def test_growing_counts_are_no_unix_times():
    people = MONTHS.assign(A=(3e8 + 2e3 * MONTHS["A"].cumsum()).round()).reset_index(drop=True)
    same(read(people.to_csv(index=False)), people)


def test_an_offset_in_date_format_moves_no_day():
    text = labelled(DAYS, lambda d: f"{d:%d_%m_%Y} 00:00 +0900").to_csv()
    same(read(text, date_format="%d_%m_%Y %H:%M %z"), DAYS)


def test_no_dates_wanted_makes_no_series_of_them():
    text = labelled(MONTHS, lambda d: f"{d:%Y.%m}").to_csv()
    same(read(text, date_format="none"), MONTHS.reset_index(drop=True))


def test_dates_in_parts_and_their_echoes():
    year, month = MONTHS.index.year, MONTHS.index.month
    first = np.where(month == 1, year.astype(str), "")
    for parts in (
        {"Jahr": first, "Monat": [format_date(d, "LLLL", "de") for d in MONTHS.index]},
        {"year": year, "period": [f"M{m:02}" for m in month]},
        {"year": year * 1.0, "month": month * 1.0},
        {"year": year, "month": month, "date": MONTHS.index},
        {"Date": year + month / 100, "Date Fraction": (year + (month - 0.5) / 12).round(2)},
    ):
        table = pd.concat([pd.DataFrame(parts), MONTHS.reset_index(drop=True)], axis=1)
        same(read(table.to_csv(index=False)), MONTHS)


@pytest.mark.parametrize("after", [False, True])
def test_each_series_on_its_own_dates(after):
    own = [DAYS["A"], DAYS["B"].drop(DAYS.index[[3, 20]])]
    blocks = [one.reset_index().iloc[:, :: -1 if after else 1] for one in own]
    same(read(pd.concat(blocks, axis=1).to_csv(index=False)), pd.concat(own, axis=1))


def test_own_dates_under_tickers():
    own = [DAYS["A"].iloc[2:], DAYS["B"]]
    book = openpyxl.Workbook()
    book.active.append(["A", None, None, "B"])
    book.active.append(["Date", "PX_LAST", None, "Date", "PX_LAST"])
    for a, b in itertools.zip_longest(*(one.items() for one in own), fillvalue=(None, None)):
        book.active.append([*a, None, *b])
    same(read(binary(book.save)), pd.concat(own, axis=1, sort=True))


def bars(seed, rows=80):
    rng = np.random.default_rng(seed)
    path = 50 * np.exp(rng.normal(0, 0.004, rows * 20).cumsum()).reshape(rows, 20)[:, 5:]
    fields = [
        path[:, 0],
        path.max(axis=1),
        path.min(axis=1),
        path[:, -1],
        rng.integers(9e3, size=rows),
    ]
    index = pd.bdate_range("2020", periods=rows, name="date")
    return pd.DataFrame(dict(zip("ohlcv", fields, strict=True)), index).round(2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_bars_are_told_by_their_values_in_any_order(seed):
    rng, table = np.random.default_rng(seed), bars(seed)
    mixed = table[rng.permutation(table.columns)].iloc[:: rng.choice([1, -1])]
    named = mixed.rename(
        columns=dict(zip("ohlcv", ["开盘", "最高", "最低", "收盘", "成交量"], strict=True))
    )
    text = named.to_csv(header=bool(seed % 2))
    same(read(text), table[["c"]].set_axis(["input"], axis=1))
    assert read(text, field="high").iloc[:, 0].equals(read(table[["h"]].to_csv())["h"])
    assert read(text, field="all").shape == table.shape


def test_bars_adjusted_long_and_joined(tmp_path):
    table = bars(0)
    adjusted = (table["c"] * np.where(np.arange(80) < 30, 0.5, 0.99)).round(4)
    assert read(table.assign(z=adjusted).to_csv()).iloc[:, 0].tolist() == adjusted.tolist()
    both = {"x": table, "y": bars(1)}
    closes = pd.DataFrame({name: one["c"] for name, one in both.items()})
    same(read(pd.concat(both, names=["Spółka"]).to_csv()), closes)
    for name, one in both.items():
        stamps = one.index.as_unit("ms").asi8
        one.set_axis(stamps).assign(end=stamps + 86_399_999).to_csv(tmp_path / name, header=False)
    same(bv.read_panel([tmp_path / "x", tmp_path / "y"]), closes)


@pytest.mark.parametrize("seed", range(20))
def test_series_that_keep_their_order_are_no_bars(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, rng.choice([0.01, 0.1, 0.5]), (36, 4))
    curve = (walks(list("abcd"))[["a"] * 4] + noise + [-2, 0, 0.1, 2]).set_axis(
        list("abcd"), axis=1
    )
    same(read(curve.round(3).to_csv()), curve.round(3))


def test_each_series_has_its_best_field():
    columns = {
        "A.Close": 1.5,
        "A.Adjusted": MONTHS["A"],
        "B.Close": MONTHS["B"],
        "B.Adjusted": None,
    }
    wide = pd.DataFrame(columns | {"FX.Close": MONTHS["A"] / 4, "VIX": MONTHS["B"] / 2})
    same(read(wide.to_csv()), MONTHS.assign(FX=MONTHS["A"] / 4, VIX=MONTHS["B"] / 2))
    with pytest.warns(bv.DataWarning, match="without the field 'adjusted': 'FX'"):
        read(wide.to_csv(), field="adjusted")
    rows = long(MONTHS, str).rename(columns={"OBS_VALUE": "close"})
    rows["adj_close"] = (rows["close"] / 2).where(rows["geo"] == "A")
    same(read(rows.to_csv(index=False)), MONTHS.assign(A=MONTHS["A"] / 2))


FOUR = ["AT CPI", "AT GDP", "BE CPI", "BE GDP"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("freq", "label"), [("YS", lambda d: d.year), ("QS", lambda d: f"{d.year}-Q{d.quarter}")]
)
@pytest.mark.parametrize("seed", range(8))
def test_exports_with_several_keys(freq, label, seed):
    rng, table = np.random.default_rng(seed), walks(FOUR, freq, seed=seed)
    if seed % 2:  # the indicators follow one another, so the dates alone would splice them
        table.iloc[20:, ::2] = table.iloc[:20, 1::2] = np.nan
    rows = long(table, label, ("geo", "item"))
    rows.insert(1, "Reference area", rows["geo"].map({"AT": "Austria", "BE": "Belgium"}))
    rows.insert(0, "LAST UPDATE", rows["geo"].map({"AT": "15/03/24 23:00", "BE": "16/03/24 11:00"}))
    rows.insert(0, "DATAFLOW", "OFFICE:MADE_UP(1.0)")
    rows = rows.assign(OBS_FLAG=rng.choice(["", "p", "e"], len(rows)), UNIT_MULT=6, DECIMALS=2)
    found = read(rows.sample(frac=1, random_state=seed).to_csv(index=False, sep=",;\t"[seed % 3]))
    same(found.sort_index(axis=1), table)


def test_keys_in_digits_one_series_and_many_variables():
    rows = long(YEARS, lambda d: d.year)
    same(
        read(rows.replace({"A": "40", "B": "56"}).to_csv(index=False)),
        YEARS.set_axis(["40", "56"], axis=1),
    )
    one = rows.query("geo == 'A'").assign(KEY="EXR.A", DECIMALS=4)
    same(read(one.to_csv(index=False)), YEARS[["A"]].set_axis(["EXR.A"], axis=1))
    panel = rows.rename(columns={"OBS_VALUE": "gdp"}).assign(cons=lambda x: x["gdp"] / 2)
    assert read(panel.to_csv(index=False), field="all")["B cons"].tolist() == list(YEARS["B"] / 2)


def test_series_without_a_key_get_no_advice_to_splice_them():
    with pytest.raises(bv.InputError, match="probably several series") as caught:
        read(long(MONTHS, str).drop(columns="geo").to_csv(index=False))
    assert "duplicates=" not in str(caught.value)


def test_dates_across_with_keys_and_flags():
    table = walks(FOUR, "YS")
    table.iloc[0, 1] = np.nan
    across = labelled(table, lambda d: d.year).T
    cells = across.map(lambda x: ": c" if np.isnan(x) else f"{x} ")
    cells.iloc[2, -2:] += "bp"
    cells.index = pd.Index("A," + across.index.str.replace(" ", ","), name="freq,geo,item\\time")
    with pytest.warns(bv.DataWarning, match="flags after 2 numbers.*line 4"):
        same(read(cells.to_csv(sep="\t")), table)
    cells.iloc[3, 30] = "oops"
    with pytest.raises(bv.InputError, match=r"'oops' \(line 5"):
        read(cells.to_csv(sep="\t"))
    keyed = across.set_axis(across.index.str.split(expand=True)).rename_axis(["Country", "Series"])
    text = 'Source,"A bank"\n\nLast Updated,2024-03-28\n\n' + keyed.assign(Until=2023).to_csv()

    def archive(buffer):
        with zipfile.ZipFile(buffer, "w") as file:
            file.writestr("Metadata_Country.csv", "a,b")
            file.writestr("API_data.csv", text)

    same(read(binary(archive)), table)


@pytest.mark.parametrize(
    ("table", "label"),
    [
        (MONTHS, lambda d: f"{d:%b}"),
        (MONTHS, lambda d: format_date(d, "LLLL", "pl")),
        (MONTHS, lambda d: d.month),
        (QUARTERS, lambda d: f"Q{d.quarter}"),
    ],
)
def test_years_by_months_are_one_series(table, label):
    series = table["A"].iloc[:-1]
    names = table.index[: len(table) // len(set(table.index.year))].map(label)
    years = pd.Index(sorted(set(table.index.year)), name="Year")
    grid = pd.DataFrame(np.r_[series, np.nan].reshape(len(years), -1), years, names).assign(
        Annual=1.5
    )
    same(read("An index\n" + grid.to_csv(na_rep="***")), series.to_frame("input"))


def test_stacked_tables_and_frequencies_can_be_picked():
    tables = {"Weighted": MONTHS, "Equal": MONTHS + 1, "By year": YEARS}
    text = "A note.\n" + "".join(
        f"\n  {title}\n"
        + labelled(one, lambda d: f"{d:%Y%m}"[: 4 if one is YEARS else 6], None).to_csv()  # noqa: B023
        for title, one in tables.items()
    )
    with pytest.warns(bv.DataWarning, match=r"table 1 of 3.*2 \('Equal'\), 3 \('By year'\)"):
        same(read(text), MONTHS)
    for number, table in enumerate(tables.values(), 1):
        same(read(text, table=number), table)
    with pytest.raises(bv.InputError, match="no table 4"):
        read(text, table=4)
    mixed = pd.concat(
        [
            long(YEARS[:3], lambda d: d.year),
            long(QUARTERS[:12], lambda d: f"{d.year}-Q{d.quarter}"),
            long(MONTHS, lambda d: f"{d:%Y-%m}"),
        ]
    ).to_csv(index=False)
    with pytest.warns(bv.DataWarning, match=r"1 \(monthly\), 2 \(quarterly\), 3 \(yearly\)"):
        same(read(mixed), MONTHS)
    same(read(mixed, table=2), QUARTERS[:12])


def test_names_come_from_the_header_rows_and_not_the_title():
    table = walks(["Share Price", "Share Payout", "Real Share Price", "Real Rate"])
    top = ",A long title,,Note,More\nAn author,,,,\n,,,Real,Real\n,Share,Share,Share,\n"
    same(read(top + "Date,Price,Payout,Price,Rate\n" + table.to_csv(header=False)), table)
    merged = ",AT,,BE,\nDate,CPI,GDP,CPI,GDP\n"
    same(read(merged + table.to_csv(header=False)), table.set_axis(FOUR, axis=1))


def test_names_in_digits_without_dates():
    table = MONTHS.set_axis(["1001", "1002"], axis=1).reset_index(drop=True)
    for content in (binary(table.to_parquet), table.to_csv(index=False)):
        same(read(content), table)


def test_gaps_by_code_and_by_mark():
    gappy = MONTHS.assign(B=MONTHS["B"].iloc[26:])
    coded = gappy.fillna(-999).to_csv(float_format="%.2f")
    same(read(coded, missing="-999"), gappy)
    same(read(coded.replace(",", ";").replace(".", ","), missing=[-999]), gappy)
    with pytest.warns(bv.DataWarning, match="-999 lies far below.*'B', in 26 of"):
        read(coded)
    same(read(gappy.to_csv(na_rep="…")), gappy)
    same(read(gappy.to_csv(na_rep="geheim"), missing="geheim"), gappy)
    with pytest.raises(bv.InputError, match="'geheim'.*missing="):  # not skipped as text
        read(gappy.to_csv(na_rep="geheim"))


@pytest.mark.parametrize("version", [114, 118])
def test_stata(version):
    def stata(frame, **dates):
        return binary(
            lambda file: frame.to_stata(
                file, write_index=False, convert_dates=dates, version=version
            )
        )

    same(read(stata(QUARTERS.astype("float32").reset_index(), date="tq")), QUARTERS)
    same(read(stata(long(YEARS, lambda d: d.year).astype({"geo": "category"}))), YEARS)


def test_excel_2003_xml():
    def row(*cells):
        kinds = ["Number" if isinstance(cell, float) else "String" for cell in cells]
        data = [f'<Data s:Type="{k}">{c}</Data>' for k, c in zip(kinds, cells, strict=True)]
        return f'<Row><Cell s:Index="2">{"</Cell><Cell>".join(data)}</Cell></Row>'

    rows = row("date", "A", "B") + "".join(
        row(f"{d:%FT%T}.000", a, b) for d, a, b in MONTHS.itertuples()
    )
    space = "urn:schemas-microsoft-com:office:spreadsheet"
    book = f'<Workbook xmlns="{space}" xmlns:s="{space}"><Worksheet s:Name="a"><Table>{rows}'
    same(read(f'<?xml version="1.0"?>\n{book}</Table></Worksheet></Workbook>'), MONTHS)
    with pytest.raises(bv.InputError, match="XML, which is not read"):
        read('<?xml version="1.0"?><message:GenericData/>')


def test_an_untidy_xls_is_read_without_a_word(capfd):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for line, row in enumerate([("date", "A", "B"), *MONTHS.itertuples()]):
        for column, cell in enumerate(row):
            dated = isinstance(cell, pd.Timestamp)
            sheet.write(
                line, column, cell, xlwt.easyxf(num_format_str="D-MMM-YY" if dated else "0")
            )
    same(read(binary(book.save) + b"\0\0"), MONTHS)  # its size is no multiple of a sector's
    assert capfd.readouterr() == ("", "")


def test_files_are_joined_by_period_and_frequencies_named():
    def files(*tables):
        return [io.StringIO(table.to_csv()) for table in tables]

    ends = MONTHS[["B"]].set_axis(MONTHS.index + pd.offsets.MonthEnd())
    same(bv.read_panel(files(MONTHS[["A"]], ends)), MONTHS)
    with pytest.warns(bv.DataWarning, match="is daily, on weekdays, but .* is monthly"):
        bv.read_panel(files(MONTHS[["A"]], DAYS[["B"]]))


@pytest.mark.parametrize("level", [5, 1800, 2000, 2500, 200_005])
@pytest.mark.parametrize("digits", [0, 2])
def test_prices_of_any_size_are_no_dates(level, digits):
    both = {name: (bars(n) * 4 + level).round(digits) for n, name in enumerate("xy")}
    rows = pd.concat(both, names=["Ticker"]).swaplevel().sort_index()
    rows.columns = ["Open", "High", "Low", "Close", "Volume"]
    closes = pd.DataFrame({name: one["c"] for name, one in both.items()})
    same(read(rows.to_csv(float_format=f"%.{digits}f")), closes)
    same(
        read(closes.to_csv(index=False, float_format=f"%.{digits}f")), closes.reset_index(drop=True)
    )


def test_what_stands_beside_bars():
    table = bars(0).assign(o=lambda x: x["c"].shift().fillna(x["o"]))
    table = table.assign(h=table[["h", "o"]].max(axis=1), l=table[["l", "o"]].min(axis=1))
    assert read(table.to_csv()).iloc[:, 0].equals(read(table[["c"]].to_csv())["c"])
    with pytest.warns(bv.DataWarning, match="Took 'c', and skipped 'v', 'cap'"):
        read(table.assign(cap=table["c"] * 3e6).to_csv())
    numbered = table.set_axis(["1. open", "2. high", "3. low", "4. close", "5. volume"], axis=1)
    with pytest.warns(bv.DataWarning, match="'income' went"):
        assert read(numbered.assign(income=1.5).to_csv()).iloc[:, 0].tolist() == list(table["c"])


def test_fiscal_rows_roll_over_and_quantiles_are_no_quarters():
    months = MONTHS["A"].iloc[3:27]
    rows = pd.DataFrame(months.to_numpy().reshape(2, 12), pd.Index([2000, 2001], name="Year"))
    with pytest.warns(bv.DataWarning, match="'Apr' is in the row's year"):
        same(
            read(rows.set_axis(months.index[:12].strftime("%b"), axis=1).to_csv()),
            months.to_frame("input"),
        )
    fifths = walks([f"Q{n}" for n in range(1, 6)], "YS") + 50 * np.arange(5)
    same(read(labelled(fifths, lambda d: d.year).to_csv()), fifths)
    text = labelled(fifths.iloc[:, :4], lambda d: d.year).to_csv()
    with pytest.warns(bv.DataWarning, match="If each column is a series"):
        read(text)
    same(read(text, field="all"), fifths.iloc[:, :4])


def test_years_above_quarters_and_words_that_name_no_columns():
    years = ",".join(str(d.year) if d.quarter == 1 else "" for d in QUARTERS.index)
    same(read(f",{years}\n" + labelled(QUARTERS, lambda d: f"Q{d.quarter}").T.to_csv()), QUARTERS)
    with pytest.warns(bv.DataWarning, match="more words than there are columns"):
        found = read("date Long rate B\n" + MONTHS.to_csv(sep=" ", header=False))
    same(found, MONTHS.set_axis(["y1", "y2"], axis=1))


def test_a_column_of_hours_is_no_key():
    table = walks(["A", "B"], "h", 100)
    parts = {part: getattr(table.index, part) for part in ("year", "month", "day", "hour")}
    same(read(table.assign(**parts).to_csv(index=False)), table)
