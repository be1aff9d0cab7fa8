"""Bring any pandas index to one of a few kinds, and refuse rows that are out of order."""

import datetime
import re

import numpy as np
import pandas as pd

from map_em.errors import DataWarning, InputError
from map_em.notes import note
from pm_bvecm.data.time.codes import coded_dates
from pm_bvecm.data.time.parsing import looks_like_date, parse_dates
from pm_bvecm.support.text import when


def is_dated(index: pd.Index) -> bool:
    """Say whether row labels are timestamps or periods."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def dates_of(index: pd.Index) -> pd.DatetimeIndex | None:
    """Return the dates that `row_labels` stand for, if any. A period stands for its start."""
    if is_dated(index):
        return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    # A slice of a long table can be numbered from 1700 on too, but is seldom this short.
    unnamed_range = isinstance(index, pd.RangeIndex) and index.name is None and index.step > 0
    if (
        unnamed_range and (len(index) > 200 or index.stop > 2100)
    ) or index.dtype.kind not in "iufO":
        return None
    named = bool(re.fullmatch("years?|dates?", str(index.name), re.I))
    return coded_dates(index.to_numpy(), named=named)


def row_labels(index: pd.Index, what: str) -> pd.Index:
    """Return timestamps, periods, durations, numbers or text, having checked their order."""
    given, index = index, _unwrapped(index, what)
    if len(index) and index.dtype.kind == "O" and not is_dated(index):
        index = _from_objects(index, what).rename(index.name)
    if index.dtype.kind in "mM" or is_dated(index):
        if index.hasnans:
            raise InputError(f"{what} has a row without a valid date.")
        _check_order(index, index, what, sortable=given.dtype == index.dtype)
    elif (dates := dates_of(index)) is not None:
        _check_order(index, dates, what, sortable=index.dtype.kind != "O")
    elif _counts_down(index):
        note(
            f"The row labels of {what} count down, from {when(index[0])} to {when(index[-1])}. "
            "The first row is taken as the oldest. If it is the newest, reverse the rows with "
            ".iloc[::-1]; if not, use reset_index(drop=True).",
            DataWarning,
        )
    return index


def _unwrapped(index: pd.Index, what: str) -> pd.Index:
    """Undo levels, categories, intervals, and Arrow's and other extension types."""
    if isinstance(index, pd.MultiIndex):
        if index.nlevels > 1:
            raise InputError(
                f"{what} has several index levels. Unstack it to one row a period, with one date."
            )
        return _unwrapped(index.get_level_values(0), what)
    if isinstance(index, pd.IntervalIndex):
        return index.left.rename(index.name)
    if is_dated(index) or isinstance(index.dtype, np.dtype | pd.StringDtype):
        return index
    values = [None if pd.isna(label) is True else label for label in index.tolist()]
    return _unwrapped(pd.Index(values, name=index.name, tupleize_cols=False), what)


def _from_objects(index: pd.Index, what: str) -> pd.Index:
    present = index.dropna()
    if all(isinstance(label, datetime.date | np.datetime64) for label in present[:1]):
        zones = {str(getattr(label, "tzinfo", None)) for label in present}
        if len(zones) > 1 and "None" in zones:
            raise InputError(f"Only some of the dates of {what} have a time zone.")
        if len(zones) == 1:
            return pd.DatetimeIndex(pd.to_datetime(index, errors="coerce"))
    inferred = pd.Index(index.tolist(), tupleize_cols=False)
    if inferred.dtype.kind != "O" or is_dated(inferred):
        return inferred
    texts = np.array([str(label).strip() for label in index], object)
    some = texts[:: 1 + len(texts) // 50]
    if 2 * sum(map(looks_like_date, some)) <= len(some):
        return index
    try:
        return parse_dates(texts, None, dayfirst=None, date_format=None)
    except InputError as error:
        cause = str(error).partition(". ")[0]
        raise InputError(
            f"In the index of {what}, {cause}. Convert it with pd.to_datetime and its format=."
        ) from None


def _check_order(labels: pd.Index, dates: pd.Index, what: str, sortable: bool) -> None:
    if dates.has_duplicates:
        raise InputError(f"{what} has several rows for {when(labels[dates.duplicated()][0])}.")
    if dates.is_monotonic_increasing:
        return
    row = int((dates[1:] < dates[:-1]).argmax())
    advice = "Use sort_index()." if sortable else "Convert the index to dates, and sort by it."
    raise InputError(
        f"The rows of {what} must run oldest first, but {when(labels[row + 1])} follows "
        f"{when(labels[row])}. "
        + ("Reverse them with .iloc[::-1]." if dates.is_monotonic_decreasing else advice)
    )


def _counts_down(index: pd.Index) -> bool:
    """Say whether labels fall throughout: numbers, or the numbers within text."""
    if len(index) < 3 or index.dtype.kind not in "iufO":
        return False
    if index.dtype.kind == "O":
        index = pd.Index(
            [re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(label)) for label in index]
        )
    return bool(index.is_unique and index.is_monotonic_decreasing)
