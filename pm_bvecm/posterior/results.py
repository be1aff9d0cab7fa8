"""What the results of both models share: whose they are, and the groups that ArviZ compares."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.methods import relation_spike_rate
from map_em.vecm.system import Lags
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates, dataset
from pm_bvecm.support.compat import groups_of
from pm_bvecm.support.dims import CHAIN, CORE, CORE_BIS, DRAW, EQUATION, LAG, OUTER, SERIES, TIME

#: The constant by which a PyMC model, and whatever is drawn from it, names its fit.
FIT_ID = "fit_id"
#: The group for variables with a value at every time, which would swamp the posterior's summaries.
LATENT = "latent"
#: What `draws_of` calls the dimensions of its ``levels``.
ROW, GAPPY = "row", "series_with_levels"
#: The group for what "separate" errors have at every time. It may hold only some of the draws.
CELLS = "cells"
#: The most values, over all draws, of the log-likelihood and of the predictive draws.
BUDGET = 5e7
#: The most predictive draws in a chain, once they must be thinned.
THINNED = 100
NEEDS_NAMES = (
    "This needs named relations, and the joint posterior's come and go. Pass the result of "
    "fit.sample_relations(), which holds them."
)


class Kind(NamedTuple):
    """A model: the variables of which its results have at least one, and where they come from."""

    variables: tuple[str, ...]
    origin: str


SPIKE_SLAB = Kind(("R",), "fit.sample(), or of sampling build_model(fit)")
RELATIONS = Kind(
    ("cov", "variance"),
    "fit.sample_joint() or sample_relations(), or of sampling build_relations_model(fit)",
)
EITHER = Kind(
    SPIKE_SLAB.variables + RELATIONS.variables,
    "fit.sample(), sample_joint() or sample_relations(), or of sampling a PyMC model of the fit",
)


def fingerprints(record: Record) -> dict[str, str]:
    """Return short hashes that tell one fit from another, and survive saving."""
    record = record.modelled
    settings, exog = record.settings, record.system.terms.exog
    mode = record.estimate.mode
    rate = relation_spike_rate(record.system, settings.options) if mode is None else mode.spike_rate
    parts = (record.system.panel, record.vecm.beta, rate)
    model = f"{settings.deterministic} {settings.seasons} {record.estimate.lags}".encode()
    if record.calendar is not None:
        model += record.calendar.periods.astype("<i8").tobytes()
    if (imposed := record.vecm.imposed) is not None:
        model += (
            imposed.directions.tobytes() + imposed.free.tobytes() + imposed.may_adjust.tobytes()
        )
    model += b"".join(str(one.row).encode() for one in record.breaks)
    if record.exog_coint is not None:
        model += record.exog_coint.to_numpy().tobytes()
    contents = {
        "fit": b"".join(part.tobytes() for part in parts) + model,
        "exog": b"" if exog is None else exog.tobytes(),
    }
    return {name: hashlib.sha256(content).hexdigest()[:16] for name, content in contents.items()}


def fit_id(record: Record) -> float:
    """Return the `fingerprints` as one number, which is all that a PyMC model can hold."""
    return float(int("".join(value[:6] for value in fingerprints(record).values()), 16))


def draws_of(idata: Any, kind: Kind, record: Record | None = None) -> xr.Dataset:
    """Return all parameters' draws, provided that they are of that model and of that very fit.

    They include latent variables, and what ``pm.do`` turned into constants.
    """
    groups = groups_of(idata) if hasattr(idata, "posterior") else {}
    groups = groups if record is None else _own_part(groups, record)
    draws = groups.get("posterior", xr.Dataset()).copy()
    lead = {dim: draws[dim].to_numpy() for dim in (CHAIN, DRAW) if dim in draws.dims}
    for name, values in groups.get(LATENT, {}).items():
        if name == "levels":  # it has more rows than the others, and perhaps fewer series
            values = values.rename({TIME: ROW, SERIES: GAPPY})
        draws[name] = values.sel(lead) if name == "levels" else values.sel(lead).dropna(TIME)
    for name, values in groups.get("constant_data", {}).items():
        if name not in draws:  # ArviZ 0.x gives a scalar an axis
            draws[name] = values.squeeze(set(values.dims) & {f"{name}_dim_0"}, True).expand_dims(
                lead
            )
    if len(lead) < 2 or not any(name in draws for name in kind.variables):
        raise InputError(f"The posterior must be the result of {kind.origin}.")
    if record is not None and not _belongs(draws, record):
        raise InputError(f"The posterior belongs to another fit. It must be from {kind.origin}.")
    return draws if record is None else in_order(draws, as_drawn(record, draws))


def with_cells(draws: xr.Dataset, groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """Return those of the ``draws`` for which the errors' whole law is known, with all of it."""
    return (
        xr.merge([draws, groups[CELLS]], join="inner", combine_attrs="override")
        if CELLS in groups
        else draws
    )


