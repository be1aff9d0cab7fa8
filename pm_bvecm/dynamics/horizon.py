"""The rows after a sample: their labels, and the terms carried on to them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError, check_count
from map_em.vecm.terms import Terms
from pm_bvecm.data.exog import future_exog
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.sample import Sample


class Horizon(NamedTuple):
    """So many ``steps``, their ``labels`` if those can be told, and terms for all rows to then."""

    steps: int
    labels: pd.Index | None
    terms: Terms


def horizon_after(sample: Sample, steps: int, *, exog: Any, exog_coint: Any) -> Horizon:
    """Return the next rows. Dated regressors set their dates, and so can skip holidays."""
    check_count("steps", steps, 1)
    terms, axis = sample.terms, sample.axis
    dated: list[tuple[pd.Index, Array]] = []
    for name, given in {"exog": exog, "exog_coint": exog_coint}.items():
        past = getattr(sample, name)
        if past is None and given is not None:
            raise InputError(f"{name} was given, but the model was fitted without it.")
        if past is None:
            continue
        future = future_exog(given, past, steps, name)
        longer: dict[str, Any] = {name: np.vstack([past, future])}
        terms = replace(terms, **longer)
        if axis.dates is not None and (own_axis := TimeAxis(future.index)).dates is not None:
            dated.append(axis.continued_by(own_axis, name))
    if dated and not dated[0][0].equals(dated[-1][0]):
        raise InputError("exog and exog_coint must have the same dates.")
    labels, periods_ahead = dated[0] if dated else (axis.following(steps), np.arange(1, steps + 1))

    if axis.suits_seasons(terms.seasons):
        calendar = sample.calendar
        ahead = periods_ahead + _changes_of_clock(axis, labels, terms.seasons)
        periods = np.r_[calendar.periods, calendar.periods[-1] + ahead]
        terms = replace(terms, calendar=replace(calendar, periods=periods))
    return Horizon(steps, labels, terms)


def _changes_of_clock(axis: TimeAxis, labels: pd.Index | None, seasons: int) -> Array | int:
    """Return the periods that summer time has added to a daily cycle by each of the next rows."""
    if not isinstance(labels, pd.DatetimeIndex) or labels.tz is None:
        return 0
    whole = TimeAxis(axis.index.append(labels))
    if not whole.suits_seasons(seasons):
        return 0
    shifts = (whole.season_periods(seasons) - whole.periods)[-len(labels) - 1 :]
    return shifts[1:] - shifts[0]
