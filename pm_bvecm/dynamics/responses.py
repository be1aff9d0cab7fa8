"""Impulse responses and forecast error variance decompositions, for chosen series only."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.errors import check_choice, check_count
from map_em.vecm.half_life import advanced
from map_em.vecm.system import SPANS
from pm_bvecm.data.panel import positions
from pm_bvecm.posterior.defaults import draw_count, parameters_for
from pm_bvecm.posterior.relations.parameters import Parameters
from pm_bvecm.record import Record
from pm_bvecm.support import dims, labels, memory

KINDS = ("generalised", "orthogonalised")


def _unit_vectors(parameters: Parameters, series: Array) -> Array:
    vectors = np.zeros((*parameters.variance.shape, len(series)))
    vectors[:, series, np.arange(len(series))] = 1
    return vectors


def _impact(parameters: Parameters, kind: str, shocks: Array) -> Array:
    """Return each shock's effect on all series in its own period, shaped (draw, series, shock)."""
    if kind == "orthogonalised":  # a column of the Cholesky factor needs only the series before it
        leading = np.arange(shocks.max() + 1)
        columns = parameters.covariance_times(_unit_vectors(parameters, leading))
        upper = np.linalg.cholesky(columns[:, leading]).swapaxes(1, 2)
        return columns @ np.linalg.solve(upper, _unit_vectors(parameters, shocks)[:, leading])
    units = _unit_vectors(parameters, shocks)
    if kind == "unit":
        return units
    columns = parameters.covariance_times(units)
    return columns / np.sqrt(columns[:, shocks, np.arange(len(shocks))])[:, None]


def propagate(parameters: Parameters, impact: Array, count: int) -> Iterator[Array]:
    """Yield the levels' response in the period of the ``impact`` and in those after it."""
    order, spans = parameters.gamma.shape[1], 0 if parameters.momentum is None else len(SPANS)
    levels, recent = impact, advanced([0 * impact] * (order + spans), impact, order)
    for _ in range(count):
        yield levels
        change = parameters.expected_change(levels, recent)
        levels, recent = levels + change, advanced(recent, change, order)


def responses_of(parameters: Parameters, series: Array, count: int) -> Array:
    """Return their responses to the shocks of `Parameters.coloured` (draw, shock, series, step)."""
    rows = propagate(parameters.transposed(), _unit_vectors(parameters, series), count)
    to_errors = np.concatenate(list(rows), axis=2)
    own = np.sqrt(parameters.variance)[..., None] * to_errors
    own[:, parameters.core] = parameters.root().mT @ to_errors[:, parameters.core]
    both = np.concatenate([own, parameters.factors.mT @ to_errors], axis=1)
    return both.reshape(*both.shape[:2], count, len(series)).swapaxes(2, 3)


def impulse_responses(
    parameters: Parameters, count: int, kind: str, shocks: Array, responses: Array
) -> Array:
    """Return responses shaped (draw, step, response, shock)."""
    paths = propagate(parameters, _impact(parameters, kind, shocks), count)
    return np.stack([levels[:, responses] for levels in paths], axis=1)


def variance_shares(
    parameters: Parameters, count: int, kind: str, shocks: Array, responses: Array
) -> Array:
    """Return shares shaped (draw, step, response, shock).

    The total variance needs a response to every shock, which the transposed system gives at the
    cost of one.
    """
    rows = propagate(parameters.transposed(), _unit_vectors(parameters, responses), count)
    added = np.stack([(row * parameters.covariance_times(row)).sum(axis=1) for row in rows], axis=1)
    squares = impulse_responses(parameters, count, kind, shocks, responses) ** 2
    return squares.cumsum(axis=1) / added.cumsum(axis=1)[..., None]


def irf(record: Record, steps: int, kind: str, *choices: Any) -> xr.DataArray:
    """See `Fit.irf`."""
    check_count("steps", steps, 1)
    kind = check_choice("kind", kind, (*KINDS, "unit"))
    return _labelled(impulse_responses, record, range(steps + 1), kind, *choices).rename("irf")


def fevd(record: Record, steps: int, kind: str, *choices: Any) -> xr.DataArray:
    """See `Fit.fevd`."""
    check_count("steps", steps, 1)
    kind = check_choice("kind", kind, KINDS)
    return _labelled(variance_shares, record, range(1, steps + 1), kind, *choices).rename("fevd")


def _labelled(
    compute: Callable[..., Array],
    record: Record,
    steps: range,
    kind: str,
    shocks: Any,
    responses: Any,
    posterior: Any,
    random_seed: int | None,
) -> xr.DataArray:
    shocks = positions(shocks, record.series, "shocks")
    responses = positions(responses, record.series, "responses")
    shape = (len(steps), len(responses), len(shocks))
    memory.require(
        8.0 * draw_count(posterior) * np.prod(shape, dtype=float),
        f"{len(responses)} responses to {len(shocks)} shocks",
        "Name the series that matter in shocks= and responses=.",
    )
    parameters, coords, known = parameters_for(record, posterior, random_seed)
    values = np.empty((len(parameters), *shape))
    widest = max(
        len(responses), len(steps), len(shocks), (shocks.max() + 1) * (kind == "orthogonalised")
    )
    for rows, batch in parameters.batches(widest):
        values[rows] = compute(batch, len(steps), kind, shocks, responses)
    series = labels.storable(record.series)
    coords |= {
        dims.STEP: np.array(steps),
        dims.RESPONSE: series[responses],
        dims.SHOCK: series[shocks],
    }
    values = values.reshape(*map(len, coords.values()))
    return xr.DataArray(values, coords, list(coords), attrs={"kind": kind, "note": known})
