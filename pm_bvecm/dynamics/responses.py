"""Impulse responses and forecast error variance decompositions, for chosen series only.

With Psi[h] the levels' response to a unit error h steps earlier, a shock whose impact is b has the
response ``Psi[h] b``. Its share in the variance of series i is ``sum of (Psi[h] b)[i]**2`` over
``sum of (Psi[h] Sigma Psi[h]')[i, i]``.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError, check_choice, check_count
from pm_bvecm.data.panel import positions
from pm_bvecm.dynamics.bands import METHODS, banded
from pm_bvecm.posterior.defaults import draws_for, expected_count
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.record import Record
from pm_bvecm.support import dims, labels, memory

KINDS = ("generalised", "orthogonalised")


class Selection(NamedTuple):
    """The ``kind`` of shock, and the places of the series that are shocked and that respond."""

    kind: str
    shocks: Array
    responses: Array


def _unit_vectors(draws: Draws, series: Array) -> Array:
    """Return one for each of the ``series``, shaped (draw, all series, column)."""
    vectors = np.zeros((len(draws), draws.dynamics.n_series, len(series)))
    vectors[:, series, np.arange(len(series))] = 1
    return vectors


def _impact(draws: Draws, kind: str, shocks: Array) -> Array:
    """Return each shock's effect on all series in its own period, shaped (draw, series, shock)."""
    covariance = draws.errors.covariance
    units = _unit_vectors(draws, shocks)
    if kind == "unit":
        return units
    if kind == "generalised":
        columns = covariance.times(units)
        return columns / np.sqrt(columns[:, shocks, np.arange(len(shocks))])[:, None]
    leading = np.arange(shocks.max() + 1)  # a column of the Cholesky factor needs no later series
    columns = covariance.times(_unit_vectors(draws, leading))
    upper_root = np.linalg.cholesky(columns[:, leading]).mT
    return columns @ np.linalg.solve(upper_root, units[:, leading])


def _rows_of_psi(draws: Draws, series: Array, count: int) -> Iterator[Array]:
    """Yield some series' rows of each Psi, transposed to (draw, error, series).

    The transposed system gives a series' response to every error at the cost of one.
    """
    return draws.dynamics.transposed().responses(_unit_vectors(draws, series), count)


def responses_to_shocks(draws: Draws, series: Array, count: int) -> Array:
    """Return their responses to the shocks of the `Covariance`, (draw, shock, series, step)."""
    to_errors = np.concatenate(list(_rows_of_psi(draws, series, count)), axis=2)
    to_shocks = draws.errors.covariance.effects_of_shocks(to_errors)
    return to_shocks.reshape(*to_shocks.shape[:2], count, len(series)).swapaxes(2, 3)


def impulse_responses(draws: Draws, count: int, chosen: Selection) -> Array:
    """Return responses shaped (draw, step, response, shock)."""
    paths = draws.dynamics.responses(_impact(draws, chosen.kind, chosen.shocks), count)
    return np.stack([levels[:, chosen.responses] for levels in paths], axis=1)


def variance_shares(draws: Draws, count: int, chosen: Selection) -> Array:
    """Return shares shaped (draw, step, response, shock)."""
    rows = _rows_of_psi(draws, chosen.responses, count)
    variances = np.stack([(x * draws.errors.covariance.times(x)).sum(axis=1) for x in rows], axis=1)
    squares = impulse_responses(draws, count, chosen) ** 2
    return squares.cumsum(axis=1) / variances.cumsum(axis=1)[..., None]


def _selection(record: Record, kind: str, shocks: Any, responses: Any) -> Selection:
    shocks = positions(shocks, record.series, "shocks")
    return Selection(kind, shocks, positions(responses, record.series, "responses"))


def irf(
    record: Record,
    steps: int,
    *,
    kind: str,
    shocks: Any,
    responses: Any,
    posterior: Any,
    random_seed: int | None,
    method: str,
    prob: float,
) -> xr.DataArray | xr.Dataset:
    """See `Fit.irf`."""
    check_count("steps", steps, 1)
    chosen = _selection(record, check_choice("kind", kind, (*KINDS, "unit")), shocks, responses)
    if check_choice("method", method, METHODS) == "ml":
        if posterior is not None:
            raise InputError("method='ml' takes no posterior. Leave one of them out.")
        compute = partial(impulse_responses, count=steps + 1, chosen=chosen)
        coords = _coordinates(record, range(steps + 1), chosen)
        return banded(
            record, compute, compute, coords, kind=chosen.kind, prob=prob, random_seed=random_seed
        )
    found = _labelled(
        "irf", impulse_responses, record, range(steps + 1), chosen, posterior, random_seed
    )
    return found.rename("irf")


def fevd(
    record: Record,
    steps: int,
    *,
    kind: str,
    shocks: Any,
    responses: Any,
    posterior: Any,
    random_seed: int | None,
) -> xr.DataArray:
    """See `Fit.fevd`."""
    check_count("steps", steps, 1)
    chosen = _selection(record, check_choice("kind", kind, KINDS), shocks, responses)
    found = _labelled(
        "fevd", variance_shares, record, range(1, steps + 1), chosen, posterior, random_seed
    )
    return found.rename("fevd")


def _coordinates(record: Record, steps: range, chosen: Selection) -> dict[str, Any]:
    series = labels.storable(record.series)
    return {
        dims.STEP: np.array(steps),
        dims.RESPONSE: series[chosen.responses],
        dims.SHOCK: series[chosen.shocks],
    }


def _labelled(
    call: str,
    compute: Callable[[Draws, int, Selection], Array],
    record: Record,
    steps: range,
    chosen: Selection,
    posterior: Any,
    random_seed: int | None,
) -> xr.DataArray:
    """Call ``compute`` on batches of the draws, and label what it gives."""
    kind, shocks, responses = chosen
    shape = len(steps), len(responses), len(shocks)
    memory.require(
        8.0 * expected_count(posterior) * np.prod(shape, dtype=float),
        f"{len(responses)} responses to {len(shocks)} shocks",
        "Name the series that matter in shocks= and responses=.",
    )
    draws = draws_for(record, posterior, random_seed, call=call)
    values = np.empty((len(draws), *shape))
    cholesky_columns = shocks.max() + 1 if kind == "orthogonalised" else 0
    for places, batch in draws.batches(max(*shape, cholesky_columns)):
        values[places] = compute(batch, len(steps), chosen)
    coords = draws.labels | _coordinates(record, steps, chosen)
    values = values.reshape([len(one) for one in coords.values()])
    attrs = {"kind": kind, "note": draws.conditioning_note}
    return xr.DataArray(values, coords, list(coords), attrs=attrs)
