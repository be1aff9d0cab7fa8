"""Shortlist a group's candidates by rough scores, since the test is too slow to give to all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from map_em.arrays import Array, highest
from map_em.calibrated.likely import MIMICKED, close_sets, pair_prior
from map_em.calibrated.paths import Paths, Sketch, unit_rows
from map_em.calibrated.scans import scan_baskets, scan_pairs
from map_em.calibrated.volatility import standardise_all

#: The fewest singles and pairs that are scored, and the number of baskets.
SHORTLIST, BASKETS = 20, 4
#: Above this many series, the scans work in single precision.
LARGE = 100
#: Single precision is good enough for a correlation that is this far from 1.
TOLD_APART = 2e-5


def sample_counts(size: int, turn: int) -> Array:
    """Say how many of ``size`` shortlisted pairs, best first, each one stands for in this turn.

    Few high scores come from far down the list. So the first eighth is always scored, the next
    eighth every other turn, and so on, which leaves the expected count above any score as it is.
    """
    places = np.arange(size)
    every = 2 ** np.searchsorted(max(SHORTLIST, size // 8) * np.array([1, 2, 4]), places, "right")
    return every * ((places + turn) % every == 0)


@dataclass(frozen=True)
class Group:
    """Series that may be combined, in sets of up to ``width``, and in pairs with ``partners``.

    Its properties come from the data's ``paths``, but the bootstrap's signs leave them as they are.
    Each is worked out by the first thread that needs it.
    """

    series: Array
    paths: Paths
    weights: Array
    width: int
    partners: Array | None = None

    def _rows(self, values: Array) -> Array:
        """Return the group's rows, without a copy if it has them all."""
        return values if self._whole else values[self.series]

    @cached_property
    def _whole(self) -> bool:
        return np.array_equal(self.series, np.arange(len(self.paths.levels)))

    @cached_property
    def correlation(self) -> Array:
        """The correlation of the weighted changes."""
        moves = unit_rows(self._rows(self.paths.changes), self.weights, self.paths.centred)[0]
        return moves @ moves.T

    @cached_property
    def log_prior(self) -> Array:
        """Each pair's log prior weight, which is -inf if it has none of the ``partners``."""
        shocks = standardise_all(self._rows(self.paths.changes))[0]
        unweighted = np.ones_like(self.weights)
        shocks = unit_rows(shocks, unweighted, centred=True, single=len(shocks) > LARGE)[0]
        return self._with_partners(pair_prior(shocks @ shocks.T))

    def _with_partners(self, log_prior: Array) -> Array:
        if self.partners is not None:
            others = ~np.isin(self.series, self.partners)
            log_prior[np.ix_(others, others)] = -np.inf
        return log_prior

    @cached_property
    def close(self) -> list[Array]:
        """The sets of over two series whose changes nearly determine one another."""
        return [self.series[list(one)] for one in close_sets(self.correlation, self.width)]

    @cached_property
    def ties(self) -> list[Array]:
        """The `close` sets, and the pairs that are as close."""
        pairs = np.argwhere(np.tril(self.correlation**2 > MIMICKED, -1))
        return [*self.close, *self.series[pairs]]

    def pairs(self, sketch: Sketch, count: int) -> Array:
        """Return the ``count`` best rows of two series, their rough score and their log prior."""
        places, own = map(self._rows, sketch)
        log_prior = self.log_prior  # another thread is likely to be at work on the correlation
        known = own, self.correlation, log_prior, len(self.weights), min(count, len(own) ** 2)
        for precision in ("f4", "f8") if len(self.series) > LARGE else ("f8",):
            rows, copies = scan_pairs(places.astype(precision, copy=False), *known, 1 - TOLD_APART)
            if not copies.any():
                break
        rows[:, :2] = self.series[rows[:, :2].astype(int)]
        return rows

    def baskets(self, paths: Paths, penalty: float) -> list[tuple[float, Array]]:
        """Return the sets of levels that best predict one member's change, with rough scores."""
        size, n_obs = len(self.series), len(self.weights)
        width = min(self.width, size)
        if width < 3:
            return []
        moves, places = (
            unit_rows(self._rows(x), self.weights, paths.centred, size > LARGE)[0]
            for x in (paths.changes, paths.levels)
        )
        floor = 1e-4 if size > LARGE else 1e-11
        shares, members = scan_baskets(places @ places.T, moves @ places.T, width, floor)
        scores = -0.5 * n_obs * np.log1p(-np.minimum(shares[:, 2:], 1 - 1e-12))
        scores = np.where(shares[:, 2:] > 0, scores - penalty * np.arange(width - 2), -np.inf)
        return [
            (scores[row].max(), self.series[members[row, : scores[row].argmax() + 3]])
            for row in highest(scores.max(axis=1), BASKETS)
        ]
