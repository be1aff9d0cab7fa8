"""Estimate accepted relations, and settle which series belong in each."""

from dataclasses import dataclass, replace

import numpy as np

from map_em.arrays import Array, column_norms, echelon, independent_columns, orthonormal_basis
from map_em.calibrated.search import FLOORS, Search, likelihood_ratio, normalised, whitener
from map_em.johansen import canonical
from map_em.system import System

#: How much more than the search's charge a series must bring to join a relation late.
JOINING = 4.0
#: A pair shrinks to one series only when the other brings less than this.
LAST_PARTNER = 3.84
ROUNDS = 20


@dataclass(frozen=True)
class Relation:
    """Weights over all series, the equations that identify them, and the p-value at acceptance."""

    weights: Array
    equations: Array
    p_value: float

    @property
    def series(self) -> Array:
        """The series that have a weight."""
        return np.flatnonzero(self.weights)


def stack(relations: list[Relation], n_series: int) -> Array:
    """Return beta, with one column for each relation."""
    return np.column_stack([np.empty((n_series, 0)), *(one.weights for one in relations)])


def connected(relations: list[Relation], series: Array) -> tuple[list[int], Array]:
    """Return the relations tied to ``series`` by shared members, and all the series involved."""
    members, group = set(series.tolist()), set()
    supports = [set(one.equations.tolist()) for one in relations]
    while touched := [i for i, s in enumerate(supports) if i not in group and s & members]:
        group.update(touched)
        members.update(*(supports[index] for index in touched))
    return sorted(group), np.array(sorted(members))


def fit_relation(system: System, others: Array, series: Array, p_value: float) -> Relation:
    """Estimate weights on ``series`` by reduced-rank regression, given the ``others``' spreads."""
    weights = _weights(*system.partial(others), series, series)
    if system.lags.own.any():
        weights = _weights(*system.partial(others, np.c_[others, weights]), series, series)
    return Relation(weights, series, p_value)


def _weights(changes: Array, levels: Array, series: Array, equations: Array) -> Array:
    weights = np.zeros(levels.shape[1])
    weights[series] = canonical(changes[:, equations], levels[:, series])[1][:, 0]
    return weights


def widen(system: System, relations: list[Relation], series: Array) -> list[Relation]:
    """Refit the relations tied to ``series`` together, at their present rank, on all their series.

    Their p-values can no longer be told apart, so all take the largest.
    """
    group, members = connected(relations, series)
    rest = [one for index, one in enumerate(relations) if index not in group]
    changes, levels = system.partial(*(stack(r, system.n_series) for r in (rest, relations)))
    vectors = canonical(changes[:, members], levels[:, members])[1][:, : len(group)]
    pivots = independent_columns((vectors * column_norms(levels[:, members])[:, None]).T)
    weights = np.zeros((len(group), system.n_series))
    weights[:, members] = echelon(vectors, pivots).T
    p_value = max(relations[index].p_value for index in group)
    return rest + [Relation(row, members, p_value) for row in weights]


def tidy(
    system: System, search: Search, relations: list[Relation], which: list[int]
) -> list[Relation]:
    """Refit the relations ``which`` in turn, dropping series that add little and adding others."""
    relations = list(relations)
    for index in which:
        beta = stack(relations, system.n_series)
        others = np.delete(beta, index, axis=1)
        series = relations[index].series
        homes = np.concatenate([g for g in search.groups if np.isin(series, g).any()])
        series, equations = _settle(
            *normalised(system, others, beta),
            series,
            connected(relations, series)[1],
            np.unique(homes),
            search.charge,
        )
        weights = _weights(*system.partial(others, beta), series, equations)
        relations[index] = replace(relations[index], weights=weights, equations=equations)
    return relations


def _settle(
    changes: Array, levels: Array, series: Array, equations: Array, allowed: Array, charge: float
) -> tuple[Array, Array]:
    """Choose a relation's series stepwise, as regressors of the change that it predicts best.

    A series that leaves may still adjust, so its equation goes only if that too adds little.
    """
    own_first = levels[:, series] * (1 + np.abs(np.diag(changes[:, series].T @ levels[:, series])))
    series = series[independent_columns(own_first)]
    for _ in range(ROUNDS):
        _, on_levels, on_changes = canonical(changes[:, equations], levels[:, series])
        target = changes[:, equations] @ on_changes[:, 0]
        spread = levels[:, series] @ on_levels[:, 0]
        kept = _prune(target, levels[:, series], charge)
        if len(kept) < len(series):
            series = series[kept]
            continue
        gains = _added_ratios(target, levels[:, series], levels[:, allowed])
        if gains.max() < charge + JOINING or len(series) >= len(levels) // 3:
            break
        series = np.append(series, allowed[gains.argmax()])
        equations = np.union1d(equations, series)
    if len(equations) > len(series):
        equations = equations[_prune(spread, changes[:, equations], charge / 2)]
    return np.sort(series), np.union1d(equations, series)


def _prune(target: Array, levels: Array, charge: float) -> Array:
    """Eliminate regressors backwards while the weakest brings less than ``charge``."""
    root = whitener(levels.T @ levels)
    inverse, cross = root @ root.T, levels.T @ target
    kept = np.arange(levels.shape[1])
    while len(kept) > 1:
        slopes = inverse @ cross[kept]
        squares = max(target @ target - slopes @ cross[kept], 1e-12)
        losses = len(target) * np.log1p(slopes**2 / np.diag(inverse) / squares)
        weakest = int(losses.argmin())
        if losses[weakest] >= (charge if len(kept) > 2 else LAST_PARTNER):
            break
        inverse = inverse - np.outer(inverse[weakest], inverse[weakest]) / inverse[weakest, weakest]
        inverse = np.delete(np.delete(inverse, weakest, 0), weakest, 1)
        kept = np.delete(kept, weakest)
    return kept


def _added_ratios(target: Array, inside: Array, outside: Array) -> Array:
    """Return the likelihood ratio that each unit column of ``outside`` would add to ``inside``."""
    basis = orthonormal_basis(inside)
    target = target - basis @ (basis.T @ target)
    variance = column_norms(outside) ** 2 - column_norms(basis.T @ outside) ** 2
    variance[variance <= 100 * FLOORS[8]] = np.inf
    return likelihood_ratio((target @ outside) ** 2 / variance / (target @ target), len(target))
