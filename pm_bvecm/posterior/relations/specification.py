"""The model with its relations held: the rank, and each relation's series.

A held relation has a name and a weight of 1, so its other weights have priors of their own. Those
of its loadings and of the drift are wide, since they need not tell a relation from none. The rest
of the model is a `ShortRun`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from map_em.arrays import Array, column_norms, orthonormal_basis, project_out
from map_em.checks import listed
from map_em.errors import InputError, ModelWarning
from map_em.notes import note
from map_em.vecm.loadings import all_may_adjust
from map_em.vecm.residuals import free_weights, residuals
from map_em.vecm.system import System
from pm_bvecm.posterior.gibbs.gaps import Gaps
from pm_bvecm.posterior.gibbs.long_lags import memory_is_long
from pm_bvecm.posterior.gibbs.short_run import Normal, ShortRun, covariance, short_run
from pm_bvecm.posterior.gibbs.start import Start
from pm_bvecm.posterior.priors import Priors, checked
from pm_bvecm.posterior.relations.speeds import speeds_for
from pm_bvecm.record import Record

#: A spread this small beside its series' shocks is an exact identity, with nothing to estimate.
EXACT = 3e-4
#: The prior deviation of a weakly exogenous series' loadings, which are then reported as zero.
NO_LOADING = 1e-9


@dataclass(frozen=True)
class Units:
    """What leads back to the data's units.

    ``to_weights`` turns standardised weights into those of all series and inside terms, times
    ``pivot``. Each is named after a row in ``used``.
    """

    used: Array
    to_weights: Array
    pivot: Array


@dataclass(frozen=True)
class Specification:
    """The relations' data, the pattern of their free parameters, and their priors.

    Attributes
    ----------
    levels, beta, free
        The series and terms in some relation, the estimated weights, and those that are sampled.
    exchange, pivots
        ``exchange @ beta`` weighs the core's changes into the spreads', and so gives the *speed*
        ``-beta' alpha``. ``pivots`` are the places in the core of the series whose weight is 1.
    adjusts
        Flags for the core series that are not weakly exogenous. A pivot that is has no speed.
    loadings
        The prior of alpha (core, relation). A pivot's entry is that of minus the speed instead.
    """

    start: Start
    short: ShortRun
    levels: Array
    beta: Array
    free: Array
    exchange: Array
    pivots: Array
    adjusts: Array
    weights: Normal
    loadings: Normal
    units: Units


def specify(start: Start, errors: str, priors: Priors) -> Specification:
    """Set up the model from a fit's rank, relations and lags."""
    record, system, vecm = start.record, start.system, start.vecm
    scale = record.estimate.basis.scale
    priors, root_rows, relations = checked(priors), np.sqrt(system.n_obs), np.arange(record.rank)
    free, core = _pattern(start)
    pilot = residuals(system, vecm)
    long = memory_is_long(record, system, pilot, vecm.beta)
    gaps = Gaps.of(record)
    short = short_run(
        system, pilot, scale, [core], errors, priors, drift=False, long=long, gaps=gaps
    )

    directions, estimate, free, used = _coordinates(record, free)
    levels, standardise = _standard_levels(system, short.flat, directions, free)
    to_weights, beta = directions @ standardise, np.linalg.solve(standardise, estimate)
    spreads = project_out(orthonormal_basis(short.shared), levels @ beta)
    floor = EXACT * np.abs(vecm.beta * scale[:, None]).max(axis=0)
    exact = column_norms(spreads) < floor * root_rows
    free[:, exact] = False
    # Each spread is scaled by what the others leave of it, so a standard error is 1 / sqrt(T).
    gram = spreads.T @ spreads / system.n_obs + np.diag(floor**2)
    pivot = np.sqrt(np.diag(np.linalg.inv(gram)))
    beta *= pivot

    pivots = np.searchsorted(core, vecm.pivots)
    outsiders = ((vecm.beta == 0) & (vecm.alpha == 0))[core]
    loadings = Normal(
        np.zeros(outsiders.shape),
        np.where(outsiders, priors.spillover / root_rows, priors.loading_scale),
    )
    speeds = _speed_prior(start, priors, pivot * np.sqrt(np.diag(gram)), exact)
    loadings.mean[pivots, relations], loadings.sd[pivots, relations] = -speeds.mean, speeds.sd
    adjusts = np.ones(len(core), bool) if vecm.imposed is None else vecm.imposed.may_adjust[core]
    loadings.mean[~adjusts], loadings.sd[~adjusts] = 0, NO_LOADING
    if priors.half_life is not None and not adjusts[pivots].all():
        raise InputError(
            "A prior on half-lives needs each relation's weight of 1 on a series that adjusts. Put "
            "the weakly exogenous series last."
        )
    units = Units(used, to_weights, pivot)
    plain = project_out(orthonormal_basis(np.c_[short.shared, spreads]), short.changes[:, core])
    return Specification(
        start=start,
        short=replace(short, core_cov=_thinner(short.shocks[:, core], plain * short.tame)),
        levels=levels,
        beta=beta,
        free=free,
        exchange=scale[core, None] * to_weights[core],
        pivots=pivots,
        adjusts=adjusts,
        weights=_weight_prior(record, priors, beta, free, units),
        loadings=loadings,
        units=units,
    )


