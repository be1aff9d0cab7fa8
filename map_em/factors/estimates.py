"""The fit of a panel with followers: their gaps, and the search's relations among what is left."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    independent_columns,
    least_squares,
    orthonormal_basis,
    project_out,
)
from map_em.calibrated.alone import own_half_lives
from map_em.calibrated.evidence import Evidence
from map_em.calibrated.lags import robust_lags
from map_em.calibrated.null import critical_strength
from map_em.factors.components import SMALLEST_OWN_PART, Components
from map_em.factors.equations import Equations
from map_em.factors.followers import Followers, fitted_loadings
from map_em.vecm.factors import Factors, gap_loadings
from map_em.vecm.loadings import Vecm, complete
from map_em.vecm.roots import own_lags_clash
from map_em.vecm.system import Lags, System

#: Runs the calibrated search on a system, at a given rank or else at a share of the level.
Search = Callable[[System, int | None, float], tuple[Array, Evidence]]


class FactorFit(NamedTuple):
    """The system with its final lags, the estimates, and the evidence for each relation."""

    system: System
    vecm: Vecm
    evidence: Evidence


class _Rest(NamedTuple):
    """The factors, and the search's relations among them and the series that were left.

    ``on_series`` and ``on_factors`` are as in `Factors`. A relation that ties just one more series
    to the factors shows that this one follows too, and its loadings then come from a regression of
    its levels. ``joins`` has that series, or else -1.
    """

    components: Components
    on_series: Array
    on_factors: Array
    joins: Array
    evidence: Evidence


def _of_followers(system: System, found: Followers) -> Components:
    """Make the factors of the followers alone, by generalised least squares on their loadings.

    Every relation among those is then a sum of gaps that were tested.
    """
    equations = Equations.on(system.panel, found.components, system.terms, found.order)
    loadings = fitted_loadings(equations, found.follows)
    sources = found.follows & found.eligible
    shares = equations.units.gap_size / system.typical_change
    floor = SMALLEST_OWN_PART * np.median(shares[sources])
    deviations = np.maximum(shares, floor) * system.typical_change
    weighted = loadings * (sources / deviations**2)[:, None]
    return Components(weighted @ np.linalg.inv(loadings.T @ weighted), loadings)


def _searched(system: System, found: Followers, search: Search, rank: int | None) -> _Rest:
    """Search the factors and the series that do not follow."""
    components = _of_followers(system, found)
    left = np.flatnonzero(~found.follows)
    q = found.n_factors
    panel = np.c_[system.panel @ components.weights, system.panel[:, left]]
    rest = System(panel, system.terms, Lags.uniform(0, panel.shape[1]))
    beta, evidence = search(rest, rank, found.share_left)
    near = components.weights @ evidence.near_weights[:q]
    near[left] += evidence.near_weights[q:]

    on_series = np.zeros((system.n_series, beta.shape[1]))
    on_factors = beta[:q].copy()
    on_series[left] = beta[q:]

    # Once a series has joined the followers, another relation may be left with a single one.
    joins = np.full(beta.shape[1], -1)
    loadings = components.loadings.copy()
    plain = system.without_lags()
    while (single := (np.count_nonzero(on_series, axis=0) == 1) & (joins < 0)).any():
        relation = single.argmax()
        series = np.flatnonzero(on_series[:, relation])[0]
        joins[relation] = series
        levels = plain.net_levels[:, [series]]
        loadings[series] = least_squares(rest.net_levels[:, :q], levels).ravel()
        on_factors += np.outer(loadings[series], on_series[series])  # its part in the factors
        on_series[series] = 0
    components = Components(components.weights, loadings)
    return _Rest(components, on_series, on_factors, joins, replace(evidence, near_weights=near))


def _changes_of_gaps(system: System, rest: _Rest) -> Array:
    weights, loadings = rest.components
    return system.changes - system.changes @ weights @ loadings.T


def _for_rank(system: System, found: Followers, search: Search, rank: int) -> Followers:
    """Take the best followers that give the ``rank``, beside what the search confirms."""
    of_core = 0
    if rank > found.n_relations > 0:
        confirmed = int((_searched(system, found, search, None).joins < 0).sum())
        of_core = min(confirmed, rank - found.n_relations)
    return found.best(rank - of_core + found.n_factors)


def fit_with_followers(
    system: System,
    found: Followers,
    search: Search,
    *,
    level: float,
    rank: int | None,
    auto_lags: bool,
) -> FactorFit:
    """Put the VECM together. No equation is fitted on all the spreads, which may be too many.

    Each follower adjusts to its own gap, and every series to the core's relations.
    """
    if rank is not None:
        found = _for_rank(system, found, search, rank)
    rest = _searched(system, found, search, None if rank is None else rank - found.n_relations)
    weights, loadings = rest.components

    # The factors' weights sum the gaps to zero, so the others imply one gap a factor.
    gap_sizes = column_norms(_changes_of_gaps(system, rest))
    implied = independent_columns((weights * gap_sizes[:, None]).T)
    best_first = np.argsort(-found.scores, kind="stable")
    tested = best_first[found.follows[best_first] & ~np.isin(best_first, implied)]

    # The relations are the tested gaps, and then those of the search.
    gap_of = np.r_[tested, rest.joins]
    is_gap = gap_of >= 0
    kept = gap_of[is_gap]
    on_series = np.c_[np.zeros((system.n_series, len(tested))), rest.on_series]
    on_factors = np.c_[np.zeros((found.n_factors, len(tested))), rest.on_factors]
    on_series[kept, is_gap] = 1
    on_factors[:, is_gap] = -loadings[kept].T

    # Each is normalised on the series that weighs most in it.
    beta = on_series + weights @ on_factors
    sizes = np.abs(np.where(on_series.any(axis=0), on_series, beta)) * system.level_norms[:, None]
    pivots = sizes.argmax(axis=0)
    unit = beta[pivots, np.arange(len(pivots))]

    follows = np.isin(np.arange(system.n_series), np.r_[kept, implied])
    gaps = _Gaps.of(system, rest.components, follows)
    factors = Factors(
        weights=weights,
        loadings=loadings,
        follows=follows,
        half_life=gaps.half_life,
        p_values=found.levels_needed,
        speed_errors=gaps.speed_errors,
        on_series=on_series / unit,
        on_factors=on_factors / unit,
        is_gap=is_gap,
    )

    alpha = np.zeros(beta.shape)
    alpha[:, is_gap] = gap_loadings(gaps.speeds, weights, kept, implied) * unit[is_gap]
    system = replace(system, lags=_own_lags(system, factors, auto=auto_lags))
    vecm = _completed(system, factors, alpha, beta / unit, pivots)
    if auto_lags and own_lags_clash(system, vecm):
        system = system.without_lags()
        vecm = _completed(system, factors, alpha, beta / unit, pivots)
    return FactorFit(system, vecm, _all_evidence(found, rest.evidence, level))


class _Gaps(NamedTuple):
    """By series: the share of its gap that it closes in a row, and the rest as in `Factors`."""

    speeds: Array
    speed_errors: Array
    half_life: Array

    @classmethod
    def of(cls, system: System, components: Components, follows: Array) -> "_Gaps":
        """Regress the change of each follower's gap on its level and the terms."""
        factors = system.panel @ components.weights
        panel = (system.panel - factors @ components.loadings.T)[:, follows]
        gaps = System(panel, system.terms, Lags.uniform(0, panel.shape[1]))
        levels = gaps.net_levels
        changes = project_out(gaps.controls, gaps.changes)
        slopes = (levels * changes).sum(axis=0) / gaps.level_norms**2
        slopes = np.minimum(slopes, -1 / gaps.n_obs)  # a last wild row must not make it explosive
        shocks = column_norms(changes - slopes * levels) / np.sqrt(gaps.n_obs)

        speeds, errors = np.zeros((2, system.n_series))
        half_life = np.full(system.n_series, np.nan)
        speeds[follows] = -slopes
        errors[follows] = shocks / gaps.level_norms / np.abs(slopes)
        half_life[follows] = own_half_lives(gaps, np.eye(gaps.n_series))
        return cls(speeds, errors, half_life)


