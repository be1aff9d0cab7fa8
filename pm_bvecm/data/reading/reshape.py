"""Turn tables whose dates run along a row into long ones: a date, keys and a value in each row."""

import re

import numpy as np

from map_em.arrays import Array
from map_em.checks import listed
from pm_bvecm.data.reading.dates import TOP, period_of_year
from pm_bvecm.data.reading.grid import Grid, as_text, check_cells, each, sample
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.data.reading.request import Request
from pm_bvecm.data.time.codes import coded_dates
from pm_bvecm.data.time.parsing import grain_of, looks_like_date


def date_row(grid: Grid) -> tuple[int, Array] | None:
    """Return the row that dates the columns, if there is one, and those columns."""
    for row, cells in enumerate(grid.cells[: min(TOP, len(grid.cells) - 1)]):
        filled = np.flatnonzero(cells != "")
        texts = np.array(list(map(as_text, cells[filled])), object)
        if len(texts) < 3 or not any(map(grain_of, sample(texts, 9))):
            continue
        dated = each(lambda text: grain_of(text) is not None, texts)
        if len(set(texts[dated])) < 3 or dated[dated.argmax() :].mean() < 0.5:
            continue
        if any(map(looks_like_date, texts[dated][[0, 1, -1]])) or (
            dated.sum() > 4
            and not looks_like_number(cells[0])
            and coded_dates(texts[dated], named=False) is not None
        ):
            return row, filled[dated]
    return None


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
    if not len(rows) or grain_of(as_text(grid.cells[rows[-1], column])) != "yearly":
        return None
    for header in grid.cells[: rows[0]][::-1][:3]:
        periods = np.array([period_of_year(as_text(cell)) or "" for cell in header], object)
        for count, kind in ((12, "monthly"), (4, "quarterly")):
            columns = np.flatnonzero([grain_of("2000" + period) == kind for period in periods])
            numbered = all(re.fullmatch(r"-\d+", period) for period in periods[columns])
            if len(set(periods[columns])) != count or len(columns) != count:
                continue
            if numbered and list(periods[columns]) != [f"-{n + 1}" for n in range(count)]:
                continue
            others = [n for n in range(len(header)) if n != column and n not in columns]
            keys = [n for n in others if n < columns[0]]
            if skipped := [header[n] for n in others if n not in keys and header[n] != ""]:
                request.note(f"Skipped the columns {listed(skipped, 12)}.")
            years = np.array(list(map(as_text, grid.cells[rows, column])), object)
            request.note(f"The rows are years and the columns their {count} periods.")
            when = (years[:, None] + periods[columns]).ravel()
            long = _long(grid, rows, columns, when, grid.cells[rows][:, keys])
            present = np.flatnonzero(~each(is_missing, long.cells[:, -1]))
            return long.take(np.r_[0, np.arange(present[:2][-1], present[-1] + 1)])
    return None


def _long(grid: Grid, rows: Array, columns: Array, when: Array, keys: Array) -> Grid:
    check_cells(len(when) * 2)
    heads = [f"label {n + 1}" for n in range(keys.shape[1])]
    values = grid.cells[np.ix_(rows, columns)].ravel()
    cells = np.column_stack([when, np.repeat(keys, len(columns), axis=0), values])
    lines = np.r_[0, np.repeat(grid.lines[rows], len(columns))]
    cells = np.vstack([np.array(["date", *heads, "value"], object), cells])
    return Grid(cells, lines, np.full(len(lines), cells.shape[1]), grid.separator, 1, True)
