"""The variables of a posterior in which many series follow a few factors, and their `Draws`.

Each series outside the core is a *candidate*, and has the equation of `FactorDynamics`. The core's
own posterior is stored beside theirs, with every name and dimension after the prefix "factors::".
"""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from map_em.arrays import Array
from map_em.vecm.dynamics import Dynamics, LagOperator
from map_em.vecm.factor_dynamics import FactorDynamics
from map_em.vecm.factors import Factors, least_correction, projected
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.errors.followers import FollowerErrors, OwnSizes, ProjectedCovariance
from pm_bvecm.posterior.errors.model import Variables
from pm_bvecm.posterior.errors.volatility import Volatility
from pm_bvecm.sample import Sample
from pm_bvecm.support import dims

CORE = "factors"
FOLLOWER, COEFFICIENT = "follower", "coefficient"
_OWN_PROCESS = {field.name: f"own_volatility_{field.name}" for field in fields(Volatility)}

# The order of the dimensions suits ArviZ's summary, as in `variables`.
RESULTS: Variables = {
    "rank": (),
    "gap_gamma": (dims.LAG, dims.CANDIDATE),
    "gap_outside": (dims.TERM, dims.CANDIDATE),
    "gap_inside": (dims.INSIDE_TERM, dims.CANDIDATE),
    "included": (dims.CANDIDATE,),
    "speed": (dims.CANDIDATE,),
    "trend_loadings": (dims.CANDIDATE, dims.FACTOR),
    "impact": (dims.CANDIDATE, dims.FACTOR),
    "factor_lag": (dims.CANDIDATE, dims.FACTOR),
    "gap_sigma": (dims.CANDIDATE,),
    "weight": (dims.MEMBER,),
    "loading": (dims.MEMBER,),
    "half_life": (dims.RELATION,),
    **dict.fromkeys(["own_nu", *_OWN_PROCESS.values()], (dims.CANDIDATE,)),
}
OF_THE_WHOLE_VECM: Variables = {
    "outside": (dims.TERM, dims.SERIES),
    "sigma": (dims.SERIES,),
    "inside": (dims.INSIDE_TERM, dims.RELATION),
    "alpha": (dims.SERIES, dims.RELATION),
    "beta": (dims.SERIES, dims.RELATION),
}
CELL_VARIABLES: Variables = {"own_volatility": (dims.TIME, dims.CANDIDATE)}
#: Those of the PyMC model. ``coefficients`` are over their prior deviations.
FREE_VARIABLES: Variables = {
    "speed_mean": (),
    "speed_variance": (),
    "speed_log_odds": (FOLLOWER,),
    "gap_variance": (dims.CANDIDATE,),
    "coefficients": (dims.CANDIDATE, COEFFICIENT),
    "own_nu_above_two": (dims.CANDIDATE,),
}
CONSTANTS: Variables = {
    "factor_weights": (dims.SERIES, dims.FACTOR),
    "pilot_loadings": (dims.CANDIDATE, dims.FACTOR),
}


def constants(factors: Factors, candidates: Array) -> dict[str, Array]:
    """Return the `CONSTANTS`, for ``candidates`` that are places among the series."""
    return {"factor_weights": factors.weights, "pilot_loadings": factors.loadings[candidates]}


def joined(values: Mapping[str, Array], candidates: Array, core: Draws, sample: Sample) -> Draws:
    """Return the whole VECM, but for the latent levels, with the ``core``'s other fields.

    ``values`` have one axis of draws, but for the `CONSTANTS`. ``candidates`` are places among the
    sample's series.
    """
    assert isinstance(core.dynamics, Dynamics)
    weights, count = values["factor_weights"], len(core)
    n_series, n_factors = weights.shape
    linked = np.setdiff1d(np.arange(n_series), candidates)
    to_core = np.c_[weights, np.arange(n_series)[:, None] == linked]

    def of_all_series(name: str, axis: int) -> Array:
        """Return a variable with zeros for the linked series."""
        if np.array_equal(candidates, np.arange(n_series)):
            return values[name]
        own = np.moveaxis(values[name], axis, 0)
        whole = np.zeros((n_series, *own.shape[1:]))
        whole[candidates] = own
        return np.moveaxis(whole, 0, axis)

    # The equations are drawn one by one, but under the weights they must add up to the factors'.
    gap_variance = of_all_series("gap_sigma", 1) ** 2
    correction = least_correction(weights, gap_variance)

    def adding_up(drawn: Array) -> Array:
        return projected(drawn, correction, weights) + correction

    impact = adding_up(of_all_series("impact", 1))
    if len(linked):
        of_linked = np.broadcast_to(to_core[:, n_factors:], (count, n_series, len(linked)))
        impact = np.concatenate([impact, of_linked], axis=2)
    speeds, drawn_loadings = of_all_series("speed", 1), of_all_series("trend_loadings", 1)
    loadings = adding_up(drawn_loadings)
    outside, inside = of_all_series("gap_outside", 2), of_all_series("gap_inside", 2)

    # The constant makes up for that small change in the loadings, at the factors' mean.
    mean_factors = np.nan_to_num(sample.panel).mean(axis=0) @ weights
    shift = (speeds * ((drawn_loadings - loadings) @ mean_factors))[:, None]
    if "co" in sample.terms.deterministic:
        outside = outside + np.eye(outside.shape[1], 1) * shift
    if "ci" in sample.terms.deterministic:
        inside = inside + np.eye(inside.shape[1], 1) * shift
    outside = projected(outside.mT, correction, weights).mT + core.outside @ impact.mT
    inside = projected(inside.mT, correction, weights).mT
    inside += core.inside @ core.dynamics.alpha.mT @ impact.mT

    pilot_loadings = np.zeros(weights.shape)
    pilot_loadings[candidates] = values["pilot_loadings"]
    dynamics = FactorDynamics(
        core=core.dynamics,
        to_core=to_core,
        impact=impact,
        speeds=speeds,
        loadings=loadings,
        factor_lags=of_all_series("factor_lag", 1),
        pilot_loadings=pilot_loadings,
        lags=LagOperator.of(of_all_series("gap_gamma", 2)[..., None]),
        correction=correction,
    )
    each_shock = np.tile(np.eye(core.errors.covariance.n_shocks), (count, 1, 1))
    of_core = impact @ core.errors.covariance.errors_from(each_shock)
    errors = FollowerErrors(
        covariance=ProjectedCovariance.of(of_core, gap_variance, correction, weights),
        core=core.errors,
        to_core=to_core,
        impact=impact,
        with_equations=candidates,
        gap_sigma=values["gap_sigma"],
        sizes=_own_sizes(values),
        n_obs=len(sample.explained_rows(dynamics.lags.order)),
    )
    return Draws(
        dynamics=dynamics,
        errors=errors,
        inside=inside,
        outside=outside,
        sample=sample,
        latent=core.latent,
        rank_is_fixed=core.rank_is_fixed,
        labels=core.labels,
    )


def _own_sizes(values: Mapping[str, Array]) -> OwnSizes | None:
    if "own_nu" not in values:
        return None
    process = Volatility(**{field: values[name] for field, name in _OWN_PROCESS.items()})
    return OwnSizes(values["own_nu"], process, values.get("own_volatility"))