def _thinner(*estimates: Array) -> Array:
    """Return a covariance that is small wherever that of either set of residuals is.

    Own lags explain much of a smooth series, but fitted one by one they blur an identity.
    """
    precision = np.mean([np.linalg.inv(covariance(shocks)) for shocks in estimates], axis=0)
    thin = np.linalg.inv(precision)
    return (thin + thin.T) / 2


def _coordinates(record: Record, free: Array) -> tuple[Array, Array, Array, Array]:
    """Write beta as directions times coefficients.

    Returns both, flags for the free coefficients, and the row that names each direction. Unless
    something is imposed, the directions are the single series and terms that are in use.
    """
    vecm, imposed = record.vecm, record.vecm.imposed
    estimate = np.vstack([vecm.beta, vecm.inside])
    if imposed is None:
        used = np.flatnonzero((free | (estimate != 0)).any(axis=1))
        return (
            (np.arange(len(free))[:, None] == used).astype(float),
            estimate[used],
            free[used],
            used,
        )
    moved, own = estimate[imposed.leads] * imposed.free, np.eye(record.rank)
    return (
        np.c_[estimate - imposed.directions @ moved, imposed.directions],
        np.vstack([own, moved]),
        np.vstack([own < 0, imposed.free]),
        np.r_[vecm.pivots, imposed.leads],
    )


def _standard_levels(
    system: System, terms: Array, directions: Array, free: Array
) -> tuple[Array, Array]:
    """Return the levels in each direction with mean square 1, and the weights that make them."""
    levels, weights = system.long_run_levels @ directions, np.eye(directions.shape[1])
    for constant in np.flatnonzero((levels == 1).all(axis=0) & free.all(axis=1))[:1]:
        # A constant that is free in all relations can take up the others' means.
        weights[constant] = np.where(weights[constant], 1, -levels.mean(axis=0))
    levels = project_out(terms, levels @ weights)
    sizes = column_norms(levels) / np.sqrt(len(levels))
    return levels / sizes, weights / sizes


def _speed_prior(start: Start, priors: Priors, overlap: Array, exact: Array) -> Normal:
    """By default, allow for spreads that ``overlap``: one may then close fast as another opens."""
    mean, sd = np.full(len(overlap), 0.5), overlap
    if priors.half_life is not None and len(overlap):
        fast, slow = speeds_for(start, priors.half_life)
        mean, sd = (fast + slow) / 2, (fast - slow) / (2 * 1.645)
    return Normal(np.where(exact, 1.0, mean), np.where(exact, 0.01, sd))


def _weight_prior(record: Record, priors: Priors, beta: Array, free: Array, units: Units) -> Normal:
    (rows, columns), used = np.nonzero(free), units.used
    largest = np.abs(beta[used < record.n_series]).max(axis=0, initial=0)
    prior = Normal(np.zeros(len(rows)), priors.hedge_ratio_scale * largest[columns])
    keys = weight_names(record, used[rows], columns)
    ratios = [key for key, row in zip(keys, rows, strict=True) if used[row] < record.n_series]
    for key, (mean, sd) in (priors.hedge_ratios or {}).items():
        found = [one for one in ratios if key == one or key == one[1]]
        if len(found) != 1:
            raise InputError(
                f"hedge_ratios names {key!r}, which is {'several' if found else 'none'} of this "
                f"fit's hedge ratios. By (relation, series) they are: {listed(ratios) or 'none'}."
            )
        place = keys.index(found[0])
        unit = units.pivot[columns[place]] / units.to_weights[used[rows[place]], rows[place]]
        prior.mean[place], prior.sd[place] = -mean * unit, sd * unit
    return prior


def weight_names(record: Record, rows: Array, columns: Array) -> list[tuple[str, Any]]:
    """Name entries of beta, with the inside terms as last rows, by relation and series."""
    names = [*record.series, *record.inside_names]
    return [(record.relation_names[j], names[i]) for i, j in zip(rows, columns, strict=True)]


def _pattern(start: Start) -> tuple[Array, Array]:
    """Return the free entries of beta, and the core series."""
    record, vecm, n_obs = start.record, start.vecm, start.system.n_obs
    members = vecm.beta != 0
    few = all_may_adjust(start.system)
    searched = record.settings.sparse and vecm.imposed is None
    if not few and searched and (crowded := members.sum(axis=0) > n_obs / 2.5).any():
        members[:, crowded] = False
        note(
            f"{crowded.sum()} relation(s) have too many series for {n_obs} observations to inform "
            "their weights. These are held at their estimates, so the intervals are too narrow.",
            ModelWarning,
        )
    involved = members.any(axis=1) | vecm.alpha.any(axis=1)
    involved[vecm.pivots] = True
    core = np.flatnonzero(involved | few | (not record.settings.sparse))
    if 2 * len(core) > n_obs:
        raise InputError(
            f"{len(core)} series are in relations or adjust to them, too many for {n_obs} "
            "observations. Fit a lower rank or fewer series."
        )
    estimated = np.vstack([members, np.ones(vecm.inside.shape, bool)])
    return estimated & free_weights(start.system, vecm), core
