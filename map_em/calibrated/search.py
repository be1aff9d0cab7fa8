"""Find the best candidate relations of each kind, scored by likelihood ratios."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array, column_norms
from map_em.calibrated.scans import scan_baskets, scan_pairs
from map_em.system import System

#: The kinds of candidate, sparsest first.
KINDS = ("single", "twin", "pair", "basket", "dense", "trace")
SINGLE, TWIN, PAIR, BASKET, DENSE, TRACE = range(len(KINDS))
#: Johansen's maximum-eigenvalue and trace tests need this many observations for each series.
DENSE_RATIO, TRACE_RATIO = 2.5, 12
#: Twins are the closest to each other in their changes, and share this much of their variance.
TWIN_SHARE = 0.5
#: Shares of variance below these are rounding error, in double and in single precision.
FLOORS = {8: 1e-11, 4: 1e-4}


@dataclass(frozen=True)
class Candidate:
    """Series that may form a relation."""

    kind: int
    score: float
    series: tuple[int, ...]


def likelihood_ratio(share: Array, n_obs: int) -> Array:
    """Turn a squared canonical correlation into a likelihood ratio statistic."""
    return -n_obs * np.log1p(-np.minimum(share, 1 - 1e-12))


def normalised(system: System, beta: Array, given: Array | None = None) -> tuple[Array, Array]:
    """Return `System.partial` with unit columns. Levels that ``beta`` spans become zero."""
    changes, levels = system.partial(beta, given)
    norms = column_norms(levels)
    alive = norms**2 > FLOORS[norms.itemsize] * system.level_norms**2
    levels *= alive / np.where(alive, norms, 1)
    changes /= np.maximum(column_norms(changes), 1e-30)
    return changes, levels


def whitener(gram: Array) -> Array:
    """Return W with ``W' gram W = I`` on the directions that ``gram`` does not annihilate."""
    values, vectors = np.linalg.eigh(gram.astype(float))
    keep = values > FLOORS[gram.itemsize]
    return vectors[:, keep] / np.sqrt(values[keep])


def _find_twins(changes: Array) -> Array:
    """Return each series' twin if that is an earlier one, else -1."""
    likeness = (changes.T @ changes) ** 2
    np.fill_diagonal(likeness, 0)
    nearest, series = likeness.argmax(axis=1), np.arange(len(likeness))
    mutual = (nearest[nearest] == series) & (likeness[series, nearest] > TWIN_SHARE)
    return np.where(mutual & (nearest < series), nearest, -1)


@dataclass(frozen=True)
class Search:
    """Where to look: within ``groups`` of series, at baskets of up to ``max_basket``.

    ``twins`` lists, for each group, the pairs that move almost as one from day to day. They are few
    and likely, so they get a noise floor of their own. The bootstrap's signs leave the correlation
    of changes as it is, so choosing them by it does not bias the test.
    """

    groups: tuple[Array, ...]
    twins: tuple[Array, ...]
    max_basket: int

    @classmethod
    def over(cls, system: System, groups: tuple[Array, ...], max_basket: int) -> "Search":
        """Set up the search of ``system``."""
        changes = normalised(system, np.empty((system.n_series, 0)))[0]
        return cls(groups, tuple(_find_twins(changes[:, group]) for group in groups), max_basket)

    @property
    def charge(self) -> float:
        """The likelihood ratio that one more series must bring, above the best of pure chance."""
        return 2 * float(np.log(max(map(len, self.groups)))) + 4

    def candidates(self, changes: Array, levels: Array, keep: int) -> list[Candidate]:
        """Return the best ``keep`` of each kind and group, from `normalised` data."""
        found = []
        for group, twin in zip(self.groups, self.twins, strict=True):
            columns = slice(None) if len(group) == changes.shape[1] else group
            scan = self._scan(changes[:, columns], levels[:, columns], twin, keep)
            for kind, score, members in scan:
                found.append(Candidate(kind, score, tuple(sorted(group[members].tolist()))))
        return found

    def best_scores(self, changes: Array, levels: Array) -> Array:
        """Return the best score of each kind, or NaN for a kind that has no candidate."""
        scores = np.full(len(KINDS), np.nan)
        for candidate in self.candidates(changes, levels, 1):
            scores[candidate.kind] = np.fmax(scores[candidate.kind], candidate.score)
        return scores

    def rescore(self, kind: int, changes: Array, levels: Array) -> float:
        """Score one candidate again on `normalised` columns for its series alone."""
        scan = self._scan(changes, levels, np.arange(changes.shape[1]) - 1, 1)
        return max((score for found, score, _ in scan if found == kind), default=-np.inf)

    def _scan(
        self, changes: Array, levels: Array, twin: Array, keep: int
    ) -> Iterator[tuple[int, float, Array]]:
        n_obs, size = changes.shape
        level_gram, change_gram, cross = levels.T @ levels, changes.T @ changes, changes.T @ levels
        floor = FLOORS[levels.itemsize]

        def top(shares: Array) -> Array:
            order = np.argsort(-shares)[:keep]
            return order[shares[order] > 0]

        shares = np.diag(cross).astype(float) ** 2
        for series in top(shares):
            yield SINGLE, float(likelihood_ratio(shares[series], n_obs)), np.array([series])

        best, partner, with_twin = scan_pairs(level_gram, change_gram, cross, cross.T, twin, floor)
        for kind, shares, other in ((TWIN, with_twin, twin), (PAIR, best, partner)):
            for series in top(shares):
                score = float(likelihood_ratio(shares[series], n_obs))
                yield kind, score, np.array([series, other[series]])

        width = min(self.max_basket, size, n_obs // 5)
        if width > 2:
            shares, members = scan_baskets(level_gram, cross, width, floor)
            scores = likelihood_ratio(shares[:, 2:], n_obs) - self.charge * np.arange(1, width - 1)
            scores[shares[:, 2:] == 0] = -np.inf
            for series in top(np.exp(scores.max(axis=1) / n_obs)):
                extra = int(scores[series].argmax())
                yield BASKET, float(scores[series, extra]), members[series, : extra + 3]

        if size > 2 and n_obs > DENSE_RATIO * size:
            block = whitener(change_gram).T @ cross @ whitener(level_gram)
            if block.size:
                shares = np.linalg.eigvalsh(block.T @ block)
                yield DENSE, _dense_score(shares[-1], n_obs, size), np.arange(size)
                if n_obs > TRACE_RATIO * size:  # sees many weak relations that none shows alone
                    trace = float(likelihood_ratio(shares, n_obs).sum())
                    yield TRACE, (trace - size * (2 * size + 1)) / size, np.arange(size)


def _dense_score(share: Array, n_obs: int, size: int) -> float:
    """Centre and scale Johansen's statistic so that groups of different sizes can be compared.

    Without cointegration the eigenvalues fill Wachter's distribution, whose upper edge is used here
    (Onatski and Wang, 2018).
    """
    ratio = size / n_obs
    edge = ratio / (np.sqrt(2) - np.sqrt(1 - ratio)) ** 2
    return float(likelihood_ratio(share, n_obs) - likelihood_ratio(edge, n_obs)) / size ** (1 / 3)
