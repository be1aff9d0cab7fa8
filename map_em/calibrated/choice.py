"""Put candidates of all kinds on one scale, and choose the one to report."""

from dataclasses import dataclass, replace

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.null import Null, p_value
from map_em.calibrated.search import DENSE, PAIR, SINGLE, Scored, Search

#: The number of sparse near misses that are reported.
NEAR_MISSES = 5
#: A part of a candidate takes its place when it has this share of its margin.
CLOSE_ENOUGH = 0.7
#: A dense candidate may be dismissed on an earlier step's bootstrap if its p-value is above this.
IN_REACH = 0.5


@dataclass(frozen=True)
class Candidate:
    """Weights on the series of a search, and the evidence that they form a relation.

    ``strength`` and ``margin`` are as in `Null`. ``own_p_value`` is the share of chance candidates
    of its kind that score higher.
    """

    kind: int
    weights: Array
    strength: float
    margin: float = np.inf
    own_p_value: float = 0.0

    @classmethod
    def of(cls, kind: int, scored: Scored, index: int, search: Search, null: Null) -> "Candidate":
        """Set one of ``scored`` beside the bootstrap."""
        score, tail = scored.scores[index], null.tails[kind]
        own = float(np.exp(tail.log_count(score))) / tail.per_draw
        weights = scored.spread(index, search.system.n_series)
        strength = min(float(null.strength(kind, score)), scored.ceiling)
        return cls(kind, weights, strength, null.margin(kind, score), own)

    @property
    def series(self) -> Array:
        """The series that have weights."""
        return np.flatnonzero(self.weights)

    @property
    def p_value(self) -> float:
        """The chance that a search of noise finds a candidate as strong."""
        return p_value(self.strength)


def ranked(search: Search, null: Null, levels: list[float]) -> list[Candidate]:
    """Return the best few of each kind, strongest first, with the draws that ``levels`` need."""
    found = search.run()
    while True:
        candidates = [
            Candidate.of(kind, found[kind], index, search, null)
            for kind in found.keys() & null.tails.keys()
            for index in np.argsort(-found[kind].scores)[:NEAR_MISSES]
        ]
        candidates.sort(key=lambda one: -one.strength)
        in_reach = any(one.kind == DENSE and one.p_value < IN_REACH for one in candidates)
        if in_reach and null.renew_dense(search):
            continue
        if not null.refine([(one.kind, one.p_value) for one in candidates], levels):
            return candidates


def choose(found: list[Candidate], search: Search, null: Null, levels: list[float]) -> Candidate:
    """Pick among the `ranked` candidates that pass the same ``levels`` as the strongest.

    The best one wins, unless a part of it does nearly as well. A part must pass on its own score,
    so the p-value always belongs to the series that are reported.
    """
    level = min((level for level in levels if level >= found[0].p_value), default=1)
    passing = [one for one in found if one.p_value <= level] if level < 1 else found[:1]
    paired = {series for one in passing if one.kind == PAIR for series in one.series}
    # A pair that passes has already beaten its own two series.
    passing = [one for one in passing if one.kind != SINGLE or one.series[0] not in paired]
    best = max(passing, key=lambda one: one.margin)
    parts = [
        one
        for one in passing
        if np.isin(one.series, best.series).all() and _nearly_as_good(one, best, search, null)
    ]
    best = min(parts, key=lambda one: (len(one.series), one.kind), default=best)
    return _trimmed(best, search, null, level) if best.kind > PAIR else best


def _nearly_as_good(part: Candidate, whole: Candidate, search: Search, null: Null) -> bool:
    """Judge a part by its own margin, or by the whole's test, whose scores may run higher."""
    needed = CLOSE_ENOUGH * whole.margin
    if part.margin >= needed or whole.kind <= PAIR:
        return part.margin >= needed
    return null.margin(whole.kind, search.score_as(whole.kind, whole.series, part.series)) >= needed


def _trimmed(whole: Candidate, search: Search, null: Null, level: float) -> Candidate:
    """Drop a candidate's needless series. A dense one stays whole if they add up, as they can."""
    path = list(search.shrinking(whole.kind, whole.series))
    parts = [Candidate.of(whole.kind, scored, 0, search, null) for scored, _ in path]
    lost = np.array([path[0][1] - evidence for _, evidence in path])
    gains = search.penalty * np.arange(len(path)) - lost
    count = int(np.where([one.p_value <= level for one in parts], gains, -np.inf).argmax())
    # A needless series adds a half on average, unless it was picked as the luckiest of many.
    if not count or (whole.kind == DENSE and lost[count] > count / 2 + 2):
        return whole
    return replace(min(whole, parts[count], key=lambda x: x.strength), weights=parts[count].weights)


def near_misses(found: list[Candidate]) -> list[Candidate]:
    """Return the best of the `ranked` candidates on distinct series, and the best dense one."""
    distinct: dict[tuple[int, ...], Candidate] = {}
    for one in found:
        if one.kind == DENSE or sum(kept.kind != DENSE for kept in distinct.values()) < NEAR_MISSES:
            distinct.setdefault(tuple(one.series), one)
    return list(distinct.values())
