"""One pass over a panel: shortlist candidates of each kind, and score them."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from map_em.arrays import Array, highest
from map_em.calibrated.drawn import Drawn
from map_em.calibrated.paths import Paths, Verdicts, padded
from map_em.calibrated.prepared import Prepared
from map_em.calibrated.reversion import MOST_SUPPORT
from map_em.calibrated.scans import ALONE
from map_em.calibrated.shortlists import BASKETS, SHORTLIST, sample_counts
from map_em.calibrated.shrinkage import affordable
from map_em.calibrated.systems import SystemTest
from map_em.parallel import thread_map
from map_em.vecm.system import Lags, System

#: The kinds of candidate, sparsest first. The last takes the system test, the rest the spread test.
KINDS = ("single", "pair", "close", "basket", "dense")
SINGLE, PAIR, CLOSE, BASKET, DENSE = range(len(KINDS))
#: Panels of more values than this are searched in threads.
THREADED = 20_000
#: By chance, the system test's score grows by at least this with each series. Taking it off lets
#: groups of different sizes compete.
DENSE_PENALTY = (1 + np.sqrt(2)) ** 2 / 2
#: Holding earlier spreads fixed may raise the evidence for a sparse relation by this factor.
SHARPER = 3.0


class Scored(NamedTuple):
    """Candidates of one kind: their scores, their series as `padded` rows, and their weights.

    Whatever their scores, their strength is at most ``ceiling``.
    """

    scores: Array
    sets: Array
    weights: Array
    ceiling: float = np.inf

    def spread(self, index: int, n_series: int) -> Array:
        """Return one candidate's weights on all series."""
        weights = np.zeros(n_series + 1)  # the last place is for the padding
        weights[self.sets[index]] = self.weights[index]
        return weights[:-1]

    def only(self, rows: Array | list[int]) -> "Scored":
        """Return some of the candidates."""
        return Scored(self.scores[rows], self.sets[rows], self.weights[rows], self.ceiling)


