"""`Fit.forecast` and `Fit.forecast_spreads`: one simulated future for each posterior draw."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.dynamics.doubts import warn_of_the_start
from pm_bvecm.dynamics.horizon import Horizon, horizon_after
from pm_bvecm.dynamics.monitoring import spread_means
from pm_bvecm.dynamics.scenario import (
    conditioned,
    given_values,
    require_room,
    revise_latent,
    warn_if_unlikely,
)
from pm_bvecm.posterior.defaults import draws_for, expected_count
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.record import Record
from pm_bvecm.support import dims, labels, memory

#: The attributes that have quantiles of each unobserved cell, as modelled and sorted by row.
DRAWN_CELLS = {"unobserved_low": 0.05, "unobserved_median": 0.5, "unobserved_high": 0.95}


class Forecast(NamedTuple):
    """The ``paths``, and the ``draws`` behind them, whose latent levels allow for any scenario."""

    paths: xr.DataArray
    draws: Draws


def futures(
    draws: Draws, horizon: Horizon, given: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return levels (draw, step, series), and by draw the p-value of those that are ``given``.

    ``given`` is (step, series), with NaN where the future is free.
    """
    sizes = draws.errors.future_sizes(rng, horizon.steps)
    noise = rng.standard_normal(sizes.shape)
    p_values = np.ones(len(draws))
    if (fixed := ~np.isnan(given)).any():
        no_errors = np.zeros((len(draws), draws.dynamics.n_series, horizon.steps))
        gaps = given[fixed] - draws.simulate(horizon.terms, no_errors)[:, fixed]
        noise, p_values = conditioned(draws, sizes, noise, fixed, gaps)
    errors = draws.errors.covariance.errors_from(sizes * noise)
    return draws.simulate(horizon.terms, errors), p_values


def _simulate(
    record: Record,
    horizon: Horizon,
    columns: pd.Index,
    measure: Callable[[Array], Array],
    *,
    posterior: Any,
    random_seed: int | None,
    given: Array | None = None,
    fixed_rank: bool = False,
) -> Forecast:
    """Return the ``columns`` that ``measure`` makes of the levels (draw, step, series)."""
    if record.applied is not None:
        record.require_no_gaps("forecast")
    memory.require(
        8.0 * expected_count(posterior) * horizon.steps * len(columns),
        f"A forecast of {len(columns)} series over {horizon.steps} steps",
        "Ask for fewer steps, or pass a posterior with fewer draws.",
    )
    free = np.full((horizon.steps, record.n_series), np.nan)
    given = free if given is None else given
    fixed = ~np.isnan(given)
    require_room(fixed, expected_count(posterior))

    draws = draws_for(record, posterior, random_seed, fixed_rank=fixed_rank)
    rng = np.random.default_rng(random_seed)
    if record.applied is not None:
        draws = draws.filter_volatility(record.applied, rng)
    joint_p_value = 1.0
    if draws.latent.size and fixed.any():
        batches = (batch for _, batch in draws.batches(horizon.steps))
        unconditioned = np.vstack([futures(x, horizon, free, rng)[0][:, fixed] for x in batches])
        draws, joint_p_value = revise_latent(draws, unconditioned, given[fixed])

    values = np.empty((len(draws), horizon.steps, len(columns)))
    p_values = np.empty(len(draws))
    for places, batch in draws.batches(horizon.steps * (1 + fixed.sum())):
        levels, p_values[places] = futures(batch, horizon, given, rng)
        values[places] = measure(levels)
    warn_if_unlikely(min(p_values.mean(), joint_p_value))
    warn_of_the_start(draws, rng)
    return Forecast(_labelled(values, draws, horizon, columns), draws)


def _labelled(values: Array, draws: Draws, horizon: Horizon, columns: pd.Index) -> xr.DataArray:
    coords = draws.labels | {
        dims.STEP: np.arange(1, horizon.steps + 1),
        columns.name: labels.storable(columns),
    }
    attrs: dict[str, Any] = {"note": draws.conditioning_note}
    if draws.latent.size:
        attrs |= {name: np.quantile(draws.latent, x, axis=0) for name, x in DRAWN_CELLS.items()}
    values = values.reshape([len(one) for one in coords.values()])
    paths = xr.DataArray(values, coords, list(coords), attrs=attrs)
    if horizon.labels is None:
        return paths
    return paths.assign_coords({dims.TIME: (dims.STEP, labels.for_xarray(horizon.labels))})


def modelled_futures(record: Record, steps: int, posterior: Any, random_seed: int) -> Array:
    """Return levels as they are modelled, shaped (draw, step, series)."""
    horizon = horizon_after(record.latest, steps, exog=None, exog_coint=None)
    paths, _ = _simulate(
        record, horizon, record.series, np.asarray, posterior=posterior, random_seed=random_seed
    )
    return np.concatenate(paths.to_numpy())


def forecast(
    record: Record,
    steps: int,
    *,
    given: Any,
    exog: Any,
    exog_coint: Any,
    posterior: Any,
    random_seed: int | None,
) -> Forecast:
    """See `Fit.forecast`."""
    horizon = horizon_after(record.latest, steps, exog=exog, exog_coint=exog_coint)
    values = modelled = None
    if given is not None:
        values = given_values(given, record, horizon)
        modelled = np.log(values, out=values.copy(), where=record.logged)

    def in_data_units(levels: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(levels, out=levels, where=record.logged)

    paths, draws = _simulate(
        record,
        horizon,
        record.series,
        in_data_units,
        posterior=posterior,
        random_seed=random_seed,
        given=modelled,
    )
    if values is not None:
        fixed = ~np.isnan(values)
        paths.values[..., fixed] = values[fixed]  # without the rounding errors
        paths.coords["given"] = (dims.STEP, dims.SERIES), fixed
    return Forecast(paths.rename("forecast"), draws)


def forecast_spreads(
    record: Record,
    steps: int,
    *,
    exog: Any,
    exog_coint: Any,
    posterior: Any,
    random_seed: int | None,
) -> xr.Dataset:
    """See `Fit.forecast_spreads`."""
    if not record.rank:
        raise InputError("There are no spreads at rank 0.")
    horizon = horizon_after(record.latest, steps, exog=exog, exog_coint=exog_coint)
    rows = np.arange(len(record.latest) + steps)
    inside = horizon.terms.inside(rows + 1) @ record.vecm.inside
    means = spread_means(record, horizon.terms, rows)
    future = rows[-steps:]

    paths, draws = _simulate(
        record,
        horizon,
        record.relation_names,
        lambda levels: levels @ record.vecm.beta + inside[future],
        posterior=posterior,
        random_seed=random_seed,
        fixed_rank=True,
    )
    last = np.flatnonzero(~np.isnan(means[:-steps, 0]))[-1]  # the last row whose mean is known
    last_levels = draws.sample.completed_by(np.median(draws.latent, axis=0))[last]
    side = np.sign(last_levels @ record.vecm.beta + inside[last] - means[last])
    has_crossed = np.logical_or.accumulate(side * (paths.to_numpy() - means[future]) <= 0, axis=2)
    by_step = dims.STEP, dims.RELATION
    variables = {
        "spread": paths,
        "centre": (by_step, means[future]),
        "closed": (by_step, has_crossed.mean(axis=(0, 1))),
    }
    return xr.Dataset(variables, attrs=paths.attrs)
