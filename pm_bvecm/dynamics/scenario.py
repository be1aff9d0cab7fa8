"""Forecasts in which some future values are given.

A draw's future is linear in its shocks, which are normal once their sizes are drawn. So the shocks
are conditioned on the given values by a regression (Waggoner and Zha, 1999). The parameters, the
moving means and the sizes of the shocks are not revised by those values, but unobserved cells are.
A value that is given for a cell within the sample is simply taken as observed.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, special

from map_em.arrays import Array, least_squares
from map_em.checks import listed
from map_em.errors import InputError, ModelWarning
from map_em.notes import note
from pm_bvecm.data.averaging import Averaging
from pm_bvecm.data.exog import future_table
from pm_bvecm.data.panel import check_not_infinite, check_positive, positions
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.dynamics.horizon import Horizon
from pm_bvecm.dynamics.responses import responses_to_shocks
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support import memory
from pm_bvecm.support.text import when

#: A scenario gets a warning if the model puts less than this on futures as far from its own.
UNLIKELY = 0.005
#: Unobserved cells are regressed on the given ones if there are this many draws for each of those.
DRAWS_A_CELL = 5
#: So many multiplications take about a minute.
SLOW_PRODUCTS = 2e12


def given_values(given: Any, record: Record, horizon: Horizon) -> Array:
    """Return them (row, series) in the data's units, for the sample's rows and then the steps.

    A free cell is NaN. The value of an averaged series is moved to the last row of its period.
    """
    sample = record.latest
    values = _placed(given, record, horizon)
    if sample.averaging is not None:
        values = _by_period(values, sample.averaging, record.series, horizon.steps)
    rows, series = np.nonzero(~np.isnan(values[: len(sample)] + sample.published))
    if len(rows):
        raise InputError(
            f"given has a value of {listed([record.series[series[0]]])} for "
            f"{when(sample.levels.index[rows[0]])}, but the data has one too. Give only later "
            "steps, or cells that are unobserved."
        )
    return values


def _placed(given: Any, record: Record, horizon: Horizon) -> Array:
    values = np.full((len(record.latest) + horizon.steps, record.n_series), np.nan)
    if isinstance(given, Mapping):  # each series may come in a form of its own
        for name, path in given.items():
            one = pd.Series(path, range(horizon.steps) if np.isscalar(path) else None, name=name)
            values = np.fmax(values, _placed(one, record, horizon))
        return values
    if not isinstance(given, pd.DataFrame | pd.Series):
        raise InputError(f"given must be a frame with named series, not a {type(given).__name__}.")
    table = future_table(given, record.latest.levels.index, "given")
    series = positions(list(table.columns), record.series, "given")
    check_not_infinite(table, "given values")
    check_positive(table.loc[:, record.logged[series]], "A given series that is modelled in logs")
    rows = len(record.latest) + _rows(table.index, record.latest, horizon)
    values[rows[:, None], series] = table.to_numpy()
    return values


def _rows(index: pd.Index, sample: Sample, horizon: Horizon) -> Array:
    """Match labels as dates, as row labels, or as steps. Without any, count rows.

    The first step is row 0, so the sample's rows are negative.
    """
    steps, future = horizon.steps, horizon.labels
    if (axis := TimeAxis(index)).dates is not None:
        if future is None or sample.axis.dates is None:
            raise InputError("given has dates, but the data has none. Give it a row for each step.")
        later, earlier = (axis.rows_in(x, "given") for x in (TimeAxis(future), sample.axis))
        if (unknown := (later < 0) & (earlier < 0)).any():
            raise InputError(
                f"given has {listed([when(x) for x in index[unknown]])}, but the {steps} steps "
                f"after the data run from {when(future[0])} to {when(future[-1])}."
            )
        return np.where(later >= 0, later, earlier - len(sample))
    if index.equals(pd.RangeIndex(len(index))):
        if len(index) > steps:
            raise InputError(f"given has {len(index)} rows, and the forecast only {steps} steps.")
        return np.arange(len(index))
    choices = [future, pd.RangeIndex(1, steps + 1)]
    if future is not None and sample.levels.index.is_unique:
        choices.append(sample.levels.index.append(future))
    for labels in choices:
        if labels is not None and index.isin(labels).all():
            return labels.get_indexer(index) - len(labels) + steps
    raise InputError(
        f"given has the rows {listed(list(index))}. They must be dates, or steps from 1 to {steps}."
    )


def _by_period(values: Array, averaging: Averaging, series: pd.Index, steps: int) -> Array:
    """Move them to their periods' last rows. Only a value that is held may outlast the steps."""
    labels = [f"step {row}" for row in range(steps + 1 - len(values), steps + 1)]
    averaging.check(pd.DataFrame(values, labels, series), "given")
    moved = averaging.at_closing_rows(values)
    for row, column in np.argwhere(~np.isnan(values)):
        closing = int(averaging.closing_rows(row, column))
        period_before = moved[closing - averaging.spans[column], column]
        if closing >= len(values) and values[row, column] != period_before:
            raise InputError(
                f"given has a value of {listed([series[column]])} for a period that ends after the "
                f"last step. Forecast {steps + closing + 1 - len(values)} steps or more."
            )
    return moved


