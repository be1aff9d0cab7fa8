"""The fit's followers and its core, declared in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from map_em.factors.equations import VARIANCE_PRIOR
from pm_bvecm.posterior.declaring import named, new_model
from pm_bvecm.posterior.draws import followers as layout
from pm_bvecm.posterior.draws.fingerprints import FIT_ID, fit_id
from pm_bvecm.posterior.draws.variables import GAPPY, ROW
from pm_bvecm.posterior.errors import distributions
from pm_bvecm.posterior.followers.specification import (
    SPEED_MEAN_PRIOR,
    SPEED_VARIANCE_PRIOR,
    FollowerModel,
    coordinates,
    in_data_units,
)
from pm_bvecm.posterior.relations import model as small_model
from pm_bvecm.posterior.relations.specification import Specification
from pm_bvecm.support import dims, labels


def declare(model: FollowerModel, core: Specification | None, name: str = "") -> pm.Model:
    """Write the equations as a PyMC model, with the ``core`` as a named part if it is given."""
    coords = {dim: values for dim, values in coordinates(model).items() if len(values)}
    with new_model(name, coords) as whole:
        pm.Data(FIT_ID, fit_id(model.record))
        speeds = _speeds(model)
        variance = _free(pm.InverseGamma, "gap_variance", *VARIANCE_PRIOR)
        scale = pt.sqrt(variance)
        coefficients = _free(pm.Normal, "coefficients") * scale[:, None] * _prior_sd(model, speeds)
        for one, value in in_data_units(model, speeds, coefficients).items():
            if all(dim in coords for dim in layout.RESULTS[one]):
                pm.Deterministic(one, value, dims=named(*layout.RESULTS[one]))

        gaps = _gaps(model)
        _observe(model, _errors(model, gaps, speeds, coefficients), scale)
        if core is not None:
            core_model = small_model.declare(core, layout.CORE)
            _constants(model)
            _levels(model, gaps, core_model)
    return whole


def _free(law: Any, name: str, *parameters: Any) -> pt.TensorVariable:
    return law(name, *parameters, dims=named(*layout.FREE_VARIABLES[name]))


def _speeds(model: FollowerModel) -> pt.TensorVariable:
    """Declare the followers' speeds, and return those of all equations."""
    if model.given_law is None:
        mean = _free(pm.Normal, "speed_mean", *SPEED_MEAN_PRIOR)
        sd = pt.sqrt(_free(pm.InverseGamma, "speed_variance", *SPEED_VARIANCE_PRIOR))
    else:
        mean, sd = model.given_law
    log_odds = _free(pm.Normal, "speed_log_odds", mean, sd)
    return pt.zeros(len(model.series))[np.flatnonzero(model.confirmed)].set(
        2 * pt.sigmoid(log_odds)
    )


def _prior_sd(model: FollowerModel, speeds: Any) -> pt.TensorVariable:
    """Return that of the coefficients over s, (equation, coefficient), as `Equations` has it."""
    equations = model.equations
    tied = equations.tied_sd(model.confirmed[:, None].astype(float))[:, 0]  # at k = 1 or 0
    sd = pt.as_tensor(np.c_[equations.free_sd, tied])
    if not equations.has_mean:
        return sd
    followers = np.flatnonzero(model.confirmed)
    k = speeds[followers]
    return sd[followers, -1].set(tied[followers, -1] * pt.sqrt(k / (2 - k)))


def _gaps(model: FollowerModel) -> pt.TensorVariable:
    """Declare the unobserved cells, and return all gaps, (equation, row)."""
    guess, unobserved = model.first_guess(), model.unobserved
    gaps = pt.as_tensor(guess)
    if not unobserved.any():
        return gaps
    shifts = pm.Normal("cells", 0, small_model.VAGUE, shape=int(unobserved.sum()))
    gaps = gaps[np.nonzero(unobserved)].set(
        pm.Deterministic("gap_cells", guess[unobserved] + shifts)
    )
    first_changes = pt.diff(gaps[:, : model.equations.order + 1], axis=1)
    mean, sd = model.first_gap_prior()
    away = unobserved[:, 0] * (gaps[:, 0] - mean) / sd
    pm.Potential("first_gaps", -((first_changes**2).sum() + (away**2).sum()) / 2)
    return gaps


