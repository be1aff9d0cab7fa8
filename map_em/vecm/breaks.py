"""Shifts in the relations' means at unknown dates, found together with the rank.

A break is a step inside the relations, with a dummy for its first row and for each lag of that, in
case the series jump (Johansen, Mosconi and Nielsen, 2000). Johansen's statistics are taken at the
best dates, and every bootstrap panel chooses its own, so the p-values pay for the choice. A date is
the panel's first row at which the step is 1.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from map_em.arrays import Array, highest, orthonormal_basis, project_out
from map_em.parallel import Progress
from map_em.vecm.bootstrap import p_values
from map_em.vecm.johansen import Reduced, regression_blocks
from map_em.vecm.null_model import note_failed_checks, null_model
from map_em.vecm.system import System
from map_em.vecm.trace import DRAWS, KEPT, TraceTest

#: A regime has at least this share of the rows. The tests try about this many dates, and the
#: rows of this many of the largest changes.
SHORTEST, DATES, JUMPS = 0.1, 50, 4
#: Rows are weighted by the median size of this many changes around them.
WINDOW = 61
#: The most breaks, and the level of the test for each.
MOST, BREAK_LEVEL = 4, 0.05
#: Each test allows several new breaks, since one can hide another, and charges this for each.
PRICE = 12.0
#: A 95% interval holds the dates within this likelihood ratio of the best (Siegmund, 1988).
WITHIN = 7.35
#: Drawing stops when so many draws exceed a statistic.
ENOUGH = 40


class Dated(NamedTuple):
    """A break's row, the first and last row of its interval, and its p-value."""

    row: int
    low: int
    high: int
    p_value: float


