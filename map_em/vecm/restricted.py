"""Maximum likelihood when each relation must lie in a space of its own.

Relations that share a space come from one eigenproblem, given the others. Taking turns never lowers
the likelihood (Johansen and Juselius, 1994). Series that do not adjust are conditioned on.
"""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array, column_norms, echelon, independent_columns, unit_columns
from map_em.vecm.johansen import Reduced
from map_em.vecm.loadings import Imposed
from map_em.vecm.spaces import reduced_echelon, where_zero

#: Turns end when one adds less than this to twice the log-likelihood, or after this many.
TOLERANCE, TURNS = 1e-9, 3000
#: Random starts for the data's own estimate, when turns can end at a lesser maximum.
STARTS = 20


@dataclass(frozen=True)
class Hypothesis:
    """Restrictions on a model of rank ``len(spaces) + others``.

    Attributes
    ----------
    spaces, pivots
        For each relation that is listed: columns that span its weights, with the inside terms as
        last rows, and the series whose weight is 1.
    common, others
        The space of the other relations, and their number.
    may_adjust
        Flags for the series that are not weakly exogenous.
    """

    spaces: tuple[Array, ...]
    pivots: tuple[int, ...]
    common: Array
    others: int
    may_adjust: Array

    @property
    def rank(self) -> int:
        """The number of relations."""
        return len(self.spaces) + self.others

    @property
    def blocks(self) -> list[tuple[Array, slice]]:
        """Each space, and the relations that lie in it."""
        listed = [(space, slice(n, n + 1)) for n, space in enumerate(self.spaces)]
        if self.others > 0:
            listed.append((self.common, slice(len(listed), self.rank)))
        return listed

    def random(self, rng: np.random.Generator, sizes: Array) -> Array:
        """Draw relations that obey the restrictions, for levels of the given ``sizes``."""
        parts = [
            (space / column_norms(space * sizes[:, None]))
            @ rng.standard_normal((space.shape[1], columns.stop - columns.start))
            for space, columns in self.blocks
        ]
        return np.hstack(parts)

    def unidentified(self, sizes: Array) -> list[int]:
        """Return the listed relations whose restrictions some mixture of relations obeys too."""
        beta = self.random(np.random.default_rng(0), sizes) * sizes[:, None]
        return [
            number
            for number, space in enumerate(self.spaces)
            if np.linalg.matrix_rank(unit_columns(np.c_[beta, space * sizes[:, None]]), 1e-10)
            < self.rank - 1 + space.shape[1]
        ]


def _start(reduced: Reduced, hypothesis: Hypothesis) -> Array:
    """Put each listed relation as near to the unrestricted ones as it can be."""
    free = np.linalg.qr(reduced.levels @ reduced.best(hypothesis.common)[1][..., : hypothesis.rank])
    nearest = Reduced(reduced.levels, free[0], reduced.n_obs)
    beta = np.zeros((len(free[0]), len(hypothesis.common), 0))
    for space, columns in hypothesis.blocks:
        listed = columns.start < len(hypothesis.spaces)
        found = (nearest.best(space) if listed else reduced.best(space, beta))[1]
        beta = np.concatenate([beta, found[..., : columns.stop - columns.start]], axis=2)
    return beta


def _aligned(reduced: Reduced, found: Array, before: Array) -> Array:
    """Turn and size relations, within their span, to lie nearest to what they were ``before``."""
    basis, upper = np.linalg.qr(reduced.levels @ found)
    left, _, right = np.linalg.svd(basis.mT @ reduced.levels @ before)
    return found @ np.linalg.solve(upper, left @ right)


