"""Gather a posterior's variables from its ArviZ groups, and say which model and fit they are of."""

from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from map_em.errors import InputError
from pm_bvecm.posterior.draws.fingerprints import FIT_ID, fingerprints, fit_id
from pm_bvecm.posterior.draws.variables import CELLS, GAPPY, LATENT, LEAD, PRIOR, ROW
from pm_bvecm.posterior.errors.laws import LAWS
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates
from pm_bvecm.support.compat import groups_of
from pm_bvecm.support.dims import CORE, CORE_BIS, EQUATION, LAG, OUTER, RELATION, SERIES, TIME

NEEDS_NAMES = (
    "This needs named relations, and the joint posterior's come and go. Pass the result of "
    "fit.sample_relations(), which holds them."
)


class Model(StrEnum):
    """What a posterior is of, as its attribute "model" says."""

    SPIKE_SLAB = "spike and slab"
    RELATIONS = "relations"
    JOINT = "joint"
    SHORTLIST = "joint on a shortlist"
    FOLLOWERS = "joint with factors"
    HELD_FOLLOWERS = "relations with factors"

    @property
    def has_factors(self) -> bool:
        """Whether many series follow a few factors in it."""
        return self in (Model.FOLLOWERS, Model.HELD_FOLLOWERS)


class Wanted(NamedTuple):
    """The models whose posteriors a function takes, and where a user gets one."""

    models: tuple[Model, ...]
    origin: str


SPIKE_SLAB = Wanted((Model.SPIKE_SLAB,), "fit.sample(), or of sampling build_model(fit)")
VECM = Wanted(
    tuple(model for model in Model if model is not Model.SPIKE_SLAB),
    "fit.sample_joint() or sample_relations(), or of sampling build_relations_model(fit)",
)
EITHER = Wanted(
    tuple(Model),
    "fit.sample(), sample_joint() or sample_relations(), or of sampling a PyMC model of the fit",
)


class Posterior(NamedTuple):
    """All variables of a posterior in one Dataset, its model, and the name of its errors' law."""

    variables: xr.Dataset
    model: Model
    errors: str
    is_prior: bool = False


def posterior_in(
    idata: Any, wanted: Wanted, record: Record | None = None, *, cells: bool = False
) -> Posterior:
    """Return the posterior, provided that it is of a ``wanted`` model and of that very fit.

    Its variables include the latent ones, and what ``pm.do`` turned into constants. With ``cells``
    they include that group too, and so only the draws that it has. Where draws of the VECM are
    wanted, a result that has only a prior gives those.
    """
    is_prior = not hasattr(idata, "posterior") and hasattr(idata, PRIOR)
    if is_prior and wanted is not VECM:
        raise InputError(f"These draws are of a prior. The posterior must be from {wanted.origin}.")
    groups = groups_of(idata) if is_prior or hasattr(idata, "posterior") else {}
    if is_prior:
        groups["posterior"] = groups.pop(PRIOR)
    if record is not None:
        groups = _own_part(groups, record)
    variables = _merged(groups)
    attrs = _inferred_attributes(variables) | variables.attrs
    if not set(LEAD) <= set(variables.dims) or attrs.get("model") not in wanted.models:
        raise InputError(f"The posterior must be the result of {wanted.origin}.")
    model = Model(attrs["model"])
    if record is not None:
        if not _belongs(variables, record):
            raise InputError(
                f"The posterior belongs to another fit. It must be from {wanted.origin}."
            )
        variables = in_order(variables, _coordinates(record, model, variables))
    if cells and CELLS in groups:
        variables = xr.merge([variables, groups[CELLS]], join="inner", combine_attrs="override")
    return Posterior(variables, model, attrs["errors"], is_prior)


def _merged(groups: dict[str, xr.Dataset]) -> xr.Dataset:
    variables = groups.get("posterior", xr.Dataset()).copy()
    lead = {dim: variables[dim].to_numpy() for dim in LEAD if dim in variables.dims}
    for name, values in groups.get(LATENT, {}).items():
        if name == "levels":
            variables[name] = values.rename({TIME: ROW, SERIES: GAPPY}).sel(lead)
        elif TIME in values.dims:  # beside the levels, it is padded before the first change
            variables[name] = values.sel(lead).dropna(TIME)
        else:
            variables[name] = values.sel(lead)
    for name, values in groups.get("constant_data", {}).items():
        if name not in variables:
            padding = set(values.dims) & {f"{name}_dim_0"}  # ArviZ 0.x gives a scalar an axis
            variables[name] = values.squeeze(padding, drop=True).expand_dims(lead)
    return variables


