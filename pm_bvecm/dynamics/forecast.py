"""`Fit.forecast` and `Fit.forecast_spreads`: one simulated future for each posterior draw."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import InputError
from pm_bvecm.data.averaging import trailing_means
from pm_bvecm.dynamics.doubts import warn_of_the_start
from pm_bvecm.dynamics.filtering import carried_to
from pm_bvecm.dynamics.growth import Units
from pm_bvecm.dynamics.horizon import Horizon, horizon_after
from pm_bvecm.dynamics.monitoring import spread_means
from pm_bvecm.dynamics.moving_means import MovingMeans, with_nowcast_moved
from pm_bvecm.dynamics.scenario import (
    conditioned,
    given_values,
    require_room,
    revise_latent,
    warn_if_unlikely,
    with_given_cells,
)
from pm_bvecm.posterior.defaults import draws_for, expected_count, with_more_draws
from pm_bvecm.posterior.diagnostics import Mixing, watched
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support import dims, labels, memory

#: The attributes that have quantiles of each cell that is drawn, sorted by row. They are of the
#: growth if that is forecast, and otherwise of the levels as modelled.
DRAWN_CELLS = {"unobserved_low": 0.05, "unobserved_median": 0.5, "unobserved_high": 0.95}


class Forecast(NamedTuple):
    """The ``paths``, and the ``draws`` behind them, whose latent levels allow for any scenario."""

    paths: xr.DataArray
    draws: Draws

    def warn_unless_converged(self, call: str, rerun: str = "draws={}") -> None:
        """Judge the chains by the futures that they give, as `Mixing.warn` does.

        A parameter that mixes slowly does no harm if all chains agree on those.
        """
        first_and_last = self.paths.to_numpy()[:, :, [0, -1]]
        Mixing.of([watched(np.nan_to_num(first_and_last))]).warn(call, rerun=rerun)


def futures(
    draws: Draws, horizon: Horizon, given: Array, rng: np.random.Generator, means: MovingMeans
) -> tuple[Array, Array]:
    """Return levels (draw, step, series), and by draw the p-value of those that are ``given``.

    ``given`` is (step, series), with NaN where the future is free.
    """
    error_means = means.run_on(draws, horizon.steps, rng)
    sizes = draws.errors.future_sizes(rng, horizon.steps)
    noise = rng.standard_normal(sizes.shape)
    p_values = np.ones(len(draws))
    if (fixed := ~np.isnan(given)).any():
        without_shocks = draws.published(0, draws.simulate(horizon.terms, error_means))
        gaps = given[fixed] - without_shocks[:, fixed]
        noise, p_values = conditioned(draws, sizes, noise, fixed, gaps)
    errors = error_means + draws.errors.covariance.errors_from(sizes * noise)
    return draws.simulate(horizon.terms, errors), p_values


def _simulate(
    record: Record,
    horizon: Horizon,
    columns: pd.Index,
    measure: Callable[[Array, Draws], Array],
    *,
    call: str,
    posterior: Any,
    random_seed: int | None,
    given: Array | None = None,
    fixed_rank: bool = False,
) -> Forecast:
    """Return the ``columns`` that ``measure`` makes of some draws' levels (draw, step, series).

    ``given`` has any modelled values of a scenario, for the sample's rows and then the steps.
    """
    memory.require(
        8.0 * expected_count(posterior) * horizon.steps * len(columns),
        f"A forecast of {len(columns)} series over {horizon.steps} steps",
        "Ask for fewer steps, or pass a posterior with fewer draws.",
    )
    free = np.full((horizon.steps, record.n_series), np.nan)
    if given is None:
        given = free
    given_past, given = np.split(given, [-horizon.steps])
    fixed = ~np.isnan(given)
    require_room(fixed, expected_count(posterior))

    draws = draws_for(record, posterior, random_seed, call=call, fixed_rank=fixed_rank, check=False)
    rng = np.random.default_rng(random_seed)
    draws = carried_to(draws, record.latest, rng)

    # A scenario tells about the unobserved cells too, be its values past or future.
    past_p_value = joint_p_value = 1.0
    if not np.isnan(given_past).all():
        sample, past_p_value = with_given_cells(draws, given_past)
        draws = carried_to(draws, sample, rng)
    draws, means = with_nowcast_moved(draws, MovingMeans.of(draws, rng), rng)
    if draws.latent.size and fixed.any():
        unconditioned = [
            batch.published(0, futures(batch, horizon, free, rng, means[places])[0])[:, fixed]
            for places, batch in draws.batches(horizon.steps)
        ]
        draws, joint_p_value = revise_latent(draws, np.vstack(unconditioned), given[fixed])

    values = np.empty((len(draws), horizon.steps, len(columns)))
    p_values = np.empty(len(draws))
    for places, batch in draws.batches(horizon.steps * (1 + fixed.sum())):
        levels, p_values[places] = futures(batch, horizon, given, rng, means[places])
        values[places] = measure(levels, batch)
    warn_if_unlikely(min(p_values.mean(), joint_p_value, past_p_value))
    warn_of_the_start(draws, rng)

    result = Forecast(_labelled(values, draws, horizon, columns), draws)
    as_modelled = Units(np.zeros(record.n_series, bool))
    result.paths.attrs |= _drawn_history(draws, as_modelled, record.latest)
    result.paths.attrs["mean_drift"], result.paths.attrs["trend_drift"] = means.rates.mean(axis=0)
    if posterior is None:
        result.warn_unless_converged(call, with_more_draws(draws))
    return result


def _labelled(values: Array, draws: Draws, horizon: Horizon, columns: pd.Index) -> xr.DataArray:
    coords = draws.labels | {
        dims.STEP: np.arange(1, horizon.steps + 1),
        columns.name: labels.storable(columns),
    }
    attrs = {"note": draws.conditioning_note}
    values = values.reshape([len(one) for one in coords.values()])
    paths = xr.DataArray(values, coords, list(coords), attrs=attrs)
    if horizon.labels is None:
        return paths
    return paths.assign_coords({dims.TIME: (dims.STEP, labels.for_xarray(horizon.labels))})


def _drawn_history(draws: Draws, units: Units, sample: Sample) -> dict[str, Any]:
    """Return the `DRAWN_CELLS` of a ``sample`` with the draws' rows, if it has any."""
    rows, columns = np.nonzero(units.drawn_cells(sample))
    quantiles = np.empty((len(DRAWN_CELLS), len(rows)))
    for series in np.unique(columns):
        cells = units.history(draws, series)[:, rows[columns == series]]
        quantiles[:, columns == series] = np.quantile(cells, list(DRAWN_CELLS.values()), axis=0)
    return dict(zip(DRAWN_CELLS, quantiles, strict=True)) if len(rows) else {}


