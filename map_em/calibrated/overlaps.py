"""The search for pairs in a ragged panel, in which each pair has only the rows of both its series.

The panel is filled with stand-ins, so that its lags can be fitted and its bootstrap panels drawn as
usual. No score ever sees one: in the data and in every bootstrap panel, a pair is shortlisted and
tested on its *overlap*. So the bootstrap keeps the pattern of the gaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from map_em.arrays import Array, highest, least_squares, orthonormal_basis
from map_em.calibrated.drawn import Drawn
from map_em.calibrated.likely import pair_prior
from map_em.calibrated.paths import Paths, Sketch, Verdicts, lay_out
from map_em.calibrated.prepared import Prepared
from map_em.calibrated.scans import score_overlaps
from map_em.calibrated.search import Search
from map_em.calibrated.shortlists import Group
from map_em.calibrated.volatility import standardise_all
from map_em.checks import MIN_ROWS
from map_em.vecm.seasons import Calendar
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms

#: A sketch keeps at least this many rows of the shortest overlap.
FEWEST_SKETCHED = 40


def with_stand_ins(panel: Array, terms: Terms) -> Array:
    """Fill each series' gaps with its own changes of other times, so that it keeps its dynamics.

    Any seasonal cycle of a series is taken out, since the stand-ins would not share it.
    """
    filled, rows = panel.copy(), np.arange(len(panel))
    for levels in filled.T:
        if terms.seasons:
            levels -= _cycle(levels, terms)
        seen = ~np.isnan(levels)
        changes = np.diff(levels)[seen[1:] & seen[:-1]]
        walk = np.zeros(len(panel))
        if len(changes):
            walk = np.resize(changes - changes.mean(), len(panel)).cumsum()
        bridged = walk + np.interp(rows, rows[seen], (levels - walk)[seen])
        levels[~seen] = bridged[~seen]
    return filled


def _cycle(levels: Array, terms: Terms) -> Array:
    """Return the seasonal part of one series, as estimated from its changes."""
    calendar = terms.calendar or Calendar.of_rows(len(levels))
    dummies = np.eye(terms.seasons)[calendar.periods % terms.seasons, 1:]
    seen = np.flatnonzero(~np.isnan(levels))
    regressors = np.diff(np.c_[np.arange(len(levels)), dummies][seen], axis=0)
    return dummies @ least_squares(regressors, np.diff(levels[seen])[:, None])[1:, 0]


class Overlaps:
    """Where the series were ``observed`` (row, series), and the ``least`` rows that a pair needs.

    Series that have the same rows share one of the ``patterns`` (pattern, row).
    """

    def __init__(self, observed: Array, least: int) -> None:
        self.least = least
        self.patterns, of_series = np.unique(observed.T, axis=0, return_inverse=True)
        self.of_series = of_series.ravel()

    @cached_property
    def counts(self) -> Array:
        """The rows that two patterns have in common, (pattern, pattern)."""
        flags = self.patterns.astype(float)
        return flags @ flags.T

    def split(self, pairs: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the places of those ``pairs`` that have the same two patterns, and their rows."""
        if not len(pairs):
            return
        patterns = np.sort(self.of_series[pairs], axis=1)
        keys = patterns[:, 0] * len(self.patterns) + patterns[:, -1]
        order = np.argsort(keys, kind="stable")
        for places in np.split(order, 1 + np.flatnonzero(np.diff(keys[order]))):
            first, second = patterns[places[0], [0, -1]]
            yield places, np.flatnonzero(self.patterns[first] & self.patterns[second])


@dataclass(frozen=True, kw_only=True)
class OverlapGroup(Group):
    """A `Group` whose correlations and rough scores are of each pair's overlap.

    Its sketches hold plain levels, at every ``stride``-th row.
    """

    overlaps: Overlaps
    stride: int

    @cached_property
    def _patterns(self) -> Array:
        return self.overlaps.of_series[self.series]

    @cached_property
    def _has_change(self) -> Array:
        """Flags (pattern, change) for the changes between two observed rows."""
        return (self.overlaps.patterns[:, 1:] & self.overlaps.patterns[:, :-1]).astype(float)

    def _moments(self, changes: Array) -> tuple[Array, Array]:
        """Return the correlation of ``changes`` (series, time) on each overlap.

        The second result is each series' sum of squares within each pattern, (series, pattern).
        """
        seen = self._has_change[self._patterns]
        means = (changes * seen).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        changes = (changes - means[:, None]) * seen
        squares = changes**2 @ self._has_change.T + 1e-150
        lengths = np.sqrt(squares[:, self._patterns])
        return changes @ changes.T / lengths / lengths.T * self._is_long_enough, squares

    @cached_property
    def _is_long_enough(self) -> Array:
        counts = self.overlaps.counts[np.ix_(self._patterns, self._patterns)]
        return counts >= self.overlaps.least

    @cached_property
    def _of_changes(self) -> tuple[Array, Array]:
        """The weighted changes' correlation, and their variance (series, pattern) at weight 1."""
        correlation, squares = self._moments(self._rows(self.paths.changes) * self.weights)
        total_weights = (self._has_change * self.weights**2) @ self._has_change.T
        return correlation, squares / (total_weights[self._patterns] + 1e-150)

    @cached_property
    def correlation(self) -> Array:
        """See `Group`. It is 0 where the overlap is too short."""
        return self._of_changes[0]

    @cached_property
    def log_prior(self) -> Array:
        """See `Group`. It is also -inf where the overlap is too short."""
        shocks = standardise_all(self._rows(self.paths.changes))[0]
        log_prior = self._with_partners(pair_prior(self._moments(shocks)[0]))
        return np.where(self._is_long_enough, log_prior, -np.inf).astype("f4")

    @cached_property
    def _sketched(self) -> tuple[Array, Array]:
        """Each pattern's squared weights in the sketched rows, and their totals on each overlap."""
        seen = self.overlaps.patterns[:, :-1][:, :: self.stride]
        weights = seen * self.weights[:: self.stride] ** 2
        return weights, weights @ seen.T + 1e-150

    def pairs(self, sketch: Sketch, count: int) -> Array:
        """See `Group`."""
        weights, totals = self._sketched
        own_weights = weights[self._patterns]
        levels = self._rows(sketch.places)[:, : weights.shape[1]]
        means = np.vecdot(levels, own_weights) / (own_weights.sum(axis=1) + 1e-150)
        levels = (levels - means[:, None]) * (own_weights > 0)
        weighted = levels * np.sqrt(own_weights)
        scores = score_overlaps(
            weighted @ weighted.T,
            levels @ weights.T,
            levels**2 @ weights.T,
            totals,
            self.overlaps.counts,
            self._patterns,
            *self._of_changes,
            self.log_prior,
        )
        first, second = np.divmod(highest(scores, count), len(scores))
        rough, log_prior = scores[first, second], self.log_prior[first, second]
        return np.c_[self.series[first], self.series[second], rough, log_prior]


