"""The one way from standardised parameters to the data's units, and on to the expected changes.

The functions use only what NumPy and PyTensor have in common. So they serve both the PyMC model
and arrays of draws, which have leading axes.
"""

from typing import Any

import numpy as np

from map_em.vecm.system import System
from pm_bvecm.posterior.relations.short_run import DRIFT, ShortRun
from pm_bvecm.posterior.relations.specification import Specification
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates
from pm_bvecm.support import dims

#: The results, in their order. ArviZ 1.3's summary mislabels the entries of a variable unless its
#: dimensions come in the order in which the variables first use them; `lag_size` ensures that.
DIMS = {
    "rank": (),
    "lag_size": (dims.LAG, dims.EQUATION),
    "outside": (dims.TERM, dims.SERIES),
    "gamma": (dims.LAG, dims.EQUATION, dims.SERIES),
    "Pi": (dims.EQUATION, dims.SERIES),
    "Pi_inside": (dims.EQUATION, dims.INSIDE_TERM),
    "sigma": (dims.SERIES,),
    "inside_weight": (dims.INSIDE_TERM, dims.CANDIDATE),
    "included": (dims.CANDIDATE,),
    "weight": (dims.MEMBER,),
    "loading": (dims.MEMBER,),
    "inside": (dims.INSIDE_TERM, dims.RELATION),
    "alpha": (dims.SERIES, dims.RELATION),
    "beta": (dims.SERIES, dims.RELATION),
    "half_life": (dims.RELATION,),
    "cov": (dims.CORE, dims.CORE_BIS),
    "variance": (dims.OUTER,),
    "factor_loadings": (dims.SERIES, dims.FACTOR),
    "nu": (),
    "volatility_persistence": (),
    "volatility_step": (),
    "volatility_log_level": (),
    "lag_scale": (dims.LAG,),
    "drift_scale": (),
}


def dims_of(name: str, system: System) -> tuple[str, ...]:
    """Return a result's dimensions. Own lags have none for the equation."""
    return (dims.LAG, dims.SERIES) if name == "gamma" and not system.lags.full else DIMS[name]


def weights(record: Record, spec: Specification, shift: Any) -> dict[str, Any]:
    """Return beta and inside. ``shift`` is the standardised weights less their estimates."""
    units, size = spec.units, record.n_series
    return {
        "beta": record.vecm.beta + units.to_weights[:size] @ shift / units.pivot,
        "inside": record.vecm.inside + units.to_weights[size:] @ shift / units.pivot,
    }


def loadings(spec: Specification, core_alpha: Any) -> Any:
    """Return alpha, which is zero outside the core and for weakly exogenous series."""
    scale, core = spec.short.scale, spec.short.core
    to_alpha = np.zeros((len(scale), len(core)))
    to_alpha[core, np.arange(len(core))] = scale[core] * spec.adjusts
    return to_alpha @ core_alpha * spec.units.pivot


def lags(spec: ShortRun, slopes: Any, own: Any) -> dict[str, Any]:
    """Return gamma, and the size of each lag's effect on each equation for typical shocks."""
    if not spec.system.lags.full:
        return {"gamma": own, "lag_size": abs(own) * spec.scale}
    to_lags = spec.to_lags.reshape(-1, len(spec.scale), spec.shared.shape[1])
    effects = (to_lags @ slopes[..., None, :, :] * spec.scale).swapaxes(-1, -2)
    return {"gamma": effects / spec.scale, "lag_size": (effects**2).sum(axis=-1) ** 0.5}


def outside(spec: ShortRun, slopes: Any, parts: dict[str, Any]) -> Any:
    """Return the coefficients of the unrestricted terms, adding back what was taken out.

    With a learnt drift, ``parts`` has the ``offset`` that takes each spread's mean away.
    """
    system, fitted = spec.system, spec.to_flat @ spec.flat.T
    drawn = spec.to_terms @ slopes * spec.scale
    levels, inside, *lagged = (fitted @ block for block in _regressors(system))
    if spec.has_drift:
        constant = np.eye(len(fitted), 1)
        lagged = [
            x + constant * whole.mean(axis=0)
            for x, whole in zip(lagged, system.lagged, strict=True)
        ]
        drawn = drawn + constant * (parts["offset"] @ parts["alpha"].swapaxes(-1, -2))
    return drawn + fitted @ system.changes - _pushes(system, parts, levels, inside, *lagged)


