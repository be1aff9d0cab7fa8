"""`Fit.multipliers`: the series' paths after a regressor has risen by one unit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError, check_choice, check_count
from map_em.vecm.dynamics import State
from pm_bvecm.data.panel import positions
from pm_bvecm.posterior.defaults import draws_for, expected_count
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support import dims, labels, memory

KINDS = ("lasting", "passing")


def _regressors(sample: Sample) -> pd.Index:
    """Return their names. One that is in both ``exog`` and ``exog_coint`` is one regressor."""
    frames = [frame for frame in (sample.exog, sample.exog_coint) if frame is not None]
    return pd.Index(dict.fromkeys(str(name) for frame in frames for name in frame.columns))


def _forcing(draws: Draws, regressor: str, rise: Array) -> Array:
    """Return what the ``rise`` (step,) adds to the changes, (draw, series, step)."""
    sample, rows = draws.sample, 1 + np.arange(len(rise))

    def at(path: Array) -> Array:
        values: dict[str, Any] = {
            name: np.outer(np.r_[0, path], frame.columns.astype(str) == regressor)
            for name, frame in {"exog": sample.exog, "exog_coint": sample.exog_coint}.items()
            if frame is not None
        }
        return draws.forcing(replace(sample.terms, **values), rows)

    return at(rise) - at(np.zeros(len(rise)))


def _paths(draws: Draws, regressors: pd.Index, rise: Array) -> Array:
    """Return the responses of the levels, (draw, step, series, regressor)."""
    forcing = np.stack([_forcing(draws, name, rise) for name in regressors], axis=3)
    zeros = np.zeros(forcing[:, :, 0].shape)
    at_rest = State(zeros, [zeros] * len(draws.dynamics.lags))
    return np.stack(list(draws.dynamics.run(at_rest, np.moveaxis(forcing, 2, 0))), axis=1)


def multipliers(
    record: Record,
    steps: int,
    *,
    kind: str,
    shocks: Any,
    responses: Any,
    posterior: Any,
    random_seed: int | None,
) -> xr.DataArray:
    """See `Fit.multipliers`."""
    check_count("steps", steps, 1)
    check_choice("kind", kind, KINDS)
    if (regressors := _regressors(record.all_rows)).empty:
        raise InputError("Multipliers are responses to exog or exog_coint, and this fit has none.")
    regressors = regressors[positions(shocks, regressors, "shocks")]
    responses = positions(responses, record.series, "responses")
    shape = steps + 1, len(responses), len(regressors)
    memory.require(
        8.0 * expected_count(posterior) * np.prod(shape, dtype=float),
        f"{len(responses)} responses to {len(regressors)} regressors",
        "Name those that matter in shocks= and responses=.",
    )
    draws = draws_for(record, posterior, random_seed, call="multipliers")
    rise = np.ones(steps + 1) if kind == "lasting" else np.r_[1.0, np.zeros(steps)]
    values = np.empty((len(draws), *shape))
    for places, batch in draws.batches(len(rise) * len(regressors)):
        values[places] = _paths(batch, regressors, rise)[:, :, responses]
    coords = draws.labels | {
        dims.STEP: np.arange(steps + 1),
        dims.RESPONSE: labels.storable(record.series)[responses],
        dims.SHOCK: labels.storable(regressors),
    }
    values = values.reshape([len(one) for one in coords.values()])
    attrs = {"kind": kind, "note": draws.conditioning_note}
    return xr.DataArray(values, coords, list(coords), "multiplier", attrs)
