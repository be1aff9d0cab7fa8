"""`fit`: from labelled data to a `Fit`."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import DataWarning, InputError
from map_em.methods import estimate
from map_em.options import Options
from pm_bvecm.data.cleaning import cleaning_record, prepare, warn_of_returns
from pm_bvecm.data.panel import aligned_exog, logarithm
from pm_bvecm.progress import reporting
from pm_bvecm.result import Fit, Settings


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
    groups: Any = None,
    sparse: bool = True,
    log: bool = False,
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
        As in statsmodels' VECM. Labelled ``exog`` is matched to ``data`` by its index.
    level
        The chance that the calibrated method reports a relation too many.
    groups
        Search only within groups: a mapping from series to group, or from group to its series.
    sparse
        If false, estimate by Johansen's maximum likelihood, with every series in every relation.
    log
        Model the logarithms. Forecasts are turned back into the data's units.
    clean
        Pass the data through `clean` first. By default that is done for a panel from `read_panel`,
        and gaps or unusable series in any other data are an error.
    random_seed
        Seeds the bootstrap and Algorithm 2. None picks a seed, which ``fit.settings`` records.
    progressbar
        Show progress on standard error.
    **options
        Hyperparameters and halting controls; see `map_em.Options`.
    """
    known = [field.name for field in fields(Options)]
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"Unknown setting {listed(unknown)}. The options are: {', '.join(known)}.")
    panel = prepare(data, clean)
    warn_of_returns(panel)
    exog = aligned_exog(exog, data, panel)
    members = _group_members(groups, panel)
    settings = Settings(
        method=method,
        rank=rank,
        k_ar_diff=k_ar_diff,
        deterministic=deterministic,
        seasons=seasons,
        level=level,
        groups=members,
        sparse=bool(sparse),
        log=bool(log),
        random_seed=int(np.random.default_rng().integers(2**31))
        if random_seed is None
        else random_seed,
        options=Options(**{name: _per_series(name, v, panel) for name, v in options.items()}),
    )
    levels = logarithm(panel) if log else panel
    started = time.perf_counter()
    with reporting(progressbar, "Fitting") as progress:
        result = estimate(
            levels.to_numpy(),
            method=method,
            rank=rank,
            k_ar_diff=k_ar_diff,
            terms=settings.terms(exog),
            level=level,
            groups=_group_columns(members, panel),
            sparse=settings.sparse,
            random_seed=settings.random_seed,
            options=settings.options,
            names=list(panel.columns),
            progress=progress,
        )
    seconds = time.perf_counter() - started
    record = cleaning_record(panel)
    levels.attrs = {}
    return Fit(levels, exog, settings, record, seconds, result)


def _per_series(name: str, value: Any, panel: pd.DataFrame) -> Any:
    """Put a labelled setting in the order of the panel's series."""
    if not isinstance(value, pd.Series):
        return value
    if missing := [series for series in panel.columns if series not in value.index]:
        raise InputError(f"{name} has no value for {listed(missing)}.")
    return value[panel.columns].to_numpy()


def _group_members(groups: Any, panel: pd.DataFrame) -> dict[str, list[Any]] | None:
    """Return each group's series, among those in ``panel``."""
    if groups is None:
        return None
    if not isinstance(groups, Mapping | pd.Series):
        raise InputError("groups must map each series to a group, or each group to its series.")
    columns = {str(name): name for name in panel.columns}
    members: dict[str, list[Any]] = {}
    unknown = []
    for key, value in groups.items():
        by_group = pd.api.types.is_list_like(value)
        if not by_group and pd.isna(value):
            continue
        for series in value if by_group else [key]:
            if str(series) not in columns:
                unknown.append(series)
            elif columns[str(series)] not in (
                own := members.setdefault(str(key if by_group else value), [])
            ):
                own.append(columns[str(series)])
    if not members:
        raise InputError(
            f"groups names none of the data's series, such as {listed(list(columns), 3)}."
        )
    unknown = [
        name for name in unknown if str(name) not in cleaning_record(panel).get("dropped", {})
    ]
    if unknown:
        warnings.warn(f"groups names series not in the data: {listed(unknown)}.", DataWarning, 3)
    return members


def _group_columns(members: dict[str, list[Any]] | None, panel: pd.DataFrame) -> list[Array] | None:
    if members is None:
        return None
    columns = [np.sort(panel.columns.get_indexer(names)) for names in members.values()]
    alone = np.setdiff1d(np.arange(panel.shape[1]), np.concatenate(columns))
    if len(alone):
        names = listed(list(panel.columns[alone]))
        warnings.warn(f"In no group, so tested only on their own: {names}.", DataWarning, 3)
    return [*columns, *alone[:, None]]
