"""`read_panel`: from one file or several to a panel."""

import os
import re
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd

from map_em.checks import check_size, listed
from map_em.errors import InputError, check_choice, check_flags
from pm_bvecm.data.cleaning import FROM_FILE
from pm_bvecm.data.reading.layout import to_frame
from pm_bvecm.data.reading.numbers import parse_numbers
from pm_bvecm.data.reading.source import check_bytes, read_grid, read_limited
from pm_bvecm.data.reading.table import find_table
from pm_bvecm.support.text import when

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
) -> pd.DataFrame:
    """Read time series into a DataFrame: oldest row first, a float column a series, NaN for gaps.

    The format and layout are detected. Where a file is ambiguous, the error names the option that
    settles it. Nothing is filled or cleaned here.

    Parameters
    ----------
    source
        A path, an open file, "-" for standard input, or a list of these to join on their dates.
    field
        What to take where each series has several fields. Default: adjusted close, then close.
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
    check_choice("duplicates", duplicates, ("error", "first", "last"))
    check_flags(dayfirst=dayfirst)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    gaps = [str(gap) for gap in (missing if pd.api.types.is_list_like(missing) else [missing])]
    several = not isinstance(source, str | os.PathLike) and not hasattr(source, "read")
    sources: list[Any] = list(source) if several else [source]  # type: ignore[arg-type]
    if not sources:
        raise InputError("There are no files to read.")
    frames = []
    for one in sources:
        name = _name(one)
        try:
            grid = read_grid(read_bytes(one), encoding, sep, sheet)
            table = find_table(grid, dayfirst=dayfirst, date_format=date_format)
            parse = partial(parse_numbers, separator=grid.separator, decimal=decimal, missing=gaps)
            stem = re.sub(r"(\.[a-z]{2,7}\d?){1,2}$", "", Path(name).name)
            frames.append(_ordered(to_frame(table, parse, field, stem), duplicates))
        except InputError as error:
            raise InputError(f"Cannot read {name!r}: {error}") from error.__cause__
    panel = _joined(frames, list(map(_name, sources)))
    panel.attrs[FROM_FILE] = True
    return panel


def _name(source: Any) -> str:
    if hasattr(source, "read"):
        return str(getattr(source, "name", "input"))
    return "standard input" if source == "-" else os.fspath(source)


def read_bytes(source: Any) -> bytes:
    """Return the content of a path, an open file or standard input, within the size limit."""
    if hasattr(source, "read") or source == "-":
        return read_limited(sys.stdin.buffer if source == "-" else source)
    try:
        path = Path(source).expanduser()
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            return read_limited(stream)
    except OSError as error:
        raise InputError(f"{(error.strerror or str(error)).lower()}.") from None


def _ordered(frame: pd.DataFrame, duplicates: str) -> pd.DataFrame:
    """Sort by date, with one row for each."""
    if not isinstance(frame.index, pd.DatetimeIndex):
        return frame
    dates = frame.index.as_unit("us")
    days = dates.tz_localize(None).normalize()
    frame.index = (days if days.nunique() == dates.nunique() else dates).rename("date")
    if not frame.index.has_duplicates:
        return frame.sort_index()
    by_date = frame.groupby(level=0)
    clash = by_date.max() > by_date.min()
    if duplicates == "error" and clash.any(axis=None):
        date = clash.any(axis=1).idxmax()
        raise InputError(
            f"the date {when(date)} appears more than once, with different values of "
            f"{listed(list(frame.columns[clash.loc[date]]))}. Set duplicates= to 'first' or 'last'."
        )
    return by_date.last() if duplicates == "last" else by_date.first()


def _joined(frames: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    if len(frames) == 1:
        return frames[0]
    for frame, name in zip(frames, names, strict=True):
        if not isinstance(frame.index, pd.DatetimeIndex):
            raise InputError(f"Files are joined on their dates, and {name!r} has none.")
        if (frame.index.tz is None) != (frames[0].index.tz is None):
            raise InputError(f"Only one of {listed([names[0], name])} has times with a zone.")
    columns = pd.Index([column for frame in frames for column in frame.columns])
    if columns.has_duplicates:
        twice = listed(columns[columns.duplicated()].unique())
        raise InputError(f"More than one of the files has a series named {twice}.")
    check_size(
        frames[0].index.append([frame.index for frame in frames[1:]]).nunique(), len(columns)
    )
    return pd.concat(frames, axis=1, sort=True)
