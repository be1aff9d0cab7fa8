"""Find the columns of a grid that hold its dates."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.data.reading.grid import Grid, as_text, below_headings, carried, each, mostly, sample
from pm_bvecm.data.reading.numbers import looks_like_number
from pm_bvecm.data.reading.request import Request
from pm_bvecm.data.time.codes import coded_dates
from pm_bvecm.data.time.months import month_number
from pm_bvecm.data.time.parsing import grain_of, looks_like_clock, looks_like_date, parse_dates

NO_DATES = "none"
#: Headings are looked for in this many rows, and dates in this many columns.
TOP, LEFT = 40, 60
_YEAR = "years?|yr|yyyy|jahr|ann[ée]e|a[ñn]o|anno|jaar|rok|år|vuosi|год|年"
_QUARTER = "quarter|qtr|quartal|trimestre|kvartal|kwarta[lł]"
_MONTH = "month|mon|mo|mm|monat|mois|m[eê]s|mese|maand|miesi[aą]c|måned|månad|месяц|月"
_DAY = "day|dd|tag|jour|d[ií]a|giorno|dag|dzie[nń]|день|日"
DATE_HEADING = re.compile(
    rf"(\D.*[ _])?(sas|cal|trade|obs)?(dates?|datetime|time|timestamp|period[eo]?|week|{_YEAR}"
    r"|quarter|month|day|datum|fecha|data|dato|zeit|дата|日期|日付|dt|ds|ts|unix(time)?|epoch"
    r"|yyyymm(dd)?)([ _(].*|\.?\d)?",
    re.IGNORECASE,
)
#: Dates that belong to something else than the observation.
_OTHER_DATE = re.compile(
    r"updat|releas|vintage|realtime|expir|matur|publi|revis|settle|clos|\bend\b|_end|fraction", re.I
)
_PERIOD = re.compile(r"(?P<letter>[A-Z]{0,3}) ?(?P<number>\d\d?)", re.IGNORECASE)


def headings(grid: Grid, column: int) -> list[str]:
    """Return the words near the top of a column."""
    cells = grid.cells[: grid.headers or TOP, column]
    return [cell for cell in cells if isinstance(cell, str) and not cell[:1].isdigit()]


def is_date_heading(text: str) -> bool:
    """Say whether a heading announces dates."""
    return len(text) < 40 and bool(DATE_HEADING.fullmatch(text.strip("<>")))


def is_period(cell: Any) -> bool:
    """Say whether a cell is a date, or a year or month in bare digits."""
    text = as_text(cell)
    return looks_like_date(text) or (text.isdigit() and grain_of(text) is not None)


def holds_dates(grid: Grid, column: int) -> bool:
    tail = below_headings(grid.cells[:, column])
    some = sample(tail[tail != ""])
    if any(map(looks_like_date, some)):
        timed = any(map(looks_like_clock, grid.cells[len(grid.cells) // 2, column + 1 :][:1]))
        return mostly(is_period, tail) and (timed or len(set(some)) > (len(tail) > 2))
    named = any(map(is_date_heading, headings(grid, column)))
    if not (named or column == 0) or not mostly(looks_like_number, tail):
        return False
    if not named and not _runs_on(tail):
        return False
    numbers = np.array([c for c in pd.unique(tail)[:400] if looks_like_number(c)], object)
    digits = each(lambda cell: len(as_text(cell).partition(".")[0]), numbers)
    usual = numbers[digits == np.bincount(digits).argmax()]
    return coded_dates(usual, named=named) is not None


def _runs_on(cells: Array) -> bool:
    """Say whether numbers never repeat, or keep going one way. Prices in whole units do neither."""
    numbers = pd.to_numeric(pd.Series(cells[:2000]), errors="coerce").dropna()
    signs = np.sign(numbers.diff().dropna())
    return numbers.is_unique or min((signs > 0).sum(), (signs < 0).sum()) < 0.1 * signs.abs().sum()


def _is_other(grid: Grid, column: int) -> bool:
    return any(len(text) < 30 and _OTHER_DATE.search(text) for text in headings(grid, column))


def date_column(grid: Grid) -> int | None:
    """Return the column that dates the rows: of several, the one that tells most of them apart."""
    width = grid.cells.shape[1]
    columns = sorted({*range(min(width, LEFT)), *range(max(width - 2, 0), width)})
    found = [column for column in columns if holds_dates(grid, column)]
    found = [x for x in found if not mostly(looks_like_clock, grid.cells[:, x])] or found
    if len(found) < 2:
        return found[0] if found else None

    def merit(column: int) -> tuple[bool, int, bool]:
        cells = grid.cells[:, column]
        count = dated_rows(pd.unique(cells)).sum()
        return not _is_other(grid, column), count, mostly(looks_like_date, cells)

    return max(found, key=merit)


def named_column(grid: Grid, request: Request) -> int | None:
    """Return the column that ``date_column`` gives by its heading, or by its number from 1."""
    if request.date_column is None:
        return None
    wanted = str(request.date_column)
    if wanted.isdigit() and 1 <= int(wanted) <= grid.cells.shape[1]:
        return int(wanted) - 1
    if len(found := np.nonzero(grid.cells[: grid.headers or TOP] == wanted)[1]):
        return int(found[0])
    raise InputError(f"it has no column {wanted!r}. Set date_column= to a heading or a number.")


def own_date_columns(grid: Grid, rows: Array) -> list[int]:
    """Return all columns that could date series of their own, given the dated ``rows``."""
    probes = grid.cells[rows[[0, len(rows) // 2, -1]]]
    named = grid.cells[: rows[0]][-3:]
    columns = [
        column
        for column in range(grid.cells.shape[1])
        if any(map(looks_like_date, probes[:, column]))
        or any(is_date_heading(as_text(cell)) for cell in named[:, column])
    ]
    return [
        column
        for column in (columns if len(columns) > 1 else ())
        if holds_dates(grid.take(np.flatnonzero(grid.cells[:, column] != "")), column)
        and not _is_other(grid, column)
        and are_distinct(grid.cells[rows, column])
    ]


def are_distinct(cells: Array) -> bool:
    """Say whether few of a column's filled cells repeat."""
    return len(pd.unique(cells[cells != ""])) > 0.8 * (cells != "").sum()


