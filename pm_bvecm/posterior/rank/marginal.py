"""Each rank's marginal likelihood, by sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Particles from the posterior at one rank each get a further relation from its prior, slower than the
rest. Its share of the likelihood is then turned up by degrees, with resampling and moves in
between. The mean weights multiply up to the Bayes factor of the two ranks.
"""

import numpy as np
from scipy import special

from map_em.arrays import Array
from map_em.parallel import Progress, thread_map
from pm_bvecm.posterior.rank import moments as names
from pm_bvecm.posterior.rank.moments import Moments
from pm_bvecm.posterior.rank.particles import DIRECTION, KINDS, LINE, SCALE, SPEED, TURN, move

PARTICLES = 200
#: Independent runs come in batches, until every probability has at most this standard error, or
#: until their number times p^2 reaches the budget.
BATCH, ERROR, BUDGET = 8, 0.015, 1900
#: Each rise in heat keeps this share of the particles effective.
EFFECTIVE, ACCEPTANCE = 0.7, 0.3
#: Higher ranks are left out, once two in a row are this far below the best in log probability.
HOPELESS = 14.0


class _Run:
    """The particles of one run, at the posterior of their rank between calls."""

    def __init__(self, moments: Moments, rng: np.random.Generator) -> None:
        self.moments, self.rng = moments, rng
        self.particles = np.empty((PARTICLES, 0, moments.n_series + 3))
        spread = names.DRIFT_SPREAD * special.ndtri(
            (np.arange(PARTICLES) + rng.random()) / PARTICLES
        )
        self.drifts = moments.settings[names.DRIFT] * np.exp(spread)
        self.widths = np.full(len(KINDS), 1.5)
        self.widths[DIRECTION] /= np.sqrt(moments.n_series)
        self._move(1.0, [])
        self._resample(self.fits[:, 1])
        self._move(1.0, [(SCALE, 0)] * 5)

    def add_relation(self) -> float:
        """Go up one rank, and return the log Bayes factor of the new over the old."""
        evidence, heat = self._extend(), 0.0
        self._move(0.0, [])
        while heat < 1:
            gains = self.fits[:, 1] - self.fits[:, 0]
            rise = _rise(gains, 1 - heat)
            evidence += self._resample(rise * gains)
            heat = 1.0 if rise == 1 - heat else heat + rise
            self._move(heat, self._plan(everything=heat == 1))
        self._move(1.0, self._plan(everything=True))
        return evidence

    def _extend(self) -> float:
        """Draw the slowest relation from its prior. Return the log mean weight of being slowest."""
        moments, rng, settings = self.moments, self.rng, self.moments.settings
        rank, size = self.particles.shape[1], moments.n_series
        slowest, fastest = settings[[names.SLOWEST, names.FASTEST]]
        room = np.log(self.particles[:, :, -1].min(axis=1, initial=fastest) / slowest)
        weight = self._resample(np.log((rank + 1) * room / np.log(fastest / slowest)))
        limit = self.particles[:, :, -1].min(axis=1, initial=fastest)
        speed = slowest * (limit / slowest) ** rng.random(PARTICLES)
        others, beta = self.particles[:, :, :size], rng.standard_normal((PARTICLES, 1, size))
        beta = (beta - beta @ others.mT @ others)[:, 0]
        beta /= np.linalg.norm(beta, axis=1, keepdims=True)
        slope = beta @ moments.drifts - self.drifts * rng.standard_normal(PARTICLES)
        slope *= settings[names.HAS_SLOPE]
        first = rng.standard_t(names.FIRST_FREEDOM, PARTICLES) / np.sqrt(speed * (2 - speed))
        mean = first - beta @ moments.first[:size] - slope * moments.first[-1]
        row = np.c_[beta, mean * settings[names.HAS_MEAN], slope, speed]
        self.particles = np.concatenate([self.particles, row[:, None]], axis=1)
        return weight

    def _plan(self, everything: bool) -> list[tuple[int, int]]:
        """Move the last relation most, and one other unless ``everything``."""
        rank, size = self.particles.shape[1], self.moments.n_series
        others = self.rng.permutation(rank - 1)[: None if everything else 1]
        plan = [(SCALE, 0)]
        for one in [rank - 1, *others, rank - 1]:
            plan += [(DIRECTION, one)] * (size - rank) + [(SPEED, one), (LINE, one)]
            plan += [(TURN, one), (SPEED, one)] * min(rank - 1, 2)
        return plan

    def _move(self, heat: float, plan: list[tuple[int, int]]) -> None:
        moments, steps = self.moments, np.array(plan, np.int64).reshape(-1, 2)
        self.particles, self.drifts, self.fits, accepted = move(
            self.rng,
            *(moments.gram, moments.first, moments.drifts, moments.settings),
            *(self.particles, self.drifts, float(heat), steps, self.widths),
        )
        tried = PARTICLES * np.bincount(steps[:, 0], minlength=len(KINDS))
        surplus = (accepted - ACCEPTANCE * tried) / np.maximum(tried, 1)
        self.widths = np.minimum(self.widths * np.exp(1.5 * surplus), 10)

    def _resample(self, log_weights: Array) -> float:
        """Resample systematically, and return the log of the mean weight."""
        weights = np.exp(log_weights - log_weights.max()).cumsum()
        points = (np.arange(PARTICLES) + self.rng.random()) / PARTICLES * weights[-1]
        chosen = np.searchsorted(weights, points)
        self.particles, self.drifts = self.particles[chosen], self.drifts[chosen]
        return float(log_weights.max() + np.log(weights[-1] / PARTICLES))


def _rise(gains: Array, most: float) -> float:
    """Return about the greatest rise in heat that keeps enough particles effective."""
    rises = most * 0.8 ** np.arange(150)
    weights = np.exp(rises[:, None] * (gains - gains.max()))
    enough = weights.sum(axis=1) ** 2 >= EFFECTIVE * len(gains) * (weights**2).sum(axis=1)
    return float(rises[enough.argmax()]) if enough.any() else most


def rank_probabilities(
    moments: Moments, rng: np.random.Generator, threads: int | None, progress: Progress
) -> tuple[Array, Array, Array]:
    """Return each rank's probability, its standard error, and its log Bayes factor over rank 0.

    Independent runs are averaged rank by rank, so that the error of a long step far below the
    likely ranks does not carry over to them. The standard errors are the jackknife's.
    """
    steps = np.empty((0, moments.n_series))
    while True:
        runs = [_Run(moments, one) for one in rng.spawn(BATCH)]
        found = np.full((BATCH, moments.n_series), -np.inf)
        for rank in range(moments.n_series):
            if len(steps):
                if np.isinf(steps[0, rank]):
                    break
            elif (so_far := _evidence(found[:, :rank]))[-2:].max() < so_far.max() - HOPELESS:
                break
            found[:, rank] = list(thread_map(_Run.add_relation, runs, threads))
            progress("ranks")
        steps = np.r_[steps, found]
        others = [_evidence(np.delete(steps, one, 0)) for one in range(len(steps))]
        errors = special.softmax(others, axis=1).std(axis=0) * np.sqrt(len(steps) - 1)
        if errors.max() <= ERROR or len(steps) * moments.n_series**2 >= BUDGET:
            return special.softmax(_evidence(steps)), errors, _evidence(steps)


def _evidence(steps: Array) -> Array:
    """Turn each run's log Bayes factors of successive ranks into those over rank 0."""
    return np.r_[0, np.logaddexp.reduce(steps, axis=0) - np.log(len(steps))].cumsum()
