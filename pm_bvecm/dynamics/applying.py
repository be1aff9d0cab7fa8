"""`Fit.apply`: a fit's parameters on other rows."""

from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import listed
from map_em.errors import DataWarning, InputError
from map_em.notes import collecting, note
from pm_bvecm.data import newer
from pm_bvecm.data.time.axis import instants
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support.text import when


def apply(record: Record, new_data: Any, exog: Any, exog_coint: Any) -> Record:
    """See `Fit.apply`."""
    with collecting() as said:
        rows = _later_rows(record, new_data, {"exog": exog, "exog_coint": exog_coint})
    return record.moved_on(rows, said)


def _later_rows(record: Record, new_data: Any, regressors: dict[str, Any]) -> Sample:
    """Return the rows that the fit has seen, up to those of ``new_data``, and then those."""
    resample, latest = record.cleaning.get("resample"), record.latest
    old, new = newer.matched(
        new_data, latest.levels, latest.levels.columns, record.settings.log, resample
    )
    if new.dropna().empty:
        raise InputError("new_data has no row with a value for every series.")
    dropped = None
    if latest.is_complete:
        dropped = instants(new.index[new.isna().any(axis=1)])
        new = _without_gaps(new, old.index)
    whole = newer.joined_rows(old, new, resample)
    if (count := len(whole.dropna())) < record.estimate.lags.order + 2:
        raise InputError(f"Up to its last row there are only {count}, too few for the lags.")
    rows = latest.extended(whole, old.index, dropped, **regressors)
    _warn_of_skipped_periods(rows, record.estimate.lags.order)
    return rows


def _warn_of_skipped_periods(rows: Sample, order: int) -> None:
    """The lags carry on a step across absent periods, with all of their cycle and their drift."""
    last_rows = np.arange(len(rows) - order - 2, len(rows))
    skips = np.diff(rows.terms.places(last_rows)) > 1
    if order and skips[1:].any() and not rows.axis.has_holidays:
        note(
            f"Periods are absent before {when(rows.levels.index[last_rows[1:][skips][-1]])}. Any "
            "seasonal cycle and drift of those periods count as a shock there, and the lags carry "
            "that into forecasts. To forecast from here, fit again.",
            DataWarning,
        )


def _without_gaps(new: pd.DataFrame, old_labels: pd.Index) -> pd.DataFrame:
    if len(gappy := new[new.isna().any(axis=1) & newer.later_than(old_labels, new.index)]):
        note(
            f"Dropped {len(gappy)} new rows with gaps in "
            f"{listed(list(new.columns[gappy.isna().any()]))}, the last at "
            f"{when(gappy.index[-1])}.",
            DataWarning,
        )
    return new.dropna()