def _inferred_attributes(variables: xr.Dataset) -> dict[str, Any]:
    """Work out the attributes that the results of ``pm.sample`` and of earlier releases lack."""
    names = set(variables.data_vars)
    present = [name for name, law in LAWS.items() if names >= set(law.variables)]
    attrs: dict[str, Any] = {"errors": max(present, key=lambda name: len(LAWS[name].variables))}
    if "R" in names:
        attrs["model"] = Model.SPIKE_SLAB
    elif "trend_loadings" in names:
        attrs["model"] = Model.HELD_FOLLOWERS
    elif names & {"cov", "variance"}:
        joint = Model.JOINT if "Pi" in names else Model.SHORTLIST
        attrs["model"] = joint if "rank" in names else Model.RELATIONS
    return attrs


def _own_part(groups: dict[str, xr.Dataset], record: Record) -> dict[str, xr.Dataset]:
    """Take a fit's variables out of the results of a model in which it had a name."""
    for name, value in groups.get("constant_data", {}).items():
        if str(name).endswith(f"::{FIT_ID}") and (value == fit_id(record)).all():
            prefix = str(name).removesuffix(FIT_ID)
            return {title: _without_prefix(group, prefix) for title, group in groups.items()}
    return groups


def part_named(posterior: Posterior, name: str) -> Posterior:
    """Return the posterior of a VECM that is a named part of another."""
    variables = _without_prefix(posterior.variables, f"{name}::")
    attrs = _inferred_attributes(variables)
    if "model" not in attrs:
        raise InputError(f"The posterior lacks its variables {name}::. Pass all of it.")
    return Posterior(variables, attrs["model"], attrs["errors"])


def with_prefix(group: xr.Dataset, name: str) -> xr.Dataset:
    """Rename all but the chains and the draws, as PyMC does in a model with that ``name``."""
    own = {*group.variables, *group.dims} - set(LEAD)
    return group.rename({x: f"{name}::{x}" for x in own})


def _without_prefix(group: xr.Dataset, prefix: str) -> xr.Dataset:
    group = group[[name for name in group.data_vars if str(name).startswith(prefix)]]
    return group.rename({x: str(x).removeprefix(prefix) for x in {*group.variables, *group.dims}})


def _belongs(variables: xr.Dataset, record: Record) -> bool:
    if FIT_ID in variables:
        return bool((variables[FIT_ID] == fit_id(record)).all())
    ours, theirs = fingerprints(record), variables.attrs
    # Posteriors that were stored with format version 1 have no hash of exog.
    return theirs.get("fit") == ours["fit"] and theirs.get("exog", ours["exog"]) == ours["exog"]


def lag_order(record: Record, model: Model, variables: xr.Dataset) -> int:
    """Return the lags of a posterior of the VECM. The joint one chooses its own."""
    if model is Model.RELATIONS:
        return record.estimate.lags.order
    return variables.sizes.get(LAG, 0)


def _coordinates(record: Record, model: Model, variables: xr.Dataset) -> dict[str, Any]:
    if model is Model.SPIKE_SLAB:
        return coordinates(record)
    coords = record.all_rows.coordinates(lag_order(record, model, variables))
    return coords | {RELATION: record.relation_names}


def in_order(variables: xr.Dataset, coords: dict[str, Any]) -> xr.Dataset:
    """Put every dimension in the order of the fit's ``coords``, for code that reads by position."""
    coords = coords | dict.fromkeys((CORE, CORE_BIS, OUTER), coords[SERIES])
    for dim in coords.keys() & variables.indexes.keys():
        places = pd.Index(coords[dim]).get_indexer(variables.indexes[dim])
        may_be_part = dim in (EQUATION, CORE, CORE_BIS, OUTER)
        if (places < 0).any() or not (may_be_part or len(places) == len(coords[dim])):
            raise InputError(f"The posterior's {dim} labels are not the fit's. Pass all of it.")
        if (np.diff(places) < 0).any():
            variables = variables.isel({dim: places.argsort()})
    return variables
