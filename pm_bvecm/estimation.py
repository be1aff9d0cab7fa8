"""`fit`: from labelled data to a `Fit`."""

import time
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import listed
from map_em.errors import InputError, check_count, check_flags
from map_em.methods import estimate
from map_em.options import Options
from map_em.vecm.lags import longest_lag
from map_em.vecm.seasons import Calendar
from pm_bvecm.data.cleaning import cleaning_record, prepare
from pm_bvecm.data.exog import aligned_exog
from pm_bvecm.data.grouping import group_columns, group_members
from pm_bvecm.data.logs import chosen_logs, is_logged, with_logs
from pm_bvecm.data.suspects import warn_of_doubts
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.record import Record, Settings
from pm_bvecm.result import Fit
from pm_bvecm.support import memory
from pm_bvecm.support.progress import reporting


def fit(
    data: Any,
    *,
    method: str = "calibrated",
    rank: int | None = None,
    k_ar_diff: int | str = "auto",
    deterministic: str = "co",
    seasons: int = 0,
    exog: Any = None,
    level: float = 0.01,
    fdr: float | None = None,
    groups: Any = None,
    sparse: bool = True,
    log: Any = False,
    clean: bool | None = None,
    random_seed: int | None = 0,
    progressbar: bool = False,
    **options: Any,
) -> Fit:
    """Find the cointegration rank and estimate the vector error correction model.

    Parameters
    ----------
    data
        Levels (not returns): a DataFrame, DataArray or 2-D array with one row a period, oldest
        first, and one column a series.
    method
        "calibrated" searches for relations against a bootstrapped noise floor. "algorithm1" and
        "algorithm2" are those of Yang and Shestopaloff.
    rank
        Fix the number of relations instead of finding it.
    k_ar_diff
        The number of lagged differences, or "auto".
    deterministic, seasons, exog
        As in statsmodels' VECM, but seasons follow the dates where rows are absent. Labelled
        ``exog`` is matched to ``data`` by its index.
    level
        The chance that the calibrated method reports a relation too many.
    fdr
        In place of ``level``: the expected share of false relations among those reported. With many
        true relations this finds more of them.
    groups
        Search only within groups: a mapping from series to group, or from group to its series.
    sparse
        If false, estimate by Johansen's maximum likelihood, with every series in every relation.
    log
        Model logarithms: True for all series, a list of series, or "auto" for those that look
        like prices or quantities, and not like rates. ``fit.settings.log`` records which.
        Forecasts are turned back into the data's units.
    clean
        Pass the data through `clean` first. By default that is done for a panel from `read_panel`,
        and gaps or unusable series in any other data are an error.
    random_seed
        Seeds the bootstrap and Algorithm 2. None picks a seed, which ``fit.settings`` records.
    progressbar
        Show progress on standard error.
    **options
        Hyperparameters and halting controls; see `map_em.Options`.

    Returns
    -------
    Fit
        The rank, the relations and all other estimates, in the units of the modelled data.

    References
    ----------
    Yang and Shestopaloff, arXiv:2312.17061.
    Johansen (1995), Likelihood-Based Inference in Cointegrated Vector Autoregressive Models.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.fit(bv.example("pairs"))
    <Fit: rank 3 among 20 series, calibrated>
    """
    known = [field.name for field in fields(Options)]
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"Unknown setting {listed(unknown)}. The options are: {', '.join(known)}.")
    check_flags(sparse=sparse)
    panel = prepare(data, clean)
    chosen = Options(**{name: _per_series(name, value, panel) for name, value in options.items()})
    memory.require_for_fit(panel.shape, method == "calibrated", chosen.threads)
    cleaning = cleaning_record(panel)
    log = chosen_logs(panel, log, cleaning.get("dropped", ()))
    levels = with_logs(panel, log)
    warn_of_doubts(levels, is_logged(panel.columns, log))
    exog = aligned_exog(exog, data, panel)
    members = group_members(groups, panel)
    settings = Settings(
        method=method,
        rank=rank,
        k_ar_diff=k_ar_diff,
        deterministic=deterministic,
        seasons=seasons,
        level=level,
        groups=members,
        sparse=bool(sparse),
        log=log,
        random_seed=int(np.random.default_rng().integers(2**31))
        if random_seed is None
        else random_seed,
        options=chosen,
        fdr=fdr,
    )
    calendar = _calendar(panel.index, seasons, k_ar_diff)
    started = time.perf_counter()
    with reporting(progressbar, "Fitting") as progress:
        result = estimate(
            levels.to_numpy(),
            method=method,
            rank=rank,
            k_ar_diff=k_ar_diff,
            terms=settings.terms(exog, calendar),
            level=level,
            fdr=fdr,
            groups=group_columns(members, panel, "tested only on their own"),
            sparse=settings.sparse,
            random_seed=settings.random_seed,
            options=settings.options,
            names=list(panel.columns),
            progress=progress,
        )
    seconds = time.perf_counter() - started
    return Fit(Record(levels, exog, settings, cleaning, seconds, result, calendar))


def _calendar(index: pd.Index, seasons: int, k_ar_diff: Any) -> Calendar | None:
    """Place the rows among the seasons."""
    check_count("seasons", seasons, 0)
    if not (axis := TimeAxis(index)).suits_seasons(seasons):
        return None
    lags = longest_lag(len(index)) if isinstance(k_ar_diff, str) else k_ar_diff
    check_count("k_ar_diff, unless 'auto',", lags, 0, len(index) // 3)
    return Calendar.of(axis.periods, seasons, lags)


def _per_series(name: str, value: Any, panel: pd.DataFrame) -> Any:
    """Put a labelled setting in the order of the panel's series."""
    if not isinstance(value, pd.Series):
        return value
    if missing := [series for series in panel.columns if series not in value.index]:
        raise InputError(f"{name} has no value for {listed(missing)}.")
    return value[panel.columns].to_numpy()
