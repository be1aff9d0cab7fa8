"""Take the relations found so far out of a panel, so that the search can start afresh.

With r relations among p series there are p - r common trends, and any further relation is a
relation among those. So each series gives up the part that it owes to the spreads, and each
relation gives up one of its series.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    combinations_within,
    least_squares,
    orthonormal_basis,
    orthonormalise,
    project_out,
    svd,
    unit_columns,
)
from map_em.calibrated.paths import Among, Layout, Paths
from map_em.calibrated.prepared import Prepared
from map_em.calibrated.relations import REPEATS, refined
from map_em.calibrated.search import Search
from map_em.calibrated.shortlists import SHORTLIST
from map_em.calibrated.volatility import common_weights
from map_em.vecm.loadings import CARRIES_WEIGHT, all_may_adjust
from map_em.vecm.system import Lags, System

#: A series responds to a relation if it correlates this much with those that do.
ALIKE = 0.9


@dataclass(frozen=True)
class Trends:
    """What the relations ``beta`` leave of ``system``: the trends of ``columns``."""

    system: System
    beta: Array
    columns: Array
    search: Search

    @classmethod
    def of(
        cls,
        system: System,
        groups: tuple[Array, ...],
        beta: Array,
        pivots: Array,
        max_basket: int,
        penalty: float,
        threads: int | None,
        responses: "Responses",
    ) -> "Trends":
        """Set up the search within ``groups``, which are as `remaining_groups` returns them."""
        columns = np.unique(np.concatenate(groups))
        lags = Lags(tuple(system.lags.orders[one] for one in columns), system.lags.full)
        panel, observed, given = system.panel.take(columns, axis=1), None, None
        if beta.size:
            plain, observed = responses.plain, Among(responses.paths, columns)
            known = _without_walks(plain.net_levels, beta, pivots)
            panel += system.panel @ known @ responses.expected_moves(known)[:, columns]
            given = orthonormal_basis(plain.net_levels @ known) if all_may_adjust(plain) else None
        left = System(panel, system.terms, lags)
        members = tuple(np.searchsorted(columns, group) for group in groups)
        data = Prepared(left, members, max_basket, given)
        n_pairs = max(SHORTLIST, len(columns) // 2)
        search = Search(left, data, n_pairs, penalty=penalty, observed=observed, threads=threads)
        return cls(system, beta, columns, search)

    def with_lags(self, lags: Lags) -> "Trends":
        """Give ``lags`` to the series that are left."""
        if lags == self.search.system.lags:  # the systems keep what they have worked out
            return self
        orders = np.array(self.system.lags.orders)
        orders[self.columns] = lags.orders
        system = replace(self.system, lags=Lags(tuple(orders.tolist()), lags.full))
        return replace(self, system=system, search=self.search.with_lags(lags))

    def weights(self, series: Array, weights: Array) -> Array:
        """Return a candidate's refined weights, on all series of the system."""
        full = np.zeros(self.system.n_series)
        full[self.columns[series]] = refined(self.system, self.beta, self.columns[series], weights)
        return full


def _without_walks(levels: Array, beta: Array, pivots: Array) -> Array:
    """Refit any combination of the relations that is far tighter than they are.

    Where spreads share an error, as cross rates that are rounded alike do, it cancels in their
    difference. What is left is largely the errors of their weights, which wander. Holding that
    fixed would make a walk look stationary.
    """
    spreads = levels @ beta
    norms = column_norms(spreads) + 1e-150
    _, values, mixes = svd(spreads / norms)
    if not (tight := values < REPEATS).any():
        return beta
    mixes, others = mixes.T / norms[:, None], np.setdiff1d(np.flatnonzero(beta.any(axis=1)), pivots)
    regressors = np.c_[levels[:, others], spreads @ mixes[:, ~tight]]
    slopes = least_squares(regressors, spreads @ mixes[:, tight])[: len(others)]
    refitted = beta @ mixes
    refitted[np.ix_(others, tight)] -= slopes
    return refitted


def remaining_groups(
    system: System, groups: tuple[Array, ...], beta: Array, pivots: Array
) -> tuple[Array, ...]:
    """Drop one series from a group for each relation that lies within it: its pivot, if it can."""
    remaining = []
    for series in groups:
        if len(series) == system.n_series:
            remaining.append(np.setdiff1d(series, pivots))
            continue
        inside = combinations_within(beta * system.level_norms[:, None], series)
        liked, gone = np.where(np.isin(series, pivots), 1 / CARRIES_WEIGHT, 1), []
        for _ in range(inside.shape[1]):
            gone.append(int((column_norms(inside.T) * liked).argmax()))
            direction = unit_columns(inside[gone[-1], :, None])
            inside = project_out(direction, inside.T).T
        remaining.append(np.delete(series, gone))
    return tuple(series for series in remaining if len(series))


@dataclass(frozen=True)
class Responses:
    """How the series of ``plain``, a system without lags, respond to spreads."""

    plain: System

    @cached_property
    def paths(self) -> Paths:
        """The series as they are."""
        return Layout(self.plain).paths(self.plain.panel)

    @cached_property
    def _weighted(self) -> tuple[Array, Array, Array]:
        """The rows' weights, a basis of the weighted controls, and the changes net of those."""
        changes = project_out(self.plain.controls, self.plain.changes)
        weights = common_weights(changes)[:, None]
        controls = orthonormal_basis(self.plain.controls * weights)
        return weights, controls, project_out(controls, changes * weights)

    def expected_moves(self, beta: Array) -> Array:
        """Return how far each series will yet move, for a unit of each spread: (relation, series).

        Adding that to a series leaves its trend, whose changes the spreads no longer predict
        (Beveridge and Nelson, 1981). The estimate is linear in the series, so an identity among
        them holds among their trends too.
        """
        weights, controls, changes = self._weighted
        spreads = project_out(controls, self.plain.net_levels @ beta * weights)
        norms = column_norms(spreads) + 1e-150
        projection = np.linalg.pinv(spreads / norms)
        alpha = projection @ changes
        if not all_may_adjust(self.plain):
            lengths = column_norms(changes)
            t_values = alpha / column_norms(projection.T)[:, None] / lengths
            clear = len(changes) * t_values**2 > 2 * np.log(self.plain.n_series) + 4
            alpha = _through(changes, lengths, clear | (beta.T != 0), alpha)
        return -np.linalg.pinv(alpha @ (beta / norms), rcond=1e-6) @ alpha / norms[:, None]


def _through(changes: Array, lengths: Array, responds: Array, loadings: Array) -> Array:
    """Keep the loadings of the series that respond, and infer the rest from their correlation.

    Among many series, free loadings for all would add a little noise with every relation.
    ``lengths`` are those of the columns of ``changes``; the other two are (relation, series).
    """
    bases = [orthonormal_basis(changes[:, own]) for own in responds]
    starts = np.cumsum([0] + [basis.shape[1] for basis in bases[:-1]])
    explained = np.add.reduceat((np.hstack(bases).T @ changes) ** 2, starts)
    pulls = []
    for own, row in zip(responds | (explained > (ALIKE * lengths) ** 2), loadings, strict=True):
        basis, weights = orthonormalise(changes[:, own])
        pulls.append(basis @ (row[own] @ weights))
    return np.array(pulls) @ changes
