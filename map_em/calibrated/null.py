"""What the search finds by chance, measured on wild-bootstrap panels that have no relation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from map_em.arrays import Array, column_norms
from map_em.calibrated.lags import robust_short_run
from map_em.calibrated.paths import Paths
from map_em.calibrated.search import Scored, Search
from map_em.compiled import kernel
from map_em.parallel import Progress, thread_map

FIRST_DRAWS = 24
#: Panels of more values than this are drawn in threads.
THREADED = 20_000
#: Drawing stops when a p-value is this many standard errors from every level that matters.
CLEAR = 2.5


@kernel(("float64", 2))
def simulate(start: Array, shocks: Array, signs: Array, gamma: Array) -> Array:
    """Run a VAR in changes on from the rows ``start``, giving each row of ``shocks`` a sign.

    ``gamma`` is as `System.short_run` returns it.
    """
    first, size = start.shape
    panel = np.empty((first + len(shocks), size))
    for row in range(first):
        for series in range(size):
            panel[row, series] = start[row, series]
    for row in range(first, len(panel)):
        now, before = panel[row], panel[row - 1]
        for series in range(size):
            now[series] = before[series] + signs[row - first] * shocks[row - first, series]
        for lag in range(len(gamma)):
            later, earlier = panel[row - lag - 1], panel[row - lag - 2]
            for series in range(size):
                if gamma.shape[2] == 1:
                    now[series] += gamma[lag, series, 0] * (later[series] - earlier[series])
                else:
                    for other in range(size):
                        now[series] += gamma[lag, series, other] * (later[other] - earlier[other])
    return panel


def _in_tail(draws: int) -> int:
    """Return how many of the highest scores the exponential tail is fitted to."""
    return 6 + draws // 4


class Tail:
    """How many of a panel's scores exceed a value by chance, on average over ``draws`` panels.

    The highest scores give way to an exponential tail, which reaches further than the draws do.
    A likelihood ratio exceeds x with a chance of the order of 1 / x, so the tail of its logarithm
    is never taken to fall faster than that.
    """

    def __init__(self, scores: Array, draws: int) -> None:
        scores = np.sort(np.maximum(scores, -1e9))
        self.per_draw, in_tail = len(scores) / draws, min(_in_tail(draws), len(scores) - 1)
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

    That keeps volatility, heavy tails and correlation. Drift is left out: it would lower the
    scores, and its estimate is mostly noise.

    A candidate's *strength* puts all kinds on one scale. It is minus the logarithm of the number of
    false findings to expect, over all kinds, if each were cut off at that strength.
    """

    def __init__(
        self,
        search: Search,
        rng: np.random.Generator,
        max_draws: int,
        threads: int | None,
        progress: Progress,
    ) -> None:
        self.search, self._rng, self._max_draws, self._progress = search, rng, max_draws, progress
        system = search.system
        self._threads = threads if system.panel.size > THREADED else 1
        self._gamma, self._shocks = robust_short_run(system, search.ties)
        self._start = system.panel[: len(self._gamma) + 1]
        self._stabilise()
        self._draws: list[dict[int, Scored]] = []
        self.extend(FIRST_DRAWS)

    def _signs(self, count: int) -> Array:
        return self._rng.choice([-1.0, 1.0], (count, len(self._shocks)))

    def _stabilise(self) -> None:
        """Shrink estimated lags that explode, as those of a misspecified model can."""
        limit, signs = 100 * column_norms(self.search.system.changes), self._signs(1)[0]
        with np.errstate(all="ignore"):
            while not np.all(column_norms(np.diff(self._panel(signs), axis=0)) < limit):
                self._gamma = 0.8 * self._gamma

    def _panel(self, signs: Array) -> Array:
        return simulate(self._start, self._shocks, signs, self._gamma)

    def _draw(self, signs: Array) -> dict[int, Scored]:
        system = replace(self.search.system, panel=self._panel(signs))
        return self.search.run(Paths.of(system, self.search.given))

    def extend(self, count: int) -> None:
        """Draw up to ``count`` more panels."""
        count = min(count, self._max_draws - len(self._draws))
        for found in thread_map(self._draw, self._signs(count), self._threads):
            self._draws.append(found)
            self._progress("bootstrap")
        # A kind that some draws lack is too degenerate to be calibrated.
        self.tails = {
            kind: Tail(np.concatenate([one[kind].scores for one in self._draws]), len(self._draws))
            for kind in self._draws[0]
            if all(kind in one and len(one[kind].scores) for one in self._draws)
        }
        self._log_shares = np.log(self.search.shares / self.search.shares[list(self.tails)].sum())
        best = {k: np.array([one[k].scores.max() for one in self._draws]) for k in self.tails}
        #: The strongest candidate of each panel.
        self.maxima = np.max([self.strength(kind, best[kind]) for kind in best], axis=0)

    def strength(self, kind: int, scores: Array) -> Array:
        """Return the strength of candidates of one kind."""
        return self._log_shares[kind] - self.tails[kind].log_count(scores)

    def margin(self, kind: int, score: float) -> float:
        """Return a log Bayes factor less what it takes to be interesting in its kind.

        Far out in the tails this compares kinds better than strengths, which are extrapolated.
        """
        return score - self.tails[kind].score_at(0.25) + self._log_shares[kind] - np.log(0.25)

    def refine(self, chance: float, levels: Sequence[float]) -> bool:
        """Draw more if the p-value ``chance`` may yet cross one of ``levels``, and say so."""
        log_p, log_levels = np.log(max(chance, 1e-300)), np.log(levels)
        errors = np.sqrt(
            (1 + np.log(np.array(levels) / 0.25) ** 2 / 4) / _in_tail(len(self._draws))
        )
        if len(self._draws) >= self._max_draws or np.all(abs(log_p - log_levels) > CLEAR * errors):
            return False
        self.extend(len(self._draws) // 2)
        return True