def _own_lags(system: System, factors: Factors, *, auto: bool) -> Lags:
    """Give every series the given order, or else the core's. Full lags would outnumber the rows."""
    order = system.lags.order
    if auto:
        core = system.panel @ factors.core_weights
        order = robust_lags(core, system.terms, factors.core_beta).order
    return Lags.uniform(order, system.n_series)


def _completed(system: System, factors: Factors, alpha: Array, beta: Array, pivots: Array) -> Vecm:
    """Add the loadings on the core's relations, the terms and the lags to those of the gaps."""
    plain, is_gap = system.without_lags(), factors.is_gap
    spreads = plain.net_levels @ beta
    alpha = alpha.copy()
    left = project_out(plain.controls, plain.changes) - spreads @ alpha.T
    alpha[:, ~is_gap] = least_squares(spreads[:, ~is_gap], left).T

    half_life = factors.half_life[pivots]
    core_spreads = system.panel @ beta[:, ~is_gap]
    if core_spreads.size:
        each_alone = System(core_spreads, system.terms, Lags.uniform(0, core_spreads.shape[1]))
        half_life[~is_gap] = own_half_lives(each_alone, np.eye(each_alone.n_series))
    inside = _inside_weights(plain, beta)
    vecm = complete(system, alpha, beta, pivots, inside, half_life=half_life)
    return replace(vecm, factors=factors)


