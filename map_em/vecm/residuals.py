"""What follows from a fitted VECM's residuals: its likelihood, and classical standard errors."""

from dataclasses import replace

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    combinations_within,
    independent_columns,
    orthonormal_basis,
    project_out,
    triangular_factor,
    unit_columns,
)
from map_em.vecm.factors import Factors
from map_em.vecm.loadings import SIGNIFICANT_T, Vecm
from map_em.vecm.system import System

#: Weights get standard errors while there are no more of them than this.
MAX_JOINT_WEIGHTS = 4000


def residuals(system: System, vecm: Vecm) -> Array:
    """Return the errors of the changes, shaped (T, p)."""
    spreads = system.long_run_levels @ np.vstack([vecm.beta, vecm.inside])
    errors = system.changes - spreads @ vecm.alpha.T
    errors -= system.terms.outside(system.rows) @ vecm.outside
    for lagged, gamma in zip(system.lagged, vecm.gamma, strict=True):
        errors -= lagged @ gamma.T if system.lags.full else lagged * gamma.T
    return errors


def log_likelihood(system: System, vecm: Vecm) -> float:
    """Return the Gaussian log-likelihood at the residuals' covariance; NaN if that is singular."""
    n_obs, n_series = system.changes.shape
    if n_obs < n_series + system.shared.shape[1] + vecm.beta.shape[1]:
        return np.nan
    roots = np.abs(np.diag(triangular_factor(residuals(system, vecm)))) / np.sqrt(n_obs)
    return float(-n_obs * (np.log(roots).sum() + n_series * (np.log(2 * np.pi) + 1) / 2))


def free_weights(system: System, vecm: Vecm) -> Array:
    """Flag the estimated entries of beta, with the terms inside the relations as last rows.

    The pivot's weight is fixed. So is one more for each other relation among a relation's own
    series, since any multiple of that one could be added to it.
    """
    beta = vecm.beta * system.level_norms[:, None]
    free = vecm.beta != 0
    for relation, pivot in enumerate(vecm.pivots):
        series = np.flatnonzero(beta[:, relation])
        nested = combinations_within(np.delete(beta, relation, axis=1), series)
        shift = np.outer(beta[series, relation] / beta[pivot, relation], nested[series == pivot])
        free[[pivot, *series[independent_columns((nested - shift).T)]], relation] = False
    return np.vstack([free, np.ones(vecm.inside.shape, bool)])


def free_directions(system: System, vecm: Vecm) -> tuple[Array, Array]:
    """Return the ways in which the weights were free to move, and which relations in each.

    Unless something is imposed or there are factors, these are single weights, and only those that
    are free somewhere.
    """
    if vecm.imposed is not None:
        return vecm.imposed.directions, vecm.imposed.free
    if vecm.factors is not None:
        return _directions_of_factors(vecm, vecm.factors)
    free = free_weights(system, vecm)
    rows = np.flatnonzero(free.any(axis=1))
    return (np.arange(len(free))[:, None] == rows).astype(float), free[rows]


def _directions_of_factors(vecm: Vecm, factors: Factors) -> tuple[Array, Array]:
    """The weights on the core were free, but for one that sets each relation's scale."""
    core = factors.core_weights
    relations = np.arange(len(vecm.pivots))
    free = np.vstack([factors.on_factors, factors.on_series[factors.linked]]) != 0
    last_in_use = len(free) - 1 - free[::-1].argmax(axis=0)
    free[last_in_use[~factors.is_gap], relations[~factors.is_gap]] = False
    n_series, n_core = core.shape
    directions = np.eye(n_series + len(vecm.inside), n_core + len(vecm.inside), n_core - n_series)
    directions[:n_series, :n_core] = core
    return directions, np.vstack([free, np.ones(vecm.inside.shape, bool)])


def _shared_relations(vecm: Vecm) -> Array:
    """Flag the relations that every equation was fitted on: all but the followers' gaps."""
    return np.ones(len(vecm.pivots), bool) if vecm.factors is None else ~vecm.factors.is_gap


