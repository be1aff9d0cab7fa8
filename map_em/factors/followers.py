"""Test which series follow the common factors."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from map_em.arrays import Array
from map_em.calibrated.null import Tail
from map_em.calibrated.volatility import standardise_all
from map_em.factors.components import SERIES_A_FACTOR, Components, components, tamed_changes
from map_em.factors.equations import Equations, own_lag_order
from map_em.vecm.system import System

#: Half-lives are expected from this many rows up to the rows over the second number. Slower ones
#: could not be told from walks. The grid has this many of them.
SHORTEST, ROWS_A_HALF_LIFE, GRID = 0.3, 14, 16
#: The bootstrap draws about this many walks, and at least one for each series.
NULL_WALKS = 1500
#: The factors are made again of the promising series up to this many times.
PURIFYINGS = 3
#: A series is promising with a p-value up to this.
PROMISING = 0.1
#: The test gets this share of the level, and the search of what is left gets the rest.
SHARE = 0.5
#: The followers must make this many relations, and one for every so many series. Fewer are left to
#: the search, whose relations are easier to read.
FEWEST_RELATIONS, SERIES_A_RELATION = 4, 8


@dataclass(frozen=True)
class Followers:
    """The result of the test.

    Attributes
    ----------
    components, order
        The factors that the series were tested against, and the own lags.
    eligible
        Flags for the series that factors may be made of.
    scores, levels_needed
        By series: the log Bayes factor for following, and the fit's level at which it is confirmed.
    follows
        Flags for the series that are taken to follow.
    """

    components: Components
    order: int
    eligible: Array
    scores: Array
    levels_needed: Array
    follows: Array

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return self.components.weights.shape[1]

    @property
    def n_relations(self) -> int:
        """The number of relations that the followers make."""
        return int(self.follows.sum()) - self.n_factors

    @property
    def are_many(self) -> bool:
        """Whether the panel is best described by its factors, which these can then make."""
        can_make_factors = (self.follows & self.eligible).sum() > self.n_factors
        return bool(can_make_factors) and self.n_relations >= fewest_relations(len(self.scores))

    @property
    def share_left(self) -> float:
        """The search's share of the level. A test that confirms every series passes its own on."""
        return 1.0 if self.follows.all() else 1 - SHARE

    def best(self, count: int) -> "Followers":
        """Take the ``count`` series with the highest scores to follow."""
        return replace(self, follows=_places_by_score(self.scores) < count)


