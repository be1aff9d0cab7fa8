"""Panels whose gaps are kept, for the posterior to draw."""

from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import MIN_ROWS, check_panel, listed
from map_em.errors import DataWarning, TooLittleData
from map_em.notes import note, release
from pm_bvecm.data.averaging import Averaging, averaged_names, note_slower_series
from pm_bvecm.data.cleaning import (
    NOTES,
    advice_for_the_caller,
    as_resampled,
    clean,
    cleaning_arguments,
    prepare,
)
from pm_bvecm.data.losses import RESAMPLE_OTHER_DAYS
from pm_bvecm.data.panel import as_panel, check_not_infinite
from pm_bvecm.data.timetable import are_dated_apart


def without_gaps(data: Any, cleaned: Any) -> pd.DataFrame:
    """Return the panel, where gaps are left to cleaning."""
    panel = prepare(data, cleaned)
    if not np.isfinite(panel.to_numpy()).all():
        check_panel(panel.to_numpy(), list(panel.columns))  # it names the gaps
    return panel


def with_gaps(
    data: Any, cleaned: Any, averaged: Any
) -> tuple[pd.DataFrame, pd.DataFrame, list[Any]]:
    """Return the rows in which all series are observed, all rows, and the ``averaged`` series.

    Empty rows at either end go. Cleaning, as in `prepare`, drops series but for their gaps.
    """
    whole = as_panel(data)
    release(dict.fromkeys(whole.attrs.get(NOTES, ())))
    check_not_infinite(whole, "values")
    arguments = cleaning_arguments(cleaned, whole)
    whole = as_resampled(whole, (arguments or {}).get("resample"))
    names = averaged_names(whole, averaged)
    if len(few := whole.columns[whole.count() < MIN_ROWS]):
        raise TooLittleData(
            f"{listed(list(few))} has fewer than {MIN_ROWS} values, too few to model. Leave it out."
        )
    seen = np.flatnonzero(whole.notna().any(axis=1))
    whole = whole.iloc[seen[0] : seen[-1] + 1]

    complete = _complete_periods(whole, names)
    if arguments is not None:
        arguments.setdefault("max_hole", len(whole))
        with advice_for_the_caller():
            complete = clean(complete, **arguments)
        whole = whole[complete.columns]
    names = [name for name in names if name in whole]
    _note_what_is_drawn(complete, whole, names)
    return complete, whole, names


def _complete_periods(whole: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    """Return the complete rows, or all series' means in the periods of the averaged ``names``."""
    complete = whole.dropna()
    if names:
        averaging = Averaging.of(whole, names)
        means = averaging.like_with_like(averaging.at_closing_rows(whole.to_numpy()))
        complete = pd.DataFrame(means, *whole.axes).dropna()
    if len(complete) < MIN_ROWS:
        gappiest = listed(list(whole.isna().sum().nlargest(3).index))
        advice = (
            f"Leave out series with many gaps, such as {gappiest}. find_pairs with overlap= needs "
            "no such rows."
        )
        if are_dated_apart(whole):
            advice = RESAMPLE_OTHER_DAYS
        with advice_for_the_caller():
            raise TooLittleData(
                f"The search needs {MIN_ROWS} rows in which every series is observed, and there "
                f"are {len(complete)}. {advice}"
            )
    return complete


def _note_what_is_drawn(complete: pd.DataFrame, whole: pd.DataFrame, names: list[Any]) -> None:
    """Say which rows the point estimates rest on. ``names`` are the averaged series."""
    if names:
        note(
            "The posterior draws the single rows of the averaged series, and any other unobserved "
            "cells. The rank, its p-values and the point estimates are of all series' averages in "
            f"{len(complete)} complete periods. Averages seem to close more slowly than single "
            "rows, so the half-lives here can be up to half as long again as the posterior's."
        )
    elif len(complete) < len(whole):
        note(
            f"The posterior draws the unobserved cells, {whole.isna().sum().sum()} in all. The "
            f"rank, its p-values and the point estimates are of the {len(complete)} complete rows "
            f"of {len(whole)}, each taken as one period."
        )
    note_slower_series(whole, names)
    if len(late := whole.columns[whole.iloc[: len(whole) // 4].isna().all()]):
        note(
            f"Series that start long after the others: {listed(list(late))}. The posterior of so "
            "long a stretch mixes slowly. If its chains disagree, start the sample later.",
            DataWarning,
        )


def bridged(levels: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """Return a rough guess for the gaps: random walks that meet the values on either side.

    Straight lines would pass for calm spells and for long lags.
    """
    values = levels.to_numpy(copy=True)
    rows = np.arange(len(levels))
    walks = np.random.default_rng(seed).standard_normal(values.shape).cumsum(axis=0)
    for column, walk in zip(values.T, walks.T, strict=True):
        seen = ~np.isnan(column)
        steps, changes = np.diff(rows[seen]), np.diff(column[seen])
        drift = changes.sum() / steps.sum()
        guess = drift * rows + np.std((changes - drift * steps) / np.sqrt(steps)) * walk
        column[~seen] = (guess + np.interp(rows, rows[seen], (column - guess)[seen]))[~seen]
    return pd.DataFrame(values, levels.index, levels.columns)
