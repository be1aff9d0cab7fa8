"""The search's noise floor, measured on wild-bootstrap panels that have no further relation."""

from dataclasses import replace

import numpy as np

from map_em.arrays import Array, column_norms
from map_em.calibrated.search import KINDS, Search, normalised
from map_em.compiled import kernel
from map_em.parallel import Progress, thread_map
from map_em.system import System

FIRST_DRAWS = 24
#: Above this many series the bootstrap runs in single precision, and its draws in threads.
LARGE = 100
#: Sampling stops when the score is this many standard errors from the critical value.
CLEAR = 2.5
#: The scale of a Gumbel distribution with unit variance.
GUMBEL_SCALE = np.sqrt(6) / np.pi


@kernel(("float64", 2))
def simulate(
    start: Array, shocks: Array, signs: Array, alpha: Array, beta: Array, gamma: Array
) -> Array:
    """Run a VECM on from the rows ``start``, giving each row of ``shocks`` a sign.

    ``alpha`` and ``beta`` are (relation, series); ``gamma`` is as `System.short_run` returns it.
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
        for relation in range(len(beta)):
            spread = 0.0
            for series in range(size):
                spread += beta[relation, series] * before[series]
            for series in range(size):
                now[series] += alpha[relation, series] * spread
        for lag in range(len(gamma)):
            later, earlier = panel[row - lag - 1], panel[row - lag - 2]
            for series in range(size):
                if gamma.shape[2] == 1:
                    now[series] += gamma[lag, series, 0] * (later[series] - earlier[series])
                else:
                    for other in range(size):
                        now[series] += gamma[lag, series, other] * (later[other] - earlier[other])
    return panel


class Null:
    """Best scores on panels drawn from the VECM with the relations ``beta`` and no others.

    Each row of residuals gets one random sign, which keeps cross-correlation and volatility
    clustering. Drift is left out: it would lower the scores, and its estimate is mostly noise.
    """

    def __init__(
        self,
        system: System,
        beta: Array,
        search: Search,
        rng: np.random.Generator,
        max_draws: int,
        threads: int | None,
        progress: Progress,
    ) -> None:
        self.system, self.beta, self.search, self.rng = system, beta, search, rng
        self.max_draws, self.progress = max_draws, progress
        self.large = system.n_series > LARGE
        self.threads = threads if self.large or system.panel.size > 20_000 else 1
        regressors = np.hstack([system.levels @ beta, system.terms.inside(system.rows)])
        coefficients, self.gamma, self.shocks = system.short_run(system.changes, regressors)
        self.alpha = coefficients[: beta.shape[1]]
        self.start = system.panel[: system.lags.order + 1] * (not system.terms.has_constant)
        self._stabilise()
        self.scores = np.empty((0, len(KINDS)))
        self._extend(FIRST_DRAWS)

    def _panel(self, signs: Array) -> Array:
        return simulate(self.start, self.shocks, signs, self.alpha, self.beta.T, self.gamma)

    def _signs(self, count: int) -> Array:
        return self.rng.choice([-1.0, 1.0], (count, self.system.n_obs))

    def _stabilise(self) -> None:
        """Shrink estimated dynamics that explode, as those of a misspecified model can."""
        limit, signs = 100 * column_norms(self.system.changes), self._signs(1)[0]
        with np.errstate(all="ignore"):
            while not np.all(column_norms(np.diff(self._panel(signs), axis=0)) < limit):
                self.alpha, self.gamma = 0.8 * self.alpha, 0.8 * self.gamma

    def _draw(self, signs: Array) -> Array:
        dtype = np.float32 if self.large and self.system.terms.has_constant else float
        system = replace(self.system, panel=self._panel(signs).astype(dtype, copy=False))
        return self.search.best_scores(*normalised(system, self.beta))

    def _extend(self, count: int) -> None:
        drawn = []
        for scores in thread_map(self._draw, self._signs(count), self.threads):
            drawn.append(scores)
            self.progress("bootstrap")
        self.scores = np.vstack([self.scores, drawn])
        # A kind that some draws lack is too degenerate to be calibrated.
        usable = np.isfinite(self.scores).all(axis=0)
        self._centre = np.where(usable, self.scores.mean(axis=0), np.inf)
        self._spread = np.where(usable, np.maximum(self.scores.std(axis=0, ddof=1), 1e-9), 1)
        standard = (self.scores - self._centre) / self._spread
        self.maxima = np.where(usable, standard, -np.inf).max(axis=1)

    def standardise(self, kind: int, score: float) -> float:
        """Express a score in standard deviations above its kind's best under the null."""
        return float((score - self._centre[kind]) / self._spread[kind])

    @property
    def _location(self) -> float:
        return float(self.maxima.mean()) - np.euler_gamma * GUMBEL_SCALE

    def critical_value(self, level: float) -> float:
        """Return the standardised score that noise exceeds with chance ``level``."""
        return self._location - GUMBEL_SCALE * float(np.log(-np.log1p(-level)))

    def p_value(self, standard: float) -> float:
        """Return the chance that the best of all kinds beats a standardised score.

        A maximum over many candidates has a Gumbel tail, which reaches further than the draws do.
        The draws' own share is used where it is larger.
        """
        if standard == -np.inf:
            return 1.0
        tail = -np.expm1(-np.exp(min((self._location - standard) / GUMBEL_SCALE, 50)))
        return float(max(tail, np.mean(self.maxima >= standard)))

    def refine(self, best: Array, level: float) -> None:
        """Draw more until it is clear whether any of ``best``, a score a kind, is significant."""
        while len(self.scores) < self.max_draws:
            standard = max(self.standardise(kind, score) for kind, score in enumerate(best))
            critical = self.critical_value(level)
            # The standard error of a Gumbel quantile that is estimated from two moments.
            at = max(standard, 0.5 * (standard + critical), 0)
            error = np.sqrt((1 + 1.14 * at + 1.1 * at**2) / len(self.scores))
            if abs(standard - critical) > CLEAR * error:
                return
            self._extend(min(len(self.scores) // 3, self.max_draws - len(self.scores)))
