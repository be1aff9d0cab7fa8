"""Turn tables whose dates run along a row into long ones: a date, keys and a value in each row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from pm_bvecm.data.reading.dates import TOP, is_period, period_of_year
from pm_bvecm.data.reading.grid import Grid, as_text, carried, check_cells, each, sample
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.data.reading.request import ALL, Request
from pm_bvecm.data.time.codes import coded_dates
from pm_bvecm.data.time.parsing import grain_of, looks_like_date, parse_dates


def date_row(grid: Grid, column: int | None) -> tuple[Grid, int, Array] | None:
    """Find a row that dates the columns. Returns the grid, the row, and those columns.

    Years above a row of months or quarters are joined into that row. ``column`` may hold dates too.
    """
    for row, cells in enumerate(grid.cells[: min(TOP, len(grid.cells) - 1)]):
        if not any(map(is_period, sample(cells[cells != ""], 9))):
            continue
        if column is not None and is_period(cells[column]) and not is_period(cells[-1]):
            continue
        if (joined := _with_periods(cells, grid.cells[row + 1])) is not None:
            whole = grid.cells.copy()
            whole[row + 1], row, cells = joined, row + 1, joined
            grid = replace(grid, cells=whole)
        filled = np.flatnonzero(cells != "")
        dated = each(is_period, cells[filled])
        dates = cells[filled[dated]]
        if len(set(dates)) < 3 or dated[dated.argmax() :].mean() < 0.5:
            continue
        if sum(map(looks_like_date, dates)) > 2 or (
            len(dates) > 4
            and not (looks_like_number(cells[0]) or looks_like_date(cells[0]))
            and coded_dates(dates, named=False) is not None
        ):
            return grid, row, filled[dated]
    return None


def _with_periods(upper: Array, lower: Array) -> Array | None:
    """Join a row of years, perhaps in merged cells, with one of named months or quarters."""
    years = each(as_text, carried(upper)).astype(object)
    periods = each(
        lambda cell: "" if looks_like_number(cell) else period_of_year(cell) or "", lower
    )
    both = (each(grain_of, years) == "yearly") & (periods != "")
    return np.where(both, years + periods.astype(object), lower) if both.mean() > 0.5 else None


def turned(grid: Grid, row: int, columns: Array) -> list[Grid]:
    """Return a long table for each time that the row of dates stands above rows of series."""
    dates = grid.cells[row, columns]
    starts = np.flatnonzero((grid.cells[:, columns] == dates).all(axis=1))
    tables = []
    for start, end in zip(starts, [*starts[1:], len(grid.cells)], strict=True):
        rows = [
            n for n in range(start + 1, end) if any(map(looks_like_number, grid.cells[n, columns]))
        ]
        keys, names = grid.cells[rows, : columns[0]], list(grid.cells[start, : columns[0]])
        if len(names) == 1 and "\\" in str(names[0]):  # Eurostat's "unit,geo\time"
            parts = [as_text(cell).split(",") for cell in keys[:, 0]]
            if len(set(map(len, parts))) == 1:
                keys = np.array(parts, object)
        if rows:
            when = np.tile(np.array(list(map(as_text, dates)), object), len(rows))
            tables.append(_long(grid, np.array(rows), columns, when, keys))
    return tables


def by_period(grid: Grid, column: int, dated: Array, request: Request) -> Grid | None:
    """Return a long table, if the ``dated`` rows are years and the columns months or quarters."""
    rows = np.flatnonzero(dated)
    if request.field == ALL or not len(rows):
        return None
    years = each(lambda cell: as_text(cell).removesuffix(".0"), grid.cells[rows, column])
    headers = grid.cells[: rows[0]][::-1][:3] if all(map(str.isdigit, years)) else ()
    for header in headers if grain_of(years[-1]) == "yearly" else ():
        if (found := _periods_in(header)) is not None:
            break
    else:
        return None
    columns, periods = found
    others = [n for n in range(len(header)) if n != column and n not in columns]
    keys = [n for n in others if n < columns[0] and len(set(grid.cells[rows, n])) < len(rows)]
    if skipped := [header[n] for n in others if n not in keys and header[n] != ""]:
        request.note(f"Skipped the columns {listed(skipped, 12)}.")
    months = parse_dates("2000" + periods, None, dayfirst=None, date_format=None).month
    next_year = months < months[0]
    said = f"The rows are taken as years, and the columns as their {len(columns)} periods."
    if next_year.any():
        request.warn(
            f"{said} {header[columns[0]]!r} is in the row's year, and January in the next."
        )
    elif len(columns) == 4 and _restart_each_year(grid.cells[np.ix_(rows, columns)]):
        request.warn(f"{said} If each column is a series, set field= to {ALL!r}.")
    else:
        request.note(said)
    when = ((years.astype(int)[:, None] + next_year).astype(str).astype(object) + periods).ravel()
    long = _long(grid, rows, columns, when, grid.cells[rows][:, keys])
    present = np.flatnonzero(~each(is_missing, long.cells[:, -1]))
    return long.take(np.r_[0, np.arange(present[:2][-1], present[-1] + 1)])


def _periods_in(header: Array) -> tuple[Array, Array] | None:
    """Return the columns of all 12 months or 4 quarters, and what dates them after a year."""
    texts = list(map(as_text, header))
    if {"13", "0", "Q5"} & set(map(str.upper, texts)):  # maturities or quintiles
        return None
    periods = np.array([period_of_year(text) or "" for text in texts], object)
    for count, kind in ((12, "monthly"), (4, "quarterly")):
        columns = np.flatnonzero([grain_of("2000" + period) == kind for period in periods])
        if len(set(periods[columns])) == len(columns) == count:
            return columns, periods[columns]
    return None


def _restart_each_year(cells: Array) -> bool:
    """Say whether values jump from a row's end to the next one's start, as quartiles would."""
    values = pd.Series(pd.to_numeric(cells.ravel(), errors="coerce"))
    steps = values.diff().abs().groupby(np.arange(len(values)) % cells.shape[1] == 0).median()
    return bool(steps[True] > 2 * steps[False])


def _long(grid: Grid, rows: Array, columns: Array, when: Array, keys: Array) -> Grid:
    check_cells(len(when) * 2)
    heads = [f"label {n + 1}" for n in range(keys.shape[1])]
    values = grid.cells[np.ix_(rows, columns)].ravel()
    cells = np.column_stack([when, np.repeat(keys, len(columns), axis=0), values])
    lines = np.r_[0, np.repeat(grid.lines[rows], len(columns))]
    cells = np.vstack([np.array(["date", *heads, "value"], object), cells])
    return Grid(
        cells, lines, np.full(len(lines), cells.shape[1]), grid.separator, headers=1, unpivoted=True
    )