def _inside_weights(system: System, beta: Array) -> Array:
    """Return the weights (term, relation) that take the inside terms out of each spread."""
    terms = system.terms.inside(system.rows)
    if not terms.size:
        return np.zeros((0, beta.shape[1]))
    outside = orthonormal_basis(system.terms.outside(system.rows))
    return -least_squares(project_out(outside, terms), system.levels @ beta)


def uncovered_series(vecm: Vecm) -> Array:
    """Return single series that make a basis together with the relations of a fit with factors."""
    factors = vecm.factors
    assert factors is not None
    left = np.setdiff1d(np.arange(len(vecm.beta)), vecm.pivots[factors.is_gap])
    # But for gaps, the factors are a combination of the implied series alone.
    implied, of_core = left[factors.follows[left]], ~factors.is_gap
    reduced = factors.on_series[:, of_core]
    reduced[implied] = np.linalg.solve(factors.loadings[implied].T, factors.on_factors[:, of_core])
    sizes = np.linalg.norm(factors.loadings[left], axis=1, keepdims=True)
    return np.delete(left, independent_columns((reduced[left] * sizes).T))


def _all_evidence(found: Followers, search: Evidence, level: float) -> Evidence:
    """Put a step for each follower's relation before the search's, whose p-values pay for that."""
    p_values = np.sort(found.levels_needed[found.follows])[found.n_factors :]
    count, charge = len(p_values), -np.log(found.share_left)

    def joined(of_search: Array) -> Array:
        return np.r_[p_values, np.minimum(of_search / found.share_left, 1)]

    with np.errstate(divide="ignore"):
        strengths = -np.log(-np.log1p(-np.maximum(p_values, 1e-300)))
    no_draws = np.full((count, search.step_null.shape[1]), np.nan)
    return Evidence(
        p_values=joined(search.p_values),
        step_score=np.r_[strengths, search.step_score - charge],
        step_critical=np.r_[
            np.full(count, critical_strength(level)), search.step_critical - charge
        ],
        step_p_value=joined(search.step_p_value),
        step_pooled_p_value=joined(search.step_pooled_p_value),
        step_q_value=joined(search.step_q_value),
        step_kind=np.r_[np.full(count, "follows"), search.step_kind],
        step_accepted=np.r_[np.ones(count, bool), search.step_accepted],
        step_null=np.vstack([no_draws, search.step_null - charge]),
        near_weights=search.near_weights,
        near_p_values=np.minimum(search.near_p_values / found.share_left, 1),
    )
