"""One pass over a panel: shortlist candidates of each kind, and score them all by one test."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from map_em.arrays import Array, column_norms, unit_columns
from map_em.calibrated.likely import MIMICKED, close_sets, pair_prior
from map_em.calibrated.paths import Paths, Verdicts, padded
from map_em.calibrated.reversion import MOST_SUPPORT
from map_em.calibrated.scans import ALONE, scan_baskets, scan_pairs
from map_em.calibrated.volatility import common_weights, standardise_all
from map_em.vecm.slips import exact_weights
from map_em.vecm.system import System

#: The kinds of candidate, sparsest first.
KINDS = ("single", "pair", "close", "basket", "dense")
SINGLE, PAIR, CLOSE, BASKET, DENSE = range(len(KINDS))
#: The fewest singles and pairs that are scored, and the number of baskets.
SHORTLIST, BASKETS = 20, 4
#: Above this many series, baskets are scanned in single precision.
LARGE = 100
#: A dense score grows by chance by a little more than this with each series. Taking it off lets
#: groups of different sizes compete.
DENSE_PENALTY = 0.7
#: Holding earlier spreads fixed may raise the evidence for a sparse relation by this factor.
SHARPER = 3.0


@dataclass(frozen=True)
class Scored:
    """Candidates of one kind: their scores, and their series in rows that are padded with -1."""

    scores: Array
    sets: Array

    def series(self, index: int) -> Array:
        """Return one candidate's series."""
        return np.sort(self.sets[index][self.sets[index] >= 0])


def _best(scores: Array, count: int) -> Array:
    """Return the flat positions of the ``count`` highest finite scores, in no order."""
    scores = scores.ravel()
    top = np.argpartition(-scores, count)[:count] if count < len(scores) else np.arange(len(scores))
    return top[scores[top] > -np.inf]


@dataclass(frozen=True)
class _Group:
    """Series that may be combined, and what the bootstrap's signs leave unchanged about them."""

    series: Array
    correlation: Array
    log_prior: Array
    close: list[tuple[int, ...]]


