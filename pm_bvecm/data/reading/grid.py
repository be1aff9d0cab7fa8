"""A file as a rectangle of cells, and the limits on its size."""

import datetime
import decimal
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import MAX_CELLS, MAX_ROWS, MAX_SERIES
from map_em.errors import InputError
from pm_bvecm.data.reading.numbers import is_missing
from pm_bvecm.support import memory

MAX_BYTES = 1_000_000_000
#: The memory that one cell takes while the table is still text, and that one byte of text takes.
_CELL_BYTES, _TEXT_BYTES = 100, 7
#: Lines enough to tell a table's layout.
HEAD = 24


@dataclass(frozen=True)
class Grid:
    """A rectangle of cells, each stripped text or a float, without its blank rows.

    ``lines`` and ``lengths`` give each row's line in the file and its own number of cells.
    ``headers`` counts the rows of names, where the format says so. An ``unpivoted`` grid was
    made long by the reader, and all but its first and last columns label the series.
    """

    cells: Array
    lines: Array
    lengths: Array
    separator: str = ""
    headers: int = 0
    unpivoted: bool = False

    @classmethod
    def of_cells(cls, cells: Array, lines: Array | None = None, **facts: Any) -> "Grid":
        """Wrap a full rectangle."""
        filled = np.flatnonzero((cells != "").any(axis=1))
        lines = filled + 1 if lines is None else lines[filled]
        return cls(cells[filled], lines, np.full(len(filled), cells.shape[1]), **facts)

    @classmethod
    def of_rows(cls, rows: dict[int, list[Any]], separator: str = "") -> "Grid":
        """Pad rows of any length, given by their lines."""
        lengths = np.array(list(map(len, rows.values())), int)
        check_cells(len(rows) * int(lengths.max(initial=0)))
        cells = np.full((len(rows), lengths.max(initial=0)), "", object)
        for number, row in enumerate(rows.values()):
            cells[number, : len(row)] = row
        if not separator:  # only in text can a row be too short
            lengths[:] = cells.shape[1]
        return cls(cells, np.array(list(rows), int), lengths, separator)

    def take(self, rows: Array) -> "Grid":
        """Keep some rows."""
        return replace(
            self, cells=self.cells[rows], lines=self.lines[rows], lengths=self.lengths[rows]
        )


#: Refuses a file by its first rows and its number of rows, if they show that it is too large.
Vet = Callable[[Grid, int], None]


def needs_vetting(rows: int, columns: int) -> bool:
    """Say whether a file is above the limits, unless its layout saves it."""
    return rows > MAX_ROWS + HEAD or columns > MAX_SERIES + HEAD


def check_bytes(size: int) -> None:
    """Refuse a file above the stated limit."""
    if size > MAX_BYTES:
        raise InputError(f"it holds more than the limit of {MAX_BYTES / 1e6:,.0f} MB.")


def check_cell_limit(count: int) -> None:
    """Refuse more cells than the stated limit."""
    if count > MAX_CELLS:
        raise InputError(f"it has {count:,} cells or more, above the limit of {MAX_CELLS:,}.")


def check_cells(count: int, text_bytes: int = 0) -> None:
    """Refuse more cells than the stated limit, or than there is memory for."""
    check_cell_limit(count)
    needed = count * _CELL_BYTES + text_bytes * _TEXT_BYTES
    memory.require(needed, f"reading its {count:,} cells", "Keep fewer columns or rows.")


def as_cell(value: Any) -> str | float:
    """Turn a value from a typed file into a cell."""
    if isinstance(value, str):
        return value.strip()
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Period) and value.freqstr[:2] in ("Q-", "Y-"):  # it may be fiscal
        return str(value.asfreq("D", "start"))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return float(value) if isinstance(value, float | decimal.Decimal) else str(value)


def as_text(cell: Any) -> str:
    """Write a cell as text, a whole number without a point."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def sample(cells: Array, size: int = 60) -> Array:
    """Return cells from all along a column."""
    return cells[np.unique(np.linspace(0, len(cells) - 1, min(size, len(cells))).astype(int))]


def below_headings(cells: Array) -> Array:
    """Return the rows that are surely data: all but the first third, and never the first of two."""
    return cells[len(cells) // 3 or len(cells) - 1 :]


def mostly(test: Callable[[Any], bool], cells: Array) -> bool:
    """Say whether most of the cells that hold something pass ``test``."""
    present = [cell for cell in sample(cells) if not is_missing(cell)]
    if len(present) < 5:
        present = [cell for cell in pd.unique(cells) if not is_missing(cell)][:60]
    return 2 * sum(map(test, present)) > len(present)


def each(function: Callable[[Any], Any], cells: Array) -> Array:
    """Apply ``function`` to a column, once for each distinct cell."""
    codes, distinct = pd.factorize(cells)
    return np.array([function(cell) for cell in distinct])[codes]


def carried(cells: Array) -> Array:
    """Repeat each cell over the blanks after it, which merged cells leave."""
    return cells[np.maximum.accumulate(np.arange(len(cells)) * (cells != ""))]
