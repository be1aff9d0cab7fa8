"""One pass over a panel: shortlist candidates of each kind, and score them all by one test."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from map_em.arrays import Array, highest
from map_em.calibrated.drawn import Drawn
from map_em.calibrated.paths import Among, Verdicts, padded
from map_em.calibrated.prepared import Prepared
from map_em.calibrated.reversion import MOST_SUPPORT
from map_em.calibrated.scans import ALONE
from map_em.calibrated.shortlists import BASKETS, SHORTLIST, sample_counts
from map_em.parallel import thread_map
from map_em.vecm.slips import exact_weights
from map_em.vecm.system import Lags, System

#: The kinds of candidate, sparsest first.
KINDS = ("single", "pair", "close", "basket", "dense")
SINGLE, PAIR, CLOSE, BASKET, DENSE = range(len(KINDS))
#: Panels of more values than this are searched in threads.
THREADED = 20_000
#: A dense score grows by chance by a little more than this with each series. Taking it off lets
#: groups of different sizes compete.
DENSE_PENALTY = 0.7
#: Holding earlier spreads fixed may raise the evidence for a sparse relation by this factor.
SHARPER = 3.0
#: A pair may be an identity with a lapse if its spread moves under this share of a series' moves.
CALM = 0.5


@dataclass(frozen=True)
class Scored:
    """Candidates of one kind: their scores, and their series in rows that are padded with -1."""

    scores: Array
    sets: Array

    def series(self, index: int) -> Array:
        """Return one candidate's series."""
        return np.sort(self.sets[index][self.sets[index] >= 0])


