"""`read_panel`: from one file or several to a panel."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any

import pandas as pd

from map_em.checks import listed
from map_em.errors import DataWarning, InputError, check_choice, check_count, check_flags
from map_em.notes import note
from pm_bvecm.data.cleaning import FROM_FILE, NOTES
from pm_bvecm.data.reading.joining import joined, ordered, stem_of
from pm_bvecm.data.reading.layout import title_of, to_frame, vet
from pm_bvecm.data.reading.names import ADJUSTED, key
from pm_bvecm.data.reading.parts import chosen_part, side_by_side
from pm_bvecm.data.reading.request import Note, Request
from pm_bvecm.data.reading.source import read_grid
from pm_bvecm.data.reading.table import find_table

Source = str | os.PathLike[str] | IO[Any]


def read_panel(
    source: Source | Sequence[Source],
    *,
    field: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    missing: Sequence[str] = (),
    duplicates: str = "error",
    table: int | None = None,
    header_line: int | None = None,
    date_column: str | int | None = None,
) -> pd.DataFrame:
    """Read time series into a DataFrame: oldest row first, a float column a series, NaN for gaps.

    The format and layout are detected. Where a file is ambiguous, the error names the option that
    settles it. Nothing is filled or cleaned here. ``pm-bvecm read`` shows what was understood.

    Parameters
    ----------
    source
        A path, an open file, "-" for standard input, or a list of these to join on their dates.
    field
        What to take where each series has several fields; by default its adjusted close, or else
        its close. "all" makes each field a series.
    dayfirst
        Whether 01/02/2024 is in February.
    date_format
        A ``strptime`` pattern for the dates, or "none" if there are none.
    decimal, sep, encoding, sheet
        The decimal mark, the separator, the text encoding and the Excel sheet.
    missing
        More spellings of a missing value, such as "-999".
    duplicates
        For a date that has different values: "error", or keep the file's "first" or "last".
    table
        Which of a file's tables to read, from 1: they are stacked, or differ in frequency.
    header_line
        The line that names the columns, from 1. All above it is left out.
    date_column
        The column that dates the rows: its heading, or its number from 1.

    Returns
    -------
    pandas.DataFrame
        Time by series. `fit` will pass it through `clean`.

    Examples
    --------
    >>> from io import StringIO
    >>> read_panel(StringIO("Datum;A;B\\n31.01.2024;1.234,5;-\\n30.01.2024;1.230,0;7"))
                     A    B
    date
    2024-01-30  1230.0  7.0
    2024-01-31  1234.5  NaN
    """
    panel, notes = read_with_notes(**locals())
    panel.attrs[NOTES] = [one.text for one in notes if one.loud]
    for text in panel.attrs[NOTES]:
        note(text, DataWarning)
    return panel


def read_with_notes(
    source: Any, missing: Any = (), **options: Any
) -> tuple[pd.DataFrame, list[Note]]:
    """Do as `read_panel` does, but return all that was skipped or assumed, and warn of nothing."""
    gaps = tuple(map(str, missing if pd.api.types.is_list_like(missing) else [missing]))
    request = Request(missing=gaps, **options)
    check_choice("duplicates", request.duplicates, ("error", "first", "last"))
    check_flags(dayfirst=request.dayfirst)
    if request.decimal is not None:
        check_choice("decimal", request.decimal, (".", ","))
    for name in filter(lambda name: options.get(name) is not None, ("table", "header_line")):
        check_count(name, options[name], 1)
    several = not isinstance(source, str | os.PathLike) and not hasattr(source, "read")
    sources = list(source) if several else [source]
    if not sources:
        raise InputError("There are no files to read.")
    frames, names = [], list(map(_name, sources))
    for one, name in zip(sources, names, strict=True):
        own = replace(request, notes=[])
        try:
            frames.append(_read_one(one, name, own))
        except InputError as error:
            said = "".join(f" {note.text}" for note in own.notes if note.loud)
            raise InputError(f"Cannot read {name!r}: {error}{said}") from error.__cause__
        except MemoryError:
            raise InputError(f"Cannot read {name!r}: it needs more memory than is free.") from None
        request.notes.extend(
            Note(f"{name!r}: {text}", loud) for text, loud in dict.fromkeys(own.notes)
        )
    if len(sources) > 1 and len({key(field) in ADJUSTED for field in request.taken}) > 1:
        request.warn(f"The files mix the fields {listed(sorted(request.taken))}. field= picks one.")
    panel = joined(frames, names, request)
    panel.attrs[FROM_FILE] = True
    return panel, request.notes


def _name(source: Any) -> str:
    if hasattr(source, "read"):
        return str(getattr(source, "name", "input"))
    return "standard input" if source == "-" else os.fspath(source)


def _read_one(source: Any, name: str, request: Request) -> pd.DataFrame:
    stem, grid = stem_of(name), read_grid(source, request, partial(vet, request))
    part = chosen_part(grid, request)
    tables = [
        find_table(x, request) for x in ([part] if request.date_column else side_by_side(part))
    ]
    if len(tables) == 1:
        return ordered(to_frame(tables[0], request, stem), request)
    request.note(f"It has {len(tables)} columns of dates, each for the series beside it.")
    titles = [title_of(table) or f"{stem} {n}" for n, table in enumerate(tables, 1)]
    frames = [
        ordered(to_frame(table, request, title), request)
        for table, title in zip(tables, titles, strict=True)
    ]
    return joined(frames, titles, request)
