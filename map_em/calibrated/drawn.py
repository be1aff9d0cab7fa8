"""Wild-bootstrap panels: the data's shocks with a random sign a row, passed through its lags."""

import math
from dataclasses import dataclass, replace

import numpy as np

from map_em.arrays import Array, column_norms
from map_em.calibrated.paths import Paths, Sketch, Verdicts
from map_em.calibrated.prepared import Prepared
from map_em.compiled import kernel, needed_by


@needed_by("estimates", "d2 f2 d1 d2 d3 l0")
@kernel
def simulate(
    start: Array, shocks: Array, signs: Array, own: Array, full: Array, stride: int
) -> Array:
    """Run a VAR in changes on from the rows ``start``, giving each row of ``shocks`` a sign:

        dy[t] = sum of own[l] * dy[t-l] + sum of dy[t-l] full[l] + signs[t] shocks[t].

    ``own`` is (lag, series), and ``full`` (lag, series, equation). Changes before ``start`` are 0.
    Only every ``stride``-th row is returned.
    """
    first, size = start.shape
    panel = np.empty((math.ceil((first + len(shocks)) / stride), size))
    # The changes go round in a ring. It is flat, since a view of a row costs more than its sums.
    ring = max(len(own), len(full)) + 1
    level = start[0].copy()
    change = np.empty(size)
    recent = np.zeros(ring * size)
    own_slopes, full_slopes = own.ravel(), full.ravel()
    for row in range(first + len(shocks)):
        now = row % ring
        if row < first:
            for series in range(size):
                change[series] = start[row, series] - start[max(row - 1, 0), series]
        else:
            sign = signs[row - first]
            for series in range(size):
                change[series] = sign * shocks[row - first, series]
        for lag in range(ring - 1 if row >= first else 0):
            then = (now - lag - 1 + ring * (now <= lag)) * size
            for series in range(size if lag < len(own) else 0):
                slope = own_slopes[np.uint64(lag * size + series)]
                change[series] += slope * recent[np.uint64(then + series)]
            for other in range(size if lag < len(full) else 0):
                moved = recent[np.uint64(then + other)]
                at = (lag * size + other) * size
                for series in range(size):
                    change[series] += moved * full_slopes[np.uint64(at + series)]
        for series in range(size):
            level[series] += change[series]
            recent[np.uint64(now * size + series)] = change[series]
        if row % stride == 0:
            for series in range(size):
                panel[row // stride, series] = level[series]
    return panel


@dataclass(frozen=True)
class Walks:
    """What all the bootstrap panels of one search share. The fields are as in `simulate`."""

    start: Array
    shocks: Array
    own: Array
    full: Array

    def panel(self, signs: Array, stride: int = 1) -> Array:
        """Return the levels that ``signs`` lead to. Their last is for the last row."""
        signs = signs[-len(self.shocks) :]
        return simulate(self.start, self.shocks, signs, self.own, self.full, stride)

    def only(self, series: Array) -> "Walks":
        """Keep some of the series. There must be no ``full`` lags."""
        start, shocks, own = (x.take(series, axis=1) for x in (self.start, self.shocks, self.own))
        return Walks(start, shocks, own, self.full)

    def stable(self, signs: Array, changes: Array) -> "Walks":
        """Shrink lags that explode beside the data's ``changes``, as a misspecified model's can."""
        walks = self
        # No shrinking could bring the changes below the shocks themselves.
        limit = np.maximum(100 * column_norms(changes), 2 * column_norms(self.shocks))
        with np.errstate(all="ignore"):
            while not np.all(column_norms(np.diff(walks.panel(signs), axis=0)) < limit):
                walks = replace(walks, own=0.8 * walks.own, full=0.8 * walks.full)
        return walks


class Drawn:
    """One bootstrap panel. Memory sets the pace, so only the parts that are asked for are made.

    ``moves`` is the length of each series' weighted changes, which the signs hardly affect.
    """

    def __init__(self, walks: Walks, signs: Array, data: Prepared, moves: Array) -> None:
        self._walks, self._signs, self._data, self._moves = walks, signs, data, moves
        # On Python 3.11 `cached_property` has one lock for all instances, which stalls threads.
        self._panel: Array | None = None
        self._paths: Paths | None = None
        self._sketch: Sketch | None = None
        self._part: tuple[Array, Paths] | None = None

    def rows(self, stride: int = 1) -> Array:
        """Return the levels in every ``stride``-th row."""
        if self._panel is None and stride == 1:
            self._panel = self._walks.panel(self._signs)
        if self._panel is None:
            return self._walks.panel(self._signs, stride)
        return self._panel[::stride]

    @property
    def paths(self) -> Paths:
        """The whole panel."""
        self._paths = self._paths or self._data.paths_of(self.rows())
        return self._paths

    @property
    def sketch(self) -> Sketch:
        """The panel's `Prepared.sketch`."""
        self._sketch = self._sketch or self._data.sketch_of(
            self.rows(self._data.stride), self._moves
        )
        return self._sketch

    def judge(self, sets: Array, weights: Array, orders: Array) -> Verdicts:
        """Do as `Paths.judge` does, on just the series in ``sets`` if they are few."""
        used = np.zeros(len(self._moves) + 1, bool)  # the last place is for the padding
        used[sets] = True
        used = used[:-1]
        if self._part is None or (used > self._part[0]).any():
            whole = self._panel is not None or len(self._walks.full) > 0
            if whole or 2 * used.sum() >= len(used):
                return self.paths.judge(sets, weights, orders)
            panel = self._walks.only(np.flatnonzero(used)).panel(self._signs)
            self._part = used, self._data.paths_of(panel)
        kept, paths = self._part
        return paths.judge(np.where(sets < 0, -1, kept.cumsum()[sets] - 1), weights, orders)
