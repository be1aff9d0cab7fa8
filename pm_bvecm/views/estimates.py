"""A fit's coefficients, residuals and likelihood, with their labels."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import ModelWarning
from map_em.notes import note
from map_em.vecm import residuals as classical
from map_em.vecm.system import System
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support import dims, labels, memory

if TYPE_CHECKING:
    import xarray as xr


def by_relation(record: Record, values: Array) -> pd.DataFrame:
    """Label a copy of an array shaped like beta."""
    return pd.DataFrame(values, record.series, record.relation_names, copy=True)


def residuals(record: Record, sample: Sample) -> pd.DataFrame:
    """Return what the estimates leave of a ``sample``. See `Fit.residuals`."""
    lags, levels = record.estimate.lags, sample.levels
    system = System(np.nan_to_num(sample.panel), sample.terms, lags)
    errors = classical.residuals(system, record.vecm)
    if not sample.is_complete:
        errors[_need_a_gap(record, sample.unobserved, system.rows)] = np.nan
    return pd.DataFrame(errors, levels.index[system.rows], levels.columns)


def _need_a_gap(record: Record, unobserved: Array, rows: Array) -> Array:
    """Flag the equations (row, series) that have an ``unobserved`` cell on either side."""
    vecm, full = record.vecm, record.estimate.lags.full
    flags = unobserved[rows] | unobserved[rows - 1]
    flags |= unobserved[rows - 1] @ (vecm.beta != 0) @ (vecm.alpha != 0).T
    for lag, enters in enumerate(vecm.gamma != 0, 1):
        lagged = unobserved[rows - lag] | unobserved[rows - lag - 1]
        flags |= lagged @ enters.T if full else lagged & enters.T
    return flags


def fitted(record: Record, sample: Sample) -> pd.DataFrame:
    """See `Fit.fitted`."""
    errors = residuals(record, sample).to_numpy()
    return sample.levels.iloc[-len(errors) :] - errors


def covariance(record: Record) -> pd.DataFrame:
    """See `Fit.cov`."""
    errors = classical.residuals(record.system, record.vecm)
    return pd.DataFrame(errors.T @ errors / len(errors), record.series, record.series)


def gamma(record: Record) -> "xr.DataArray":
    """See `Fit.gamma`."""
    import xarray as xr

    values = record.vecm.gamma
    size = record.n_series
    series = labels.storable(record.series)
    memory.require(8.0 * len(values) * size**2, "gamma", "fit.idata holds just its diagonals.")
    coords = {dims.LAG: np.arange(1, len(values) + 1), dims.EQUATION: series, dims.SERIES: series}
    whole = values.copy() if record.system.lags.full else values * np.eye(size) + 0.0
    return xr.DataArray(whole, coords, list(coords), "gamma")


def coefficients(record: Record) -> pd.DataFrame:
    """See `Fit.coefficients`."""
    from scipy import stats

    system = record.system
    vecm = record.vecm
    series = list(record.series)
    outside, gamma = classical.short_run_errors(system, vecm)
    weights, rows = np.vstack([vecm.beta, vecm.inside]), []

    def add(name: str, values: Array, errors: Array, equations: Any, terms: Any) -> None:
        """List a matrix, equation by term, without the entries that are held at zero."""
        for i, j in np.argwhere((values != 0) | (errors != 0)):
            term = terms[j if len(terms) == values.shape[1] else i]
            rows.append((name, equations[i], term, values[i, j], errors[i, j]))

    relations = record.relation_names
    errors = classical.weight_errors(system, vecm)
    add("beta", weights.T, errors.T, relations, series + record.inside_names)
    add("alpha", vecm.alpha, classical.loading_errors(system, vecm), series, relations)
    for lag in range(len(gamma)):
        add(f"gamma {lag + 1}", vecm.gamma[lag], gamma[lag], series, series)
    add("outside", vecm.outside.T, outside.T, series, record.outside_names)
    names = ["parameter", dims.EQUATION, dims.TERM]
    table = pd.DataFrame(rows, columns=[*names, "estimate", "std_error"]).set_index(names)
    table["z"] = table["estimate"] / table["std_error"].where(table["std_error"] > 0)
    table["p_value"] = 2 * stats.norm.sf(table["z"].abs().to_numpy(float))
    of_equations = r_squared(record).reindex(table.index.get_level_values(dims.EQUATION))
    is_weight = table.index.get_level_values("parameter") == "beta"
    return table.assign(r_squared=np.where(is_weight, np.nan, of_equations))


def r_squared(record: Record) -> pd.Series:
    """Return the share of the variance of each series' changes that its equation explains."""
    errors = classical.residuals(record.system, record.vecm)
    changes = record.system.changes
    return pd.Series(1 - (errors**2).mean(axis=0) / changes.var(axis=0), record.series)


def log_likelihood(record: Record) -> float:
    """See `Fit.log_likelihood`."""
    value = classical.log_likelihood(record.system, record.vecm)
    if np.isnan(value):
        note(
            f"With {record.n_series} series and {record.n_obs} observations the residuals' "
            "covariance is singular, so there is no log-likelihood.",
            ModelWarning,
        )
    return value


def criterion(record: Record, penalty: float) -> float:
    """Return minus twice the log-likelihood, plus ``penalty`` for each parameter."""
    count = classical.count_parameters(record.system, record.vecm)
    return float(penalty * count - 2 * log_likelihood(record))