def fewest_relations(n_series: int) -> int:
    """Return the fewest that followers must make."""
    return max(FEWEST_RELATIONS, n_series // SERIES_A_RELATION)


def _places_by_score(scores: Array) -> Array:
    """Return 0 for the highest, 1 for the next, and so on."""
    return np.argsort(np.argsort(-scores, kind="stable"))


def speed_range(n_obs: int) -> tuple[float, float]:
    """Return the slowest and the fastest speed at which a series in doubt may follow."""
    lives = np.array([max(n_obs / ROWS_A_HALF_LIFE, 2.0), SHORTEST])
    slowest, fastest = 1 - 0.5 ** (1 / lives)
    return float(slowest), float(fastest)


def row_weights(equations: Equations) -> Array:
    """Return precisions (series, row) for each gap's own volatility and Student-t tails.

    They depend on the sizes of its changes and not on their signs, so the bootstrap keeps them.
    """
    changes = np.diff(equations.gaps)
    _, steadying = standardise_all(changes)
    squares = ((changes - changes.mean(axis=1, keepdims=True)) * steadying) ** 2
    squares /= squares.mean(axis=1, keepdims=True) + 1e-300
    excess_kurtosis = np.maximum((squares**2).mean(axis=1, keepdims=True) - 3, 1e-6)
    freedom = 4 + 6 / excess_kurtosis
    weights = (steadying**2 / (1 + squares / (freedom - 2)))[:, equations.order :]
    return weights / weights.mean(axis=1, keepdims=True)


def _scores(equations: Equations, weights: Array) -> Array:
    """Return each series' log Bayes factor, for speeds that are uniform in their logarithm."""
    grid = np.r_[0, np.geomspace(*speed_range(equations.n_obs), GRID)]
    speeds = np.broadcast_to(grid, (len(weights), len(grid)))
    evidence = equations.posterior(equations.moments(weights), speeds).log_evidence
    return special.logsumexp(evidence[:, 1:], axis=1, b=1 / GRID) - evidence[:, 0]


def _by_chance(equations: Equations, weights: Array, rng: np.random.Generator) -> Tail:
    """Return the law of a score when each gap's changes get random signs, and so form a walk."""
    changes = np.diff(equations.gaps)
    changes -= changes.mean(axis=1, keepdims=True)  # a drift would only lower the scores
    scores = []
    for _ in range(math.ceil(NULL_WALKS / len(changes))):
        steps = changes * rng.choice([-1.0, 1.0], changes.shape)
        walks = np.c_[np.zeros(len(steps)), steps].cumsum(axis=1)
        if equations.has_mean:  # as the gaps are, from the first level that is a regressor
            walks -= walks[:, [equations.order]]
        else:
            walks += equations.gaps[:, :1]
        scores.append(_scores(equations.with_gaps(walks), weights))
    pooled = np.concatenate(scores)
    return Tail(pooled, len(pooled), short=True)


def counting_p_values(p_values: Array) -> Array:
    """Return, for m = 1, 2 and so on, the p-value of "fewer than m series follow".

    That is Simes' test on all but the m - 1 smallest (Benjamini and Heller, 2008).
    """
    ordered = np.sort(p_values)
    tails = (ordered[first:] for first in range(len(ordered)))
    simes = [(len(tail) * tail / np.arange(1, len(tail) + 1)).min() for tail in tails]
    return np.maximum.accumulate(simes)


def fitted_loadings(equations: Equations, follows: Array) -> Array:
    """Return the loadings (series, factor) at each follower's likeliest speed, or else at none."""
    slowest, fastest = speed_range(equations.n_obs)
    grid = np.r_[0, np.geomspace(slowest / 2, fastest, 2 * GRID)]
    moments = equations.moments(row_weights(equations))
    law = equations.posterior(moments, np.broadcast_to(grid, (len(equations.gaps), len(grid))))
    best = np.where(follows, 1 + law.log_evidence[:, 1:].argmax(axis=1), 0)
    found = equations.coefficients(moments, grid[best], law.root[np.arange(len(best)), best])
    corrections = equations.named(found).loadings * equations.units.gap_size[:, None]
    return equations.pilot_loadings + corrections


def find_followers(
    system: System,
    k_ar_diff: int | str,
    eligible: Array | None,
    level: float,
    random_seed: int | None,
    *,
    insist: bool = False,
) -> Followers | None:
    """Test every series, at this stage's share of the ``level``.

    Returns None as soon as it is plain that few follow, unless told to ``insist``. A factor that
    holds some series' own walks passes those on to every gap. So the factors are made again of the
    series that look promising.
    """
    changes = tamed_changes(system)
    needed = fewest_relations(system.n_series) + 1
    eligible = np.ones(system.n_series, bool) if eligible is None else eligible
    if eligible.sum() < SERIES_A_FACTOR:
        return None
    order = own_lag_order(len(system.panel), k_ar_diff)
    rng = np.random.default_rng(random_seed)
    sources, by_chance = eligible, None
    for _ in range(1 + PURIFYINGS):
        found = components(changes, sources)
        equations = Equations.on(system.panel, found, system.terms, order)
        weights = row_weights(equations)
        scores = _scores(equations, weights)
        if (scores > 0).sum() < needed and not insist:
            return None
        by_chance = by_chance or _by_chance(equations, weights, rng)
        p_values = np.exp(by_chance.log_count(scores))
        promising = eligible & (p_values <= PROMISING)
        if promising.sum() < needed or (promising == sources).all():
            break
        sources = promising
    levels = np.minimum(counting_p_values(p_values)[_places_by_score(scores)] / SHARE, 1)
    return Followers(found, order, eligible, scores, levels, follows=levels <= level)
