"""The one way from standardised parameters to the data's units, and on to the expected changes.

The functions use only what NumPy and PyTensor have in common. So they serve both the PyMC model
and arrays of draws, which have leading axes.
"""

from typing import Any

import numpy as np

from map_em.arrays import Array
from map_em.vecm.system import SPANS, System
from pm_bvecm.posterior.relations.short_run import DRIFT, ShortRun
from pm_bvecm.posterior.relations.specification import Specification
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates
from pm_bvecm.support import dims

#: What a volatility needs to run on.
OWN_PROCESS = tuple(f"volatility_{x}" for x in ("persistence", "step", "log_level", "last", "peak"))
#: What "separate" errors have for every row. Among many values, only some draws keep it.
CELL_DIMS = {
    "own_volatility": (dims.TIME, dims.SERIES),
    "row_weight": (dims.TIME,),
    "factor_values": (dims.TIME, dims.FACTOR),
}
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
    "momentum": (dims.EQUATION, dims.SERIES, dims.SPAN),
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
    **{f"own_{name}": (dims.SERIES,) for name in ("nu", *OWN_PROCESS)},
    "lag_scale": (dims.LAG,),
    "momentum_scale": (dims.SPAN,),
    "cross_momentum_scale": (dims.SPAN,),
    "drift_scale": (),
}


def dims_of(name: str, system: System) -> tuple[str, ...]:
    """Return a result's dimensions. Own lags have none for the equation."""
    own = name in ("gamma", "momentum") and not system.lags.full
    return tuple(dim for dim in DIMS[name] if not (own and dim == dims.EQUATION))


def scale_numbers(spec: ShortRun) -> dict[str, Array]:
    """Return those of the lags' and the averages' scales that are learnt, by their names."""
    numbers, order = np.flatnonzero(spec.log_scales.sd[1:]) + 1, spec.system.lags.order
    parts = np.split(numbers, [order, order + len(SPANS)])
    names = "lag_scale", "momentum_scale", "cross_momentum_scale"
    return {name: part for name, part in zip(names, parts, strict=True) if len(part)}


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
    """Return gamma, the size of each lag's effect for typical shocks, and any momentum."""
    order, scale = spec.system.lags.order, spec.scale
    if not spec.system.lags.full:
        gamma, momentum = own[..., :order, :], own[..., order:, :].swapaxes(-1, -2)
        sizes = abs(gamma) * scale
    else:
        to_lags = spec.to_lags.reshape(-1, len(scale), spec.shared.shape[1])
        effects = (to_lags @ slopes[..., None, :, :] * scale).swapaxes(-1, -2)
        gamma, sizes = (
            effects[..., :order, :, :] / scale,
            (effects**2).sum(axis=-1)[..., :order, :] ** 0.5,
        )
        momentum = effects[..., order:, :, :] / scale + own[..., None] * np.eye(len(scale))
        momentum = momentum.swapaxes(-3, -2).swapaxes(-2, -1)
    found = {"gamma": gamma, "lag_size": sizes} if order else {}
    return found | ({"momentum": momentum} if spec.long else {})


def outside(spec: ShortRun, slopes: Any, parts: dict[str, Any]) -> Any:
    """Return the coefficients of the unrestricted terms, adding back what was taken out.

    With a learnt drift, ``parts`` has the ``offset`` that takes each spread's mean away.
    """
    system, fitted = spec.system, spec.to_flat @ spec.flat.T
    drawn = spec.to_terms @ slopes * spec.scale
    regressors = _regressors(system, parts)
    levels, inside, *lagged = (fitted @ block for block in regressors)
    if spec.has_drift:
        constant = np.eye(len(fitted), 1)
        lagged = [
            x + constant * whole.mean(axis=0)
            for x, whole in zip(lagged, regressors[2:], strict=True)
        ]
        drawn = drawn + constant * (parts["offset"] @ parts["alpha"].swapaxes(-1, -2))
    return drawn + fitted @ system.changes - pushes(system, parts, levels, inside, *lagged)


def from_draws(spec: ShortRun, raw: dict[str, Any]) -> dict[str, Any]:
    """Return the results that the Gibbs sampler's ``raw`` draws give, beside their relations."""
    parts = raw | lags(spec, raw["slopes"], raw["own"]) | covariance(spec, raw, raw)
    parts |= {"outside": outside(spec, raw["slopes"], parts), "sigma": deviations(spec, parts)}
    if spec.has_drift:
        parts["drift_scale"] = raw["scales"][..., DRIFT]
    return parts | {name: raw["scales"][..., x] for name, x in scale_numbers(spec).items()}


def expected_changes(system: System, parts: dict[str, Any]) -> Any:
    """Return what the parameters predict one row ahead, shaped (..., time, series)."""
    terms = system.terms.outside(system.rows)
    moved = pushes(system, parts, *_regressors(system, parts))
    return moved + terms @ parts["outside"] if terms.size else moved


def _regressors(system: System, parts: dict[str, Any]) -> list[Any]:
    past = system.past(parts.get("momentum") is not None)
    return [system.levels, system.terms.inside(system.rows), *past]


def pushes(system: System, parts: dict[str, Any], levels: Any, inside: Any, *lagged: Any) -> Any:
    """Return the effect of the relations and the lags."""
    total: Any = np.zeros(levels.shape if isinstance(levels, np.ndarray) else system.changes.shape)
    if "beta" in parts:
        spreads = levels @ parts["beta"] + (inside @ parts["inside"] if inside.size else 0)
        total = spreads @ parts["alpha"].swapaxes(-1, -2)
    for lag, changes in enumerate(lagged):
        span, whole = lag - system.lags.order, [slice(None)] * (1 + system.lags.full)
        slopes = parts["gamma"][..., lag, *whole] if span < 0 else parts["momentum"][..., span]
        full = system.lags.full
        total = total + (
            changes @ slopes.swapaxes(-1, -2) if full else changes * slopes[..., None, :]
        )
    return total


def covariance(
    spec: ShortRun, scale_matrix: dict[str, Any], tails: dict[str, Any]
) -> dict[str, Any]:
    """Return the parts of the errors' covariance, from those of their standardised scale matrix."""
    common, own = (
        tails[name] / (tails[name] - 2) if name in tails else np.ones(shape)
        for name, shape in (("nu", ()), ("own_nu", len(spec.scale)))
    )
    ratio, scale, found = common[..., None] * own, spec.scale, {}
    if len(spec.core):
        root = scale_matrix["root"] * ratio[..., spec.core, None] ** 0.5 * scale[spec.core]
        found["cov"] = root.swapaxes(-1, -2) @ root
    if len(spec.outer):
        found["variance"] = scale_matrix["variance"] * (ratio * scale**2)[..., spec.outer]
    if spec.n_factors:
        sizes = common[..., None, None] ** 0.5 * scale[:, None]
        found["factor_loadings"] = scale_matrix["factor_loadings"] * sizes
    return found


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
    coords[dims.SPAN], factors = np.array(SPANS), np.arange(spec.n_factors)
    return coords | {dims.CORE: core, dims.CORE_BIS: core, dims.OUTER: outer, dims.FACTOR: factors}
