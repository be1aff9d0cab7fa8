"""`Fit.apply`: a fit's parameters on other rows."""

from dataclasses import replace
from typing import Any

from map_em.checks import listed
from map_em.errors import DataWarning, InputError
from map_em.notes import collecting, note
from pm_bvecm.data import newer
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support.text import when


def apply(record: Record, new_data: Any, exog: Any, exog_coint: Any) -> Record:
    """See `Fit.apply`."""
    with collecting() as said:
        rows = _later_rows(record, new_data, {"exog": exog, "exog_coint": exog_coint})
    return replace(record, applied=rows).with_notes(said)


def _later_rows(record: Record, new_data: Any, given: dict[str, Any]) -> Sample:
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
    return current.extended(whole, old.index, **given)
