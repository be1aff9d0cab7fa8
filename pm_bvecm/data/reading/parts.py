"""Split a grid into the tables that it holds: stacked, of different frequency, or side by side."""

from dataclasses import replace
from itertools import dropwhile, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.data.reading import reshape
from pm_bvecm.data.reading.dates import (
    LEFT,
    NO_DATES,
    TOP,
    are_distinct,
    date_column,
    dated_rows,
    holds_dates,
    named_column,
    own_date_columns,
    with_joined_dates,
)
from pm_bvecm.data.reading.grid import Grid, as_text, each, mostly, sample
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.data.reading.request import Request
from pm_bvecm.data.time.parsing import grain_of, looks_like_date

#: Fewer rows than this are no table of their own.
_FEWEST = 3
_LISTED = 12


class Part(NamedTuple):
    """One table, the column of its dates if it has one, and words to tell it from the others."""

    grid: Grid
    column: int | None
    title: str = ""


def chosen_part(grid: Grid, request: Request) -> Part:
    """Return the table that was asked for, or else the first, with a warning of the others."""
    if grid.cells.size == 0:
        raise InputError("it is empty.")
    if len((grid := _without_preamble(grid, request)).cells) == 1:
        raise InputError("it has only one line, so no data under a header.")
    parts = [part for whole in _tables(grid, request) for part in _by_frequency(whole)]
    titles = [f"{n} ({part.title})" for n, part in enumerate(parts[:_LISTED], 1)]
    choices = ", ".join(titles) + (", ..." if len(parts) > _LISTED else "")
    if (request.table or 1) > len(parts):
        has = f"these tables: {choices}" if len(parts) > 1 else "one table"
        raise InputError(f"it has no table {request.table}, only {has}.")
    if len(parts) > 1:
        say = request.warn if request.table is None else request.note
        say(f"Read table {request.table or 1} of {len(parts)}; table= picks one of {choices}.")
    return parts[(request.table or 1) - 1]


def _without_preamble(grid: Grid, request: Request) -> Grid:
    """Start at the header that was named, or not far above the first few rows of data."""
    if (line := request.header_line) is not None:
        if line not in grid.lines:
            raise InputError(f"line {line} is empty, so header_line= cannot name it.")
        grid = replace(grid.take(np.flatnonzero(grid.lines >= line)), headers=1)
        return replace(grid, cells=grid.cells[:, : grid.lengths.max()])

    def has_numbers(row: int) -> bool:
        return any(map(looks_like_number, grid.cells[row, :LEFT]))

    def is_data(row: int) -> bool:
        """A series that starts late leaves rows with nothing but a date."""
        others = [cell for cell in grid.cells[row, :LEFT] if not is_missing(cell)]
        return has_numbers(row) or (len(others) == 1 and looks_like_date(others[0]))

    some = list(filter(has_numbers, sample(np.arange(len(grid.cells)))))
    is_full = grid.lengths == np.bincount(grid.lengths[some], minlength=1).argmax()
    for row in np.flatnonzero(grid.lengths == 1):  # a writer may leave out the last separators
        is_full[row] |= looks_like_date(grid.cells[row, 0])
    full = np.flatnonzero(is_full)
    runs = (n for n, last in zip(full, full[_FEWEST:], strict=False) if last - n == _FEWEST)
    start = next((n for n in runs if all(map(is_data, range(n, n + _FEWEST)))), 0) - TOP // 2
    if start <= 0 or grid.headers:
        return grid
    request.note(f"Skipped the lines above {grid.lines[start]}, which are far above the data.")
    return grid.take(np.arange(start, len(grid.cells)))


def _tables(grid: Grid, request: Request) -> list[Part]:
    if request.date_format == NO_DATES:
        return _stacked(grid, None)
    if (column := named_column(grid, request)) is not None:
        return _stacked(grid, column if holds_dates(grid, column) else None)
    grid = grid if request.date_format else with_joined_dates(grid)
    column = date_column(grid)
    across = column is None or not are_distinct(grid.cells[:, column])
    if across and (found := reshape.date_row(grid, column)) and (tables := reshape.turned(*found)):
        request.note(f"The dates run along line {grid.lines[found[1]]}, and each row is a series.")
        return [Part(table, 0, f"from line {table.lines[1]}") for table in tables]
    parts = _stacked(grid, column)
    if column is None:
        return parts
    return [
        part if long is None else Part(long, 0, part.title)
        for part in parts
        for long in [reshape.by_period(part.grid, column, _dated(part), request)]
    ]


def _dated(part: Part) -> Array:
    dated = dated_rows(part.grid.cells[:, part.column])
    dated[: part.grid.headers] = False
    return dated