def _own_part(groups: dict[str, xr.Dataset], record: Record) -> dict[str, xr.Dataset]:
    """Take a fit's variables out of the results of a model in which it had a name."""
    for name, value in groups.get("constant_data", {}).items():
        if str(name).endswith(f"::{FIT_ID}") and (value == fit_id(record)).all():
            prefix = str(name).removesuffix(FIT_ID)
            return {title: _without_prefix(group, prefix) for title, group in groups.items()}
    return groups


def _without_prefix(group: xr.Dataset, prefix: str) -> xr.Dataset:
    group = group[[name for name in group.data_vars if str(name).startswith(prefix)]]
    return group.rename({x: str(x).removeprefix(prefix) for x in {*group.variables, *group.dims}})


def as_drawn(record: Record, draws: xr.Dataset) -> Record:
    """Return the record with the rows and the lags of the ``draws``."""
    if "R" in draws:
        return record
    if "rank" not in draws:
        return record.modelled
    full = "gamma" in draws and EQUATION in draws["gamma"].dims
    return record.modelled.with_lags(Lags.uniform(draws.sizes.get(LAG, 0), record.n_series, full))


def in_order(draws: xr.Dataset, record: Record) -> xr.Dataset:
    """Put every dimension in the fit's order, for code that reads by position."""
    coords = coordinates(record)
    coords |= dict.fromkeys((CORE, CORE_BIS, OUTER), coords[SERIES])
    for dim in coords.keys() & draws.indexes.keys():
        places = pd.Index(coords[dim]).get_indexer(draws.indexes[dim])
        partial = dim in (EQUATION, CORE, CORE_BIS, OUTER)
        if (places < 0).any() or not (partial or len(places) == len(coords[dim])):
            raise InputError(f"The posterior's {dim} labels are not the fit's. Pass all of it.")
        if (np.diff(places) < 0).any():
            draws = draws.isel({dim: places.argsort()})
    return draws


def _belongs(draws: xr.Dataset, record: Record) -> bool:
    if FIT_ID in draws:
        return bool((draws[FIT_ID] == fit_id(record)).all())
    ours, theirs = fingerprints(record), draws.attrs
    # Posteriors that were stored with format version 1 have no hash of exog.
    return theirs.get("fit") == ours["fit"] and theirs.get("exog", ours["exog"]) == ours["exog"]


def thinning(size: int, chains: int, draws: int) -> int:
    """Return the step between the draws that are kept of an array with ``size`` values."""
    affordable = int(BUDGET // (chains * size))
    return -(-draws // min(max(affordable, 1), THINNED))


def kept_draws(first: int, count: int, stride: int) -> tuple[Array, Array]:
    """Say which of ``count`` draws from number ``first`` on a ``stride`` keeps, and where."""
    chosen = np.arange(-first % stride, count, stride)
    return chosen, (first + chosen) // stride


class Predictive:
    """Storage for the log-likelihood of the ``changes``, and for replications of them.

    Both are ``whole``, with a value for every draw, time and series, if the budget allows. Else the
    log-likelihood is summed over the series, and the replications are thinned.
    """

    def __init__(self, changes: Array, chains: int, draws: int) -> None:
        self.changes, self.whole = changes, chains * draws * changes.size <= BUDGET
        self.stride = 1 if self.whole else thinning(changes.size, chains, draws)
        self.log_likelihood = np.empty((chains, draws, *changes.shape[: 1 + self.whole]))
        count = len(range(0, draws, self.stride))
        self.replicated = np.empty((chains, count, *changes.shape), np.float32)

    def groups(self, coords: dict[str, Any]) -> dict[str, xr.Dataset]:
        """Return the labelled groups."""
        every, thinned = (CHAIN, DRAW, TIME, SERIES), coords | {DRAW: coords[DRAW][:: self.stride]}
        densities = every[: self.log_likelihood.ndim], self.log_likelihood
        return {
            "log_likelihood": dataset({"changes": densities}, coords),
            "posterior_predictive": dataset({"changes": (every, self.replicated)}, thinned),
            "observed_data": dataset({"changes": ((TIME, SERIES), self.changes.copy())}, coords),
        }
