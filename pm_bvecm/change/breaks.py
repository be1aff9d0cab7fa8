"""``fit(breaks=...)`` and `Fit.breaks`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import check_panel, determined, determined_series
from map_em.errors import InputError, check_count, check_seed, check_share
from map_em.methods import Estimate, laid_out
from map_em.notes import note
from map_em.parallel import single_threaded_blas
from map_em.vecm.breaks import find_breaks
from map_em.vecm.johansen import rows_needed
from map_em.vecm.loadings import FEW_SERIES
from map_em.vecm.residuals import weight_errors
from map_em.vecm.terms import Terms
from map_em.vecm.trace import DRAWS, TraceTest, akaike_order
from pm_bvecm.data.panel import row_at
from pm_bvecm.record import Break, Record, Settings
from pm_bvecm.support.progress import reporting
from pm_bvecm.support.text import when

AUTO = "auto"
#: A regime that the user gives needs this many rows.
FEWEST_ROWS = 10
#: Unless the lags are given, a jump is allowed a lag for so many rows, up to a limit.
ROWS_A_LAG, MOST_LAGS = 40, 4


def _named(index: pd.Index, settings: Settings, row: int, *rest: Any) -> Break:
    lags = settings.k_ar_diff if isinstance(settings.k_ar_diff, int) else len(index) // ROWS_A_LAG
    return Break(f"break {when(index[row])}", row, min(lags, MOST_LAGS), *rest)


def given_breaks(dates: Any, index: pd.Index, settings: Settings) -> list[Break]:
    """Start a regime at the first row from each date on."""
    rows = []
    for date in dates if pd.api.types.is_list_like(dates) else [dates]:
        row = row_at(index, date, "left") or 0
        if not FEWEST_ROWS <= row <= len(index) - FEWEST_ROWS:
            where = "too near an end of" if 0 < row < len(index) else "outside"
            raise InputError(
                f"The break at {when(date)} is {where} the sample, {when(index[0])} to "
                f"{when(index[-1])}. It needs {FEWEST_ROWS} rows on each side."
            )
        rows.append(row)
    if (np.diff(sorted(rows)) < FEWEST_ROWS).any():
        raise InputError(f"The breaks must lie at least {FEWEST_ROWS} rows apart.")
    return [_named(index, settings, row, row, row, None) for row in sorted(rows)]


def searched_breaks(
    levels: pd.DataFrame, terms: Terms, settings: Settings, progressbar: bool
) -> tuple[TraceTest, list[Break]]:
    """Return the test of the rank that allows for breaks, and those that were found."""
    panel = levels.to_numpy()
    names = list(levels.columns)
    lags = settings.k_ar_diff
    if len(names) > FEW_SERIES:
        raise InputError(
            f"breaks='auto' takes up to {FEW_SERIES} series, and there are {len(names)}. Fit the "
            "series that matter on their own, or give the dates."
        )
    check_panel(panel, names)
    check_share("level", settings.level)
    check_seed(settings.random_seed)
    if settings.rank is not None:
        check_count("rank", settings.rank, 0, len(names))
    if settings.level < 1 / (DRAWS + 1):
        raise InputError(f"With breaks='auto', level must be at least {1 / (DRAWS + 1):g}.")
    if (exact := determined_series(panel)).any():
        raise InputError(determined(list(levels.columns[exact])))
    system = laid_out(
        panel,
        terms,
        akaike_order(panel, terms) if lags == AUTO else lags,
        sparse=False,
        names=names,
    )
    if system.n_obs < (needed := rows_needed(system) + 5 * FEWEST_ROWS):
        raise InputError(f"breaks='auto' needs {needed} observations, not {system.n_obs}.")
    rng = np.random.default_rng(settings.random_seed)
    with reporting(progressbar, "Dating breaks") as progress, single_threaded_blas():
        test, found, further = find_breaks(
            system, settings.rank, settings.level, rng, settings.options.threads, progress
        )
    if not found:
        said = "No break in a relation's mean was confirmed, so this is the ordinary fit."
        if further is not None:
            date = when(levels.index[further[0]])
            said += f" The likeliest date is {date}, with a p-value of {further[1]:.2g}."
        elif settings.rank is None:
            said += (
                " Dates are sought only in a relation that passes a test which allows for them, "
                f"and its p-value is {test.p_values[0]:.2g}. Give rank=1 to seek them anyway."
            )
        note(said)
    return test, [_named(levels.index, settings, *one) for one in found]


def paying_for_dates(result: Estimate, test: TraceTest) -> Estimate:
    """Give the fit the ``test`` of its rank. The search's p-values took the dates as known."""
    if (evidence := result.evidence) is not None:
        rank = len(evidence.p_values)
        least = np.maximum.accumulate(test.p_values)[:rank]
        evidence = replace(
            evidence,
            p_values=np.maximum(evidence.p_values, least),
            step_q_value=np.full(len(evidence.step_q_value), np.nan),
            near_weights=evidence.near_weights[:, :0],
            near_p_values=evidence.near_p_values[:0],
        )
    return replace(result, evidence=evidence, trace=test)


def table(record: Record) -> pd.DataFrame:
    """See `Fit.breaks`."""
    rows, index, names = [], record.levels.index, record.inside_names
    for one in record.breaks if record.rank else ():
        sizes = -record.vecm.inside[place := names.index(one.name)]
        errors = weight_errors(record.system, record.vecm)[record.n_series + place]
        z = np.abs(sizes) / np.where(errors > 0, errors, np.inf)  # all are listed if none has one
        for j in np.flatnonzero(z >= min(2, z.max())):
            dates = index[[one.row, one.low, one.high]]
            rows.append(
                (record.relation_names[j], *dates, "mean", sizes[j], errors[j], one.p_value)
            )
    columns = ["relation", "date", "low", "high", "shifted", "size", "std_error", "p_value"]
    return pd.DataFrame(rows, columns=columns).astype({"p_value": float})
