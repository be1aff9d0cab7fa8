"""Match newer data to the panel of a fit: its series by name, and its rows by date."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import DataWarning, InputError
from pm_bvecm.data.cleaning import last_rows
from pm_bvecm.data.logs import is_logged, with_logs
from pm_bvecm.data.panel import as_frame, as_panel, check_not_infinite
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.data.time.index import is_dated
from pm_bvecm.data.time.spacing import wall_clock
from pm_bvecm.support.text import when


def matched(
    data: Any, old: pd.DataFrame, needed: pd.Index, log: bool | list[Any], resample: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the ``needed`` series of ``old`` and of ``data``, alike in labels and in logs.

    The rows of ``data`` before the first of ``old`` are left out. Gaps stay.
    """
    new = as_panel(_columns(data, old.columns, needed), "new_data").set_axis(needed, axis=1)
    if new.empty:
        raise InputError("new_data has no rows.")
    check_not_infinite(new, "values")
    logged, old = list(needed[is_logged(needed, log)]), old[needed]
    if logged and len(new) > 1 and _starts_alike(new, old):
        raise InputError("new_data is in logs already. Give the values as they were given to fit.")
    new = with_logs(new, logged)
    new.index, old_index = _common_labels(new, old)
    old = old.set_axis(old_index)
    if resample and is_dated(new.index):
        new = last_rows(new.dropna(), resample)
    if not _is_text(old.index):
        new = new[new.index >= old.index[0]]
    if new.empty:
        raise InputError(f"new_data ends before the fit's data starts, at {when(old.index[0])}.")
    _check_spacing(TimeAxis(old.index), TimeAxis(new.index))
    _warn_of_revisions(old, new)
    return old, new


def _columns(data: Any, series: pd.Index, needed: pd.Index) -> pd.DataFrame:
    frame = as_frame(data, "new_data", "y")
    if not hasattr(data, "columns") and not getattr(data, "indexes", None):
        if frame.shape[1] != len(series):
            raise InputError(
                f"As an array, new_data needs a column for each of the {len(series)} series, in "
                f"their order; its shape is {frame.shape}."
            )
        frame = frame.set_axis(series, axis=1)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    if missing := [name for name in needed if str(name) not in names]:
        raise InputError(f"new_data lacks the series {listed(missing, 12)}.")
    if twice := [name for name in needed if names.count(str(name)) > 1]:
        raise InputError(f"new_data has several series named {listed(twice)}.")
    return frame.iloc[:, [names.index(str(name)) for name in needed]]


def _starts_alike(new: pd.DataFrame, old: pd.DataFrame) -> bool:
    count = min(len(new), len(old), 5)
    return np.allclose(new.iloc[:count], old.iloc[:count], 1e-6, 0)


def _common_labels(new: pd.DataFrame, old: pd.DataFrame) -> tuple[pd.Index, pd.Index]:
    """Return both sets of row labels as one kind, the fit's if that can be."""
    ours, theirs = TimeAxis(old.index), TimeAxis(new.index)
    if new.index.equals(pd.RangeIndex(len(new))):  # no labels: the data again, or what follows it
        again = old.index[: len(new) if _starts_alike(new, old) else 0]
        if (later := ours.following(len(new) - len(again))) is None:
            raise InputError("new_data needs row labels, since the fit's cannot be continued.")
        return again.append(later), old.index
    if old.index.dtype.kind in "iuf" and new.index.dtype.kind in "iuf":
        return new.index, old.index
    if (ours.dates is None) != (theirs.dates is None):
        raise InputError(
            f"The rows of new_data, like {when(new.index[0])}, cannot be matched to the fit's, "
            f"like {when(old.index[-1])}."
        )
    if ours.dates is None or theirs.dates is None:
        return new.index, old.index
    if isinstance(old.index, pd.PeriodIndex):
        dates = wall_clock(theirs.dates).to_period(old.index.freq)
        return (dates if dates.is_unique else _refuse_spacing(ours, theirs)), old.index
    rows, dates = theirs.rows_in(ours, "new_data"), theirs.dates
    if (dates.tz is None) != (ours.dates.tz is None):
        dates = wall_clock(dates).tz_localize(ours.dates.tz)
    dates = dates if dates.tz is None else dates.tz_convert(ours.dates.tz)
    return dates.where(rows < 0, ours.dates[rows]).rename(old.index.name), ours.dates


def _check_spacing(ours: TimeAxis, theirs: TimeAxis) -> None:
    known = ours.spacing is not None and theirs.spacing is not None and len(theirs.index) > 5
    if known and not 0.55 < theirs.rows_a_year / ours.rows_a_year < 1.8:
        _refuse_spacing(ours, theirs)


def _refuse_spacing(ours: TimeAxis, theirs: TimeAxis) -> Any:
    names = [getattr(axis.spacing, "name", "otherwise") for axis in (theirs, ours)]
    raise InputError(f"The rows of new_data are {names[0]}, but the fit's are {names[1]}.")


def _warn_of_revisions(old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Adjusted prices are rewritten at each dividend, and statistics when they are rebased."""
    shared = old.index.intersection(new.index)
    shifts = (new.loc[shared] - old.loc[shared]).abs().median() / old.diff().std()
    if len(moved := shifts.index[shifts > 0.25]):
        warnings.warn(
            f"On the dates that both have, new_data differs from the fit's data in "
            f"{listed(list(moved))}. If they were adjusted or rebased since, their spreads have "
            "shifted too: fit again.",
            DataWarning,
            stacklevel=5,
        )


def later_than(old: pd.Index, labels: pd.Index) -> Array:
    """Flag the labels that come after the last of ``old``. Text does if it is not among them."""
    return ~labels.isin(old) if _is_text(old) else labels > old[-1]


def _is_text(index: pd.Index) -> bool:
    return index.dtype.kind == "O" and not is_dated(index)


def joined_rows(old: pd.DataFrame, new: pd.DataFrame, resample: str | None) -> pd.DataFrame:
    """Return the rows of ``old`` before those of ``new``, and then those."""
    if _is_text(old.index):
        before = np.cumsum(old.index.isin(new.index)) == 0
    else:
        before = old.index < new.index[0]
    whole = pd.concat([old[before], new]).rename_axis(old.index.name)
    return last_rows(whole, resample) if resample and is_dated(whole.index) else whole
