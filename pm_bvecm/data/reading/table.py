"""Find the table in a grid: its header rows, its rows of data and their dates."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import DataWarning, InputError
from pm_bvecm.data.reading.dates import (
    DATE_HEADING,
    looks_like_clock,
    looks_like_date,
    numeric_dates,
    parse_dates,
)
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.data.reading.source import Grid

NO_DATES = "none"
_LEFTOVER = re.compile(r"unnamed: ?\d+(\.\d+)?|level_\d|rownames", re.IGNORECASE)
_COUNTER = re.compile(r"index|id|row|obs|no\.?|#|n|t|x", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average|median|min|max|count|std|stdev", re.I)


@dataclass(frozen=True)
class Table:
    """Header rows and data rows, without the columns of dates and row numbers.

    ``labels`` holds what stands in the first of those columns in each header row.
    """

    header: Array
    labels: list[str]
    body: Array
    lines: Array
    dates: pd.DatetimeIndex | None


def sample(cells: Array, size: int = 60) -> Array:
    """Return cells from all along a column."""
    return cells[np.unique(np.linspace(0, len(cells) - 1, min(size, len(cells))).astype(int))]


def mostly(test: Any, cells: Array) -> bool:
    """Say whether most of the cells that hold something pass ``test``."""
    present = [cell for cell in sample(cells) if not is_missing(cell)]
    if len(present) < 5:
        present = [cell for cell in pd.unique(cells) if not is_missing(cell)][:60]
    return 2 * sum(map(test, present)) > len(present)


def _text(cell: Any) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _has_number(row: Array) -> bool:
    return any(map(looks_like_number, row))


def _date_column(cells: Array) -> int | None:
    width = cells.shape[1]
    for column in sorted({*range(min(width, 30)), *range(max(width - 2, 0), width)}):
        tail = cells[len(cells) // 3 :, column]
        if mostly(looks_like_date, tail) and len(set(sample(tail[tail != ""]))) > (len(tail) > 2):
            return column
    return None


def find_table(grid: Grid, *, dayfirst: bool | None, date_format: str | None) -> Table:
    """Locate the table, leaving out titles, footers, repeated headers and row numbers."""
    if grid.cells.size == 0:
        raise InputError("it is empty.")
    if len(grid.cells) == 1:
        raise InputError("it has only one line, so no data under a header.")
    column = None if date_format == NO_DATES else _date_column(grid.cells)
    if column is None and date_format != NO_DATES and (turned := _turned(grid)) is not None:
        grid, column = turned, 0
    rows = _numeric_rows(grid.cells) if column is None else _dated_rows(grid, column)
    header = _header_rows(grid, rows)
    _check_lengths(grid, header, rows)
    body, lines = grid.cells[rows], grid.lines[rows]
    names = [[cell for cell in cells if cell] for cells in header.T]
    used: list[int]
    if date_format == NO_DATES:
        used, dates = [], None
    elif column is None:
        used, dates = _unmarked_dates(body, lines, names, date_format)
    else:
        used, stamps = [column], body[:, column]
        if column + 1 < body.shape[1] and mostly(looks_like_clock, body[:, column + 1]):
            used, stamps = [column, column + 1], stamps + " " + body[:, column + 1]
        dates = parse_dates(stamps, lines, dayfirst=dayfirst, date_format=date_format)
    for candidate in range(min(3, body.shape[1] - 1)):
        if candidate in used:
            continue
        headed, leading = any(names), dates is None and candidate == 0
        counts = _row_numbers(body[:, candidate], names[candidate], headed=headed, leading=leading)
        if counts is not None:
            used.append(candidate)
            if leading and (np.diff(counts) < 0).all():
                body, lines = body[::-1], lines[::-1]
    keep = [
        c for c in range(body.shape[1]) if c not in used and (names[c] or (body[:, c] != "").any())
    ]
    labels = list(header[:, used[0]]) if used else [""] * len(header)
    return Table(header[:, keep], labels, body[:, keep], lines, dates)


def _turned(grid: Grid) -> Grid | None:
    """Transpose a grid whose dates run along a row."""
    for row, cells in enumerate(grid.cells[:10]):
        later = cells[len(cells) // 2 :]
        later = later[later != ""]
        years = (
            len(later) > 4
            and not looks_like_number(cells[0])
            and (numeric_dates(later, named=False) is not None)
        )
        if len(later) > 2 and (years or mostly(looks_like_date, later)):
            turned = grid.cells[row:].T.copy()
            if years:
                turned[:, 0] = [
                    f"{c}-1" if re.fullmatch(r"\d{4}", str(c)) else c for c in turned[:, 0]
                ]
            return replace(Grid.of_cells(turned), separator=grid.separator)
    return None


def _dated_rows(grid: Grid, column: int) -> Array:
    """Return the rows with a date. A row of numbers without one may not vanish unnoticed."""
    codes, distinct = pd.factorize(grid.cells[:, column])
    dated = np.array([looks_like_date(cell) for cell in distinct])[codes]
    values = np.delete(grid.cells, column, axis=1)
    rows = np.flatnonzero(dated)
    for row in rows[:5]:  # a title may be, or end in, a date
        if row + 1 < len(dated) and not dated[row + 1] and not _has_number(values[row]):
            dated[row] = False
    rows = np.flatnonzero(dated)
    if not len(rows):
        raise InputError("it has no rows of numbers.")
    headings = {tuple(row) for row in grid.cells[: rows[0]]}
    for row in np.flatnonzero(~dated):
        label = _text(grid.cells[row, column])
        if not _has_number(values[row]) or _SUMMARY.match(label):
            continue
        problem = f"line {grid.lines[row]} has numbers, but {label!r} is not a date"
        if rows[0] < row < rows[-1] and tuple(grid.cells[row]) not in headings:
            raise InputError(f"{problem}.")
        if row > rows[-1] or (row == rows[0] - 1 and row > 0 and re.search(r"\d", label)):
            warnings.warn(f"Skipped a row: {problem}.", DataWarning, stacklevel=2)
    return rows


def _numeric_rows(cells: Array) -> Array:
    """Return the rows of a table that has no dates in text."""
    numeric = [
        c for c in range(cells.shape[1]) if mostly(looks_like_number, cells[len(cells) // 3 :, c])
    ]
    if not numeric:
        raise InputError("it has no columns of numbers. If they are there, set sep=.")
    block = cells[:, numeric[:20]]

    def is_data(row: int) -> bool:
        numbers = sum(map(looks_like_number, block[row]))
        texts = len(block[row]) - numbers - sum(map(is_missing, block[row]))
        label = _text(cells[row, 0])
        heading = _SUMMARY.fullmatch(label) or label.endswith(":") or DATE_HEADING.fullmatch(label)
        return numbers > texts and not heading

    first = next((row for row in range(len(cells)) if is_data(row)), None)
    if first is None:
        raise InputError("it has no rows of numbers.")
    counting = [str(n) for n in range(block.shape[1])]
    if [c for c in block[first] if c != ""] in (counting, counting[:-1]) and len(counting) > 1:
        first += 1  # the column numbers that pandas writes
    last = next((row for row in range(len(cells) - 1, first - 1, -1) if is_data(row)), None)
    if last is None:
        raise InputError("it has no rows of numbers.")
    headings = {tuple(row) for row in cells[:first]}
    return np.array([row for row in range(first, last + 1) if tuple(cells[row]) not in headings])


def _header_rows(grid: Grid, rows: Array) -> Array:
    """Return the rows above the data as text, shifted if they lack a cell over the row names."""
    header = np.frompyfunc(_text, 1, 1)(grid.cells[: rows[0]])
    for row, length in zip(header, grid.lengths, strict=False):
        short = length == grid.lengths[rows[0]] - 1 and grid.cells[rows[0], length] != ""
        first = grid.cells[rows[:3], 0]
        row_names = looks_like_date(first[0]) or list(first) == ["1", "2", "3"]
        if short and length > 1 and row_names and not DATE_HEADING.fullmatch(row[0]):
            row[:] = np.roll(row, 1)
    return header


def _check_lengths(grid: Grid, header: Array, rows: Array) -> None:
    """Refuse rows with cells too many or too few: their values would land in the wrong series."""
    lengths, filled = grid.lengths[rows], grid.cells[rows] != ""
    usual = int(np.bincount(lengths).argmax())
    headed = np.flatnonzero((header != "").any(axis=0))
    width = headed[-1] + 1 if len(headed) > 1 and headed[-1] + 1 >= usual / 2 else usual
    if not grid.separator:
        return
    long = filled[:, max(width, usual if len(header) > 1 else 0) :].any(axis=1)
    wrong = long | ((lengths < min(width, usual)) & (lengths > 1))
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"line {grid.lines[rows[row]]} has {lengths[row]} cells where {width} are expected. "
            "It may be cut short, or hold a separator that is not quoted."
        )


def _unmarked_dates(
    body: Array, lines: Array, names: list[list[str]], date_format: str | None
) -> tuple[list[int], pd.DatetimeIndex | None]:
    """Look for dates that are numbers, split over columns, or in the caller's own format."""
    heads = {name.lower(): column for column, cells in enumerate(names[:6]) for name in cells}
    parts = [part for part in ("year", "quarter", "month", "day") if part in heads]
    if parts[:1] == ["year"] and len(parts) > 1 and not date_format:
        pieces = [[_text(cell) for cell in body[:, heads[part]]] for part in parts]
        if parts[1] == "quarter":
            pieces[1] = ["Q" + cell.lstrip("Qq") for cell in pieces[1]]
        joined = np.array(["-".join(row) for row in zip(*pieces, strict=True)], object)
        return [heads[p] for p in parts], parse_dates(
            joined, lines, dayfirst=None, date_format=None
        )
    named = [c for c, cells in enumerate(names[:30]) if any(map(DATE_HEADING.fullmatch, cells))]
    for column in dict.fromkeys([*named, 0]):
        cells = body[:, column]
        if date_format:
            return [column], parse_dates(cells, lines, dayfirst=None, date_format=date_format)
        if (dates := numeric_dates(cells, named=column in named)) is not None:
            return [column], dates
        numbers = mostly(looks_like_number, cells)
        coded = numbers and all(
            re.fullmatch(r"(19|20)\d\d[-.]?\d{0,4}", _text(c)) for c in cells[:9]
        )
        digits = not numbers and mostly(
            lambda cell: bool(re.search(r"\d", cell)), cells.astype(str)
        )
        if (column in named and (coded or not numbers)) or (
            digits and len(set(cells)) == len(cells)
        ):
            raise InputError(
                f"its dates, like {cells[0]!r} (line {lines[0]}), are not all understood. Set "
                f"date_format= to their pattern, or to {NO_DATES!r} if the rows run oldest first."
            )
    return [], None


def _row_numbers(cells: Array, names: list[str], *, headed: bool, leading: bool) -> Array | None:
    """Return a column's values if it only numbers the rows.

    ``headed`` says that the table has a header, and ``leading`` that it starts an undated one.
    """
    if not all(re.fullmatch(r"\d+", _text(cell)) for cell in sample(cells)):
        return None
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)
    left_by_software = any(map(_LEFTOVER.fullmatch, names)) or (headed and not names)
    could_count = leading or not names or any(map(_COUNTER.fullmatch, names))
    consecutive = len(numbers) > 2 and (np.diff(np.sort(numbers)) == 1).all()
    return numbers if left_by_software or (could_count and consecutive) else None
