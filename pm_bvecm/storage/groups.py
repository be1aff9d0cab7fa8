"""A fit as labelled xarray groups, and back. This is both ``fit.idata`` and the stored format."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.calibrated.evidence import Evidence
from map_em.methods import Basis, Estimate
from map_em.options import Options
from map_em.spike_slab.algorithm1 import RankPath
from map_em.spike_slab.algorithm2 import Ensemble
from map_em.spike_slab.em import Mode
from map_em.vecm.factors import Factors
from map_em.vecm.loadings import Imposed, Vecm
from map_em.vecm.seasons import Calendar
from map_em.vecm.system import Lags
from map_em.vecm.terms import Terms
from map_em.vecm.trace import TraceTest
from pm_bvecm.data.averaging import Averaging
from pm_bvecm.record import Break, Record, Settings
from pm_bvecm.sample import Sample
from pm_bvecm.support import labels
from pm_bvecm.support.dims import (
    BASIS,
    EQUATION,
    EXOG,
    FACTOR,
    INSIDE_TERM,
    LAG,
    RELATION,
    RUN,
    SERIES,
    TERM,
    TIME,
)
from pm_bvecm.support.version import __version__

FORMAT = "pm-bvecm fit"
FORMAT_VERSION = 4

Layout = dict[str, tuple[str, tuple[str, ...]]]

#: For each part of an `Estimate`: its class, its group, and each field's name and dimensions.
_PARTS: dict[str, tuple[type, str, Layout]] = {
    "vecm": (
        Vecm,
        "point_estimate",
        {
            "alpha": ("alpha", (SERIES, RELATION)),
            "beta": ("beta", (SERIES, RELATION)),
            "pivots": ("pivot", (RELATION,)),
            "adjusts": ("adjusts", (SERIES, RELATION)),
            "inside": ("inside", (INSIDE_TERM, RELATION)),
            "outside": ("outside", (TERM, SERIES)),
            "gamma": ("gamma", (LAG, EQUATION, "lagged")),
            "half_life": ("half_life", (RELATION,)),
        },
    ),
    "mode": (
        Mode,
        "map_estimate",
        {
            "coefficients": ("R", (BASIS, EQUATION)),
            "theta": ("theta", (SERIES,)),
            "variance": ("sigma2", (SERIES,)),
            "spike_rate": ("spike_rate", (SERIES,)),
            "converged": ("converged", (SERIES,)),
        },
    ),
    "basis": (
        Basis,
        "constant_data",
        {
            "vectors": ("S", (SERIES, BASIS)),
            "scale": ("scale", (SERIES,)),
            "own_lags": ("own_lags", (LAG, SERIES)),
        },
    ),
    "path": (
        RankPath,
        "rank_path",
        {"spike_rates": ("spike_rate", ("path_step",)), "counts": ("count", ("path_step",))},
    ),
    "ensemble": (
        Ensemble,
        "runs",
        {
            "ranks": ("rank", (RUN,)),
            "counts": ("count", (RUN, "run_step")),
            "row_run": ("row_run", ("row",)),
            "row_equation": ("row_equation", ("row",)),
            "row_values": ("row_values", ("row", SERIES)),
        },
    ),
    "evidence": (
        Evidence,
        "search",
        {
            "p_values": ("p_value", (RELATION,)),
            "step_score": ("step_score", ("search_step",)),
            "step_critical": ("step_critical", ("search_step",)),
            "step_p_value": ("step_p_value", ("search_step",)),
            "step_pooled_p_value": ("step_pooled_p_value", ("search_step",)),
            "step_q_value": ("step_q_value", ("search_step",)),
            "step_kind": ("step_kind", ("search_step",)),
            "step_accepted": ("step_accepted", ("search_step",)),
            "step_null": ("step_null", ("search_step", "null_panel")),
            "near_weights": ("candidate_weights", (SERIES, "candidate")),
            "near_p_values": ("candidate_p_value", ("candidate",)),
        },
    ),
    "trace": (
        TraceTest,
        "trace_test",
        {"statistics": ("statistic", ("null_rank",)), "p_values": ("p_value", ("null_rank",))},
    ),
}
_APPLIED, _WITH_GAPS = "applied_data", "data_with_gaps"
_COINT = "exog_coint_series"
_IMPOSED = {
    "directions": ("weight", "direction"),
    "free": ("direction", RELATION),
    "may_adjust": (SERIES,),
    "p_values": (RELATION,),
}
_FACTORS = {
    "weights": (SERIES, FACTOR),
    "loadings": (SERIES, FACTOR),
    "follows": (SERIES,),
    "half_life": (SERIES,),
    "p_values": (SERIES,),
    "speed_errors": (SERIES,),
    "on_series": (SERIES, RELATION),
    "on_factors": (FACTOR, RELATION),
    "is_gap": (RELATION,),
}


def coordinates(record: Record) -> dict[str, Any]:
    """Return the labels of every dimension that has some. Time covers the explained changes."""
    series = labels.storable(record.series)
    vectors = record.estimate.basis.vectors
    basis = [f"s{number + 1}" for number in range(vectors.shape[1])]
    if record.settings.method == "calibrated" or not record.settings.sparse:
        singles = series[np.abs(vectors[:, record.rank :]).argmax(axis=0)]
        basis = [*record.relation_names, *(f"level {name}" for name in singles)]
    return record.fitted.coordinates(record.estimate.lags.order) | {
        BASIS: np.array(basis, str),
        RELATION: np.array(record.relation_names, str),
    }


def dataset(
    variables: Mapping[str, tuple[tuple[str, ...], Any]], coords: dict[str, Any]
) -> xr.Dataset:
    """Build a Dataset with those of ``coords`` that its variables use."""
    used = {dim for names, _ in variables.values() for dim in names}
    return xr.Dataset(variables, {dim: values for dim, values in coords.items() if dim in used})


def _terms(sample: Sample) -> dict[str, Any]:
    """Return the variables that hold a sample's regressors, and its rows' places in time."""
    variables: dict[str, Any] = {}
    if sample.exog is not None:
        variables["exog"] = (TIME, EXOG), sample.exog.to_numpy()
    if sample.exog_coint is not None:
        variables["exog_coint"] = (TIME, _COINT), sample.exog_coint.to_numpy()
    if (calendar := sample.terms.calendar) is not None:
        variables["period"] = (TIME,), calendar.periods
        variables["unusual_seasons"] = ("gap_term", "rows_back"), calendar.unusual
    if sample.terms.trend is not None:
        variables["trend"] = (TIME,), sample.terms.trend
    return variables


def _sample_group(sample: Sample, coords: dict[str, Any]) -> xr.Dataset:
    """Return a group for other rows than those that were fitted."""
    trend = sample.terms.places(np.arange(len(sample)))
    variables = {"levels": ((TIME, SERIES), sample.levels.to_numpy()), "trend": ((TIME,), trend)}
    variables |= _terms(sample)
    if sample.averaging is not None:
        variables["averaged_rows"] = (SERIES,), sample.averaging.spans
        variables["closing_row"] = (), sample.averaging.phase
    group = dataset(variables, coords | {TIME: labels.storable(sample.levels.index)})
    group.attrs["time_index"] = json.dumps(labels.describe(sample.levels.index))
    return group.copy(deep=True)


def to_groups(record: Record) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return the groups, which share no memory with the fit, and the top-level attributes."""
    coords = coordinates(record) | {TIME: labels.storable(record.levels.index)}
    variables: dict[str, dict[str, Any]] = {
        group: {name: (dims, getattr(part, field)) for field, (name, dims) in layout.items()}
        for attribute, (_, group, layout) in _PARTS.items()
        if (part := getattr(record.estimate, attribute)) is not None
    }
    variables["point_estimate"]["rank"] = ((), record.rank)
    variables["observed_data"] = {"levels": ((TIME, SERIES), record.levels.to_numpy())}
    variables["constant_data"]["lag_order"] = ((SERIES,), np.array(record.estimate.lags.orders))
    variables["constant_data"] |= _terms(record.fitted)
    for dim, frame in ((EXOG, record.fitted.exog), (_COINT, record.fitted.exog_coint)):
        coords |= {} if frame is None else {dim: labels.storable(frame.columns)}
    if (imposed := record.vecm.imposed) is not None:
        variables["imposed"] = {k: (dims, getattr(imposed, k)) for k, dims in _IMPOSED.items()}
    if (factors := record.vecm.factors) is not None:
        variables["factors"] = {k: (dims, getattr(factors, k)) for k, dims in _FACTORS.items()}
        coords[FACTOR] = np.array(factors.names, str)
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "pm_bvecm_version": __version__,
        "settings": json.dumps(asdict(record.settings), default=lambda value: value.tolist()),
        "cleaning": json.dumps(record.cleaning),
        "notes": json.dumps(record.notes),
        "breaks": json.dumps([one._asdict() for one in record.breaks]),
        "time_index": json.dumps(labels.describe(record.levels.index)),
        "full_lags": int(record.estimate.lags.full),
        "seconds": record.seconds,
    }
    groups = {name: dataset(content, coords).copy(deep=True) for name, content in variables.items()}
    if record.applied is not None:
        groups[_APPLIED] = _sample_group(record.applied, coords)
    if not record.all_rows.is_complete:
        groups[_WITH_GAPS] = _sample_group(record.all_rows, coords)
    return groups, attrs


