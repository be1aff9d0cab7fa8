"""`Fit.track`."""

from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.checks import MIN_ROWS
from map_em.errors import InputError
from map_em.vecm import tracking
from map_em.vecm.loadings import FEW_SERIES
from map_em.vecm.residuals import free_directions, free_weights
from pm_bvecm.dynamics.monitoring import spread_means, with_new_rows
from pm_bvecm.record import Record
from pm_bvecm.support import dims, labels, memory


def _as_written(record: Record, used: Array) -> tuple[Array, Array, Array]:
    """Return the weights on the ``used`` series and then on any factors, and flag the free ones.

    The third result has the factors' own weights on those series.
    """
    vecm, factors = record.vecm, record.vecm.factors
    if factors is None:
        free = free_weights(record.system, vecm)[: record.n_series]
        return vecm.beta[used], free[used], np.empty((used.sum(), 0))
    of_factors, of_linked, _ = np.split(
        free_directions(record.system, vecm)[1], [len(factors.names), len(factors.core_beta)]
    )
    free = np.zeros(vecm.beta.shape, bool)
    free[factors.linked] = of_linked
    beta = np.vstack([factors.on_series[used], factors.on_factors])
    return beta, np.vstack([free[used], of_factors]), factors.weights[used]


def track(record: Record, new_data: Any, exog_coint: Any) -> xr.Dataset:
    """See `Fit.track`."""
    if not record.rank:
        raise InputError("There is no relation to track at rank 0. Give rank= or beta= to fit.")
    vecm = record.vecm
    used = np.count_nonzero(record.vecm.beta, axis=1) > 0
    beta, free, factor_weights = _as_written(record, used)
    if free.sum(axis=0).max() >= FEW_SERIES:
        raise InputError(f"Only relations of up to {FEW_SERIES} series can be tracked.")
    if new_data is None:
        sample, rows = record.latest.like_with_like, record.current_rows
    else:
        sample, is_new = with_new_rows(record, new_data, exog_coint)
        rows = np.union1d(sample.complete_rows, np.flatnonzero(is_new))
    whole = sample.levels.iloc[rows].reindex(columns=record.levels.columns)
    terms, levels = sample.terms, whole.to_numpy()[:, used]
    sources = np.count_nonzero(factor_weights, axis=1) > 0
    if vecm.factors is not None:
        levels = np.c_[levels, vecm.factors.values(whole.to_numpy())]
    n_fitted = int((rows <= record.all_rows.complete_rows[-1]).sum())
    if n_fitted < MIN_ROWS:
        raise InputError(f"Tracking needs {MIN_ROWS} of the fitted rows, and has {n_fitted}.")
    memory.require(32.0 * len(rows) * beta.size, "Tracking", "Fit fewer series.")
    # Seasons, trends and breaks stay as they were fitted, and only what is left of the mean drifts.
    fitted = spread_means(record, terms, rows) - terms.inside(rows + 1) @ vecm.inside
    weights = np.zeros((2, 2, len(rows), *beta.T.shape))
    means = np.empty((2, 2, *fitted.shape))
    weights[:, 0] = beta.T
    z = np.full(fitted.shape, np.nan)
    drifts = np.empty(record.rank)
    for j, moving in enumerate(free.T):
        seen = ~np.isnan(np.c_[levels[:, beta[:, j] != 0], fitted[:, j]].sum(axis=1))
        values = np.nan_to_num(levels[seen])
        latest = np.maximum(seen.cumsum() - 1, 0)
        swing = fitted[:, j] - fitted[0, j]
        y = values[:, ~moving] @ beta[~moving, j] - swing[seen]
        x = values[:, moving]
        problem = tracking.set_up(y, x, int(seen[:n_fitted].sum()), record.system.lags.order > 0)
        past, chances, last = tracking.filtered(problem)
        drift, drifts[j] = tracking.with_hindsight(problem, chances)
        for kind, path in enumerate([past, tracking.smoothed(problem, past, drift, last)]):
            found = np.array(path)[:, latest]
            means[kind, :, :, j] = found[..., 0] + [swing, 0 * swing]
            weights[kind, :, :, j][..., moving] = found[..., 1:] * [[[-1]], [[1]]]
        z[seen, j] = tracking.gaps_and_z(y, x, past)[1]
        # After a gap the estimates are stale, and the spread at them is not on its usual scale.
        is_stale = np.diff(rows[seen], prepend=rows[0]) > record.all_rows.usual_step
        z[np.flatnonzero(seen)[is_stale], j] = np.nan
    weights, of_factors = np.split(weights, [len(sources)], axis=-1)
    weights[:, 0] += of_factors[:, 0] @ factor_weights.T
    weights[:, 1, ..., sources] = np.nan  # the filter keeps no covariances between the factors
    wide, narrow = (dims.TIME, dims.RELATION, dims.SERIES), (dims.TIME, dims.RELATION)
    variables: dict[str, Any] = {"z": (narrow, z), "drift_probability": (dims.RELATION, drifts)}
    for kind, (weight, mean) in enumerate([("weights", "mean"), ("smoothed", "smoothed_mean")]):
        for part, suffix in enumerate(["", "_sd"]):
            variables[weight + suffix] = wide, weights[kind, part]
            variables[mean + suffix] = narrow, means[kind, part]
    coords = {
        dims.TIME: labels.for_xarray(whole.index),
        dims.RELATION: labels.storable(record.relation_names),
        dims.SERIES: labels.storable(record.series[used]),
    }
    return xr.Dataset(variables, coords, {"fitted_rows": n_fitted})