def climb(
    reduced: Reduced,
    hypothesis: Hypothesis,
    start: Array | None = None,
    tolerance: float = TOLERANCE,
) -> tuple[Array, Array, Array]:
    """Return, for each panel, the relations, their `Reduced.gain` and whether it has settled.

    ``reduced`` is already conditioned on the series that do not adjust.
    """
    beta = _start(reduced, hypothesis) if start is None else start.copy()
    gain, active = reduced.gain(beta), np.arange(len(beta))
    moving = [(space, columns) for space, columns in hypothesis.blocks if space.shape[1] > 1]
    leap = np.ones(len(beta))
    for _ in range(TURNS):
        some, before = reduced[active], beta[active]
        now = before.copy()
        for space, columns in moving:
            found = some.best(space, np.delete(now, columns, axis=2))[1]
            now[..., columns] = _aligned(
                some, found[..., : columns.stop - columns.start], now[..., columns]
            )
        gained = some.gain(now)
        if len(moving) > 1:  # turns creep along a ridge, so leap along it (Doornik, 2018)
            further = now + leap[active, None, None] * (now - before)
            better = (leapt := some.gain(further)) > gained
            now[better], gained[better] = further[better], leapt[better]
            leap[active] = np.where(better, 3 * leap[active], np.maximum(leap[active] / 3, 1))
        improved = gained - gain[active]
        beta[active], gain[active] = now, gained
        active = active[(improved > tolerance) & (len(moving) > 1)]
        if not len(active):
            break
    return beta, gain, ~np.isin(np.arange(len(beta)), active)


def maximise(reduced: Reduced, hypothesis: Hypothesis) -> tuple[Array, float, bool]:
    """Do as `climb` for one panel, from several starts if it takes turns."""
    starts = _start(reduced, hypothesis)
    if sum(space.shape[1] > 1 for space, _ in hypothesis.blocks) > 1:
        rng, sizes = np.random.default_rng(0), column_norms(reduced.levels[0])
        starts = np.concatenate([starts, [hypothesis.random(rng, sizes) for _ in range(STARTS)]])
    beta, gain, settled = climb(reduced[np.zeros(len(starts), int)], hypothesis, starts)
    best = int(np.argmax(gain + 1e-6 * settled))
    return beta[best], float(gain[best]), bool(settled[best])


def normalised(beta: Array, hypothesis: Hypothesis, sizes: Array) -> tuple[Array, Array, Imposed]:
    """Give each relation a weight of 1. Returns beta, the series that have it, and what is free.

    The unlisted relations are made to lack one series of each other relation, as textbooks do.
    """
    listed, n_series = len(hypothesis.spaces), len(hypothesis.may_adjust)
    pivots, scaled = list(hypothesis.pivots), beta * sizes[:, None]
    frames = [
        reduced_echelon(s, [pivot]) for s, pivot in zip(hypothesis.spaces, pivots, strict=True)
    ]
    parts = [(space[:, 0], space[:, 1:], leads[1:]) for space, leads in frames]
    beta = beta / np.r_[beta[pivots, np.arange(listed)], np.ones(hypothesis.others)]
    if hypothesis.others:
        spent = _leading_rows(scaled[:n_series, :listed], pivots, [])
        rows = _leading_rows(scaled[:n_series], range(n_series), spent)
        beta[:, listed:], common = echelon(beta, np.array(rows))[:, listed:], hypothesis.common
        for row in spent:
            common = where_zero(common, np.eye(len(common))[row])
        pivots += rows[listed:]
        common, leads = reduced_echelon(common, rows[listed:])
        count = hypothesis.others
        parts += [(fixed, common[:, count:], leads[count:]) for fixed in common.T[:count]]
    # Rebuilt from its free weights alone, a relation keeps its ties and zeros exactly.
    beta = np.column_stack(
        [fixed + ways @ beta[leads, n] for n, (fixed, ways, leads) in enumerate(parts)]
    )
    directions = {tuple(way + 0.0): None for _, ways, _ in parts for way in ways.T}
    free = [[way in set(map(tuple, ways.T)) for _, ways, _ in parts] for way in directions]
    imposed = Imposed(
        np.reshape(list(directions), (-1, len(beta))).T,
        np.array(free, bool).reshape(-1, hypothesis.rank),
        hypothesis.may_adjust,
        np.full(hypothesis.rank, np.nan),
    )
    return beta, np.array(pivots), imposed


def _leading_rows(weights: Array, preferred: range | list[int], taken: list[int]) -> list[int]:
    """Add rows to ``taken`` until they fix the columns: ``preferred`` ones, if they weigh."""
    space, rows = np.linalg.qr(weights)[0], list(taken)
    for row in [*preferred, *independent_columns(space.T).tolist()]:
        left = space[row] - (basis := np.linalg.qr(space[rows].T)[0]) @ (basis.T @ space[row])
        if len(rows) < space.shape[1] and np.linalg.norm(left) > 0.01:
            rows.append(row)
    return rows
