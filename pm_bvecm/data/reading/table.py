"""Find a table's header rows, its rows of data and their dates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import InputError
from pm_bvecm.data.reading.dates import (
    NO_DATES,
    dated_rows,
    is_date_heading,
    named_column,
    read_dates,
)
from pm_bvecm.data.reading.grid import Grid, as_text, below_headings, each, mostly, sample
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number, parse_numbers
from pm_bvecm.data.reading.parts import Part
from pm_bvecm.data.reading.request import Request
from pm_bvecm.data.time.codes import coded_dates
from pm_bvecm.data.time.parsing import looks_like_clock, looks_like_date
from pm_bvecm.data.time.spacing import wall_clock
from pm_bvecm.support.text import count_of, when

_LEFTOVER = re.compile(r"unnamed: ?\d+(\.\d+)?|level_\d|rownames", re.IGNORECASE)
_COUNTER = re.compile(r"index|id|row|obs|no\.?|#|n|t|x", re.IGNORECASE)
_HOUR = re.compile(r"hours?([ _]?ending)?|hr|he|hh|time|stunden?|uhrzeit|heures?|horas?|ora", re.I)
#: An hour, a time such as 013000, or the start of a range such as 00 - 01 or 00:15-00:30.
_START = r"^(\d\d?)(?::?(\d\d))?(?::?(\d\d))?(?: ?[-\u2013] ?[\d:]+)?$"
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average|median|min|max|count|std|stdev", re.I)


@dataclass(frozen=True)
class Table:
    """Header rows and data rows, without the columns of dates and row numbers.

    ``labels`` holds what stands in the first of those columns in each header row, and
    ``date_place`` counts the other columns to the left of the dates.
    """

    header: Array
    labels: list[str]
    body: Array
    lines: Array
    dates: pd.DatetimeIndex | None
    separator: str
    date_place: int
    unpivoted: bool

    def numbers(
        self,
        columns: Sequence[int],
        names: Sequence[str],
        request: Request,
        rows: Array | None = None,
    ) -> Array:
        """Convert some columns, which have those ``names``, in all rows or in some."""
        chosen = slice(None) if rows is None else rows
        cells = self.body[:, list(columns)][chosen]
        return parse_numbers(cells, self.lines[chosen], names, self.separator, request)


def _has_number(row: Array) -> bool:
    return any(map(looks_like_number, row))


def find_table(part: Part, request: Request) -> Table:
    """Locate the table, leaving out titles, footers, repeated headers and row numbers."""
    grid, column = part.grid, part.column
    rows = _numeric_rows(grid) if column is None else _dated_rows(grid, column, request)
    header = _header_rows(grid, rows)
    _check_lengths(grid, header, rows)
    _note_skipped(grid, rows, request)
    if (
        grid.separator == " "
        and len(header)
        and (header[-1] != "").sum() > grid.lengths[rows].max()
    ):
        request.warn(
            f"Line {grid.lines[rows[0] - 1]} has more words than there are columns, so it cannot "
            "name them, and they are numbered. Put quotes around names that hold spaces."
        )
        header = header[:0]
    body, lines = grid.cells[rows], grid.lines[rows]
    names = [[cell for cell in cells if cell] for cells in header.T]
    if column is None:
        used, dates = _unrecognised_dates(body, lines, names, named_column(grid, request), request)
    else:
        used, stamps = [column], body[:, column]
        if column + 1 < body.shape[1] and mostly(looks_like_clock, body[:, column + 1]):
            stamps = np.frompyfunc(as_text, 1, 1)(stamps) + " " + body[:, column + 1]
            used = [column, column + 1]
        dates = read_dates(stamps, lines, request)
        hours = [
            c
            for c, cells in enumerate(names[:9])
            if any(_HOUR.fullmatch(x.strip("<>")) for x in cells)
        ]
        for hour in [c for c in hours if c not in used][: dates.has_duplicates]:
            texts = each(lambda cell: " ".join(as_text(cell).split()), body[:, hour])
            clock = pd.Series(texts).str.extract(_START).astype(float)
            if clock[0].between(0, 25).all():
                seconds = clock.fillna(0).to_numpy() @ [3600, 60, 1]
                used = [*used, hour]
                dates = dates + pd.to_timedelta(seconds, "s")
        request.note(f"Dates like {as_text(stamps[-1])!r} are read as {when(dates[-1])}.")
        echoes = [
            c
            for c, cells in enumerate(names[:60])
            if c not in used and any(map(is_date_heading, cells)) and _echoes(body[:, c], dates)
        ]
        if echoes:
            request.note(f"Skipped {listed([names[c][-1] for c in echoes])}: the dates again.")
        used += echoes
    for candidate in range(min(3, body.shape[1] - 1)):
        if candidate in used:
            continue
        headed = any(names)
        leading = dates is None and candidate == 0
        counts = _row_numbers(body[:, candidate], names[candidate], headed=headed, leading=leading)
        if counts is not None:
            used.append(candidate)
            request.note(f"Skipped column {candidate + 1}, which numbers the rows.")
            if leading and (np.diff(counts) < 0).all():
                body, lines = body[::-1], lines[::-1]
                request.note("Its numbers count down, so the last row is taken as the oldest.")
    keep = [
        c for c in range(body.shape[1]) if c not in used and (names[c] or (body[:, c] != "").any())
    ]
    labels = list(header[:, used[0]]) if used else [""] * len(header)
    place = sum(c < used[0] for c in keep) if used else 0
    header, body = header[:, keep], body[:, keep]
    return Table(header, labels, body, lines, dates, grid.separator, place, grid.unpivoted)


def _echoes(cells: Array, dates: pd.DatetimeIndex) -> bool:
    """Say whether a column only repeats the dates, or their year, quarter, month or day."""
    if mostly(looks_like_date, cells):
        return len(pd.unique(cells)) <= dates.nunique() and not dates.has_duplicates
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)
    if any((numbers == part).all() for part in (dates.year, dates.quarter, dates.month, dates.day)):
        return True
    again = coded_dates(cells, named=True)
    return again is not None and abs(wall_clock(again) - wall_clock(dates)).max().days < 100


def _dated_rows(grid: Grid, column: int, request: Request) -> Array:
    """Return the rows with a date. A row of numbers without one may not vanish unnoticed."""
    dated = dated_rows(grid.cells[:, column])
    dated[: grid.headers] = False
    values = np.delete(grid.cells, column, axis=1)
    for row in np.flatnonzero(dated)[:5]:  # a title may be, or end in, a date
        if row + 1 < len(dated) and not dated[row + 1] and not _has_number(values[row]):
            dated[row] = False
    rows = np.flatnonzero(dated)
    if not len(rows):
        raise InputError("it has no rows of numbers.")
    headings = {tuple(row) for row in grid.cells[: rows[0]]}
    lost = []
    for row in np.flatnonzero(~dated):
        label = as_text(grid.cells[row, column])
        if row < grid.headers or not _has_number(values[row]) or _SUMMARY.match(label):
            continue
        problem = f"line {grid.lines[row]} has numbers, but {label!r} is not a date"
        if rows[0] < row < rows[-1] and tuple(grid.cells[row]) not in headings:
            raise InputError(f"{problem}.")
        if row > rows[-1] or (0 < row < rows[0] and re.search(r"\d", label)):
            lost.append(problem)
    if lost:
        request.warn(f"Skipped {count_of(len(lost), 'row')} without a date: {lost[0]}.")
    return rows


def _note_skipped(grid: Grid, rows: Array, request: Request) -> None:
    """Say which lines are not data, unless there is just one of names."""
    others = np.setdiff1d(np.arange(grid.headers, len(grid.cells)), rows)
    above = others[others < rows[0]]
    below = others[others > rows[0]]
    if len(above) > 1:
        request.note(f"Above the data, as titles or headings: {_lines(grid, above)}.")
    if len(below):
        request.note(f"Skipped within or below the data: {_lines(grid, below)}.")


def _lines(grid: Grid, rows: Array, most: int = 6) -> str:
    starts = [" ".join(filter(None, map(as_text, grid.cells[row, :9])))[:30] for row in rows[:most]]
    shown = [
        f"line {line} ({text!r})" for line, text in zip(grid.lines[rows], starts, strict=False)
    ]
    return ", ".join(shown) + (f" and {len(rows) - most} more" if len(rows) > most else "")


def _numeric_rows(grid: Grid) -> Array:
    """Return the rows of a table that has no dates."""
    cells = grid.cells
    if grid.headers:
        return np.arange(grid.headers, len(cells))
    tail = below_headings(cells)
    numeric = [*islice((c for c, one in enumerate(tail.T) if mostly(looks_like_number, one)), 20)]
    is_one_column = not numeric and cells.shape[1] == 1
    if is_one_column and (grid.separator or ",") in as_text(cells[-1, 0]):
        raise InputError(
            "each of its lines is a single cell. Split that into columns in a spreadsheet, or "
            "remove the quotes around the lines."
        )
    if not numeric:
        raise InputError("it has no columns of numbers. If they are there, set sep=.")
    block = cells[:, numeric]

    def is_data(row: int) -> bool:
        numbers = sum(map(looks_like_number, block[row]))
        texts = len(block[row]) - numbers - sum(map(is_missing, block[row]))
        label = as_text(cells[row, 0])
        heading = _SUMMARY.fullmatch(label) or label.endswith(":") or is_date_heading(label)
        return numbers > texts and not heading

    first = next((row for row in range(len(cells)) if is_data(row)), None)
    if first is None:
        raise InputError("it has no rows of numbers.")
    counting = [str(n) for n in range(block.shape[1])]
    if [c for c in block[first] if c != ""] in (counting, counting[:-1]) and len(counting) > 1:
        first += 1  # the column numbers that pandas writes
    elif first == 0 and _are_codes(block[:200]):
        first += 1
    last = next((row for row in range(len(cells) - 1, first - 1, -1) if is_data(row)), None)
    if last is None:
        raise InputError("it has no rows of numbers.")
    headings = {tuple(row) for row in cells[:first]}
    return np.array([row for row in range(first, last + 1) if tuple(cells[row]) not in headings])


def _are_codes(block: Array) -> bool:
    """Say whether the first row holds names in digits: whole numbers, far from all values below."""
    if len(block) < 10 or not all(as_text(cell).isdigit() for cell in block[0]):
        return False
    steps = pd.DataFrame(block).apply(pd.to_numeric, errors="coerce").diff().abs()
    return (
        len(set(block[0])) == len(block[0]) and (steps.iloc[1] > 5 * steps[2:].max()).mean() > 0.5
    )


def _header_rows(grid: Grid, rows: Array) -> Array:
    """Return the rows above the data as text, shifted if they lack a cell over the row names."""
    header = np.frompyfunc(as_text, 1, 1)(grid.cells[: rows[0]])
    for row, length in zip(header, grid.lengths, strict=False):
        short = length == grid.lengths[rows[0]] - 1 and grid.cells[rows[0], length] != ""
        first = grid.cells[rows[:3], 0]
        row_names = looks_like_date(first[0]) or list(first) == ["1", "2", "3"]
        if short and length > 1 and row_names and not is_date_heading(row[0]):
            row[:] = np.roll(row, 1)
    wider = np.flatnonzero((header[:-1, grid.lengths[rows].max() :] != "").any(axis=1))
    return np.delete(header, [title for title in wider if not is_date_heading(header[title, 0])], 0)


def _check_lengths(grid: Grid, header: Array, rows: Array) -> None:
    """Refuse rows with cells too many or too few: their values would land in the wrong series."""
    lengths = grid.lengths[rows]
    filled = grid.cells[rows] != ""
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


def _unrecognised_dates(
    body: Array, lines: Array, names: list[list[str]], given: int | None, request: Request
) -> tuple[list[int], pd.DatetimeIndex | None]:
    """Read dates in the caller's own format, or refuse a column that looks like dates."""
    named = [c for c, cells in enumerate(names[:30]) if any(map(is_date_heading, cells))]
    for column in dict.fromkeys([*named, 0]) if given is None else [given]:
        cells = body[:, column]
        if request.date_format != NO_DATES and (request.date_format or given is not None):
            return [column], read_dates(cells, lines, request)
        texts = np.array(list(map(as_text, sample(cells))), object)
        if mostly(looks_like_number, cells):
            coded = all(re.fullmatch(r"(1[89]|20)\d\d[-.]?\d{0,4}", text) for text in texts)
            suspect = column in named and (coded or coded_dates(cells, named=True) is not None)
        else:
            digits = mostly(lambda text: bool(re.search(r"\d", text)), texts)
            suspect = column in named or (digits and len(set(cells)) == len(cells))
        if (suspect or column == given) and request.date_format == NO_DATES:
            request.note(f"Skipped column {column + 1}, whose dates are not to be used.")
            return [column], None
        if suspect:
            raise InputError(
                f"its dates, like {cells[0]!r} (line {lines[0]}), are not all understood. Set "
                f"date_format= to their pattern, or to {NO_DATES!r} if the rows run oldest first."
            )
    return [], None


def _row_numbers(cells: Array, names: list[str], *, headed: bool, leading: bool) -> Array | None:
    """Return a column's values if it only numbers the rows.

    ``headed`` says that the table has a header, and ``leading`` that it starts an undated one.
    """
    if not all(re.fullmatch(r"\d+", as_text(cell)) for cell in sample(cells)):
        return None
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)
    left_by_software = any(map(_LEFTOVER.fullmatch, names)) or (headed and not names)
    could_count = leading or not names or any(map(_COUNTER.fullmatch, names))
    consecutive = len(numbers) > 2 and (np.diff(np.sort(numbers)) == 1).all()
    return numbers if left_by_software or (could_count and consecutive) else None