def from_groups(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Record:
    """Undo `to_groups`."""
    parts = {
        attribute: kind(
            **{
                field: groups[group][name].transpose(*dims).to_numpy()
                for field, (name, dims) in layout.items()
            }
        )
        for attribute, (kind, group, layout) in _PARTS.items()
        if group in groups
    }
    if "imposed" in groups:
        imposed = Imposed(**{name: groups["imposed"][name].to_numpy() for name in _IMPOSED})
        parts["vecm"] = replace(parts["vecm"], imposed=imposed)
    if "factors" in groups:
        factors = Factors(**{name: groups["factors"][name].to_numpy() for name in _FACTORS})
        parts["vecm"] = replace(parts["vecm"], factors=factors)
    constant, observed = groups["constant_data"], groups["observed_data"]
    lags = Lags(tuple(constant["lag_order"].to_numpy().tolist()), bool(attrs["full_lags"]))
    stored = json.loads(attrs["settings"])
    settings = Settings(**stored | {"options": Options(**stored["options"])})
    breaks = tuple(Break(**one) for one in json.loads(attrs.get("breaks", "[]")))
    terms = Terms(settings.deterministic, settings.seasons, trend=_values(constant, "trend"))
    terms = terms.with_breaks([one[:3] for one in breaks])
    fitted = _sample(observed, constant, attrs["time_index"], terms)
    others = {
        name: _sample(groups[name], groups[name], groups[name].attrs["time_index"], terms)
        for name in groups.keys() & {_APPLIED, _WITH_GAPS}
    }
    return Record(
        all_rows=others.get(_WITH_GAPS, fitted),
        fitted=fitted,
        applied=others.get(_APPLIED),
        settings=settings,
        cleaning=json.loads(attrs["cleaning"]),
        seconds=float(attrs["seconds"]),
        estimate=Estimate(lags=lags, mode=parts.pop("mode", None), **parts),
        notes=tuple(json.loads(attrs.get("notes", "[]"))),
        breaks=breaks,
    )


def _values(group: xr.Dataset, name: str) -> Any:
    return group[name].to_numpy() if name in group else None


def _sample(observed: xr.Dataset, constant: xr.Dataset, time_index: str, terms: Terms) -> Sample:
    """Read a sample's levels and, from ``constant``, what `_terms` stored."""
    index = labels.restore(observed[TIME].to_numpy(), json.loads(time_index))

    def frame(values: xr.DataArray) -> pd.DataFrame:
        return pd.DataFrame(values.to_numpy(), index, values[values.dims[1]].to_numpy().tolist())

    calendar = None
    if "period" in constant:
        calendar = Calendar(_values(constant, "period"), _values(constant, "unusual_seasons"))
    terms = replace(terms, calendar=calendar, trend=_values(constant, "trend"))
    regressors = {
        name: frame(constant[name]) for name in ("exog", "exog_coint") if name in constant
    }
    averaging = None
    if (spans := _values(constant, "averaged_rows")) is not None:
        averaging = Averaging(spans, int(spans.max()), int(constant["closing_row"]))
    return Sample(frame(observed["levels"]), terms, averaging=averaging, **regressors)