def _errors(model: FollowerModel, gaps: Any, speeds: Any, coefficients: Any) -> pt.TensorVariable:
    """Return e, (equation, row), by the equation of `map_em.factors.equations`."""
    equations, order = model.equations, model.equations.order
    known = equations.named(coefficients)
    changes = pt.diff(gaps, axis=1)
    factor_changes = np.diff(equations.factors, axis=0)

    spreads = gaps[:, order:-1] - known.loadings @ equations.factors[order:-1].T
    if equations.inside.size:
        spreads -= known.inside @ equations.inside.T
    expected = (known.loadings + known.impact) @ factor_changes[order:].T
    expected += known.constant[:, None] - speeds[:, None] * spreads
    if equations.terms.size:
        expected += known.terms @ equations.terms.T
    if order:
        lagged = factor_changes[order - 1 : -1] - equations.units.factor_drift
        expected += known.factor_lags @ lagged.T
    for lag in range(1, order + 1):
        expected += known.own_lags[:, lag - 1, None] * changes[:, order - lag : -lag]
    return changes[:, order:] - expected


def _observe(model: FollowerModel, errors: Any, scale: Any) -> None:
    """Declare the likelihood of the changes in the data's units, given the factors'."""
    equations = model.equations
    by = named(dims.TIME, dims.CANDIDATE)
    size, order = equations.units.gap_size, equations.order
    of_factors = np.diff(equations.factors, axis=0) @ equations.pilot_loadings.T
    changes = (np.diff(model.first_guess()).T * size + of_factors)[order:]
    mean, scale = changes - errors.T * size, scale * size
    if not model.is_robust:
        pm.Deterministic("gap_sigma", scale, dims=by[1:])
        pm.Normal("changes", mean, scale, observed=changes, dims=by)
        return
    nu = distributions.degrees_of_freedom("own_nu", dims.CANDIDATE)
    volatility = distributions.stochastic_volatility("own_volatility", len(changes), dims.CANDIDATE)
    pm.Deterministic("own_volatility_last", volatility[-1], dims=by[1:])
    pm.Deterministic("own_volatility_peak", volatility.max(axis=0), dims=by[1:])
    pm.Deterministic("gap_sigma", scale * pt.sqrt(nu / (nu - 2)), dims=by[1:])
    pm.StudentT("changes", nu=nu, mu=mean, sigma=scale * volatility, observed=changes, dims=by)


def _constants(model: FollowerModel) -> None:
    """Store what it takes to read the draws as one VECM."""
    for name, values in layout.constants(model.factors, model.series).items():
        pm.Data(name, values, dims=named(*layout.CONSTANTS[name]))


def _levels(model: FollowerModel, gaps: Any, core: pm.Model) -> None:
    """Declare the levels of all series, if any cell is unobserved."""
    sample = model.record.all_rows
    if sample.is_complete:
        return
    equations, rows = np.nonzero(model.unobserved)
    levels = pt.as_tensor(np.nan_to_num(sample.panel))
    if len(rows):
        drawn = model.levels_of(gaps[equations, rows], equations, rows)
        levels = levels[rows, model.series[equations]].set(drawn)
    if not model.core.all_rows.is_complete:
        of_linked = core["levels"][:, len(model.factors.names) :]
        levels = levels[:, np.flatnonzero(model.factors.linked)].set(of_linked)
    own_labels = map(labels.storable, sample.levels.axes)
    pm.modelcontext(None).add_coords(dict(zip(named(ROW, GAPPY), own_labels, strict=True)))
    pm.Deterministic("levels", levels, dims=named(ROW, GAPPY))
