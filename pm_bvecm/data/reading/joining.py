"""Put dated series in order, and join them on their dates."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from map_em.checks import check_size, listed
from map_em.errors import InputError
from pm_bvecm.data.reading.request import Request
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.data.time.clocks import GUESSED_ZONE, check_one_clock, has_guessed_zone
from pm_bvecm.data.time.spacing import Months
from pm_bvecm.support import memory
from pm_bvecm.support.text import when

#: Between them, these zones have the usual hours and dates for putting the clocks back.
_ZONES = "Europe/Berlin Europe/London Europe/Athens America/New_York Australia/Sydney"


def stem_of(name: str) -> str:
    """Return a file's name without its folder and extensions."""
    return re.sub(r"(\.[a-z]{2,7}\d?){1,2}$", "", Path(name).name)


def _on_clock_of(frame: pd.DataFrame, zone: Any) -> pd.DataFrame | None:
    """Give times a ``zone``, if all that repeat are in the hour that its clocks go back.

    The hour that its clocks skip may have an empty row, which goes.
    """
    dates = frame.index
    summer = ~dates.duplicated("first" if dates[0] < dates[-1] else "last")
    zoned = dates.tz_localize(zone, summer, "NaT")
    if not zoned.dropna().is_unique or frame[zoned.isna()].notna().any(axis=None):
        return None
    frame = frame.set_axis(zoned)[zoned.notna()]
    frame.attrs[GUESSED_ZONE] = str(zone)
    return frame


def _in_local_time(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Give times that repeat the first zone that explains it, if any does."""
    if frame.index.tz is not None or request.duplicates != "error":
        return frame
    for zone in _ZONES.split():
        if (zoned := _on_clock_of(frame, zone)) is not None:
            request.note(
                f"An hour repeats when the clocks go back in {zone}, so the times get that zone. "
                "Their true zone may be hours away from it."
            )
            return zoned
    return frame


def _on_one_clock(frames: list[pd.DataFrame], names: list[str]) -> list[pd.DataFrame]:
    """Let times that were written without a zone share the one that any of them was given."""
    check_one_clock(frames, [repr(name) for name in names])
    leader = next((n for n, frame in enumerate(frames) if has_guessed_zone(frame)), None)
    if leader is None:
        return frames
    zone, shared = frames[leader].index.tz, []
    for frame, name in zip(frames, names, strict=True):
        moved = _on_clock_of(frame.tz_localize(None), zone)
        if moved is None:
            raise InputError(
                f"The clocks of {names[leader]!r} and {name!r} do not change at the same times. "
                "Write both with their offsets from UTC, or both on one clock."
            )
        shared.append(moved)
    return shared


def ordered(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Sort by date, with one row for each."""
    if not isinstance(frame.index, pd.DatetimeIndex):
        request.note("It has no dates, so its rows are taken as consecutive, oldest first.")
        return frame
    dates = frame.index.as_unit("us")
    days = dates.tz_localize(None).normalize()
    frame.index = (days if days.nunique() == dates.nunique() else dates).rename("date")
    if frame.index.has_duplicates:
        frame = _in_local_time(frame, request)
    if not frame.index.has_duplicates:
        if not frame.index.is_monotonic_increasing:
            request.note("Sorted the rows, oldest first.")
        return frame.sort_index()
    by_date = frame.groupby(level=0)
    clash = by_date.max() > by_date.min()
    if not clash.any(axis=None):
        request.note(f"Merged {frame.index.duplicated().sum()} repeated rows, whose values agree.")
    elif request.duplicates == "error":
        raise InputError(_clash(clash, by_date.count() > 0))
    else:
        count = clash.any(axis=1).sum()
        request.note(f"Kept the {request.duplicates} of different values at {count} dates.")
    return by_date.last() if request.duplicates == "last" else by_date.first()


def _clash(clash: pd.DataFrame, present: pd.DataFrame) -> str:
    """Describe repeated dates. Choosing one row of each is advice only for a few corrections."""
    rows = clash.any(axis=1)
    date = rows.idxmax()
    said = (
        f"the date {when(date)} appears more than once, with different values of "
        f"{listed(list(clash.columns[clash.loc[date]]))}"
    )
    said += f", as do {rows.sum() - 1:,} more." if rows.sum() > 1 else "."
    if (clash.sum() > 2 + 0.2 * present.sum()).any():
        return (
            f"{said} So many rows are probably several series, or several times of day, and no "
            "column tells them apart. Add one that does, or split the file."
        )
    return f"{said} If they are corrections, set duplicates= to 'first' or 'last'."


def joined(frames: list[pd.DataFrame], names: list[str], request: Request) -> pd.DataFrame:
    """Join the frames of several files, or of several tables, which have those ``names``."""
    if len(frames) == 1:
        return frames[0]
    for frame, name in zip(frames, names, strict=True):
        if not isinstance(frame.index, pd.DatetimeIndex):
            raise InputError(f"Files are joined on their dates, and {name!r} has none.")
    frames = _on_one_clock(frames, names)
    columns = pd.Index([column for frame in frames for column in frame.columns])
    if len(twice := columns[columns.duplicated()].unique()):
        said = f"More than one of {listed(names)} has a series named {listed(twice)}"
        frames = [
            frame.rename(columns={x: f"{stem} {x}" if frame.shape[1] > 1 else stem for x in twice})
            for frame, stem in zip(frames, map(stem_of, names), strict=True)
        ]
        if pd.Index([column for frame in frames for column in frame]).has_duplicates:
            raise InputError(f"{said}. Give the files different names, which then name the series.")
        request.note(f"{said}, so these are named after their files.")
    frames = _on_common_days(frames, names, request)
    rows = frames[0].index.append([frame.index for frame in frames[1:]]).nunique()
    check_size(rows, len(columns))
    memory.require(32.0 * rows * len(columns), "Joining them", "Keep fewer series or dates.")
    return pd.concat(frames, axis=1, sort=True)


def _on_common_days(
    frames: list[pd.DataFrame], names: list[str], request: Request
) -> list[pd.DataFrame]:
    """Let one month or quarter have one date, the first frame's; warn of different frequencies."""
    axes = [TimeAxis(frame.index) for frame in frames]
    spaced = [(axis.spacing, name) for axis, name in zip(axes, names, strict=True) if axis.spacing]
    if not spaced:
        return frames
    slow, fast = (pick(spaced, key=lambda one: one[0].per_year) for pick in (min, max))
    if fast[0].per_year > 1.5 * slow[0].per_year:
        request.warn(
            f"{fast[1]!r} is {fast[0].name}, but {slow[1]!r} is {slow[0].name}. Unless you "
            "resample, they meet only where their dates are equal. A month's or quarter's value "
            "may be its average."
        )
    elif isinstance(months := slow[0], Months):
        periods = [months.first_months(frame.index) for frame in frames]
        if all(own.is_unique for own in periods):
            dates = pd.concat([pd.Series(f.index, p) for f, p in zip(frames, periods, strict=True)])
            first = dates[~dates.index.duplicated()]
            moved = [pd.DatetimeIndex(first[own], name="date") for own in periods]
            if not all(new.equals(frame.index) for new, frame in zip(moved, frames, strict=True)):
                request.note(f"Matched the {months.name} rows by period, whichever day names it.")
            return [frame.set_axis(new) for frame, new in zip(frames, moved, strict=True)]
    return frames
