"""Bring series that keep different timetables to a common one."""

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from pm_bvecm.data.losses import RESAMPLE_OTHER_DAYS
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.data.time.index import dates_of
from pm_bvecm.data.time.spacing import DAY, wall_clock

#: For each choice of ``resample``, pandas' name for the period.
PERIODS = {"weekly": "W", "monthly": "M", "quarterly": "Q", "yearly": "Y"}
#: The first of them among the `paces`.
WEEKLY = 2


def paces(panel: pd.DataFrame) -> Array:
    """Number each series' frequency: 0 is daily, and 2 to 5 are weekly to yearly."""
    days = (wall_clock(dates_of(panel.index)) - pd.Timestamp(0)) / DAY
    steps = [np.diff(days[seen]) for seen in panel.notna().to_numpy().T]
    return np.round(np.log([np.median(x) if len(x) else 1 for x in steps]) / np.log(3))


def resampled(panel: pd.DataFrame, resample: str | None, together: bool = True) -> pd.DataFrame:
    """Keep one row for each week, month, quarter or year.

    Series of one frequency give the last row that they all have, so that their values were seen
    ``together``. Where there is no such row, each gives its last value. The fastest date the row.
    """
    if not resample or (dates := dates_of(panel.index)) is None:
        return panel
    periods = pd.factorize(wall_clock(dates).to_period(PERIODS[resample]))[0]
    kinds = paces(panel)
    seen = panel.notna().to_numpy(copy=True)
    for kind in np.unique(kinds)[::-1]:
        alike = pd.DataFrame(seen[:, kinds == kind])
        whole = (alike == alike.groupby(periods).transform("any")).all(axis=1)
        kept = (whole | ~whole.groupby(periods).transform("any")).to_numpy() | (not together)
        seen[:, kinds == kind] &= kept[:, None]
    rows = pd.Series(np.arange(len(panel)))[kept].groupby(periods[kept]).last()
    return panel.where(seen).groupby(periods).last().set_axis(panel.index[rows])


def are_dated_apart(panel: pd.DataFrame) -> bool:
    """Say whether series of one frequency have their values in the same periods, on other days."""
    if TimeAxis(panel.index).spacing is None:
        return False
    kinds = paces(panel)
    if kinds.min() < kinds.max():
        return False
    if kinds[0] < WEEKLY:
        return not panel.notna().sum(axis=1).gt(1).any()
    own_period = list(PERIODS)[min(int(kinds[0]) - WEEKLY, len(PERIODS) - 1)]
    return len(resampled(panel, own_period).dropna()) > 2 * len(panel.dropna())


def resampling_advice(panel: pd.DataFrame) -> str:
    """Return a sentence after a space, if the series' timetables keep their rows apart."""
    if are_dated_apart(panel):
        return f" {RESAMPLE_OTHER_DAYS}"
    if TimeAxis(panel.index).spacing is None:
        return ""
    kinds = paces(panel)
    if slow := list(panel.columns[kinds > kinds.min()]):
        names = listed(slow)
        return f" Series of a lower frequency than the rest, {names}, need resample= to stay."
    return ""


def closed(panel: pd.DataFrame, axis: TimeAxis) -> Array:
    """Flag the empty cells on weekdays, or at times of day, at which a series never trades.

    These are no gaps of its own. A series of a lower frequency than the rows has none.
    """
    seen = panel.notna().to_numpy()
    flags = np.zeros(seen.shape, bool)
    if seen.all() or axis.dates is None or not axis.is_daily_or_faster:
        return flags
    begun = np.maximum.accumulate(seen)
    lasts = np.maximum.accumulate(seen[::-1])[::-1]
    local = wall_clock(axis.dates)
    for slots in (local.day_of_week, local - local.normalize()):
        due, found = (
            pd.DataFrame(x).groupby(slots).transform("sum") for x in (begun & lasts, seen)
        )
        flags |= ((due > 3) & (found < 0.1 * due)).to_numpy()
    brisk = (seen[1:] & seen[:-1]).sum(axis=0) > seen.sum(axis=0) / 2
    # Beyond its first and last value, a series is closed only until it would have had another.
    gone = (
        np.maximum.accumulate(~lasts & ~flags)
        | np.maximum.accumulate((~begun & ~flags)[::-1])[::-1]
    )
    return flags & ~gone & ~seen & brisk


def never_open(axis: TimeAxis, index: pd.Index) -> Array:
    """Flag the labels on weekdays, or at times of day, at which the ``axis`` has no rows."""
    flags, dates = np.zeros(len(index), bool), dates_of(index)
    if dates is None or axis.dates is None or axis.spacing is None or not axis.is_daily_or_faster:
        return flags
    known, local = wall_clock(axis.dates), wall_clock(dates)
    if axis.spacing.per_day > 1:
        flags = ~(local - local.normalize()).isin(known - known.normalize())
    return flags | ~local.day_of_week.isin(known.day_of_week)
