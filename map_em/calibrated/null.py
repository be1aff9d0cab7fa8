"""What the search finds by chance, measured on wild-bootstrap panels that have no relation."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.drawn import Drawn
from map_em.calibrated.evidence import USUAL_LEVELS
from map_em.calibrated.search import DENSE, Search
from map_em.calibrated.shortlists import LARGE
from map_em.calibrated.walks import fitted_walks
from map_em.parallel import Progress

FIRST_DRAWS = 24
#: Drawing stops when a p-value is this many standard errors from every level that matters.
CLEAR = 2.0
#: Where draws are cheap, a p-value that passes a level must do so by this many.
CLEAR_PASS = 3.5


def _in_tail(draws: Any) -> Any:
    """Return how many of the highest scores the exponential tail is fitted to."""
    return 6 + draws // 4


def _error(count: float, draws: Any) -> Any:
    """Return, to first order, the standard error of `Tail.log_count` at a true ``count``.

    The tail's height and its scale are both estimated, and the second matters more further out.
    """
    reach = np.maximum(np.log(_in_tail(draws) / draws / count), 0)
    return np.sqrt((1 + reach**2) / _in_tail(draws))


def seed_factor(level: float, draws: int) -> float:
    """Return the factor by which another seed can move a p-value that lies near ``level``.

    It is `CLEAR` standard errors of the difference, for a kind with a quarter of the level.
    """
    return float(np.exp(CLEAR * np.sqrt(2) * _error(level / 4, draws)))


class Tail:
    """How many of a panel's scores exceed a value by chance, on average over ``draws`` panels.

    The highest scores give way to an exponential tail, which reaches further than the draws do.
    A likelihood ratio exceeds x with a chance of the order of 1 / x, so the tail of its logarithm
    is never taken to fall faster than that. A ``short`` tail takes fewer scores, which suits the
    system test: its law turns exponential only far out.
    """

    def __init__(self, scores: Array, draws: int, short: bool = False) -> None:
        scores = np.sort(np.maximum(scores, -1e9))
        in_tail = _in_tail(max(draws // 6, FIRST_DRAWS) if short else draws)
        self.per_draw = len(scores) / draws
        in_tail = min(in_tail, len(scores) - 1)
        self._scores = scores[: len(scores) - in_tail]
        self._log_counts = np.log(np.arange(len(scores), in_tail, -1) / draws)
        self._scale = max(float(scores[-in_tail:].mean() - self._scores[-1]), 1.0)

    def log_count(self, scores: Array) -> Array:
        """Return the logarithm of the expected number of scores above each of ``scores``."""
        beyond = np.maximum(scores - self._scores[-1], 0) / self._scale
        return np.interp(scores, self._scores, self._log_counts) - beyond

    def score_at(self, count: float) -> float:
        """Undo `log_count`."""
        beyond = max(self._log_counts[-1] - np.log(count), 0) * self._scale
        return float(np.interp(-np.log(count), -self._log_counts, self._scores) + beyond)


def p_value(strength: float) -> float:
    """Return the chance that a search of noise finds any candidate of this strength.

    False findings are counted as if independent. They come in clusters, so this errs high.
    """
    return float(-np.expm1(-np.exp(-strength)))


def critical_strength(level: float) -> float:
    """Undo `p_value`."""
    return float(-np.log(-np.log1p(-level)))


class Null:
    """The search's scores on panels like its own, but with a random sign for each row of shocks.

    That keeps volatility, heavy tails and correlation. For the spread test drift is left out: it
    would lower the scores, and its estimate is mostly noise.

    A candidate's *strength* puts all kinds on one scale. It is minus the logarithm of the number of
    false findings to expect, over all kinds, if each were cut off at that strength.
    """

    def __init__(
        self, search: Search, rng: np.random.Generator, max_draws: int, progress: Progress
    ) -> None:
        self.search, self._max_draws, self._progress = search, max_draws, progress
        self._dense_search = search
        self._seed = int(rng.integers(2**63))
        signs = self._signs(0)
        self._walks = fitted_walks(search).stable(signs, search.system.changes)
        self._moves = search.data.paths_of(self._walks.panel(signs)).moves(search.data.weights)
        self._scores: dict[int, list[Array]] = {kind: [] for kind in search.kinds}
        self.tails: dict[int, Tail] = {}
        self.extend(dict.fromkeys(search.kinds, FIRST_DRAWS))

    def _signs(self, draw: int) -> Array:
        """Return a sign for each change. They are the same whichever kind asks, and whenever."""
        count = len(self.search.system.panel) - 1
        return np.random.default_rng([self._seed, draw]).integers(2, size=count) * 2.0 - 1

    def _draw(self, job: tuple[int, list[int]]) -> dict[int, Array]:
        """Return the scores of some kinds in one bootstrap panel."""
        draw, kinds = job
        signs = self._signs(draw)
        drawn = Drawn(self._walks, signs, self.search.data, self._moves)
        # In this order, pairs can use the panel that baskets have made.
        sparse = sorted(set(kinds) - {DENSE}, reverse=True)
        found = self.search.run(drawn, sparse, draw if draw >= FIRST_DRAWS else None)
        scores = {kind: scored.scores for kind, scored in found.items()}
        if DENSE in kinds:
            scores[DENSE] = self._dense_search.dense_by_chance(signs)
        return scores

    def extend(self, counts: dict[int, int]) -> None:
        """Search more panels, until each kind has its count of them."""
        spans = {
            kind: range(len(self._scores[kind]), min(count, self._max_draws))
            for kind, count in counts.items()
        }
        jobs = [
            (draw, [kind for kind, span in spans.items() if draw in span])
            for draw in sorted(set().union(*spans.values()))
        ]
        for (_, kinds), found in zip(jobs, self.search.map(self._draw, jobs), strict=True):
            for kind in kinds:
                self._scores[kind].append(found.get(kind, np.empty(0)))
            self._progress("bootstrap")
        for kind in counts:
            if all(map(len, draws := self._scores[kind])):
                self.tails[kind] = Tail(np.concatenate(draws), len(draws), kind == DENSE)
            else:  # a kind that some draws lack is too degenerate to be calibrated
                self.tails.pop(kind, None)
        self._log_shares = np.log(self.search.shares / self.search.shares[list(self.tails)].sum())

    @property
    def maxima(self) -> Array:
        """The strongest candidate of each panel that was searched for every kind."""
        best = [[draw.max() for draw in self._scores[kind]] for kind in self.tails]
        best = [scores[: min(map(len, best))] for scores in best]
        return np.max(list(map(self.strength, self.tails, np.array(best))), axis=0)

    def strength(self, kind: int, scores: Array) -> Array:
        """Return the strength of candidates of one kind."""
        return self._log_shares[kind] - self.tails[kind].log_count(scores)

    def margin(self, kind: int, score: float) -> float:
        """Return a log Bayes factor less what it takes to be interesting in its kind.

        Far out in the tails this compares kinds better than strengths, which are extrapolated. A
        dense candidate gets no credit for a large share, since any mixture of relations is one.
        """
        share = self._log_shares.min() if kind == DENSE else self._log_shares[kind]
        return score - self.tails[kind].score_at(0.25) + share - np.log(0.25)

    def refine(self, chances: Iterable[tuple[int, float]], levels: Sequence[float]) -> bool:
        """Draw more for each kind whose p-value may yet cross a level that matters, and say so.

        ``chances`` are kinds with p-values, lowest first. A p-value rests on the draws of its own
        kind alone. Past the first, only the levels that the first fails matter.
        """
        wanted: dict[int, int] = {}
        are_cheap = self.search.system.n_series <= LARGE
        for kind, chance in chances:
            draws = len(self._scores[kind])
            share = np.exp(self._log_shares[kind])
            for level in levels:
                away = abs(np.log(max(chance, 1e-300) / level)) / _error(level * share, draws)
                clear = CLEAR_PASS if chance < level and are_cheap else CLEAR
                if away <= clear and draws < (most := self._most_draws(level, share)):
                    wanted[kind] = max(min(draws + draws // 2, most), wanted.get(kind, 0))
            levels = [level for level in levels if level < chance]
        if wanted:
            self.extend(wanted)
        return bool(wanted)

    def renew_dense(self, search: Search) -> bool:
        """Draw the system test's scores afresh if they are an earlier step's, and say so.

        The other kinds' scores hardly change from step to step. Its own depend on its lags' prior.
        """
        if search is self._dense_search:
            return False
        self._dense_search, self._scores[DENSE] = search, []
        self.extend({DENSE: FIRST_DRAWS})
        return True

    def _most_draws(self, level: float, share: float) -> int:
        """Among many series, where draws are dear, settle no level more finely than 1%."""
        if self.search.system.n_series <= LARGE:
            return self._max_draws
        finest = _error(min(USUAL_LEVELS) * share, self._max_draws)
        return 1 + int((_error(level * share, np.arange(1, self._max_draws)) > finest).sum())
