"""The one way from standardised parameters to the data's units, and on to the expected changes.

The functions use only what NumPy and PyTensor have in common. So they serve both the PyMC model
and arrays of draws, which have leading axes.
"""

from typing import Any, NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.vecm.dynamics import LagOperator
from map_em.vecm.system import SPANS, System
from pm_bvecm.posterior.gibbs.short_run import DRIFT, ShortRun


class Regression(NamedTuple):
    """The ``changes`` (time, series) and what explains them, as arrays or as tensors.

    The ``levels`` and the ``inside`` terms enter through the relations, and the ``outside`` terms
    freely. ``past`` has the changes at each lag, and then any averages.
    """

    changes: Any
    levels: Any
    inside: Any
    outside: Any
    past: list[Any]

    @classmethod
    def of(cls, spec: ShortRun) -> "Regression":
        """Return that of the sample."""
        system = spec.system
        return cls(
            changes=system.changes + spec.dither * spec.scale,
            levels=system.levels,
            inside=system.terms.inside(system.rows),
            outside=system.terms.outside(system.rows),
            past=system.past(spec.long),
        )


def scale_numbers(spec: ShortRun) -> dict[str, Array]:
    """Return those of the lags' and the averages' scales that are learnt, by their names."""
    numbers = np.flatnonzero(spec.log_scales.sd[1:]) + 1
    order = spec.system.lags.order
    parts = np.split(numbers, [order, order + len(SPANS)])
    names = "lag_scale", "momentum_scale", "cross_momentum_scale"
    return {name: part for name, part in zip(names, parts, strict=True) if len(part)}


def lags(spec: ShortRun, slopes: Any, own: Any) -> dict[str, Any]:
    """Return gamma, the size of each lag's effect for typical shocks, and any momentum."""
    order, scale = spec.system.lags.order, spec.scale
    if not spec.system.lags.full:
        gamma = own[..., :order, :]
        momentum = own[..., order:, :].swapaxes(-1, -2)
        sizes = abs(gamma) * scale
    else:
        to_lags = spec.to_lags.reshape(-1, len(scale), spec.shared.shape[1])
        effects = (to_lags @ slopes[..., None, :, :] * scale).swapaxes(-1, -2)
        gamma = effects[..., :order, :, :] / scale
        sizes = (effects**2).sum(axis=-1)[..., :order, :] ** 0.5
        momentum = effects[..., order:, :, :] / scale + own[..., None] * np.eye(len(scale))
        momentum = momentum.swapaxes(-3, -2).swapaxes(-2, -1)
    found = {"gamma": gamma, "lag_size": sizes} if order else {}
    return found | ({"momentum": momentum} if spec.long else {})


def lag_operator(spec: ShortRun, slopes: Array, own: Array) -> LagOperator:
    """Return those of draws that have one leading axis."""
    parts = lags(spec, slopes, own)
    (n_series,) = spec.scale.shape
    order = spec.system.lags.order
    width = n_series if spec.system.lags.full else 1
    gamma = parts.get("gamma", np.empty(0)).reshape(len(own), order, n_series, width)
    if not spec.long:
        return LagOperator.of(gamma)
    momentum = parts["momentum"].reshape(len(own), n_series, width, len(SPANS))
    return LagOperator.of(gamma, np.moveaxis(momentum, 3, 1))


def outside(spec: ShortRun, slopes: Any, parts: dict[str, Any]) -> Any:
    """Return the coefficients of the unrestricted terms, adding back what was taken out.

    With a learnt drift, ``parts`` has the ``offset`` that takes each spread's mean away.
    """
    system, fitted = spec.system, spec.to_flat @ spec.flat.T
    drawn = spec.to_terms @ slopes * spec.scale
    whole = Regression.of(spec)
    levels, inside, *lagged = (fitted @ x for x in (whole.levels, whole.inside, *whole.past))
    if spec.has_drift:
        constant = np.eye(len(fitted), 1)
        means = [constant * past.mean(axis=0) for past in whole.past]
        lagged = [x + mean for x, mean in zip(lagged, means, strict=True)]
        drawn = drawn + constant * (parts["offset"] @ parts["alpha"].swapaxes(-1, -2))
    return drawn + fitted @ system.changes - dynamic_effect(system, parts, levels, inside, *lagged)


def from_draws(spec: ShortRun, raw: dict[str, Any]) -> dict[str, Any]:
    """Return the results that the Gibbs sampler's ``raw`` draws give, beside their relations."""
    parts = raw | lags(spec, raw["slopes"], raw["own"]) | covariance(spec, raw, raw)
    parts |= {"outside": outside(spec, raw["slopes"], parts), "sigma": deviations(spec, parts)}
    if spec.has_drift:
        parts["drift_scale"] = raw["scales"][..., DRIFT]
    return parts | {name: raw["scales"][..., x] for name, x in scale_numbers(spec).items()}


def expected_changes(system: System, parts: dict[str, Any], given: Regression) -> Any:
    """Return what the parameters predict one row ahead, shaped (..., time, series)."""
    moved = dynamic_effect(system, parts, given.levels, given.inside, *given.past)
    return moved + given.outside @ parts["outside"] if "outside" in parts else moved


def dynamic_effect(
    system: System, parts: dict[str, Any], levels: Any, inside: Any, *lagged: Any
) -> Any:
    """Return ``alpha (beta' levels + inside terms) + lags``, shaped (..., time, series).

    ``inside`` is None to leave those terms out. ``lagged`` has the changes at each lag, and then
    any averages.
    """
    total: Any = np.zeros(levels.shape) if isinstance(levels, np.ndarray) else levels.zeros_like()
    if "beta" in parts:
        spreads = levels @ parts["beta"]
        if inside is not None and "inside" in parts:
            spreads = spreads + inside @ parts["inside"]
        total = spreads @ parts["alpha"].swapaxes(-1, -2)
    order, full = system.lags.order, system.lags.full
    for lag, changes in enumerate(lagged):
        if lag >= order:
            slopes = parts["momentum"][..., lag - order]
        else:
            slopes = parts["gamma"][..., lag, :, :] if full else parts["gamma"][..., lag, :]
        effect = changes @ slopes.swapaxes(-1, -2) if full else changes * slopes[..., None, :]
        total = total + effect
    return total


def covariance(
    spec: ShortRun, scale_matrix: dict[str, Any], tails: dict[str, Any]
) -> dict[str, Any]:
    """Return the parts of the errors' covariance, from those of their standardised scale matrix."""
    common, own = spec.law.variance_ratios(tails)
    ratio = common[..., None] * own * np.ones(len(spec.scale))
    scale, found = spec.scale, {}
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
