"""The model with its relations held: the rank, and each relation's series.

A held relation has a name and a weight of 1, so its other weights have priors of their own. Those
of its loadings and of the drift are wide, since they need not tell a relation from none. The rest
of the model is a `ShortRun`.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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


class _Directions(NamedTuple):
    """Beta and the inside terms' weights, as ``vectors @ coefficients``.

    ``free`` flags the coefficients that are sampled. Each direction is named after the row in
    ``used``.
    """

    vectors: Array
    coefficients: Array
    free: Array
    used: Array


class _Spreads(NamedTuple):
    """The spreads' ``values`` (time, relation), net of the shared regressors.

    A relation is multiplied by ``pivot``, so that what the others leave of its spread has the mean
    square 1. The whole spread then has the size ``overlap``. ``exact`` flags the identities.
    """

    values: Array
    pivot: Array
    overlap: Array
    exact: Array


def specify(start: Start, errors: str, priors: Priors) -> Specification:
    """Set up the model from a fit's rank, relations and lags."""
    record, system, vecm = start.record, start.system, start.vecm
    priors = checked(priors)
    free_entries, core = _pattern(start)
    pilot = residuals(system, vecm)
    short = short_run(
        system,
        pilot,
        record.estimate.basis.scale,
        [core],
        errors,
        priors,
        drift=False,
        long=memory_is_long(record, system, pilot, vecm.beta),
        gaps=Gaps.of(record),
        is_ordered=record.is_ordered,
    )

    directions = _directions(record, free_entries)
    levels, standardise = _standard_levels(system, short.flat, directions)
    beta = np.linalg.solve(standardise, directions.coefficients)
    spreads = _spreads(short, levels @ beta, vecm.beta)
    beta *= spreads.pivot
    free = directions.free & ~spreads.exact
    units = Units(directions.used, directions.vectors @ standardise, spreads.pivot)

    adjusts = np.ones(len(core), bool) if vecm.imposed is None else vecm.imposed.may_adjust[core]
    loadings = _loading_prior(start, priors, core, adjusts, spreads)
    explained = orthonormal_basis(np.c_[short.shared, spreads.values])
    without_own_lags = project_out(explained, short.changes[:, core]) * short.tame
    return Specification(
        start=start,
        short=replace(short, core_cov=_thinner(short.shocks[:, core], without_own_lags)),
        levels=levels,
        beta=beta,
        free=free,
        exchange=short.scale[core, None] * units.to_weights[core],
        pivots=np.searchsorted(core, vecm.pivots),
        adjusts=adjusts,
        weights=_weight_prior(record, priors, beta, free, units),
        loadings=loadings,
        units=units,
    )


def _spreads(short: ShortRun, values: Array, beta: Array) -> _Spreads:
    """Scale each spread by what the others leave of it, so that a standard error is 1 / sqrt(T)."""
    n_obs = len(values)
    values = project_out(orthonormal_basis(short.shared), values)
    floor = EXACT * np.abs(beta * short.scale[:, None]).max(axis=0)
    gram = values.T @ values / n_obs + np.diag(floor**2)
    pivot = np.sqrt(np.diag(np.linalg.inv(gram)))
    exact = column_norms(values) < floor * np.sqrt(n_obs)
    return _Spreads(values, pivot, pivot * np.sqrt(np.diag(gram)), exact)


def _loading_prior(
    start: Start, priors: Priors, core: Array, adjusts: Array, spreads: _Spreads
) -> Normal:
    """Return `Specification.loadings`. Only the flagged series of the ``core`` may adjust."""
    vecm = start.vecm
    pivots = np.searchsorted(core, vecm.pivots)
    if priors.half_life is not None and not adjusts[pivots].all():
        raise InputError(
            "A prior on half-lives needs each relation's weight of 1 on a series that adjusts. Put "
            "the weakly exogenous series last."
        )
    is_outsider = ((vecm.beta == 0) & (vecm.alpha == 0))[core]
    of_outsiders = priors.spillover / np.sqrt(start.system.n_obs)
    sd = np.where(is_outsider, of_outsiders, priors.loading_scale)
    mean = np.zeros(sd.shape)

    speeds = _speed_prior(start, priors, spreads.overlap, spreads.exact)
    at_pivots = pivots, np.arange(len(pivots))
    mean[at_pivots], sd[at_pivots] = -speeds.mean, speeds.sd
    mean[~adjusts], sd[~adjusts] = 0, NO_LOADING
    return Normal(mean, sd)


def _thinner(*estimates: Array) -> Array:
    """Return a covariance that is small wherever that of either set of residuals is.

    Own lags explain much of a smooth series, but fitted one by one they blur an identity.
    """
    precision = np.mean([np.linalg.inv(covariance(shocks)) for shocks in estimates], axis=0)
    thin = np.linalg.inv(precision)
    return (thin + thin.T) / 2


def _directions(record: Record, free: Array) -> _Directions:
    """Unless something is imposed, these are the single series and terms that are in use."""
    vecm, imposed = record.vecm, record.vecm.imposed
    estimate = np.vstack([vecm.beta, vecm.inside])
    if imposed is None:
        used = np.flatnonzero((free | (estimate != 0)).any(axis=1))
        unit_vectors = (np.arange(len(free))[:, None] == used).astype(float)
        return _Directions(unit_vectors, estimate[used], free[used], used)

    # Each relation is a fixed part of its own, plus its free moves.
    moves = estimate[imposed.leads] * imposed.free
    fixed_parts = estimate - imposed.directions @ moves
    return _Directions(
        vectors=np.c_[fixed_parts, imposed.directions],
        coefficients=np.vstack([np.eye(record.rank), moves]),
        free=np.vstack([np.zeros((record.rank, record.rank), bool), imposed.free]),
        used=np.r_[vecm.pivots, imposed.leads],
    )


def _standard_levels(system: System, terms: Array, directions: _Directions) -> tuple[Array, Array]:
    """Return the levels in each direction with mean square 1, and the weights that make them."""
    levels = system.long_run_levels @ directions.vectors
    weights = np.eye(levels.shape[1])
    is_free_constant = (levels == 1).all(axis=0) & directions.free.all(axis=1)
    if is_free_constant.any():  # free in all relations, it can take up the others' means
        constant = is_free_constant.argmax()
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
    """Return the prior of the ``free`` entries of the standardised ``beta``."""
    directions, relations = np.nonzero(free)
    is_series = units.used < record.n_series
    largest = np.abs(beta[is_series]).max(axis=0, initial=0)
    prior = Normal(np.zeros(len(relations)), priors.hedge_ratio_scale * largest[relations])

    names = weight_names(record, units.used[directions], relations)
    ratios = list(itertools.compress(names, is_series[directions]))
    for key, (mean, sd) in (priors.hedge_ratios or {}).items():
        matches = [(relation, name) for relation, name in ratios if key in ((relation, name), name)]
        if len(matches) != 1:
            raise InputError(
                f"hedge_ratios names {key!r}, which is {'several' if matches else 'none'} of this "
                f"fit's hedge ratios. By (relation, series) they are: {listed(ratios) or 'none'}."
            )
        entry = names.index(matches[0])
        direction = directions[entry]
        unit = units.pivot[relations[entry]] / units.to_weights[units.used[direction], direction]
        prior.mean[entry] = -mean * unit
        prior.sd[entry] = sd * unit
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
