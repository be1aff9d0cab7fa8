"""Take the relations found so far out of a panel, so that the search can start afresh.

With r relations among p series there are p - r common trends, and any further relation is a
relation among those. So each series gives up the part that it owes to the spreads, and each
relation gives up one of its series.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    combinations_within,
    orthonormal_basis,
    orthonormalise,
    project_out,
    unit_columns,
)
from map_em.calibrated.prepared import Prepared
from map_em.calibrated.search import Search
from map_em.calibrated.shortlists import SHORTLIST
from map_em.calibrated.volatility import common_weights
from map_em.options import Options
from map_em.vecm.loadings import CARRIES_WEIGHT, all_may_adjust
from map_em.vecm.system import Lags, System

#: A series responds to a relation if it correlates this much with those that do.
ALIKE = 0.9


@dataclass(frozen=True)
class Relation:
    """Weights on all series, the series that stands for them, and whether they are an identity."""

    weights: Array
    pivot: int
    exact: bool = False


def as_beta(relations: list[Relation], n_series: int) -> Array:
    """Return the relations' weights as columns."""
    return np.column_stack([np.empty((n_series, 0)), *(one.weights for one in relations)])


def _remaining_groups(
    system: System, groups: tuple[Array, ...], relations: list[Relation]
) -> tuple[Array, ...]:
    """Drop one series from a group for each relation that lies within it: its pivot, if it can."""
    beta, remaining = as_beta(relations, system.n_series), []
    pivots = np.array([one.pivot for one in relations], int)
    for series in groups:
        if len(series) == system.n_series:
            remaining.append(np.setdiff1d(series, pivots))
            continue
        inside = combinations_within(beta * system.level_norms[:, None], series)
        liked = np.where(np.isin(series, pivots), 1 / CARRIES_WEIGHT, 1)
        gone = []
        for _ in range(inside.shape[1]):
            gone.append(int((column_norms(inside.T) * liked).argmax()))
            direction = unit_columns(inside[gone[-1], :, None])
            inside = project_out(direction, inside.T).T
        remaining.append(np.delete(series, gone))
    return tuple(series for series in remaining if len(series))


@dataclass(frozen=True)
class Trends:
    """Sets up the searches of ``plain``, a system without lags, within ``groups``."""

    plain: System
    groups: tuple[Array, ...]
    options: Options
    has_factors: bool = False

    def search(self, relations: list[Relation], lags: Lags) -> Search | None:
        """Return the search of what ``relations`` leave, if anything. ``lags`` are for all series.

        An identity has no spread to speak of, so it only takes a series away.
        """
        if not (groups := _remaining_groups(self.plain, self.groups, relations)):
            return None
        plain = self.plain
        columns = np.unique(np.concatenate(groups))
        beta = as_beta([one for one in relations if not one.exact], plain.n_series)
        panel = plain.panel.take(columns, axis=1)
        spreads = plain.panel @ beta
        if beta.size:
            panel += spreads @ self._expected_moves(beta)[:, columns]
        own_lags = Lags(tuple(lags.orders[one] for one in columns), lags.full)
        left = System(panel, plain.terms, own_lags)
        members = tuple(np.searchsorted(columns, group) for group in groups)
        held = spreads if all_may_adjust(plain) else None
        return Search(
            left,
            Prepared(left, members, self.options.max_basket, held),
            max(SHORTLIST, len(columns) // 2),
            columns,
            penalty=np.log(max(map(len, self.groups))) + 2,
            observed=self._observed.paths if beta.size else None,
            has_factors=self.has_factors,
            threads=self.options.threads,
        )

    @cached_property
    def _observed(self) -> Prepared:
        return Prepared(self.plain, ())

    @cached_property
    def _weighted(self) -> tuple[Array, Array, Array]:
        """The rows' weights, a basis of the weighted controls, and the changes net of those."""
        changes = project_out(self.plain.controls, self.plain.changes)
        weights = common_weights(changes)[:, None]
        controls = orthonormal_basis(self.plain.controls * weights)
        return weights, controls, project_out(controls, changes * weights)

    def _expected_moves(self, beta: Array) -> Array:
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
