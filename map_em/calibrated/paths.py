"""A panel laid out for the test of reversion, and that test applied to sets of its series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.spreads import judge_sets
from map_em.compiled import inlined, kernel
from map_em.loops import dot, multiply, subtract, total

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
    """

    scores: Array
    own_scores: Array
    weights: Array
    worth: Array


class Sketch(NamedTuple):
    """Levels as `unit_rows`, and each series' variance of levels over that of its changes."""

    places: Array
    own: Array


def padded(sets: Sequence[Sequence[int] | Array]) -> Array:
    """Stack sets of different sizes as rows, filled up with -1."""
    rows = np.full((len(sets), max(map(len, sets), default=1)), -1)
    for row, members in zip(rows, sets, strict=True):
        row[: len(members)] = members
    return rows


@inlined
def _turn(panel: Array, first: int, block: Array) -> int:
    """Copy the columns from ``first`` on into the rows of ``block``, and say how many."""
    count = min(len(block), panel.shape[1] - first)
    for row in range(block.shape[1]):
        for place in range(count):
            block[place, row] = panel[row, np.uint64(first + place)]
    return count


@inlined
def _net(values: Array, basis: Array) -> None:
    for index in range(len(basis)):
        subtract(values, dot(values, basis[index]), basis[index])


@kernel
def lay_out(panel: Array, basis: Array, n_controls: int, with_drift: bool) -> Array:
    """Return changes net of the first ``n_controls`` rows of ``basis``, and levels net of all."""
    n_obs, size = len(panel) - 1, panel.shape[1]
    # As one array, their memory is reused from one bootstrap panel to the next.
    both, block = np.empty((2, size, n_obs)), np.empty((_AT_ONCE, n_obs + 1))
    for first in range(0, size, _AT_ONCE):
        for place in range(_turn(panel, first, block)):
            now, later = block[place], block[place, 1:]
            change, level = both[0, first + place], both[1, first + place]
            for row in range(n_obs):
                change[row], level[row] = later[row] - now[row], now[row]
            drift = total(change) / n_obs if with_drift else 0.0
            _net(level, basis)
            _net(change, basis[:n_controls])
            for row in range(n_obs):
                change[row] += drift
    return both


@inlined
def _unit(own: Array, weights: Array, squares: Array, whole: float, target: Array) -> float:
    """Fill ``target`` with ``own``, weighted and of length one, and return its former length.

    ``whole`` is the total of the weights' ``squares``, or infinite to leave the mean in.
    """
    mean, length = dot(own, squares) / whole, 0.0
    for row in range(len(own)):
        length += squares[row] * (own[row] - mean) ** 2
    length = np.sqrt(length) + 1e-150
    for row in range(len(target)):
        target[row] = (own[row] - mean) * weights[row] / length
    return length


@kernel
def _weighted(values: Array, weights: Array, centred: bool, unit: Array) -> tuple[Array, Array]:
    """Fill ``unit`` with weighted rows of length one, and return it with their former lengths."""
    lengths, squares = np.empty(len(values)), np.empty(len(weights))
    multiply(weights, weights, squares)
    whole = total(squares) if centred else np.inf
    for series in range(len(values)):
        lengths[series] = _unit(values[series], weights, squares, whole, unit[series])
    return unit, lengths


@kernel
def sketched(panel: Array, basis: Array, weights: Array, centred: bool) -> tuple[Array, Array]:
    """Return the `unit_rows` of lagged levels net of ``basis``, in one pass through memory."""
    n_obs, size = len(panel) - 1, panel.shape[1]
    unit, lengths = np.empty((size, n_obs)), np.empty(size)
    block, squares = np.empty((_AT_ONCE, n_obs)), np.empty(n_obs)
    multiply(weights, weights, squares)
    whole = total(squares) if centred else np.inf
    for first in range(0, size, _AT_ONCE):
        for place in range(_turn(panel, first, block)):
            _net(block[place], basis)
            series = first + place
            lengths[series] = _unit(block[place], weights, squares, whole, unit[series])
    return unit, lengths


def unit_rows(
    values: Array, weights: Array, centred: bool, single: bool = False
) -> tuple[Array, Array]:
    """Return (series, time) ``values`` times ``weights``, scaled to length one; and their lengths.

    With ``centred``, weighted means are taken out first. ``single`` asks for single precision.
    """
    return _weighted(values, weights, centred, np.empty(values.shape, "f4" if single else "f8"))


@dataclass(frozen=True)
class Paths:
    """Changes and lagged levels, net of other terms, as (series, time)."""

    changes: Array
    levels: Array
    centred: bool

    def moves(self, weights: Array) -> Array:
        """Return the length of each series' changes, with these ``weights`` for the rows."""
        return _weighted(self.changes, weights, self.centred, np.empty((len(self.changes), 0)))[1]

    def judge(self, sets: Array, weights: Array, orders: Array) -> Verdicts:
        """Test `padded` sets, given the rows' ``weights`` and each set's lags."""
        return Verdicts(*judge_sets(self.changes, self.levels, sets, weights, orders, self.centred))
