"""A fit's coefficients, residuals and likelihood, with their labels."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import ModelWarning
from map_em.notes import note
from map_em.vecm import residuals as classical
from pm_bvecm.record import Record
from pm_bvecm.support import dims, labels, memory

if TYPE_CHECKING:
    import xarray as xr


def by_relation(record: Record, values: Array) -> pd.DataFrame:
    """Label a copy of an array shaped like beta."""
    return pd.DataFrame(values, record.series, record.relation_names, copy=True)


def residuals(record: Record) -> pd.DataFrame:
    """See `Fit.residuals`."""
    errors = classical.residuals(record.system, record.vecm)
    return pd.DataFrame(errors, record.levels.index[record.system.rows], record.levels.columns)


def fitted(record: Record) -> pd.DataFrame:
    """See `Fit.fitted`."""
    return record.levels.iloc[record.system.rows] - residuals(record).to_numpy()


def covariance(record: Record) -> pd.DataFrame:
    """See `Fit.cov`."""
    errors = classical.residuals(record.system, record.vecm)
    return pd.DataFrame(errors.T @ errors / len(errors), record.series, record.series)


def gamma(record: Record) -> "xr.DataArray":
    """See `Fit.gamma`."""
    import xarray as xr

    values, size, series = record.vecm.gamma, record.n_series, labels.storable(record.series)
    memory.require(8.0 * len(values) * size**2, "gamma", "fit.idata holds just its diagonals.")
    coords = {dims.LAG: np.arange(1, len(values) + 1), dims.EQUATION: series, dims.SERIES: series}
    whole = values.copy() if record.system.lags.full else values * np.eye(size) + 0.0
    return xr.DataArray(whole, coords, list(coords), "gamma")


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
