"""Decide which series to model in logarithms."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array, unit_columns
from map_em.checks import listed
from map_em.errors import InputError
from pm_bvecm.data.panel import logarithm

#: Rates, percentages, ratios and series that are in logs already seldom get above this.
SMALL = 25.0
#: A series grew exponentially if it doubled, and its logarithm correlates this much with time.
STEADY = 0.95
#: A series whose largest value is under this multiple of its smallest looks much the same in logs.
NARROW = 3.0
#: Series vote on each other's scale when their changes correlate more than this.
ALIKE = 0.3


def chosen_logs(panel: pd.DataFrame, log: Any, dropped: Any = ()) -> bool | list[Any]:
    """Turn the ``log`` setting into True, False, or the names of some but not all series.

    ``dropped`` names series that cleaning removed, which a list may still mention.
    """
    if log is None or isinstance(log, Integral | np.bool_):
        return bool(log)
    if isinstance(log, str) and log == "auto":
        has_gaps = np.isnan(panel.to_numpy()).any()
        flags = _multiplicative((panel.ffill().bfill() if has_gaps else panel).to_numpy())
    else:
        if isinstance(log, Mapping) or (isinstance(log, pd.Series) and log.dtype == bool):
            log = [name for name, wanted in log.items() if wanted]
        names = list(map(str, log if pd.api.types.is_list_like(log) else [log]))
        known = panel.columns.astype(str)
        if unknown := [name for name in names if name not in known and name not in dropped]:
            raise InputError(
                f"log must be True, False, 'auto' or a list of series; {listed(unknown)} is not "
                "among the data's."
            )
        flags = known.isin(names)
    return bool(flags.any()) if flags.all() or not flags.any() else panel.columns[flags].tolist()


def is_logged(series: pd.Index, log: bool | list[Any]) -> Array:
    """Flag the series that ``log``, as `chosen_logs` returns it, puts in logarithms."""
    return series.isin(log) if isinstance(log, list) else np.full(len(series), log)


def written(name: Any, log: bool | list[Any]) -> str:
    """Write a series in an equation. Among series on mixed scales, the logarithms are marked."""
    return f"log({name})" if isinstance(log, list) and name in log else str(name)


def with_logs(panel: pd.DataFrame, log: bool | list[Any]) -> pd.DataFrame:
    """Return a copy of ``panel`` with the chosen series in logarithms."""
    flags = is_logged(panel.columns, log)
    values = panel.to_numpy(copy=True)
    values[:, flags] = logarithm(panel.loc[:, flags]).to_numpy()
    return pd.DataFrame(np.ascontiguousarray(values), panel.index, panel.columns, copy=False)


def _multiplicative(values: Array) -> Array:
    """Flag positive series that look like prices or quantities: large, or growing exponentially.

    A relation needs all its series on one scale, so those that move together decide by a vote. That
    takes a cheap stock along with the others. Small series with a narrow range abstain.
    """
    positive = np.array(((values > 0) & np.isfinite(values)).all(axis=0))
    if len(values) < 3 or not positive.any():
        return positive
    values, logs = values[:, positive], np.log(values[:, positive])
    time = unit_columns(np.linspace(-1, 1, len(values))[:, None])[:, 0]
    in_units, in_logs = (time @ unit_columns(x - x.mean(axis=0)) for x in (values, logs))
    grew = (values[-1] > 2 * values[0]) & (in_logs > np.maximum(in_units, STEADY))
    highest, lowest = values.max(axis=0), values.min(axis=0)
    votes = np.select([grew | (highest > SMALL), highest > NARROW * lowest], [1, -1])
    places = np.diff(logs, axis=0).argsort(axis=0).argsort(axis=0) - (len(values) - 2) / 2
    likeness = unit_columns(places).T @ unit_columns(places)
    positive[positive] = grew | (np.where(likeness > ALIKE, likeness**2, 0) @ votes > 0)
    return positive
