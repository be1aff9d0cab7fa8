"""A panel laid out for the test of reversion, and that test applied to sets of its series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.loops import dot, subtract, total
from map_em.calibrated.spreads import judge_sets
from map_em.compiled import kernel
from map_em.vecm.system import System

#: How many series are turned from columns into rows together.
_AT_ONCE = 16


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


@kernel(("float64", 2), ("float64", 2))
def _lay_out(panel: Array, basis: Array, n_controls: int, with_drift: bool) -> tuple[Array, Array]:
    """Return changes net of the first ``n_controls`` rows of ``basis``, and levels net of all."""
    n_obs, size = len(panel) - 1, panel.shape[1]
    changes, levels = np.empty((size, n_obs)), np.empty((size, n_obs))
    block = np.empty((_AT_ONCE, n_obs + 1))
    for first in range(0, size, _AT_ONCE):
        count = min(_AT_ONCE, size - first)
        for row in range(n_obs + 1):
            values = panel[row, first:]
            for place in range(count):
                block[place, row] = values[place]
        for place in range(count):
            now, later = block[place], block[place, 1:]
            change, level = changes[first + place], levels[first + place]
            for row in range(n_obs):
                change[row], level[row] = later[row] - now[row], now[row]
            drift = total(change) / n_obs if with_drift else 0.0
            for index in range(len(basis)):
                subtract(level, dot(level, basis[index]), basis[index])
                if index < n_controls:
                    subtract(change, dot(change, basis[index]), basis[index])
            for row in range(n_obs):
                change[row] += drift
    return changes, levels


@kernel(("float64", 2), ("float64", 1))
def _weighted(values: Array, weights: Array, centred: bool, stride: int) -> tuple[Array, Array]:
    """Return every ``stride``-th weighted value (none if it is 0), and the length of them all."""
    size, n_obs = values.shape
    kept, lengths = np.empty((size, -(-n_obs // stride) if stride else 0)), np.empty(size)
    squares = weights.copy()
    for row in range(n_obs):
        squares[row] *= weights[row]
    whole = total(squares)
    for series in range(size):
        own, target, length = values[series], kept[series], 0.0
        mean = dot(own, squares) / whole if centred else 0.0
        for row in range(n_obs):
            length += squares[row] * (own[row] - mean) ** 2
        lengths[series] = np.sqrt(length) + 1e-150
        for place in range(len(target)):
            row = np.uint64(place * stride)
            target[place] = (own[row] - mean) * weights[row]
    return kept, lengths


@dataclass(frozen=True)
class Paths:
    """Changes and lagged levels, net of other terms, as (series, time)."""

    changes: Array
    levels: Array
    centred: bool

    @classmethod
    def of(cls, system: System, given: Array | None = None, panel: Array | None = None) -> "Paths":
        """Lay out all rows of ``system``, or another ``panel`` with its terms.

        Levels are also net of the orthonormal ``given``.
        """
        controls, centred = system.without_lags().controls, system.terms.has_constant
        basis = controls if given is None else np.hstack([controls, given])
        # Drift speaks against a relation, so it stays in the changes.
        with_drift = centred and "l" not in system.terms.deterministic
        panel = system.panel if panel is None else panel
        return cls(*_lay_out(panel, basis.T, controls.shape[1], with_drift), centred)

    def weighted(self, values: Array, weights: Array, stride: int = 1) -> tuple[Array, Array]:
        """Return ``values`` less any weighted mean, times the row ``weights``; and their lengths.

        Only every ``stride``-th row is returned, or none if that is 0.
        """
        return _weighted(values, weights, self.centred, stride)

    def judge(self, sets: Array, weights: Array, orders: Sequence[int]) -> Verdicts:
        """Test `padded` sets, given the rows' ``weights`` and each series' lags."""
        lags = np.array(orders)
        return Verdicts(*judge_sets(self.changes, self.levels, sets, weights, lags, self.centred))
