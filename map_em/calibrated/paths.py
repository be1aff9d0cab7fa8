"""A panel laid out for the test of reversion, and that test applied to sets of its series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, project_out
from map_em.calibrated.spreads import judge_sets
from map_em.vecm.system import System


class Verdicts(NamedTuple):
    """What the test says of each set of series.

    Attributes
    ----------
    scores, own_scores
        The log Bayes factor of its best spread, and the same from the spread's own equation alone.
    weights, worth
        That spread's weights, and how much its variance would rise without each series.
    exact
        Whether the spread is as small as rounding.
    """

    scores: Array
    own_scores: Array
    weights: Array
    worth: Array
    exact: Array


def padded(sets: Sequence[Sequence[int] | Array]) -> Array:
    """Stack sets of different sizes as rows, filled up with -1."""
    rows = np.full((len(sets), max(map(len, sets), default=1)), -1)
    for row, members in zip(rows, sets, strict=True):
        row[: len(members)] = members
    return rows


@dataclass(frozen=True)
class Paths:
    """Changes and lagged levels, net of other terms, as (series, time)."""

    changes: Array
    levels: Array
    centred: bool

    @classmethod
    def of(cls, system: System, given: Array | None = None) -> "Paths":
        """Lay out all rows of ``system``. Levels are also net of the orthonormal ``given``."""
        plain, centred = system.without_lags(), system.terms.has_constant
        changes = project_out(plain.controls, plain.changes)
        if centred and "l" not in system.terms.deterministic:  # drift speaks against a relation
            changes += plain.changes.mean(axis=0)
        levels = plain.net_levels if given is None else project_out(given, plain.net_levels)
        return cls(changes.T.copy(), levels.T.copy(), centred)

    def weighted(self, values: Array, weights: Array) -> Array:
        """Return ``values`` less any weighted mean, times the row ``weights``."""
        if self.centred:
            values = values - (values @ weights**2 / (weights @ weights))[:, None]
        return values * weights

    def judge(self, sets: Array, weights: Array, orders: Sequence[int]) -> Verdicts:
        """Test `padded` sets, given the rows' ``weights`` and each series' lags."""
        lags = np.array(orders)
        return Verdicts(*judge_sets(self.changes, self.levels, sets, weights, lags, self.centred))