def from_draws(spec: ShortRun, raw: dict[str, Any]) -> dict[str, Any]:
    """Return the results that the Gibbs sampler's ``raw`` draws give, beside their relations."""
    parts = raw | lags(spec, raw["slopes"], raw["own"]) | covariance(spec, raw, raw.get("nu"))
    parts |= {"outside": outside(spec, raw["slopes"], parts), "sigma": deviations(spec, parts)}
    if spec.has_drift:
        parts["drift_scale"] = raw["scales"][..., DRIFT]
    if spec.log_scales.sd[1:].any():
        parts["lag_scale"] = raw["scales"][..., 1:-1]
    return parts


def expected_changes(system: System, parts: dict[str, Any]) -> Any:
    """Return what the parameters predict one row ahead, shaped (..., time, series)."""
    terms = system.terms.outside(system.rows)
    pushes = _pushes(system, parts, *_regressors(system))
    return pushes + terms @ parts["outside"] if terms.size else pushes


def _regressors(system: System) -> list[Any]:
    return [system.levels, system.terms.inside(system.rows), *system.lagged]


def _pushes(system: System, parts: dict[str, Any], levels: Any, inside: Any, *lagged: Any) -> Any:
    """Return the effect of the relations and the lags."""
    total: Any = np.zeros(levels.shape)
    if "beta" in parts:
        spreads = levels @ parts["beta"] + (inside @ parts["inside"] if inside.size else 0)
        total = spreads @ parts["alpha"].swapaxes(-1, -2)
    for lag, changes in enumerate(lagged):
        if system.lags.full:
            total = total + changes @ parts["gamma"][..., lag, :, :].swapaxes(-1, -2)
        else:
            total = total + changes * parts["gamma"][..., lag : lag + 1, :]
    return total


def covariance(spec: ShortRun, scale_matrix: dict[str, Any], nu: Any) -> dict[str, Any]:
    """Return the parts of the errors' covariance, from those of their standardised scale matrix."""
    scale, ratio = spec.scale, np.ones(()) if nu is None else nu / (nu - 2)
    factors = {
        "cov": ratio[..., None, None] * np.outer(scale[spec.core], scale[spec.core]),
        "variance": ratio[..., None] * scale[spec.outer] ** 2,
        "factor_loadings": ratio[..., None, None] ** 0.5 * scale[:, None],
    }
    return {name: scale_matrix[name] * x for name, x in factors.items() if name in scale_matrix}


def deviations(spec: ShortRun, parts: dict[str, Any]) -> Any:
    """Return the standard deviation of each series' errors, from the covariance's parts."""
    pieces = [(spec.outer, parts["variance"])] if len(spec.outer) else []
    if len(spec.core):
        pieces.append((spec.core, parts["cov"].diagonal(0, -2, -1)))
    total = (parts["factor_loadings"] ** 2).sum(axis=-1) if spec.n_factors else 0
    for series, variances in pieces:
        member = np.isin(np.arange(len(spec.scale)), series)
        total = total + member * variances[..., np.maximum(member.cumsum() - 1, 0)]
    return total**0.5


def result_coordinates(record: Record, spec: ShortRun) -> dict[str, Any]:
    """Return the labels of the results' dimensions."""
    coords = coordinates(record)
    del coords[dims.BASIS]
    core, outer = coords[dims.SERIES][spec.core], coords[dims.SERIES][spec.outer]
    factors = np.arange(spec.n_factors)
    return coords | {dims.CORE: core, dims.CORE_BIS: core, dims.OUTER: outer, dims.FACTOR: factors}