@dataclass(frozen=True)
class Search:
    """Where to look in ``system`` and in its bootstrap panels.

    Attributes
    ----------
    data
        The panel of ``system``, and its groups.
    n_pairs
        How many of the most promising pairs are scored in full.
    columns
        Where the series of ``system`` stand in the user's panel.
    kinds
        The kinds of candidate to look for.
    penalty
        What each series in a basket must add to its score: a little more than the luckiest would.
    observed
        If ``system`` holds estimated trends, the user's panel. A sparse candidate must pass in
        both: it must revert as reported, and not merely repeat an earlier relation.
    has_factors
        Whether the first series are common factors.
    threads
        The most threads to use; by default, all cores.
    """

    system: System
    data: Prepared
    n_pairs: int
    columns: Array
    kinds: tuple[int, ...] = tuple(range(len(KINDS)))
    penalty: float = 0.0
    observed: Paths | None = None
    has_factors: bool = False
    threads: int | None = None

    def with_lags(self, lags: Lags) -> "Search":
        """Return the search with other lags."""
        same = lags == self.system.lags  # a system keeps what it has worked out
        return self if same else replace(self, system=replace(self.system, lags=lags))

    @cached_property
    def shares(self) -> Array:
        """How the level is divided among the kinds, up to a factor.

        Among a few series any combination is plausible. Among many, pairs are by far the likeliest,
        and so they are where two series move almost as one, or there are only two. A factor is
        as likely to be stationary on its own as in any combination.
        """
        size = max(map(len, self.data.members))
        groups = self.data.groups
        dense = min(12**2 / size / self.system.n_series, 10)
        if size + self.data.held.shape[1] <= 2 or any(len(x) == 2 for g in groups for x in g.ties):
            dense = min(dense, 0.25)
        single = max(dense, 0.1) if self.has_factors else 0.1
        return np.array([single, 1.0, 0.15, 0.25, dense])

    @cached_property
    def _orders(self) -> Array:
        return np.array([*self.system.lags.orders, 0])  # the last is for the padding

    @cached_property
    def _system_tests(self) -> dict[tuple[int, ...], SystemTest]:
        """A test for each group that has the rows for one, by its series."""
        held, tests = self.data.held, {}
        for series in self.data.members:
            enough_rows = affordable(len(held) - 1, len(series) + held.shape[1])
            if enough_rows and (len(series) > 1 or self.system.n_series == 1):
                series = np.sort(series)
                tests[tuple(series)] = SystemTest(self.system, series, held)
        return tests

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Apply ``function`` to ``items``, in threads if the panel is large enough to gain."""
        return thread_map(function, items, self.threads if self.system.panel.size > THREADED else 1)

    def judge(self, sets: Array, drawn: Drawn | None = None) -> Verdicts:
        """Give `padded` sets the spread test, in the data or in the bootstrap panel ``drawn``."""
        known = self.data.weights, self._orders[sets].max(axis=1, initial=0)
        found = (drawn or self.data.paths).judge(sets, *known)
        if drawn is not None or self.observed is None:
            return found
        seen = self.observed.judge(np.where(sets < 0, -1, self.columns[sets]), *known)
        limit = np.maximum(seen[:2], np.multiply(seen[:2], SHARPER if self.data.held.size else 1))
        scores, own_scores = np.minimum(found[:2], limit)
        return Verdicts(scores, own_scores, seen.weights, found.worth)

    def each_alone(self, pairs: Array, drawn: Drawn | None) -> Array:
        """Return the score that each series of some ``pairs`` has on its own, (pair, 2)."""
        series, places = np.unique(pairs, return_inverse=True)
        return self.judge(series[:, None], drawn).scores[places.reshape(-1, 2)]

    def systems_of(self, pairs: Array) -> Iterator[tuple[Any, System, Array]]:
        """Yield the places of some ``pairs``, a system of their rows, and their series in it."""
        yield slice(None), self.system, pairs

    def run(
        self,
        drawn: Drawn | None = None,
        kinds: Collection[int] | None = None,
        turn: int | None = None,
    ) -> dict[int, Scored]:
        """Score the best candidates, in the data or in the bootstrap panel ``drawn``.

        Scores compare only within a kind. By default all of the search's ``kinds`` are scored. The
        system test has bootstrap panels of its own; see `dense_by_chance`.
        With a ``turn``, only a sample of the less promising pairs is; see `sample_counts`.
        """
        kinds = self.kinds if kinds is None else kinds
        scorers = self._singles, partial(self._pairs, turn), self._close, self._basket
        each = self.map if drawn is None else map  # bootstrap panels already keep the threads busy
        found = each(lambda kind: self._dense() if kind == DENSE else scorers[kind](drawn), kinds)
        return {kind: one for kind, one in zip(kinds, found, strict=True) if one is not None}

    def _scored(self, sets: Array, drawn: Drawn | None) -> Scored:
        verdicts = self.judge(sets, drawn)
        return Scored(verdicts.scores, sets, verdicts.weights)

    def _singles(self, drawn: Drawn | None) -> Scored:
        return self._scored(highest(-(drawn or self.data).sketch.own, SHORTLIST)[:, None], drawn)

    def _pairs(self, turn: int | None, drawn: Drawn | None) -> Scored | None:
        """Return log prior plus log Bayes factor, against "each series is a walk or reverts"."""
        if not self.data.groups:
            return None
        sketch = (drawn or self.data).sketch
        rows = np.vstack([group.pairs(sketch, self.n_pairs) for group in self.data.groups])
        if len(self.data.groups) > 1:  # they may overlap
            rows = rows[np.argsort(-rows[:, 2], kind="stable")]
            keys = np.sort(rows[:, :2]) @ [self.system.n_series, 1]
            rows = rows[np.sort(np.unique(keys, return_index=True)[1])[: self.n_pairs]]
        counts = np.ones(len(rows), int) if turn is None else sample_counts(len(rows), turn)
        rows, counts = rows[counts > 0], counts[counts > 0]
        pairs, log_prior = rows[:, :2].astype(int), rows[:, 3]
        verdicts = self.judge(pairs, drawn)
        scores = log_prior + verdicts.scores
        # Rivals only lower a score, and a sample needs them only where it reaches the tail.
        top = highest(scores, len(scores) if turn is None else max(SHORTLIST, len(scores) // 4))
        alone = self.each_alone(pairs[top], drawn) - ALONE
        either = np.logaddexp(np.logaddexp(*alone.T), alone.sum(axis=1))
        # A series that reverts on its own would have the same pull on the other.
        pull = verdicts.scores[top] - verdicts.own_scores[top]
        pull = np.fmin(pull, MOST_SUPPORT * alone.max(axis=1))
        scores[top] -= np.logaddexp(0, either + np.maximum(pull, 0))
        return Scored(scores, pairs, verdicts.weights).only(np.arange(len(rows)).repeat(counts))

    def _close(self, drawn: Drawn | None) -> Scored | None:
        sets = [one for group in self.data.groups for one in group.close]
        return self._scored(padded(sets), drawn) if sets else None

    def _basket(self, drawn: Drawn | None) -> Scored | None:
        paths = (drawn or self.data).paths
        rough = [one for group in self.data.groups for one in group.baskets(paths, self.penalty)]
        if not (sets := [series for _, series in sorted(rough, key=lambda x: -x[0])[:BASKETS]]):
            return None
        scores = self.judge(padded(sets), drawn).scores - self.penalty * np.array([*map(len, sets)])
        # The scan keeps series that the test has no use for.
        path = self.shrinking(BASKET, sets[scores.argmax()], drawn)
        return max(path, key=lambda one: one[1] - self.penalty * one[0].sets.size)[0]

    def _dense(self) -> Scored | None:
        found = [next(self.shrinking(DENSE, x.series))[0] for x in self._system_tests.values()]
        return max(found, key=lambda one: (one.ceiling > 0, one.scores[0]), default=None)

    def dense_by_chance(self, signs: Array) -> Array:
        """Return the best group's score, or none, when the rows of shocks get these ``signs``."""
        tests = self._system_tests.values()
        scores = [test.by_chance(signs) - DENSE_PENALTY * len(test.series) for test in tests]
        return np.sort(scores)[-1:]

    def score_as(self, kind: int, whole: Array, part: Array) -> float:
        """Return the score that a part of a candidate gets from the test of that one's kind."""
        if kind == DENSE:
            score = self._system_tests[tuple(whole)].score_of(part)
            return score - DENSE_PENALTY * len(whole)
        found = self.judge(padded([whole, part]))
        lost = found.own_scores[0] - found.own_scores[1]  # a series that only adjusts is no loss
        return float(found.scores[0] - lost - (kind == BASKET) * self.penalty * len(part))

    def shrinking(
        self, kind: int, series: Array, drawn: Drawn | None = None
    ) -> Iterator[tuple[Scored, float]]:
        """Yield a candidate of a kind, and then again and again without its least useful series.

        Each comes with the evidence that says whether its series are needed. In the spread test
        that is from the spread's own equation: a series that merely adjusts has no place in it.
        """
        if kind == DENSE:
            for kept, score, weights, ceiling in self._system_tests[tuple(series)].shrinking():
                scores = np.array([score - DENSE_PENALTY * len(series)])
                yield Scored(scores, kept[None], weights[None], ceiling), score
        while kind != DENSE and len(series) > 2:
            found = self.judge(series[None], drawn)
            scores = found.scores - (kind == BASKET) * self.penalty * len(series)
            yield Scored(scores, series[None], found.weights), found.own_scores[0]
            series = np.delete(series, found.worth[0].argmin())
