"""The one way from standardised parameters to the data's units, and on to the expected changes.

The functions use only what NumPy and PyTensor have in common. So they serve both the PyMC model
and arrays of draws, which have leading axes.
"""

from typing import Any

import numpy as np

from map_em.arrays import least_squares
from map_em.vecm.system import System
from pm_bvecm.posterior.relations.specification import Specification
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates
from pm_bvecm.support import dims

#: The results, in their order. ArviZ 1.3's summary mislabels the entries of a variable unless its
#: dimensions come in the order in which the variables first use them; `lag_size` ensures that.
DIMS = {
    "lag_size": (dims.LAG, dims.EQUATION),
    "outside": (dims.TERM, dims.SERIES),
    "gamma": (dims.LAG, dims.EQUATION, dims.SERIES),
    "sigma": (dims.SERIES,),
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
    to_alpha = np.zeros((len(spec.units.scale), len(spec.core)))
    to_alpha[spec.core, np.arange(len(spec.core))] = spec.units.scale[spec.core] * spec.adjusts
    return to_alpha @ core_alpha * spec.units.pivot


def lags(record: Record, spec: Specification, shared: Any, own: Any) -> dict[str, Any]:
    """Return gamma, and the size of each lag's effect on each equation for typical shocks."""
    scale, size = spec.units.scale, record.n_series
    if not record.system.lags.full:
        return {"gamma": own, "lag_size": abs(own) * scale}
    to_lags = spec.units.to_lags.reshape(-1, size, spec.shared.shape[1])
    effects = (to_lags @ shared[..., None, :, :] * scale).swapaxes(-1, -2)
    return {"gamma": effects / scale, "lag_size": (effects**2).sum(axis=-1) ** 0.5}


def outside(record: Record, spec: Specification, shared: Any, parts: dict[str, Any]) -> Any:
    """Return the coefficients of the unrestricted terms, which `Specification` centres."""
    system = record.system
    terms = system.terms.outside(system.rows)
    changes, *regressors = (
        least_squares(terms, block) for block in (system.changes, *_regressors(system))
    )
    drawn = spec.units.to_terms @ shared * spec.units.scale
    return drawn + changes - _pushes(system, parts, *regressors)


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


def covariance(spec: Specification, scale_matrix: dict[str, Any], nu: Any) -> dict[str, Any]:
    """Return the parts of the errors' covariance, from those of their standardised scale matrix."""
    scale, ratio = spec.units.scale, np.ones(()) if nu is None else nu / (nu - 2)
    factors = {
        "cov": ratio[..., None, None] * np.outer(scale[spec.core], scale[spec.core]),
        "variance": ratio[..., None] * scale[spec.outer] ** 2,
        "factor_loadings": ratio[..., None, None] ** 0.5 * scale[:, None],
    }
    return {name: scale_matrix[name] * x for name, x in factors.items() if name in scale_matrix}


def deviations(spec: Specification, parts: dict[str, Any]) -> Any:
    """Return the standard deviation of each series' errors, from the covariance's parts."""
    pieces = [(spec.outer, parts["variance"])] if len(spec.outer) else []
    if len(spec.core):
        pieces.append((spec.core, parts["cov"].diagonal(0, -2, -1)))
    total = (parts["factor_loadings"] ** 2).sum(axis=-1) if spec.n_factors else 0
    for series, variances in pieces:
        member = np.isin(np.arange(len(spec.units.scale)), series)
        total = total + member * variances[..., np.maximum(member.cumsum() - 1, 0)]
    return total**0.5


def result_coordinates(record: Record, spec: Specification) -> dict[str, Any]:
    """Return the labels of the results' dimensions."""
    coords = coordinates(record)
    del coords[dims.BASIS]
    core, outer = coords[dims.SERIES][spec.core], coords[dims.SERIES][spec.outer]
    factors = np.arange(spec.n_factors)
    return coords | {dims.CORE: core, dims.CORE_BIS: core, dims.OUTER: outer, dims.FACTOR: factors}
