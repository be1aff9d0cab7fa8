"""`Fit.forecast` and `Fit.forecast_spreads`: one simulated future for each posterior draw."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import InputError, ModelWarning, check_count
from map_em.notes import note
from map_em.vecm.half_life import advanced
from map_em.vecm.seasons import Calendar
from map_em.vecm.system import System
from map_em.vecm.terms import Terms
from pm_bvecm.data.exog import future_exog
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.dynamics.monitoring import spread_means
from pm_bvecm.dynamics.scenario import (
    conditioned,
    given_values,
    warn_if_unlikely,
    with_revised_cells,
)
from pm_bvecm.dynamics.volatility import brought_up
from pm_bvecm.posterior.defaults import draw_count, parameters_for
from pm_bvecm.posterior.relations.parameters import Parameters
from pm_bvecm.record import Record
from pm_bvecm.support import dims, labels, memory

#: A series is misjudged when over this many last rows its errors were this many times too large or
#: too small for the model.
RECENT, MISJUDGED = 20, 2.2
#: A change in this many last rows is unprecedented at this multiple of the largest before them.
LATEST, UNPRECEDENTED = 3, 3.0
#: The attributes that have quantiles of each unobserved cell, as modelled and sorted by row.
DRAWN_CELLS = "unobserved_low", "unobserved_median", "unobserved_high"


def project(parameters: Parameters, panel: Array, terms: Terms, shocks: Array) -> Array:
    """Run on from ``panel``: shocks (draw, series, step) give levels (draw, step, series)."""
    steps, order = shocks.shape[2], parameters.gamma.shape[1]
    rows = len(panel) + np.arange(steps)
    pushes = shocks + (terms.outside(rows) @ parameters.outside).swapaxes(1, 2)
    pushes += parameters.alpha @ (terms.inside(rows) @ parameters.inside).swapaxes(1, 2)
    levels, recent = parameters.start(System(panel, terms, parameters.lags))
    paths = np.empty((len(parameters), steps, panel.shape[1]))
    for step in range(steps):
        change = parameters.expected_change(levels, recent) + pushes[:, :, step, None]
        levels, recent = levels + change, advanced(recent, change, order)
        paths[:, step] = levels[..., 0]
    return paths


def futures(
    parameters: Parameters, panel: Array, terms: Terms, given: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return a future for each draw, and the p-values of the levels that are ``given``.

    Those are shaped (step, series), with NaN where they are free.
    """
    steps, cells, p_values = len(given), np.nonzero(~np.isnan(given)), np.ones(len(parameters))
    sizes = parameters.shock_sizes(rng, steps, *parameters.future_volatility(rng, steps))
    noise = rng.standard_normal(sizes.shape)
    if len(cells[0]):
        calm = project(parameters, panel, terms, np.zeros((len(sizes), panel.shape[1], steps)))
        noise, p_values = conditioned(
            parameters, sizes, noise, cells, given[cells] - calm[:, cells[0], cells[1]]
        )
    return project(parameters, panel, terms, parameters.coloured(sizes * noise)), p_values


def _simulate(
    record: Record,
    steps: int,
    inputs: tuple[Any, Any, Any, int | None],
    columns: pd.Index,
    measure: Callable[[Array, Terms], Array],
    held: bool = False,
    given: Any = None,
) -> xr.DataArray:
    """Return the ``columns`` that ``measure`` makes of each future's levels and of its terms."""
    check_count("steps", steps, 1)
    if record.gappy is not None and record.applied is not None:
        raise InputError("A fit with gaps cannot forecast after apply. Fit all the rows again.")
    (exog, exog_coint, posterior, random_seed), current = inputs, record.modelled.current
    memory.require(
        8.0 * draw_count(posterior) * steps * len(columns),
        f"A forecast of {len(columns)} series over {steps} steps",
        "Ask for fewer steps, or pass a posterior with fewer draws.",
    )
    terms, future = _future(current, exog, steps, exog_coint)
    values = np.full((steps, record.n_series), np.nan)
    values = values if given is None else given_values(given, current, future, steps)
    levels, fixed = np.log(values, out=values.copy(), where=record.logged), ~np.isnan(values)
    parameters, coords, known = parameters_for(record, posterior, random_seed, held)
    record, rng = record.modelled.with_lags(parameters.lags), np.random.default_rng(random_seed)
    parameters = brought_up(parameters, record, rng)
    panel, p_value = current.system.panel, 1.0
    if parameters.cells is not None and fixed.any():
        batches = parameters.batches(steps)
        free = [futures(x, panel, terms, np.nan * levels, rng)[0][:, fixed] for _, x in batches]
        parameters, p_value = with_revised_cells(parameters, np.vstack(free), levels[fixed])
    paths, p_values = np.empty((len(parameters), steps, len(columns))), np.empty(len(parameters))
    for rows, batch in parameters.batches(steps * (1 + fixed.sum())):
        drawn, p_values[rows] = futures(batch, panel, terms, levels, rng)
        paths[rows] = measure(drawn, terms)
    warn_if_unlikely(min(p_values.mean(), p_value))
    if parameters.gamma.size or parameters.momentum is not None:
        _warn_of_extrapolation(current)
    if parameters.own_nu is None:
        _warn_of_recent_moves(record.current, parameters, rng)
    coords |= {dims.STEP: np.arange(1, steps + 1), columns.name: labels.storable(columns)}
    result = xr.DataArray(
        paths.reshape(*map(len, coords.values())), coords, list(coords), attrs={"note": known}
    )
    if given is not None:
        result.values[..., fixed] = values[fixed]  # without the rounding errors
        result.coords["given"] = (dims.STEP, dims.SERIES), fixed
    if parameters.cells is not None:
        cells = record.system.panel[record.unobserved] + parameters.cells
        result.attrs |= dict(
            zip(DRAWN_CELLS, np.quantile(cells, [0.05, 0.5, 0.95], 0), strict=True)
        )
    if future is None:
        return result
    return result.assign_coords({dims.TIME: (dims.STEP, labels.for_xarray(future))})