def modelled_futures(record: Record, steps: int, posterior: Any, random_seed: int) -> Forecast:
    """Return levels as they are published, but without undoing any logs."""
    return _simulate(
        record,
        horizon_after(record.latest, steps, exog=None, exog_coint=None),
        record.series,
        lambda levels, batch: batch.published(0, levels),
        call="evaluate_forecasts",
        posterior=posterior,
        random_seed=random_seed,
    )


def forecast(
    record: Record,
    steps: int,
    *,
    given: Any,
    exog: Any,
    exog_coint: Any,
    posterior: Any,
    random_seed: int | None,
    growth: int | None,
) -> Forecast:
    """See `Fit.forecast`."""
    horizon = horizon_after(record.latest, steps, exog=exog, exog_coint=exog_coint)
    units = Units(record.logged, growth)
    units.check(record.latest)
    units.warn_of_absent_rows(horizon.terms, len(record.latest), steps)
    values = modelled = None
    if given is not None:
        values = given_values(given, record, horizon)
        modelled = np.log(values, out=values.copy(), where=record.logged)

    def in_units(levels: Array, batch: Draws) -> Array:
        levels = batch.published(0, levels)
        if modelled is not None:  # the given values then hold without rounding errors
            levels = np.where(np.isnan(modelled[-steps:]), levels, modelled[-steps:])
        return units.of_futures(levels, batch, horizon.terms)

    paths, draws = _simulate(
        record,
        horizon,
        record.series,
        in_units,
        call="forecast",
        posterior=posterior,
        random_seed=random_seed,
        given=modelled,
    )
    if growth is not None:
        paths.attrs |= {"growth": growth} | _drawn_history(draws, units, record.latest)
    if averaged := record.settings.averaged:
        paths.attrs["note"] += (
            f" Each step of {listed(averaged)} is an average over as many rows as its values are, "
            "up to that step."
        )
    if values is not None:
        values = values[-steps:]
        fixed = ~np.isnan(values)
        if growth is None:
            paths.values[..., fixed] = values[fixed]
        is_certain = np.ptp(paths.to_numpy(), axis=(0, 1)) == 0
        paths.coords["given"] = (dims.STEP, dims.SERIES), fixed & is_certain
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
    averaging = record.latest.averaging
    span = 1 if averaging is None else averaging.step  # the fit's spreads are of such averages
    terms = horizon.terms
    if terms.exog_coint is not None:
        terms = replace(terms, exog_coint=trailing_means(terms.exog_coint, span))
    inside = terms.inside(rows + 1) @ record.vecm.inside
    means = spread_means(record, horizon.terms, rows)
    future = rows[-steps:]

    paths, draws = _simulate(
        record,
        horizon,
        record.relation_names,
        lambda levels, batch: batch.published(0, levels, span) @ record.vecm.beta + inside[future],
        call="forecast_spreads",
        posterior=posterior,
        random_seed=random_seed,
        fixed_rank=True,
    )
    last = np.flatnonzero(~np.isnan(means[:-steps, 0]))[-1]  # the last row whose mean is known
    panel = draws.sample.completed_by(np.median(draws.latent, axis=0))
    last_levels = trailing_means(panel, span)[last]
    side = np.sign(last_levels @ record.vecm.beta + inside[last] - means[last])
    has_crossed = np.logical_or.accumulate(side * (paths.to_numpy() - means[future]) <= 0, axis=2)
    by_step = dims.STEP, dims.RELATION
    variables = {
        "spread": paths,
        "centre": (by_step, means[future]),
        "closed": (by_step, has_crossed.mean(axis=(0, 1))),
    }
    return xr.Dataset(variables, attrs=paths.attrs)
