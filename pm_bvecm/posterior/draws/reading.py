"""From ArviZ data to `Draws`, whichever sampler or release made it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.vecm.dynamics import Dynamics, LagOperator
from map_em.vecm.system import SPANS
from pm_bvecm.posterior.draws import followers
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.draws.groups import (
    VECM,
    Model,
    Posterior,
    lag_order,
    part_named,
    posterior_in,
)
from pm_bvecm.posterior.draws.slots import (
    Members,
    Relations,
    filled_slots,
    member_label,
    one_for_each_column,
)
from pm_bvecm.posterior.draws.variables import (
    GAPPY,
    LEAD,
    MEAN_DRIFT,
    PRIOR,
    ROW,
    SHOCK_ORDER,
    result_variables,
)
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.laws import LAWS
from pm_bvecm.posterior.errors.model import ErrorModel
from pm_bvecm.record import Record
from pm_bvecm.sample import Sample
from pm_bvecm.support import dims, labels


def _lacking(what: str) -> InputError:
    return InputError(f"The posterior lacks {what}. Pass all of it.")


class _Reader:
    """Reads a posterior's variables as arrays with one axis of draws.

    A variable must have the ``sizes`` that are given for its dimensions. One that has no entries is
    left out of a posterior, and is read as an empty array.
    """

    def __init__(self, posterior: Posterior, sizes: Mapping[str, int]) -> None:
        self.variables, self.law = posterior.variables, LAWS[posterior.errors]
        self.sizes = {str(dim): size for dim, size in self.variables.sizes.items()}
        self.sizes |= {dims.SPAN: len(SPANS), **sizes}
        self.sizes[dims.EQUATION] = self.n_series = self.sizes[dims.SERIES]
        self.count = self.sizes[dims.CHAIN] * self.sizes[dims.DRAW]
        gamma = self.variables.get("gamma")
        self.full_lags = gamma is not None and dims.EQUATION in gamma.dims
        results = result_variables(self.law, full_lags=self.full_lags)
        self.dims = {**results, **self.law.paths, **self.law.cells}

    def shape(self, name: str) -> tuple[int, ...]:
        return self.count, *(self.sizes.get(dim, 0) for dim in self.dims[name])

    def has(self, name: str) -> bool:
        return name in self.variables or 0 in self.shape(name)

    def __getitem__(self, name: str) -> Array:
        if 0 in (shape := self.shape(name)):
            return np.zeros(shape)
        if name not in self.variables or self.variables[name].size != np.prod(shape):
            raise _lacking(f"{name}, or part of it")
        return self.variables[name].transpose(*LEAD, *self.dims[name]).to_numpy().reshape(shape)

    def labels(self, dim: str) -> pd.Index:
        return pd.Index(self.variables.indexes.get(dim, []))


def read_draws(record: Record, idata: Any) -> Draws:
    """Return all draws of a posterior of the fit's VECM."""
    return draws_from(record, posterior_in(idata, VECM, record))


def draws_from(record: Record, posterior: Posterior) -> Draws:
    """Return them from a posterior whose labels are in the fit's order."""
    sample = record.all_rows
    order = lag_order(record, posterior.model, posterior.variables)
    sizes = {dim: len(values) for dim, values in sample.coordinates(order).items()}
    reader = _Reader(posterior, sizes | {dims.RELATION: record.rank})
    series = pd.Index(labels.storable(record.series))
    if posterior.model.has_factors:
        draws = _with_factors(reader, part_named(posterior, followers.CORE), sample, series)
    else:
        draws = _without_factors(reader, posterior.model, sample, series)
    variables = posterior.variables
    mean_drift = variables.get(MEAN_DRIFT, variables.attrs.get(MEAN_DRIFT, 0.0))
    return replace(
        draws,
        latent=_latent_levels(reader, sample, series),
        mean_drift=0.0 if posterior.is_prior else float(np.ravel(mean_drift)[0]),
        is_prior=posterior.is_prior,
    )


def _without_factors(reader: _Reader, model: Model, sample: Sample, series: pd.Index) -> Draws:
    """Return the draws but for their latent levels."""
    alpha, beta, inside = _relations(reader, model, series)
    return Draws(
        dynamics=Dynamics(alpha, beta, _lag_operator(reader)),
        errors=_error_model(reader, series),
        inside=inside,
        outside=reader["outside"],
        sample=sample,
        latent=np.empty((reader.count, 0)),
        rank_is_fixed=model is Model.RELATIONS,
        labels={dim: reader.variables[dim].to_numpy() for dim in LEAD},
    )