def _stacked(grid: Grid, column: int | None) -> list[Part]:
    """Start a table at each break in the data after which the names change or the dates repeat."""
    cells, whole = grid.cells, [Part(grid, column)]
    left = range(min(cells.shape[1], LEFT))
    numeric = [c for c in left if mostly(looks_like_number, cells[:, c])]
    if grid.headers or not numeric:
        return whole
    data = each(looks_like_number, cells[:, numeric[0]]) if column is None else _dated(whole[0])
    rows = np.flatnonzero(data)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    runs = list(dropwhile(lambda run: len(run) < _FEWEST, runs))
    if len(runs) < 2:
        return whole
    labels = [c for c in left if c not in numeric or c == column]
    header = np.arange(runs[0][0])
    # For each table: its first row, the header that it borrows, and its first row of data.
    starts, seen = [(0, header[:0], runs[0][0])], set()
    for before, run in pairwise(runs):
        seen |= set(map(tuple, cells[before][:, labels]))
        between = np.arange(before[-1] + 1, run[0])
        heads = [row for row in between if _is_header(cells[row], cells[run[0]], column)]
        titled = any((cells[row] != "").sum() == 1 for row in between)
        titled &= not any(map(looks_like_number, cells[between].ravel()))
        if set(map(tuple, cells[heads])) - set(map(tuple, cells[header])):
            new = len(run) > 1
        elif column is None:
            new = titled and len(run) > 1
        else:
            again = sum(tuple(row) in seen for row in cells[run][:, labels]) > len(run) / 2
            grains = {grain_of(as_text(cells[row, column])) for row in (before[-1], run[0])}
            new = bool(heads or titled) and len(run) > 1 and (again or len(grains) > 1)
        if new:
            starts.append((between[0], header[:0] if heads else header[-1:], run[0]))
            header, seen = between if heads else header, set()
    ends = [start for start, *_ in starts[1:]] + [len(cells)]
    return [
        Part(grid.take(np.r_[lent, start:end]), column, _title(grid, start, top))
        for (start, lent, top), end in zip(starts, ends, strict=True)
    ]


def _is_header(row: Array, data: Array, column: int | None) -> bool:
    """Say whether a row has words above most of the numbers in a row of ``data``."""
    over = [c for c, cell in enumerate(data) if c != column and looks_like_number(cell)]
    words = sum(not (is_missing(cell) or looks_like_number(cell)) for cell in row[over])
    return 2 * words > len(over)


def _title(grid: Grid, start: int, first: int) -> str:
    """Return the last line that stands alone above a table's data, or else where that begins."""
    alone = [row[row != ""][0] for row in grid.cells[start:first] if (row != "").sum() == 1]
    return repr(as_text(alone[-1])[:60]) if alone else f"from line {grid.lines[first]}"


def _by_frequency(part: Part) -> list[Part]:
    """Part the months, quarters and years that share a column; the most numerous come first."""
    if part.column is None:
        return [part]
    cells = part.grid.cells[:, part.column]
    dated = _dated(part)

    def grain(cell: object) -> str:
        text = as_text(cell)
        return "fraction" if "." in text and looks_like_number(text) else grain_of(text) or ""

    grains = np.where(dated, each(grain, cells), "")
    kinds = pd.Series(grains[grains != ""]).value_counts().index.tolist()
    if len(kinds) < 2 or "fraction" in kinds:
        return [part]
    # A stray month among days is a slip, which must be reported as one.
    kinds = [
        kind
        for kind in kinds
        if kind in ("yearly", "quarterly") or len(set(cells[grains == kind])) >= _FEWEST
    ]
    return [
        Part(
            part.grid.take(np.flatnonzero((grains == kind) | ~np.isin(grains, kinds))),
            part.column,
            f"{part.title}, {kind}".removeprefix(", "),
        )
        for kind in kinds
    ] or [part]


def side_by_side(part: Part) -> list[Part]:
    """Give each column of dates the series that stand beside it."""
    grid = part.grid
    if part.column is None or not (rows := np.flatnonzero(_dated(part))).size:
        return [part]
    columns = own_date_columns(grid, rows)

    def has_series(first: int, last: int) -> bool:
        return any(mostly(looks_like_number, grid.cells[rows, c]) for c in range(first, last))

    width = grid.cells.shape[1]
    if len(columns) > 1 and has_series(0, columns[0]) and not has_series(columns[-1] + 1, width):
        spans = list(
            zip([0, *(c + 1 for c in columns)], (c + 1 for c in columns), columns, strict=False)
        )
    else:
        spans = list(zip(columns, [*columns[1:], width], columns, strict=False))
    spans = [(a, b, c) for a, b, c in spans if has_series(a, c) or has_series(c + 1, b)]
    if len(spans) < 2:
        return [part]
    return [
        Part(
            replace(
                Grid.of_cells(grid.cells[:, first:last], grid.lines),
                separator=grid.separator,
                headers=grid.headers,
            ),
            column - first,
        )
        for first, last, column in spans
    ]