def count_parameters(system: System, vecm: Vecm) -> int:
    """Count the estimated coefficients and the distinct entries of the covariance."""
    lags = vecm.gamma.size if system.lags.full else system.lags.own.sum()
    speeds = 0 if vecm.factors is None else vecm.factors.follows.sum()
    loadings = speeds + np.count_nonzero(vecm.alpha[:, _shared_relations(vecm)])
    long_run = loadings + free_directions(system, vecm)[1].sum()
    return int(long_run + lags + vecm.outside.size + system.n_series * (system.n_series + 1) // 2)


def _inverse_root(information: Array) -> Array:
    """Return a matrix whose rows have the inverse as their cross products; NaN if singular."""
    size = np.sqrt(np.diag(information))
    with np.errstate(all="ignore"):
        values, vectors = np.linalg.eigh(np.nan_to_num(information / size / size[:, None]))
        return vectors * np.where(values > 1e-14, values**-0.5, np.nan) / size[:, None]


def _deviations(information: Array) -> Array:
    return column_norms(_inverse_root(information).T)


def _precision(errors: Array) -> Array:
    """Invert the errors' covariance, whatever their units."""
    norms = column_norms(errors)
    inverse = np.linalg.pinv((errors / norms).T @ (errors / norms), hermitian=True)
    return len(errors) * inverse / norms / norms[:, None]


def _net_levels(system: System) -> Array:
    return project_out(orthonormal_basis(system.shared), system.long_run_levels)


def loading_errors(system: System, vecm: Vecm) -> Array:
    """Return alpha's standard errors, given beta, and 0 for the loadings that are zero.

    They are those of least squares on all spreads and the equation's lags, so a zero that the data
    chose narrows none of them. Only weak exogeneity, which the user imposed, is taken as known.
    A follower's loadings on gaps are multiples of its speed, which has a regression of its own.
    """
    in_all = _shared_relations(vecm)
    spreads = _net_levels(system) @ np.vstack([vecm.beta, vecm.inside])[:, in_all]
    errors = residuals(system, vecm)
    shared = orthonormal_basis(system.shared)
    if vecm.imposed is not None:
        errors = project_out(orthonormal_basis(errors[:, ~vecm.imposed.may_adjust]), errors)
    factors = np.tile(_deviations(spreads.T @ spreads), (system.n_series, 1))
    for series in np.flatnonzero(vecm.alpha[:, in_all].any(axis=1) & system.lags.own.any(axis=0)):
        own = [lagged[:, series] for lagged in system.lagged[: system.lags.orders[series]]]
        net = project_out(orthonormal_basis(project_out(shared, np.column_stack(own))), spreads)
        factors[series] = _deviations(net.T @ net)
    deviations = column_norms(errors)[:, None] / np.sqrt(len(errors))
    found = np.zeros(vecm.alpha.shape)
    found[:, in_all] = deviations * factors
    if vecm.factors is not None:
        found[:, ~in_all] = np.abs(vecm.alpha[:, ~in_all]) * vecm.factors.speed_errors[:, None]
    return np.where(vecm.alpha != 0, found, 0.0)


def with_clear_loadings(system: System, vecm: Vecm) -> Vecm:
    """Flag, in ``adjusts``, the loadings that differ from zero at the 1% level."""
    return replace(vecm, adjusts=np.abs(vecm.alpha) > SIGNIFICANT_T * loading_errors(system, vecm))


def weight_errors(system: System, vecm: Vecm) -> Array:
    """Return those of beta and then of the inside terms (Lütkepohl, 2005, section 7.2.3)."""
    if vecm.factors is not None:  # no formula of that kind holds for factors made of the data
        found = np.where(np.vstack([vecm.beta, vecm.inside]) != 0, np.nan, 0.0)
        found[vecm.pivots, np.arange(len(vecm.pivots))] = 0
        return found
    directions, free = free_directions(system, vecm)
    found = np.where((directions != 0) @ free, np.nan, 0.0)
    involved = np.flatnonzero((vecm.alpha != 0).any(axis=1) | (vecm.beta != 0).any(axis=1))
    levels = _net_levels(system)
    errors = residuals(system, vecm)[:, involved]
    if free.sum() <= MAX_JOINT_WEIGHTS and 2 * len(involved) <= len(errors):
        ways, columns = np.nonzero(free)
        levels = levels @ directions
        pull = vecm.alpha[involved].T @ _precision(errors) @ vecm.alpha[involved]
        root = _inverse_root(
            (levels.T @ levels)[np.ix_(ways, ways)] * pull[np.ix_(columns, columns)]
        )
        for relation, moves in enumerate(np.isnan(found.T)):
            own = columns == relation
            found[moves, relation] = column_norms((directions[moves][:, ways[own]] @ root[own]).T)
    return found


def short_run_errors(system: System, vecm: Vecm) -> tuple[Array, Array]:
    """Return the standard errors of ``outside`` and of ``gamma``, as `loading_errors` has them."""
    weights = np.vstack([vecm.beta, vecm.inside])[:, _shared_relations(vecm)]
    spreads = system.long_run_levels @ weights
    sigma = column_norms(residuals(system, vecm)) / np.sqrt(system.n_obs)
    shared = np.c_[system.shared, spreads]
    terms = len(vecm.outside)

    def deviations(regressors: Array) -> Array:
        return column_norms(np.linalg.pinv(unit_columns(regressors)).T) / column_norms(regressors)

    errors = np.outer(deviations(shared), sigma)
    gamma = np.zeros(vecm.gamma.shape)
    if system.lags.full:
        gamma = errors[terms : system.shared.shape[1]].reshape(gamma.shape).mT
    for series in np.flatnonzero(system.lags.own.any(axis=0)):
        own = [lagged[:, series] for lagged in system.lagged[: system.lags.orders[series]]]
        found = sigma[series] * deviations(np.column_stack([shared, *own]))
        errors[:, series], gamma[: len(own), series, 0] = np.split(found, [len(errors)])
    return errors[:terms], gamma