def dated_rows(cells: Array) -> Array:
    """Flag the cells of a date column that are dates."""
    in_text = any(map(looks_like_date, sample(below_headings(cells))))
    return each(is_period if in_text else _is_coded, cells)


def _is_coded(cell: Any) -> bool:
    return (
        not isinstance(cell, str)
        or bool(re.fullmatch(r"-?\d{4,}(\.\d*)?", cell))
        or is_period(cell)
    )


def read_dates(cells: Array, lines: Array, request: Request) -> pd.DatetimeIndex:
    """Read the dates of the rows of data."""
    if not request.date_format and not mostly(looks_like_date, cells):
        codes, distinct = pd.factorize(cells)
        if (dates := coded_dates(distinct, named=True)) is not None:
            return dates[codes]
    return parse_dates(cells, lines, dayfirst=request.dayfirst, date_format=request.date_format)


def period_of_year(text: str, quarters: bool = False) -> str | None:
    """Return what to put after a year to date a period such as "Mar", "3", "M03" or "Q1".

    It is nothing for a yearly value, which some offices list as month 13 or quarter 5.
    """
    if text.isalpha() or text.endswith("."):
        roman = text in ("I", "II", "III", "IV")
        return f"-{text}" if roman or month_number(text) else None
    if not (found := _PERIOD.fullmatch(text)):
        return None
    letter = found["letter"].upper() or ("Q" if quarters else "")
    number = int(found["number"])
    if (letter, number) in (("M", 13), ("Q", 5), ("S", 3), ("A", 1)):
        return ""
    suffix = f"-{letter}{number}"
    return suffix if number > 0 and (letter or number < 13) and grain_of("2000" + suffix) else None


def _bare(cell: Any) -> str:
    return as_text(cell).removesuffix(".0")


def _is_year_and_month(cells: Array) -> bool:
    year, month = map(_bare, [*cells, ""][:2])
    return grain_of(year) == "yearly" and month.isalpha() and bool(month_number(month))


def with_joined_dates(grid: Grid) -> Grid:
    """Join columns of years and of months or quarters, and perhaps days, into one of dates."""
    for row, cells in enumerate(grid.cells[:TOP, :LEFT]):

        def headed(words: str, cells: Array = cells) -> int | None:
            found = (n for n, cell in enumerate(cells) if re.fullmatch(words, str(cell), re.I))
            return next(found, None)

        year, month, quarter = headed(_YEAR), headed(_MONTH), headed(_QUARTER)
        parts = [column for column in (month, quarter, headed("period[eo]?")) if column is not None]
        if list(map(_is_year_and_month, grid.cells[row : row + 2])) == [False, True] and not parts:
            year, parts = 0, [1]
        if year is None or not parts or row + 1 == len(grid.cells):
            continue
        body, by_quarter = grid.cells[row + 1 :], parts[0] == quarter
        periods = each(lambda cell: period_of_year(_bare(cell), by_quarter), body[:, parts[0]])  # noqa: B023
        known = pd.notna(periods)
        if known.mean() < 0.5:
            continue
        years = each(_bare, body[:, year]).astype(object)
        years = np.where(known, carried(years), years)
        joined = years + np.where(
            known, periods, " " + each(_bare, body[:, parts[0]]).astype(object)
        )
        used = parts[:1]
        if parts[0] == month and (day := headed(_DAY)) is not None:
            days = each(_bare, body[:, day]).astype(object)
            if mostly(str.isdigit, days):
                joined, used = joined + "-" + days, [*used, day]
        whole = grid.cells.copy()
        whole[row + 1 :, year] = each(str.strip, joined).astype(object)
        whole[:, used] = ""
        return replace(grid, cells=whole)
    return grid