@dataclass(frozen=True)
class Search:
    """Where to look in ``system`` and in its bootstrap panels.

    Attributes
    ----------
    data
        The panel of ``system``, and its groups.
    n_pairs
        How many of the most promising pairs are scored in full.
    kinds
        The kinds of candidate to look for.
    penalty
        What each series in a basket must add to its log Bayes factor.
    observed
        If ``system`` holds estimated trends, the series that they belong to. A sparse candidate
        must pass in both: it must revert as reported, and not merely repeat an earlier relation.
    threads
        The most threads to use; by default, all cores.
    """

    system: System
    data: Prepared
    n_pairs: int
    kinds: tuple[int, ...] = tuple(range(len(KINDS)))
    penalty: float = 0.0
    observed: Among | None = None
    threads: int | None = None

    def with_lags(self, lags: Lags) -> "Search":
        """Return the search with other lags."""
        return replace(self, system=replace(self.system, lags=lags))

    @property
    def shares(self) -> Array:
        """How the level is divided among the kinds, up to a factor.

        Among a few series any combination is plausible. Among many, pairs are by far the likeliest.
        """
        return np.array([0.1, 1.0, 0.15, 0.25, (12 / self.data.group_sizes.max()) ** 1.5])

    @cached_property
    def _orders(self) -> Array:
        return np.array(self.system.lags.orders)

    def judge(self, sets: Array, drawn: Drawn | None = None) -> Verdicts:
        """Test `padded` sets in the data, or in the bootstrap panel ``drawn``."""
        orders = self._orders
        found = (drawn or self.data.paths).judge(sets, self.data.weights, orders)
        if drawn is not None:
            return found
        sizes = (sets >= 0).sum(axis=1)
        if self.observed is not None:
            # Not sparse is a set of several series that is all that is left of a group.
            least = np.where(sets < 0, len(orders), self.data.group_sizes[sets]).min(axis=1)
            sparse = (sizes == 1) | (sizes != least)
            seen = self.observed.judge(sets[sparse], self.data.weights, orders)
            leeway = 1 if self.data.layout.given is None else SHARPER
            for ours, theirs in ((found.scores, seen.scores), (found.own_scores, seen.own_scores)):
                ours[sparse] = np.minimum(ours[sparse], np.maximum(theirs, leeway * theirs))
            found.weights[sparse] = seen.weights
        plain = self.observed or Among(self.data.paths, np.arange(len(orders)))
        levels, terms = plain.paths.levels, self.system.without_lags().controls.T
        # A total's slips, or a copy's stale values, can be too large for it to look exact
        close = np.abs(found.weights * self.data.moves[sets]).max(axis=1) > 1 / CALM
        doubtful = np.where(sizes == 2, found.slipped | close, sizes > 2)
        doubtful &= sizes <= self.data.max_basket
        for index in np.flatnonzero(found.exact | doubtful):
            used = sets[index] >= 0
            rows = plain.series[sets[index, used]]
            exact = exact_weights(levels[rows], found.weights[index, used], terms)
            if exact is not None:
                found.weights[index, used], found.exact[index] = exact, True
                white_noise = 0.5 * levels.shape[1] * np.log(2)
                found.scores[index] = found.own_scores[index] = white_noise
        return found

    def shrinking(
        self, series: Array, fewest: int, drawn: Drawn | None = None
    ) -> Iterator[tuple[Array, Verdicts]]:
        """Yield a set with its verdict, and then again without its least useful series."""
        while len(series) >= fewest:
            verdict = self.judge(series[None], drawn)
            yield series, verdict
            series = np.delete(series, verdict.worth[0].argmin())

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Apply ``function`` to ``items``, in threads if the panel is large enough to gain."""
        return thread_map(function, items, self.threads if self.system.panel.size > THREADED else 1)

    def run(
        self,
        drawn: Drawn | None = None,
        kinds: Collection[int] | None = None,
        turn: int | None = None,
    ) -> dict[int, Scored]:
        """Score the best candidates, in the data or in the bootstrap panel ``drawn``.

        Scores compare only within a kind. By default all of the search's ``kinds`` are scored.
        With a ``turn``, only a sample of the less promising pairs is; see `sample_counts`.
        """
        kinds = self.kinds if kinds is None else kinds
        each = self.map if drawn is None else map  # bootstrap panels already keep the threads busy
        found = each(partial(self._score, drawn, turn), kinds)
        return {kind: one for kind, one in zip(kinds, found, strict=True) if one is not None}

    def _score(self, drawn: Drawn | None, turn: int | None, kind: int) -> Scored | None:
        if kind == SINGLE:
            singles = highest(-(drawn or self.data).sketch.own, SHORTLIST)[:, None]
            return Scored(self.judge(singles, drawn).scores, singles)
        if kind == PAIR:
            sketch = (drawn or self.data).sketch
            pairs = [group.pairs(sketch, self.n_pairs) for group in self.data.groups]
            return self._score_pairs(self._merged(pairs), drawn, turn) if pairs else None
        if not (sets := self._sets(kind, drawn)):
            return None
        rows, penalty = padded(sets), {BASKET: self.penalty, DENSE: DENSE_PENALTY}.get(kind, 0.0)
        scores = self.judge(rows, drawn).scores - penalty * (rows >= 0).sum(axis=1)
        if kind == BASKET:  # the scan keeps series that the test has no use for
            path = list(self.shrinking(sets[scores.argmax()], 3, drawn))
            rows = padded([series for series, _ in path])
            scores = np.array([one.scores[0] - penalty * len(x) for x, one in path])
        kept = highest(scores, len(rows) if kind == CLOSE else 1)
        return Scored(scores[kept], rows[kept])

    def _sets(self, kind: int, drawn: Drawn | None) -> list[Array]:
        """Return the candidates of a kind that has over two series."""
        if kind == CLOSE:
            return [one for group in self.data.groups for one in group.close]
        if kind == DENSE:
            return [
                group.series for group in self.data.groups if self._fits_dense(len(group.series))
            ]
        paths = (drawn or self.data).paths
        baskets = [one for group in self.data.groups for one in group.baskets(paths, self.penalty)]
        return [series for _, series in sorted(baskets, key=lambda one: -one[0])[:BASKETS]]

    def _fits_dense(self, size: int) -> bool:
        return size > 2 and self.data.paths.changes.shape[1] > size * max(2.5, size / 50)

    def _merged(self, shortlists: list[Array]) -> Array:
        """Return the best rows of the groups' `Group.pairs`, each pair once."""
        if len(shortlists) == 1:
            return shortlists[0]
        rows = np.vstack(shortlists)
        rows = rows[np.argsort(-rows[:, 2], kind="stable")]
        size = self.system.n_series
        keys = rows[:, :2].min(axis=1) * size + rows[:, :2].max(axis=1)  # groups may overlap
        return rows[np.sort(np.unique(keys, return_index=True)[1])[: self.n_pairs]]

    def _score_pairs(self, rows: Array, drawn: Drawn | None, turn: int | None) -> Scored:
        """Return log prior plus log Bayes factor, against "each series is a walk or reverts"."""
        counts = np.ones(len(rows), int) if turn is None else sample_counts(len(rows), turn)
        rows, counts = rows[counts > 0], counts[counts > 0]
        pairs, log_prior = rows[:, :2].astype(int), rows[:, 3]
        verdicts = self.judge(pairs, drawn)
        scores = log_prior + verdicts.scores
        # Rivals only lower a score, and a sample needs them only where it reaches the tail.
        top = highest(scores, len(scores) if turn is None else max(SHORTLIST, len(scores) // 4))
        series, places = np.unique(pairs[top], return_inverse=True)
        alone = self.judge(series[:, None], drawn).scores[places.reshape(-1, 2)] - ALONE
        either = np.logaddexp(np.logaddexp(*alone.T), alone.sum(axis=1))
        # A series that reverts on its own would have the same pull on the other.
        pull = verdicts.scores[top] - verdicts.own_scores[top]
        pull = np.fmin(pull, MOST_SUPPORT * alone.max(axis=1))
        scores[top] -= np.logaddexp(0, either + np.maximum(pull, 0))
        return Scored(scores.repeat(counts), pairs.repeat(counts, axis=0))