class OverlapPrepared(Prepared):
    """A `Prepared` panel `with_stand_ins`, which knows its ``overlaps``."""

    def __init__(
        self, system: System, members: tuple[Array, ...], overlaps: Overlaps, partners: Array | None
    ) -> None:
        super().__init__(system, members, partners=partners)
        self.overlaps = overlaps
        self.stride = min(self.stride, max(overlaps.least // FEWEST_SKETCHED, 1))
        self.groups = [
            OverlapGroup(
                x.series,
                x.paths,
                x.weights,
                x.width,
                partners,
                overlaps=overlaps,
                stride=self.stride,
            )
            for x in self.groups
        ]
        self._bases: dict[bytes, Array] = {}

    def sketch_of(self, rows: Array, moves: Array) -> Sketch:
        """Keep the levels as they are, since each pair centres them on its own rows."""
        return Sketch(np.ascontiguousarray(rows.T), moves)

    def paths_on(self, panel: Array, rows: Array, series: Array) -> Paths:
        """Lay out some ``rows`` and ``series`` of a panel like this one."""
        basis = np.full((1, len(rows) - 1), (len(rows) - 1) ** -0.5)
        if self._plain.terms.seasons:
            if (key := rows.tobytes()) not in self._bases:
                self._bases[key] = orthonormal_basis(self._plain.terms.outside(rows[1:])).T.copy()
            basis = self._bases[key]
        part = panel.take(series, axis=1).take(rows, axis=0)
        with_drift = True  # a kernel takes no keywords
        changes, levels = lay_out(part, basis, len(basis), with_drift)
        return Paths(changes, levels, centred=True)


@dataclass(frozen=True)
class OverlapSearch(Search):
    """A `Search` for pairs, each of which is tested on its overlap."""

    data: OverlapPrepared

    def _by_overlap(self, sets: Array, tested: Array, drawn: Drawn | None) -> Verdicts:
        """Test the sets ``tested`` (pair, set, member), each on the rows of one of the ``sets``."""
        panel = self.system.panel if drawn is None else drawn.rows()
        by_set, by_member = tested.shape[:2], tested.shape
        shapes = by_set, by_set, by_member, by_member
        found = Verdicts(*(np.full(shape, np.nan) for shape in shapes))
        orders = self._orders[tested].max(axis=2)
        for places, rows in self.data.overlaps.split(sets):
            if len(rows) < MIN_ROWS:
                continue
            series, members = np.unique(tested[places], return_inverse=True)
            verdicts = self.data.paths_on(panel, rows, series).judge(
                members.reshape(-1, tested.shape[2]),
                self.data.weights[rows[1:] - 1],
                np.minimum(orders[places].ravel(), len(rows) // 10),
            )
            for whole, part in zip(found, verdicts, strict=True):
                whole[places] = part.reshape(-1, *whole.shape[1:])
        return found

    def judge(self, sets: Array, drawn: Drawn | None = None) -> Verdicts:
        """See `Search`. A set with hardly any rows gets NaN."""
        return Verdicts(*(x[:, 0] for x in self._by_overlap(sets, sets[:, None], drawn)))

    def each_alone(self, pairs: Array, drawn: Drawn | None) -> Array:
        """See `Search`. Each series has the rows of its pair."""
        return self._by_overlap(pairs, pairs[..., None], drawn).scores

    def systems_of(self, pairs: Array) -> Iterator[tuple[Any, System, Array]]:
        """See `Search`."""
        system, terms = self.system, self.system.terms
        for places, rows in self.data.overlaps.split(pairs):
            series, members = np.unique(pairs[places], return_inverse=True)
            calendar = terms.calendar or Calendar.of_rows(len(system.panel))
            own_terms = replace(terms, calendar=replace(calendar, periods=calendar.periods[rows]))
            orders = tuple(min(system.lags.orders[one], len(rows) // 10) for one in series)
            part = System(system.panel[np.ix_(rows, series)], own_terms, Lags(orders))
            yield places, part, members.reshape(-1, 2)
