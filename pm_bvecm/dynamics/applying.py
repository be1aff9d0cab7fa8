"""`Fit.apply`: a fit's parameters on other rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import DataWarning, InputError
from map_em.notes import collecting, note
from map_em.vecm.seasons import Calendar
from pm_bvecm.data import newer
from pm_bvecm.data.exog import regressors_on
from pm_bvecm.data.time.axis import TimeAxis, in_words
from pm_bvecm.record import Record, Rows
from pm_bvecm.support.text import when


def apply(record: Record, new_data: Any, exog: Any, exog_coint: Any) -> Record:
    """See `Fit.apply`."""
    with collecting() as said:
        rows = _later_rows(record, new_data, {"exog": exog, "exog_coint": exog_coint})
    return replace(record, applied=rows).with_notes(said)


def _later_rows(record: Record, new_data: Any, given: dict[str, Any]) -> Rows:
    resample, current = record.cleaning.get("resample"), record.current
    old, new = newer.matched(
        new_data, current.levels, current.levels.columns, record.settings.log, resample
    )
    if len(gappy := new[new.isna().any(axis=1) & newer.later_than(old.index, new.index)]):
        note(
            f"Dropped {len(gappy)} new rows with gaps in "
            f"{listed(list(new.columns[gappy.isna().any()]))}, the last at "
            f"{when(gappy.index[-1])}.",
            DataWarning,
        )
    if (new := new.dropna()).empty:
        raise InputError("new_data has no row with a value for every series.")
    whole = newer.joined_rows(old, new, resample)
    if len(whole) < record.estimate.lags.order + 2:
        raise InputError(f"Up to its last row there are only {len(whole)}, too few for the lags.")
    return rows_of(current, old.index, whole, given)


def rows_of(record: Record, old: pd.Index, whole: pd.DataFrame, given: dict[str, Any]) -> Rows:
    """Carry the seasons, the trend and the ``given`` regressors over to the rows of ``whole``.

    ``old`` labels the record's own rows in the same way.
    """
    regressors: dict[str, Any] = {"exog": None, "exog_coint": None}
    for what, values in given.items():
        if (past := getattr(record, what)) is not None:
            regressors[what] = regressors_on(whole.index, past.set_axis(old), values, what)
        elif values is not None:
            raise InputError(f"{what} was given, but the model was fitted without it.")
    axis = TimeAxis(whole.index)
    holidays = axis.hole_length() if axis.has_holidays and axis.spacing is not None else 0
    if holes := [gap for gap in axis.gaps(holidays) if gap.before not in old]:
        message = (
            f"There are no rows for {in_words(holes)}. The step across is taken as one period."
        )
        note(message, DataWarning)
    own = old.get_indexer(whole.index)
    last_old = np.maximum.accumulate(np.where(own >= 0, np.arange(len(whole)), 0))

    def carried(places: Array | None, counts: Array) -> Array:
        """Keep the old rows' ``places``, by default their numbers, and count on from them."""
        places = np.arange(len(old)) if places is None else places
        return places[np.maximum(own[last_old], 0)] + counts - counts[last_old]

    rows = np.r_[0, 1 + axis.skipped * (axis.skipped > holidays)].cumsum()
    calendar = None
    if seasons := record.settings.seasons:
        calendar = record.calendar or Calendar.of_rows(len(old))
        counts = axis.season_periods(seasons) if axis.suits_seasons(seasons) else rows
        calendar = replace(calendar, periods=carried(calendar.periods, counts))
    return Rows(whole, **regressors, calendar=calendar, trend=carried(record.trend, rows))
