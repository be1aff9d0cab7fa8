"""`Fit.apply`: a fit's parameters on other rows."""

from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import DataWarning, InputError
from map_em.notes import collecting, note
from pm_bvecm.data import newer
from pm_bvecm.data.time.axis import instants
from pm_bvecm.data.timetable import never_open
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support.text import when


def apply(record: Record, new_data: Any, exog: Any, exog_coint: Any) -> Record:
    """See `Fit.apply`."""
    with collecting() as said:
        rows = _later_rows(record, new_data, {"exog": exog, "exog_coint": exog_coint})
    return record.moved_on(rows, said)


def old_and_new(record: Record, new_data: Any, series: pd.Index) -> tuple[pd.Index, pd.DataFrame]:
    """Return the labels of the rows that the fit has seen, and some ``series`` in all rows.

    Those are the fit's rows up to the first of ``new_data``, and then that one's.
    """
    resample = record.cleaning.get("resample")
    log = record.settings.log
    old, new = newer.matched(
        new_data, record.latest.levels, series, log, resample, has_holidays=_has_holidays(record)
    )
    return old.index, newer.joined_rows(old, new, resample)


def _has_holidays(record: Record) -> bool:
    """Say whether an empty row is no period. Otherwise it is one that was not observed."""
    return record.settings.gaps != "model" and record.all_rows.axis.is_daily_or_faster


def _later_rows(record: Record, new_data: Any, regressors: dict[str, Any]) -> Sample:
    old_labels, whole = old_and_new(record, new_data, record.latest.levels.columns)
    is_no_period = _are_no_periods(record, whole, old_labels)
    dropped = instants(whole.index[is_no_period & whole.notna().any(axis=1)])
    whole = whole[~is_no_period]
    if (count := len(whole.dropna())) < record.estimate.lags.order + 2:
        raise InputError(f"Up to its last row there are only {count}, too few for the lags.")
    rows = record.latest.extended(whole, old_labels, dropped, **regressors)
    _warn_of_skipped_periods(rows, record.estimate.lags.order)
    return rows


def _are_no_periods(record: Record, levels: pd.DataFrame, old_labels: pd.Index) -> Array:
    """Flag the rows with gaps that the model steps over.

    Those are the rows that the fit left out, holidays, and rows at a time of the week at which it
    has none, because some market is then always shut.
    """
    is_unknown = levels.isna().any(axis=1).to_numpy() & ~levels.index.isin(old_labels)
    is_later = np.asarray(newer.later_than(old_labels[: len(record.all_rows)], levels.index))
    is_empty = levels.isna().all(axis=1).to_numpy()
    is_shut = is_unknown & is_later & ~is_empty & never_open(record.all_rows.axis, levels.index)
    if is_shut.any():
        lacking = levels.columns[levels[is_shut].isna().any()]
        note(
            f"Dropped the new rows with gaps in {listed(list(lacking))} that fall at times of the "
            "week at which the fit has no rows.",
            DataWarning,
        )
    return is_shut | is_unknown & (~is_later | is_empty & _has_holidays(record))


def _warn_of_skipped_periods(rows: Sample, order: int) -> None:
    """The lags carry on a step across absent periods, with all of their cycle and their drift."""
    last_rows = np.arange(len(rows) - order - 2, len(rows))
    skips = np.diff(rows.terms.places(last_rows)) > 1
    if order and skips[1:].any() and not rows.axis.has_holidays:
        note(
            f"Periods are absent before {when(rows.levels.index[last_rows[1:][skips][-1]])}. Any "
            "seasonal cycle and drift of those periods count as a shock there, and the lags carry "
            "that into forecasts. Give those periods as empty rows, and they are drawn.",
            DataWarning,
        )
