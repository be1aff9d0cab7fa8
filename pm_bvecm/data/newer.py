"""Match newer data to the panel of a fit: its series by name, and its rows by date."""

import datetime
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import MIN_ROWS, listed
from map_em.errors import DataWarning, InputError
from map_em.notes import note
from pm_bvecm.data.logs import is_logged, with_logs
from pm_bvecm.data.panel import as_frame, as_panel, check_not_infinite, flat_name
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.data.time.index import is_dated
from pm_bvecm.data.time.parsing import looks_like_date
from pm_bvecm.data.time.spacing import YEAR, Even, Months, on_clock_of, wall_clock
from pm_bvecm.data.timetable import resampled
from pm_bvecm.support.text import when


def matched(
    data: Any,
    old: pd.DataFrame,
    needed: pd.Index,
    log: bool | list[Any],
    resample: str | None,
    *,
    has_holidays: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the ``needed`` series of ``old`` and of ``data``, alike in labels and in logs.

    The rows of ``data`` before the first of ``old`` are left out. Gaps stay, and so do empty rows
    unless the data ``has_holidays``. A late release comes back as all of ``old`` with its values.
    """
    new = as_panel(_columns(data, old.columns, needed), "new_data").set_axis(needed, axis=1)
    if new.empty:
        raise InputError("new_data has no rows.")
    check_not_infinite(new, "values")
    logged = list(needed[is_logged(needed, log)])
    old = old[needed]
    _check_unlogged(old[logged], new[logged])
    new = with_logs(new, logged)
    new.index, old_index = _common_labels(new, old)
    old = old.set_axis(old_index)
    if has_holidays:  # empty rows at the end stay even so, to show that values have stopped
        seen = new.notna().any(axis=1).to_numpy()
        new = new[seen | (seen[::-1].cumsum()[::-1] == 0) | new.index.isin(old.index)]
    new = resampled(new, resample)
    if not _is_text(old.index):
        new = new[new.index >= old.index[0]]
    if new.empty:
        raise InputError(f"new_data ends before the fit's data starts, at {when(old.index[0])}.")
    if not resample:
        _check_spacing(TimeAxis(old.index), TimeAxis(new.index))
    _warn_of_revisions(old, new)
    if _is_late_release(old, new):
        return old, new.reindex(old.index).fillna(old)
    if (later := later_than(new.index[-1:], old.index).sum()) and _starts_within(old, new):
        note(
            f"new_data ends at {when(new.index[-1])}, so the {later} later rows are left out. To "
            "keep them, give a table that runs to the last row.",
            DataWarning,
        )
    # A row that is only partly revised could mix prices from before and after an adjustment.
    gappy = new.index[new.isna().any(axis=1)].intersection(old.index)
    new.loc[gappy] = new.loc[gappy].mask(old.loc[gappy].notna().all(axis=1), axis=0).fillna(old)
    return old, new


def _starts_within(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    return not _is_text(old.index) and bool(new.index[0] > old.index[0])


def _is_late_release(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Say whether ``new`` only fills in or corrects some series, in rows that are known."""
    is_known = new.index.isin(old.index).all() and new.index[0] != old.index[0]
    return bool(is_known and new.isna().any(axis=1).all())


def _check_unlogged(old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Speak up if the new values lie among the fit's logs as they are, and far from them in logs.

    Low prices can fall that far, and an alarm must then go on. So it is an error only if all series
    would have lost over nine tenths of their lowest value.
    """

    def distance(values: pd.Series) -> pd.Series:
        return (values - values.clip(old.min(), old.max())).abs()

    first = new.bfill().iloc[0].dropna()
    old = old[first.index]
    in_logs = distance(np.log(first.clip(lower=1e-300)))
    if len(first) and ((in_logs > 0.7) & (distance(first) < in_logs / 3)).all():
        advice = "in logs already. Give the values as they were given to fit."
        if (in_logs > np.log(10)).all():
            raise InputError(f"new_data is {advice}")
        note(f"new_data starts with a steep fall in all series, or is {advice}", DataWarning)


def _columns(data: Any, series: pd.Index, needed: pd.Index) -> pd.DataFrame:
    if isinstance(data, pd.Series) and series.isin(data.index).any():  # one row
        data = data.to_frame().T.infer_objects()
    frame = as_frame(data, "new_data", "y")
    if isinstance(frame.index, pd.RangeIndex) and len(frame):
        dated = [n for n in range(frame.shape[1]) if _is_date(frame.iat[0, n])]
        frame = frame.set_axis(pd.Index(frame.iloc[:, dated[0]])) if dated else frame
    if not hasattr(data, "columns") and not getattr(data, "indexes", None):
        if frame.shape[1] != len(series):
            raise InputError(
                f"As an array, new_data needs a column for each of the {len(series)} series, in "
                f"their order; its shape is {frame.shape}."
            )
        frame = frame.set_axis(series, axis=1)
    names = [str(flat_name(name)) for name in frame.columns]
    missing = [name for name in needed if str(name) not in names]
    if len(missing) == len(needed):
        raise InputError(f"new_data lacks the series {listed(missing, 12)}.")
    if twice := [name for name in needed if names.count(str(name)) > 1]:
        raise InputError(f"new_data has several series named {listed(twice)}.")
    if missing:
        note(f"new_data lacks {listed(missing, 12)}. They count as unobserved there.", DataWarning)
    present = [name for name in needed if str(name) in names]
    frame = frame.iloc[:, [names.index(str(name)) for name in present]]
    return frame.set_axis(present, axis=1).reindex(columns=needed)


def _is_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date | pd.Period) or looks_like_date(cell)


def _repeats(new: Array, old: Array) -> bool:
    """Say whether rows are all of the ``old`` ones again, revised: their changes go together."""
    if len(new) < len(old) or len(old) < MIN_ROWS:
        return False
    ours, theirs = (pd.DataFrame(x[: len(old)]).diff() for x in (old, new))
    return bool((ours - theirs).std().div(ours.std()).median() < 0.3)


def _first_place(new: pd.DataFrame, old: pd.DataFrame) -> int:
    """Return the row of ``old`` at which unlabelled data starts: by default, after its last."""
    if _repeats(new.to_numpy(), old.to_numpy()):
        return 0
    is_like_first = np.isclose(old, new.iloc[0], 1e-9, 0, equal_nan=True).all(axis=1)
    for row in np.flatnonzero(is_like_first)[::-1]:
        again = old.to_numpy()[row : row + len(new)]
        if len(again) > 1 and np.allclose(again, new.iloc[: len(again)], 1e-9, 0, equal_nan=True):
            return int(row)
    return len(old)


def _common_labels(new: pd.DataFrame, old: pd.DataFrame) -> tuple[pd.Index, pd.Index]:
    """Return both sets of row labels as one kind, the fit's if that can be."""
    ours, theirs = TimeAxis(old.index), TimeAxis(new.index)
    shared = old.index[old.index.isin(new.index)] if old.index.dtype.kind in "iu" else []
    by_label = _repeats(new.loc[shared].to_numpy(), old.loc[shared].to_numpy())
    if new.index.equals(pd.RangeIndex(len(new))) and not by_label:
        again = old.index[_first_place(new, old) :][: len(new)]
        if (later := ours.following(len(new) - len(again))) is None:
            raise InputError("new_data needs row labels, since the fit's cannot be continued.")
        if len(later) and ours.spacing is not None and ours.has_holidays and ours.skipped.any():
            note(
                f"new_data has no dates, so its rows are dated up to {when(later[-1])}, as if "
                "there were no holidays. Give it its dates, or later rows will not match.",
                DataWarning,
            )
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
    dates = on_clock_of(theirs.dates, ours.dates)
    rows = TimeAxis(dates).rows_in(ours, "new_data")
    return dates.where(rows < 0, ours.dates[rows]).rename(old.index.name), ours.dates


def _check_spacing(ours: TimeAxis, theirs: TimeAxis) -> None:
    if ours.spacing is None or theirs.spacing is None or theirs.dates is None:
        return
    if len(theirs.index) > 5:
        differs = not 0.55 < theirs.rows_a_year / ours.rows_a_year < 1.8
    else:  # a few rows show only that they are too close
        step = (theirs.dates[1:] - theirs.dates[:-1]).median() / YEAR
        differs = isinstance(ours.spacing, Even | Months) and step * ours.spacing.per_year < 0.4
    if differs:
        _refuse_spacing(ours, theirs)


def _refuse_spacing(ours: TimeAxis, theirs: TimeAxis) -> NoReturn:
    names = [getattr(axis.spacing, "name", "otherwise") for axis in (theirs, ours)]
    raise InputError(f"The rows of new_data are {names[0]}, but the fit's are {names[1]}.")


def _warn_of_revisions(old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Adjusted prices are rewritten at each dividend, and statistics when they are rebased."""
    shared = old.index.intersection(new.index)
    shifts = (new.loc[shared] - old.loc[shared]).abs().median() / old.diff().std()
    if len(moved := shifts.index[shifts > 0.25]):
        note(
            f"On the dates that both have, new_data differs from the fit's data in "
            f"{listed(list(moved))}. If they were adjusted or rebased since, their spreads have "
            "shifted too: fit again.",
            DataWarning,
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
    return resampled(whole, resample)