def require_room(fixed: Array, n_draws: int) -> None:
    """Refuse a scenario, with cells ``fixed`` by step and series, that is too large to work out."""
    n_cells = float(fixed.sum())
    effects = n_cells * fixed.size
    what = f"A scenario of {n_cells:,.0f} values over {len(fixed):,} steps"
    memory.require(8 * (2 * effects + 2 * n_cells**2), what, "Give fewer values or steps.")
    if n_draws * n_cells * effects > SLOW_PRODUCTS:
        note(
            f"{what} takes minutes or more with {n_draws:,} draws. Pass a posterior with fewer.",
            ModelWarning,
        )


def revise_latent(draws: Draws, unconditioned: Array, given: Array) -> tuple[Draws, float]:
    """Move the unobserved cells towards the ``given`` values, and return those values' p-value.

    ``unconditioned`` (draw, cell) has the given cells in futures without the scenario. Otherwise
    the first shock alone would have to make up for the error of a nowcast. This is the update of an
    ensemble Kalman filter, which takes the draws to be jointly normal.
    """
    if len(draws) < DRAWS_A_CELL * len(given):
        return draws, 1.0
    mean = unconditioned.mean(axis=0)
    scale = unconditioned.std(axis=0)
    ensemble = (unconditioned - mean) / scale
    target = (given - mean) / scale
    gain = least_squares(ensemble, draws.latent - draws.latent.mean(axis=0))
    revised = replace(draws, latent=draws.latent + (target - ensemble) @ gain)
    precision = np.linalg.pinv(ensemble.T @ ensemble)
    further = np.vecdot(ensemble @ precision, ensemble) > target @ precision @ target
    return revised, float(further.mean())


def conditioned(
    draws: Draws, sizes: Array, noise: Array, fixed: Array, gaps: Array
) -> tuple[Array, Array]:
    """Return the ``noise`` that moves the ``fixed`` cells by their ``gaps``, and p-values by draw.

    The shocks are ``sizes * noise``, shaped (draw, shock, step). ``fixed`` flags cells by step and
    series, and their gaps (draw, cell) are from the future without shocks. With R the cells'
    responses to the noise z, the result is ``z + R' (R R')^-1 (gaps - R z)``.
    """
    steps, columns = np.nonzero(fixed)
    series, places = np.unique(columns, return_inverse=True)
    responses = responses_to_shocks(draws, series, steps.max() + 1)
    for place, span in enumerate(draws.sample.spans[series]):  # as the values are averaged
        responses[:, :, place] = signal.lfilter(np.ones(span), span, responses[:, :, place])
    effects = np.zeros((*gaps.shape, *sizes.shape[1:]))
    for cell, (step, place) in enumerate(zip(steps, places, strict=True)):
        effects[:, cell, :, : step + 1] = responses[:, :, place, step::-1]
    effects *= sizes[:, None]
    effects = effects.reshape(*gaps.shape, -1)

    missing = gaps - np.vecdot(effects, noise.reshape(len(noise), 1, -1))
    solved = np.linalg.solve(effects @ effects.mT, np.stack([missing, gaps], axis=2))
    correction = effects.mT @ solved[..., :1]
    p_values = special.chdtrc(len(steps), np.vecdot(gaps, solved[..., 1]))
    return noise + correction.reshape(noise.shape), p_values


def with_given_cells(draws: Draws, given: Array) -> tuple[Sample, float]:
    """Return the sample with the cells that are ``given`` (row, series), and their p-value."""
    sample = draws.sample
    first = int(np.isnan(given).all(axis=1).argmin())
    fixed = ~np.isnan(given[first:])
    count = len(sample) - first
    drawn = [
        batch.published(count, np.empty((len(batch), 0, given.shape[1])))[:, fixed]
        for _, batch in draws.batches(count)
    ]
    below = (np.vstack(drawn) < given[first:][fixed]).mean(axis=0)
    p_value = 2 * np.minimum(below, 1 - below).min() * len(below)
    return replace(sample, levels=sample.levels.mask(~np.isnan(given), given)), float(p_value)


def warn_if_unlikely(p_value: float) -> None:
    """Say so if the scenario lies far from the model's own futures."""
    if p_value < UNLIKELY:
        note(
            f"The given values are very unlikely under the model: under {UNLIKELY:.1%} of its "
            "futures need shocks as large. Check their units. If they are right, the other series' "
            "forecasts rest on shocks unlike those in the data.",
            ModelWarning,
        )