@dataclass(frozen=True)
class Scan:
    """The likelihood of a break at many dates. Volatile rows have small ``weights``.

    Those, and the ``dates`` that the tests try, depend only on the sizes of the changes, which the
    wild bootstrap keeps. ``every`` has all possible dates, and ``jumps`` the clear jumps.
    """

    system: System
    weights: Array
    every: Array
    dates: Array
    jumps: Array

    @classmethod
    def of(cls, system: System) -> "Scan":
        """Set it up."""
        sizes = (orthonormal_basis(project_out(system.controls, system.changes)) ** 2).sum(axis=1)
        weights = (ndimage.median_filter(sizes, WINDOW) / sizes.mean() + 0.02) ** -0.5
        margin = max(int(SHORTEST * system.n_obs), 3)
        inner = slice(margin, -margin)
        every = system.rows[inner]
        squares = (sizes * weights**2 / sizes.mean())[inner] * system.n_series
        largest = highest(squares, JUMPS)
        dates = np.union1d(every[:: max(system.n_obs // DATES, 1)], every[largest])
        clear = largest[squares[largest] > PRICE + system.n_series]
        return cls(system, weights[:, None], every, dates, every[clear])

    def ratios(self, panels: Array, known: Array, dates: Array) -> tuple[Array, Array, Array]:
        """Return what each relation adds to twice the log-likelihood (panel, date, relation).

        The model has breaks at the ``known`` rows (panel, break) and at one of the ``dates``. Where
        that is too near a known one, the result is -inf. The other results are what the new break's
        dummies add (panel, date), and what the relations add without that break (panel, relation).
        """
        system, rows = self.system, self.system.rows
        n_dummies, size = system.lags.order + 1, system.n_series
        panels = panels.mT.copy().mT  # with time contiguous, the copies below are far faster
        lagged, levels, changes = regression_blocks(system, panels)
        since_known = rows[:, None] - known[:, None]
        # A dummy for a row takes that row out, and so does a weight of zero, at far less cost.
        has_dummy = ((since_known >= 0) & (since_known < n_dummies)).any(axis=2, keepdims=True)
        weights = np.where(has_dummy, 0.0, self.weights)
        terms = system.terms.outside(rows)
        terms = np.broadcast_to(terms, (len(panels), *terms.shape))
        blocks = terms, *lagged, levels, since_known > 0, changes
        columns = np.concatenate([block.mT for block in blocks], axis=1).mT
        columns *= weights
        squares = columns.mT @ columns
        ridge = 1e-13 * np.diagonal(squares, axis1=1, axis2=2) + 1e-100  # a dummy may be all zero
        upper = np.linalg.cholesky(squares + ridge[..., None] * np.eye(ridge.shape[1])).mT

        # Net of the lags and terms, the columns go: new dummies, new step, levels and changes.
        own, on_columns = _new_regressors(weights, columns, dates - rows[0], n_dummies)
        on_basis = on_columns @ np.linalg.inv(upper)[:, None]
        n_new = n_dummies + 1
        n_kept = levels.shape[2] + known.shape[1] + size
        on_controls, on_kept = on_basis[..., :-n_kept], on_basis[..., -n_kept:]
        gram = np.tile(np.eye(n_new + n_kept), (len(panels), len(dates), 1, 1))
        gram[..., :n_new, :n_new] = own - on_controls @ on_controls.mT + 1e-7 * np.eye(n_new)
        gram[..., n_new:, :n_new] = on_kept.mT
        before = upper[:, -n_kept:, -size:].mT  # the changes' coordinates, without the new break
        after = before[:, None] @ np.linalg.cholesky(gram)[..., n_new:, n_dummies:]

        log_dets = [np.linalg.slogdet(x @ x.mT)[1] for x in (before[:, None], after)]
        too_near = (np.abs(dates[:, None] - known[:, None]) < SHORTEST * len(rows)).any(axis=2)
        ratios = np.where(too_near[..., None], -np.inf, len(rows) * _logs(after))
        return ratios, len(rows) * (log_dets[0] - log_dets[1]), len(rows) * _logs(before)

    def likelihoods(
        self, panels: Array, known: Array, dates: Array, relations: slice
    ) -> list[Array]:
        """Return what some ``relations`` add at each date and at none, and each date's merit.

        A jump counts towards that only when it is clear, so that any large error is no rival.
        """
        ratios, jumps, without = self.ratios(panels, known, dates)
        merit = ratios[..., : relations.stop].sum(axis=2) + np.maximum(jumps - PRICE, 0)
        return [ratios[..., relations].sum(axis=2), without[:, relations].sum(axis=1), merit]

    def statistic(
        self, relations: slice, rows: list[int], panels: Array, _: object = None
    ) -> Array:
        """Return the trace of the last ``relations``, or what more breaks add to the first ones."""
        known = np.tile(np.array(rows, int), (len(panels), 1))
        best = np.full(len(panels), -np.inf)
        start = np.zeros(len(panels))
        for count in range(MOST - len(rows)):
            ratios, without, merit = self.likelihoods(panels, known, self.dates, relations)
            start = without if relations.stop and not count else start
            best = np.maximum(best, ratios.max(axis=1) - start - PRICE * count)
            known = np.c_[known, self.dates[merit.argmax(axis=1)]]
        return np.reshape(best, (-1, 1))

    def profile(self, rank: int, others: list[int]) -> Array:
        """Return the merit of `every` date for one break beside the ``others``."""
        known = np.array([others], int)
        return self.likelihoods(self.system.panel[None], known, self.every, slice(rank))[2][0]

    def with_one_more(self, rank: int, known: list[int]) -> list[int]:
        """Add the likeliest date, and then choose each of the others again."""
        rows = [*known, 0]
        for place in [len(known), *range(len(rows) * bool(known))]:
            row = self.every[self.profile(rank, rows[:place] + rows[place + 1 :]).argmax()]
            # The dummies of a date just before a jump cover that too, and so fit about as well.
            covered = (x for x in self.jumps if 0 <= x - row <= len(self.system.lagged))
            rows[place] = int(next(covered, row))
        return rows


def _new_regressors(
    weights: Array, columns: Array, places: Array, n_dummies: int
) -> tuple[Array, Array]:
    """Return the weighted cross products of a new break's dummies and step, for each of its places.

    They are those with each other (panel, place, new, new), and with the weighted ``columns``
    (panel, place, new, column). The ``places`` are sorted, so one pass gives the step's for all.
    """
    dummies = np.minimum(places[:, None] + np.arange(n_dummies), columns.shape[1] - 1)

    def after_each_place(values: Array) -> Array:
        between_places = np.add.reduceat(values, places + 1, axis=1)
        return np.cumsum(between_places[:, ::-1], axis=1)[:, ::-1]

    squares, weighted = weights[..., 0] ** 2, weights * columns
    own = np.zeros((len(columns), len(places), n_dummies + 1, n_dummies + 1))
    own[..., :-1, :-1] = squares[:, dummies, None] * np.eye(n_dummies)
    own[..., -1, 1:-1] = own[..., 1:-1, -1] = squares[:, dummies[:, 1:]]
    own[..., -1, -1] = after_each_place(squares)
    of_step = after_each_place(weighted)[:, :, None]
    return own, np.concatenate([weighted[:, dummies], of_step], axis=2)


def _logs(changes: Array) -> Array:
    """Return -log(1 - eigenvalue), from the changes' coordinates on the levels and on the rest."""
    size = changes.shape[-2]
    white = np.linalg.solve(changes[..., -size:], changes[..., :-size])
    return np.log1p(np.maximum(np.linalg.eigvalsh(white @ white.mT)[..., ::-1], 0))


def with_breaks(system: System, rows: list[int]) -> System:
    """Return the system with breaks at these ``rows``."""
    breaks = [(f"break {number}", row, system.lags.order) for number, row in enumerate(rows)]
    return replace(system, terms=system.terms.with_breaks(breaks))


def find_breaks(
    system: System,
    rank: int | None,
    level: float,
    rng: np.random.Generator,
    threads: int | None,
    progress: Progress,
) -> tuple[TraceTest, list[Dated], tuple[int, float] | None]:
    """Test the ranks in turn, and then add breaks at that rank while they are significant.

    The last result is the row and the p-value of the first break that was not.
    """
    system = system.standardised()
    scan = Scan.of(system)
    tests = []
    moduli: dict[int, float] = {}

    def tested(statistic: partial[Array], rank: int, rows: list[int]) -> tuple[float, float]:
        """Test against the model of a ``rank`` with breaks at some ``rows``."""
        null = with_breaks(system, rows)
        reduced = Reduced.of(null)
        observed = statistic(system.panel[None])[0]
        model, modulus = null_model(null, reduced, reduced.unrestricted()[1][0, :, :rank])
        moduli[rank] = max(modulus, moduli.get(rank, 0.0))
        drawn = model.statistics(statistic, observed, DRAWS, ENOUGH, rng, threads, progress)
        return float(observed[0]), float(p_values(drawn, observed)[0])

    for null in range(system.n_series):
        rows = scan.with_one_more(null, []) if null else []
        tests.append(tested(partial(scan.statistic, slice(null, None), []), null, rows))
        if tests[-1][1] > max(level, KEPT) and null + 1 >= (rank or 0):
            break
    test = TraceTest(*np.transpose(tests))
    rows = []
    chances = list[float]()
    rank = test.rank_at(level) if rank is None else rank
    further = None
    while rank and len(rows) < MOST:
        chance = tested(partial(scan.statistic, slice(rank), rows), rank, rows)[1]
        more = scan.with_one_more(rank, rows)
        if chance > BREAK_LEVEL:
            further = more[-1], chance
            break
        rows, chances = more, [*chances, chance]
    note_failed_checks(moduli)
    found = []
    for row, chance in zip(rows, chances, strict=True):
        merit = scan.profile(rank, [other for other in rows if other != row])
        low, high = scan.every[merit >= merit.max() - WITHIN][[0, -1]]
        found.append(Dated(row, min(int(low), row), max(int(high), row), chance))
    return test, sorted(found), further