@dataclass(frozen=True)
class Search:
    """Where to look in ``system`` and in its bootstrap panels.

    Attributes
    ----------
    members
        The groups. A candidate lies within one.
    n_pairs
        How many of the most promising pairs are scored in full.
    kinds
        The kinds of candidate to look for.
    max_basket, penalty
        The most series in a basket, and what each must add to its log Bayes factor.
    observed
        If ``system`` holds estimated trends, the series that they belong to. A sparse candidate
        must pass in both: it must revert as reported, and not merely repeat an earlier relation.
    given
        An orthonormal basis of earlier spreads to hold fixed, as Johansen's test does.
    """

    system: System
    members: tuple[Array, ...]
    n_pairs: int
    kinds: tuple[int, ...] = tuple(range(len(KINDS)))
    max_basket: int = 2
    penalty: float = 0.0
    observed: Paths | None = None
    given: Array | None = None

    @cached_property
    def paths(self) -> Paths:
        """The data itself."""
        return Paths.of(self.system, self.given)

    @cached_property
    def weights(self) -> Array:
        """The weight of each row, where all series must share one."""
        return common_weights(self.paths.changes.T)

    @cached_property
    def groups(self) -> list[_Group]:
        """The groups of two or more series."""
        shocks = standardise_all(self.paths.changes)[0].T
        shocks = unit_columns(shocks - shocks.mean(axis=0))
        moves = unit_columns(self.paths.weighted(self.paths.changes, self.weights).T)
        groups = []
        for series in (series for series in self.members if len(series) > 1):
            correlation, alike = (x.T @ x for x in (moves[:, series], shocks[:, series]))
            close = close_sets(correlation, self._width) if CLOSE in self.kinds else []
            groups.append(_Group(series, correlation, pair_prior(alike), close))
        return groups

    @property
    def ties(self) -> list[Array]:
        """The sets of series whose changes nearly determine one another."""
        return [
            group.series[list(one)]
            for group in self.groups
            for one in [*group.close, *np.argwhere(np.tril(group.correlation, -1) ** 2 > MIMICKED)]
        ]

    @property
    def shares(self) -> Array:
        """How the level is divided among the kinds, up to a factor.

        Among a few series any combination is plausible. Among many, pairs are by far the likeliest.
        """
        return np.array([0.1, 1.0, 0.15, 0.25, (12 / max(map(len, self.members))) ** 1.5])

    @property
    def _width(self) -> int:
        return min(self.max_basket, self.paths.changes.shape[1] // 5)

    def judge(self, sets: Array, drawn: Paths | None = None) -> Verdicts:
        """Test `padded` sets in the data, or in the bootstrap panel ``drawn``."""
        orders = self.system.lags.orders
        found = (drawn or self.paths).judge(sets, self.weights, orders)
        if drawn is not None:
            return found
        if self.observed is not None:
            sparse = np.array([not self._is_whole(row[row >= 0]) for row in sets], bool)
            seen = self.observed.judge(sets[sparse], self.weights, orders)
            leeway = 1 if self.given is None else SHARPER
            for ours, theirs in ((found.scores, seen.scores), (found.own_scores, seen.own_scores)):
                ours[sparse] = np.minimum(ours[sparse], np.maximum(theirs, leeway * theirs))
            found.weights[sparse] = seen.weights
        levels = (self.observed or self.paths).levels
        sizes = (sets >= 0).sum(axis=1)  # a total's slips can be too large for it to look exact
        for index in np.flatnonzero(found.exact | ((sizes > 2) & (sizes <= self.max_basket))):
            used = sets[index] >= 0
            exact = exact_weights(levels[sets[index, used]].T, found.weights[index, used])
            if exact is not None:
                found.weights[index, used], found.exact[index] = exact, True
                white_noise = 0.5 * levels.shape[1] * np.log(2)
                found.scores[index] = found.own_scores[index] = white_noise
        return found

    def shrinking(
        self, series: Array, fewest: int, drawn: Paths | None = None
    ) -> Iterator[tuple[Array, Verdicts]]:
        """Yield a set with its verdict, and then again without its least useful series."""
        while len(series) >= fewest:
            verdict = self.judge(series[None], drawn)
            yield series, verdict
            series = np.delete(series, verdict.worth[0].argmin())

    def _is_whole(self, series: Array) -> bool:
        """Say whether ``series`` are all that is left of a group, and more than one."""
        return 1 < len(series) == self._group_sizes[series].min()

    @cached_property
    def _group_sizes(self) -> Array:
        """The size of each series' largest group."""
        sizes = np.zeros(self.system.n_series, int)
        for series in self.members:
            sizes[series] = np.maximum(sizes[series], len(series))
        return sizes

    def run(self, drawn: Paths | None = None) -> dict[int, Scored]:
        """Score the best candidates of each kind, in the data or in the bootstrap panel ``drawn``.

        Scores compare only within a kind.
        """
        paths = drawn or self.paths
        moves, places = (paths.weighted(x, self.weights) for x in (paths.changes, paths.levels))
        scale = column_norms(moves.T) + 1e-150
        moves /= scale[:, None]
        places /= scale[:, None]
        found = {}
        if SINGLE in self.kinds:
            singles = _best(-column_norms(places.T), SHORTLIST)[:, None]
            found[SINGLE] = Scored(self.judge(singles, drawn).scores, singles)
        pairs, baskets = [], []
        for group in self.groups:
            rows = slice(None) if len(group.series) == len(moves) else group.series
            levels = places[rows] @ places[rows].T
            pairs.append(self._shortlist_pairs(group, levels, moves[rows]))
            if BASKET in self.kinds:
                baskets += self._shortlist_baskets(group, levels, moves[rows], places[rows])
        if PAIR in self.kinds and pairs:
            found[PAIR] = self._score_pairs(np.vstack(pairs), drawn)
        baskets.sort(key=lambda scored: -scored[0])
        sets = {
            CLOSE: [group.series[list(one)] for group in self.groups for one in group.close],
            BASKET: [series for _, series in baskets[:BASKETS]],
            DENSE: [group.series for group in self.groups if self._fits_dense(len(group.series))],
        }
        for kind, penalty in ((CLOSE, 0.0), (BASKET, self.penalty), (DENSE, DENSE_PENALTY)):
            if kind in self.kinds and sets[kind]:
                rows = padded(sets[kind])
                scores = self.judge(rows, drawn).scores - penalty * (rows >= 0).sum(axis=1)
                if kind == BASKET:  # the scan keeps series that the test has no use for
                    path = list(self.shrinking(sets[kind][scores.argmax()], 3, drawn))
                    rows = padded([series for series, _ in path])
                    scores = np.array([one.scores[0] - penalty * len(x) for x, one in path])
                kept = _best(scores, len(rows) if kind == CLOSE else 1)
                found[kind] = Scored(scores[kept], rows[kept])
        return found

    def _fits_dense(self, size: int) -> bool:
        return size > 2 and self.paths.changes.shape[1] > size * max(2.5, size / 50)

    def _shortlist_pairs(self, group: _Group, levels: Array, moves: Array) -> Array:
        """Return rows of two series, their rough score and their log prior."""
        # Lags mix the signs of several rows, and then the correlation does change.
        changes = moves @ moves.T if self.system.lags.order else group.correlation
        rough = scan_pairs(levels, changes, group.log_prior, moves.shape[1])
        pair = np.unravel_index(_best(rough, self.n_pairs), rough.shape)
        facts = (rough[pair], group.log_prior[pair])
        return np.column_stack([*(group.series[one] for one in pair), *facts])

    def _score_pairs(self, rows: Array, drawn: Paths | None) -> Scored:
        """Return log prior plus log Bayes factor, against "each series is a walk or reverts"."""
        rows = rows[np.argsort(-rows[:, 2], kind="stable")]
        size = self.system.n_series
        keys = rows[:, :2].min(axis=1) * size + rows[:, :2].max(axis=1)  # groups may overlap
        rows = rows[np.sort(np.unique(keys, return_index=True)[1])[: self.n_pairs]]
        pairs, log_prior = rows[:, :2].astype(int), rows[:, 3]
        verdicts, (series, places) = self.judge(pairs, drawn), np.unique(pairs, return_inverse=True)
        alone = self.judge(series[:, None], drawn).scores[places.reshape(pairs.shape)] - ALONE
        either = np.logaddexp(np.logaddexp(*alone.T), alone.sum(axis=1))
        # A series that reverts on its own would have the same pull on the other.
        pull = np.fmin(verdicts.scores - verdicts.own_scores, MOST_SUPPORT * alone.max(axis=1))
        rivals = np.logaddexp(0, either + np.maximum(pull, 0))
        return Scored(log_prior + verdicts.scores - rivals, pairs)

    def _shortlist_baskets(
        self, group: _Group, levels: Array, moves: Array, places: Array
    ) -> list[tuple[float, Array]]:
        """Return the sets of levels that best predict one member's change, with rough scores."""
        size, n_obs = moves.shape
        width = min(self._width, size - 1)
        if width < 3:
            return []
        dtype, floor = (np.float32, 1e-4) if size > LARGE else (np.float64, 1e-11)
        norms = np.sqrt(np.diag(levels)) + 1e-150
        cross = moves.astype(dtype) @ (places / norms[:, None]).astype(dtype).T
        levels = (levels / norms / norms[:, None]).astype(dtype)
        shares, members = scan_baskets(levels, cross, width, floor)
        scores = -0.5 * n_obs * np.log1p(-np.minimum(shares[:, 2:], 1 - 1e-12))
        scores = np.where(shares[:, 2:] > 0, scores - self.penalty * np.arange(width - 2), -np.inf)
        return [
            (scores[row].max(), group.series[members[row, : scores[row].argmax() + 3]])
            for row in _best(scores.max(axis=1), BASKETS)
        ]
