"""Wild-bootstrap panels: the data's shocks with a random sign a row, passed through its lags."""

from dataclasses import dataclass, replace

import numpy as np

from map_em.arrays import Array, column_norms
from map_em.calibrated.paths import Layout, Paths, Verdicts
from map_em.compiled import kernel
from map_em.loops import dot


@kernel(("float64", 2))
def simulate(start: Array, shocks: Array, signs: Array, gamma: Array, stride: int) -> Array:
    """Run a VAR in changes on from the rows ``start``, giving each row of ``shocks`` a sign.

    ``gamma`` is as `System.short_run` returns it. Only every ``stride``-th row is returned.
    """
    first, size = start.shape
    panel = np.empty((-(-(first + len(shocks)) // stride), size))
    level, recent = start[0].copy(), np.zeros((first, size))  # the changes go round in a ring
    slopes = gamma.reshape(len(gamma), size * gamma.shape[2])
    for row in range(first + len(shocks)):
        now = row % first
        change = recent[now]
        if row >= first:
            sign, shock = signs[row - first], shocks[row - first]
            for series in range(size):
                change[series] = sign * shock[series]
            for lag in range(len(gamma)):
                earlier, own = recent[now - lag - 1], slopes[lag]
                if gamma.shape[2] == 1:
                    for series in range(size):
                        change[series] += own[series] * earlier[series]
                else:
                    for series in range(size):
                        change[series] += dot(gamma[lag, series], earlier)
        elif row:
            for series in range(size):
                change[series] = start[row, series] - start[row - 1, series]
        for series in range(size):
            level[series] += change[series]
        if row % stride == 0:
            for series in range(size):
                panel[row // stride, series] = level[series]
    return panel


@dataclass(frozen=True)
class Walks:
    """What all the bootstrap panels of one search share. The fields are as in `simulate`."""

    start: Array
    shocks: Array
    gamma: Array

    def panel(self, signs: Array, stride: int = 1) -> Array:
        """Return the levels that ``signs`` lead to."""
        return simulate(self.start, self.shocks, signs, self.gamma, stride)

    def only(self, series: Array) -> "Walks":
        """Keep some of the series, which must each have lags of their own alone."""
        return Walks(*(x.take(series, axis=1) for x in (self.start, self.shocks, self.gamma)))

    def stable(self, signs: Array, changes: Array) -> "Walks":
        """Shrink lags that explode beside the data's ``changes``, as a misspecified model's can."""
        walks, limit = self, 100 * column_norms(changes)
        with np.errstate(all="ignore"):
            while not np.all(column_norms(np.diff(walks.panel(signs), axis=0)) < limit):
                walks = replace(walks, gamma=0.8 * walks.gamma)
        return walks


class Drawn:
    """One bootstrap panel. Memory sets the pace, so only the parts that are asked for are made.

    ``moves`` is the length of each series' weighted changes, which the signs hardly affect.
    """

    def __init__(self, walks: Walks, signs: Array, layout: Layout, moves: Array) -> None:
        self._walks, self._signs, self._layout, self.moves = walks, signs, layout, moves
        # On Python 3.11 `cached_property` has one lock for all instances, which stalls threads.
        self._paths: Paths | None = None
        self._sketch: Paths | None = None
        self._part: tuple[Array, Paths] | None = None

    @property
    def paths(self) -> Paths:
        """The whole panel."""
        self._paths = self._paths or self._layout.paths(self._walks.panel(self._signs))
        return self._paths

    @property
    def sketch(self) -> Paths:
        """The rows that `Layout.sketch` takes."""
        if (stride := self._layout.stride) == 1:
            return self.paths
        self._sketch = self._sketch or self._layout.sketch(self._walks.panel(self._signs, stride))
        return self._sketch

    def judge(self, sets: Array, weights: Array, orders: Array) -> Verdicts:
        """Do as `Paths.judge` does."""
        series = np.flatnonzero(np.bincount(sets[sets >= 0]))
        few = self._walks.gamma.shape[2] == 1 and 2 * len(series) < len(orders)
        if self._paths is not None or not few:
            return self.paths.judge(sets, weights, orders)
        if self._part is None or not np.isin(series, self._part[0], kind="table").all():
            self._part = series, self._layout.paths(self._walks.only(series).panel(self._signs))
        series, paths = self._part
        sets = np.where(sets < 0, -1, np.searchsorted(series, sets))
        return paths.judge(sets, weights, orders[series])