def modelled_futures(record: Record, steps: int, posterior: Any, random_seed: int) -> Array:
    """Return levels as they are modelled, shaped (draw, step, series)."""
    paths = _simulate(
        record, steps, (None, None, posterior, random_seed), record.series, lambda x, _: x
    )
    return np.concatenate(paths.to_numpy())


def forecast(record: Record, steps: int, given: Any, *inputs: Any) -> xr.DataArray:
    """See `Fit.forecast`. The ``inputs`` are exog, exog_coint, a posterior and a seed."""

    def unlogged(levels: Array, _: Terms) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(levels, out=levels, where=record.logged)

    return _simulate(record, steps, inputs, record.series, unlogged, given=given).rename("forecast")


def forecast_spreads(record: Record, steps: int, *inputs: Any) -> xr.Dataset:
    """See `Fit.forecast_spreads`."""
    check_count("steps", steps, 1)
    if not record.rank:
        raise InputError("There are no spreads at rank 0.")
    record = record.modelled
    vecm, current = record.vecm, record.current
    means = np.empty((steps + 1, record.rank))
    rows = np.arange(len(current.levels) - 1, len(current.levels) + steps)

    def spreads(levels: Array, terms: Terms) -> Array:
        means[:] = spread_means(record, terms, rows)
        return levels @ vecm.beta + terms.inside(rows[1:] + 1) @ vecm.inside

    paths = _simulate(record, steps, inputs, record.relation_names, spreads, held=True)
    panel = current.system.panel.copy()
    panel[current.unobserved] = paths.attrs.get(DRAWN_CELLS[1], [])
    side = np.sign(panel[-1] @ vecm.beta + current.system.spread_terms[-1] @ vecm.inside - means[0])
    closed = np.logical_or.accumulate(side * (paths.to_numpy() - means[1:]) <= 0, axis=2)
    both = (dims.STEP, dims.RELATION)
    parts = {"spread": paths, "centre": (both, means[1:])}
    return xr.Dataset(parts | {"closed": (both, closed.mean(axis=(0, 1)))}, attrs=paths.attrs)


def _warn_of_extrapolation(record: Record) -> None:
    """The lags carry on a move like that of April 2020 as they would an ordinary one."""
    changes = np.diff(record.system.panel, axis=0)
    sizes = np.abs(changes - np.median(changes, axis=0))
    wild = sizes[-LATEST:].max(axis=0) > UNPRECEDENTED * sizes[:-LATEST].max(axis=0)
    if wild.any():
        note(
            f"The latest changes of {listed(list(record.series[wild]))} are far larger than any "
            "before. The model carries them on like ordinary ones, so this forecast can be far off "
            "and its intervals far too narrow. A scenario can state how the move will unwind.",
            ModelWarning,
        )


def _warn_of_recent_moves(record: Record, parameters: Parameters, rng: np.random.Generator) -> None:
    """Where series share their volatility, one in a crisis can distort all intervals."""
    some, rows = parameters[:: 1 + len(parameters) // 20], min(RECENT, record.n_obs)
    seen = np.abs(some.residuals(record.system.tail(rows))).mean(axis=(0, 1))
    volatility = None if some.volatility is None else some.volatility[:, -rows:]
    ratios = seen / np.abs(some.shocks(rng, rows, volatility)).mean(axis=(0, 2))
    kinds = {"wide": ratios < 1 / MISJUDGED, "narrow": ratios > MISJUDGED}
    said = [f"too {k} for {listed(list(record.series[x]))}" for k, x in kinds.items() if x.any()]
    if said:
        note(
            f"By the last {rows} rows, the intervals are far {', and '.join(said)}. Draw the "
            "posterior with errors='separate', which gives each series its own volatility.",
            ModelWarning,
        )


def _future(
    record: Record, exog: Any, steps: int, exog_coint: Any = None
) -> tuple[Terms, pd.Index | None]:
    """Return the terms carried on, and the next rows' labels. Dated exog can skip holidays."""
    terms, axis, dated = record.system.terms, record.axis, None
    for what, given in (("exog", exog), ("exog_coint", exog_coint)):
        if (past := getattr(record, what)) is None:
            if given is not None:
                raise InputError(f"{what} was given, but the model was fitted without it.")
            continue
        future = future_exog(given, past, steps, what)
        values: dict[str, Any] = {what: np.vstack([past, future])}
        terms = replace(terms, **values)
        if axis.dates is not None and (own := TimeAxis(future.index)).dates is not None:
            before, dated = dated, axis.continued_by(own, what)
            if before is not None and not before[0].equals(dated[0]):
                raise InputError("exog and exog_coint must have the same dates.")
    dates, ahead = dated or (axis.following(steps), np.arange(1, steps + 1))
    if axis.suits_seasons(terms.seasons):
        if isinstance(dates, pd.DatetimeIndex) and dates.tz is not None:  # the clock may change
            whole = TimeAxis(axis.index.append(dates))
            shifts = (whole.season_periods(terms.seasons) - whole.periods)[-steps - 1 :]
            ahead = ahead + (shifts[1:] - shifts[0]) * whole.suits_seasons(terms.seasons)
        calendar = terms.calendar or Calendar.of_rows(len(axis.index))
        periods = np.r_[calendar.periods, calendar.periods[-1] + ahead]
        terms = replace(terms, calendar=replace(calendar, periods=periods))
    return terms, dates
