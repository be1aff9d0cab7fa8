"""A fit's portfolios. Absolute weights always sum to 1."""

import numpy as np
import pandas as pd

from map_em.arrays import Array, column_norms, independent_columns
from map_em.errors import InputError, check_flags
from pm_bvecm.record import Record
from pm_bvecm.support import dims


def unit_gross(weights: Array) -> Array:
    """Scale columns so that their absolute values sum to 1."""
    return weights / np.abs(weights).sum(axis=0)


def portfolios(record: Record, all_runs: bool) -> pd.DataFrame:
    """See `Fit.portfolios`."""
    vecm, ensemble, series = record.vecm, record.estimate.ensemble, record.series
    check_flags(all_runs=all_runs)
    if all_runs:
        if ensemble is None:
            raise InputError("all_runs=True needs a fit by method='algorithm2'.")
        columns = pd.MultiIndex.from_arrays(
            [ensemble.row_run, series[ensemble.row_equation]], names=[dims.RUN, dims.PORTFOLIO]
        )
        return pd.DataFrame(unit_gross(ensemble.row_values.T), series, columns)
    alpha = vecm.alpha
    if record.settings.sparse and alpha.all():  # noise would mix unrelated spreads
        alpha = np.where(vecm.adjusts | (vecm.beta != 0), alpha, 0)
    # Series that adjust to the same relations have proportional rows: keep those that react most.
    pull = alpha * column_norms(record.system.net_levels @ vecm.beta)
    rows = np.sort(independent_columns(pull.T / record.estimate.basis.scale))
    weights = unit_gross(vecm.beta @ alpha[rows].T) + 0.0
    return pd.DataFrame(weights, series, series[rows].rename(dims.PORTFOLIO))