def _with_factors(reader: _Reader, core: Posterior, sample: Sample, series: pd.Index) -> Draws:
    """Return the same for a posterior of followers, which has that of its ``core`` as a part."""
    shared = {dim: reader.sizes[dim] for dim in (dims.LAG, dims.TERM, dims.INSIDE_TERM)}
    core_reader = _Reader(core, shared)
    core_draws = _without_factors(core_reader, core.model, sample, core_reader.labels(dims.SERIES))

    reader.dims = {**followers.RESULTS, **followers.CELL_VARIABLES, **followers.CONSTANTS}
    names = ["speed", "trend_loadings", "impact", "gap_gamma", "gap_outside", "gap_inside"]
    names += ["gap_sigma", *(x for x in reader.dims if x.startswith("own_") and reader.has(x))]
    values = {name: reader[name] for name in names}
    values["factor_lag"] = (
        reader["factor_lag"] if shared[dims.LAG] else np.zeros_like(values["impact"])
    )
    for name, own_dims in followers.CONSTANTS.items():
        if name not in reader.variables:
            raise _lacking("the group constant_data")
        values[name] = reader.variables[name].transpose(*LEAD, *own_dims).to_numpy()[0, 0]
    candidates = series.map(str).get_indexer(reader.labels(dims.CANDIDATE))
    if len(series) - len(candidates) != core_reader.n_series - reader.sizes[dims.FACTOR]:
        raise _lacking("some of its candidates")
    return followers.joined(values, candidates, core_draws, sample)


def held_dynamics(posterior: Posterior) -> Dynamics:
    """Return the dynamics of held relations, where the fit is not at hand."""
    reader = _Reader(posterior, {})
    return Dynamics(reader["alpha"], reader["beta"], _lag_operator(reader))


def draw_count(idata: Any, default: int) -> int:
    """Return how many draws a posterior has, without reading it; ``default`` if there is none."""
    posterior = getattr(idata, "posterior", getattr(idata, PRIOR, xr.Dataset()))
    sizes = getattr(posterior, "sizes", {})
    return sizes[dims.CHAIN] * sizes[dims.DRAW] if set(LEAD) <= set(sizes) else default


def _relations(reader: _Reader, model: Model, series: pd.Index) -> Relations:
    if model is Model.RELATIONS:
        return Relations(reader["alpha"], reader["beta"], reader["inside"])
    if model is Model.JOINT:
        return one_for_each_column(reader["Pi"], reader["Pi_inside"])
    return filled_slots(
        _members(reader, series),
        len(series),
        included=reader["included"] > 0,
        loading=reader["loading"],
        weight=reader["weight"],
        terms=reader["inside_weight"],
    )


def _members(reader: _Reader, series: pd.Index) -> Members:
    places = {
        member_label(name, candidate): (row, slot)
        for slot, candidate in enumerate(reader.labels(dims.CANDIDATE))
        for row, name in enumerate(series)
    }
    members = reader.labels(dims.MEMBER)
    if not set(members) <= places.keys():
        raise _lacking("some of its candidates")
    return Members(*np.array([places[label] for label in members], int).reshape(-1, 2).T)


def _lag_operator(reader: _Reader) -> LagOperator:
    gamma = reader["gamma"]
    momentum = np.moveaxis(reader["momentum"], -1, 1) if reader.has("momentum") else None
    if reader.full_lags:
        return LagOperator.of(gamma, momentum)
    return LagOperator.of(gamma[..., None], None if momentum is None else momentum[..., None])


def _error_model(reader: _Reader, series: pd.Index) -> ErrorModel:
    law = reader.law
    core = series.get_indexer(reader.labels(dims.CORE))
    outer = np.setdiff1d(np.arange(len(series)), core)
    reader.sizes |= {dims.CORE_BIS: len(core), dims.OUTER: len(outer)}
    variance = np.zeros((reader.count, len(series)))
    variance[:, outer] = reader["variance"]
    order = np.argsort(_shock_places(reader)[core]) if law.by_series else np.arange(len(core))
    covariance = Covariance(core, order, reader["cov"], variance, reader["factor_loadings"])
    names = [*law.variables, *law.paths, *filter(reader.has, law.cells)]
    return law.from_draws(covariance, {name: reader[name] for name in names})


def _shock_places(reader: _Reader) -> Array:
    variables = reader.variables
    if (places := variables.get(SHOCK_ORDER, variables.attrs.get(SHOCK_ORDER))) is None:
        raise _lacking(f"its {SHOCK_ORDER}")
    return np.asarray(places).reshape(-1, reader.n_series)[0]


def _latent_levels(reader: _Reader, sample: Sample, series: pd.Index) -> Array:
    if sample.is_complete:
        return np.empty((reader.count, 0))
    if "levels" not in reader.variables:
        raise _lacking("the group latent")
    rows, columns = np.nonzero(sample.unobserved)
    columns = reader.labels(GAPPY).get_indexer(series[columns])
    levels = reader.variables["levels"].transpose(*LEAD, ROW, GAPPY).to_numpy()
    return levels[..., rows, columns].reshape(reader.count, -1)
