"""Shifts in the relations' means at unknown dates, found together with the rank.

A break is a step inside the relations. Johansen's statistics are taken at the best dates, and every
bootstrap panel chooses its own, so the p-values pay for the choice. A date is the panel's first row
at which the step is 1.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, orthonormal_basis, project_out
from map_em.parallel import Progress
from map_em.vecm.bootstrap import Models, p_values
from map_em.vecm.johansen import Reduced, regression_blocks
from map_em.vecm.system import System
from map_em.vecm.trace import DRAWS, KEPT, TraceTest

#: A regime has at least this share of the rows. The tests try about this many dates.
SHORTEST, DATES = 0.1, 60
#: Each test allows this many new breaks, since one can hide another, and charges this for each.
AT_ONCE, PRICE = 2, 12.0
#: The most breaks, and the level of the test for each.
MOST, BREAK_LEVEL = 4, 0.05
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


def _ratios(system: System, panels: Array, known: Array, dates: Array) -> Array:
    """Return what each relation adds to twice the log-likelihood (panel, date, relation).

    The model has steps at the ``known`` rows (panel, break) and at one of the ``dates``. Where that
    is too near a known one, the result is -inf.
    """
    lagged, levels, changes = regression_blocks(system, panels)
    terms, steps = system.terms.outside(system.rows), system.rows[:, None] > known[:, None]
    columns = project_out(
        fixed := orthonormal_basis(terms), np.concatenate([*lagged, levels, steps], 2)
    )
    basis, first = np.linalg.qr(columns)[0], len(lagged) * system.n_series
    changes = np.linalg.qr(project_out(basis[..., :first], project_out(fixed, changes)))[0]

    def with_step(values: Array) -> Array:
        """Return the columns' cross products with a step at each date."""
        return np.cumsum(values[..., ::-1, :], axis=-2)[..., system.rows[-1] - dates - 1, :]

    old, on_basis = basis[..., first:].mT @ changes, with_step(basis)
    length = system.rows[-1] - dates - (with_step(fixed) ** 2).sum(-1) - (on_basis**2).sum(-1)
    new = (with_step(changes) - on_basis[..., first:] @ old) / np.maximum(length, 1e-6)[
        ..., None
    ] ** 0.5
    squares = np.linalg.eigvalsh((old.mT @ old)[:, None] + new[..., None] * new[..., None, :])
    ratios = -system.n_obs * np.log1p(-np.minimum(squares[..., ::-1], 1 - 1e-16))
    near = (np.abs(dates[:, None] - known[:, None]) < SHORTEST * system.n_obs).any(axis=2)
    return np.where(near[..., None], -np.inf, ratios)


def _dates(system: System, every: bool = False) -> Array:
    margin = max(int(SHORTEST * system.n_obs), 3)
    return system.rows[margin : -margin : 1 if every else max(system.n_obs // DATES, 1)]


def _best(system: System, relations: slice, rows: list[int], panels: Array) -> Array:
    """Return what some ``relations`` add at the best further dates, which are chosen in turn."""
    dates, known, best = _dates(system), np.tile(np.array(rows, int), (len(panels), 1)), -np.inf
    for count in range(AT_ONCE):
        ratios = _ratios(system, panels, known, dates)[..., relations].sum(axis=2)
        best = np.maximum(best, ratios.max(axis=1) - PRICE * count)
        known = np.c_[known, dates[ratios.argmax(axis=1)]]
    return np.reshape(best, (-1, 1))


def _trace(system: System, rank: int, panels: Array, _: object = None) -> Array:
    """Return the trace statistic of a null ``rank``."""
    return _best(system, slice(rank, None), [], panels)


def _gain(system: System, rank: int, rows: list[int], panels: Array, _: object = None) -> Array:
    """Return the likelihood ratio of more breaks than those at some ``rows``."""
    without = Reduced.of(with_breaks(system, rows), panels).eigenvalues()[:, :rank]
    fixed = system.n_obs * np.log1p(-without).sum(axis=1, keepdims=True)
    return _best(system, slice(rank), rows, panels) + fixed


def _profile(system: System, rank: int, others: list[int]) -> tuple[Array, Array]:
    """Return all dates for one break beside the ``others``, and their likelihood ratios."""
    dates, known = _dates(system, every=True), np.array([others], int)
    return dates, _ratios(system, system.panel[None], known, dates)[0, :, :rank].sum(axis=1)


def _with_one_more(system: System, rank: int, known: list[int]) -> list[int]:
    """Add the likeliest date, and then choose each of the others again."""
    rows = [*known, 0]
    for place in [len(known), *range(len(rows) * bool(known))]:
        dates, ratios = _profile(system, rank, rows[:place] + rows[place + 1 :])
        rows[place] = int(dates[ratios.argmax()])
    return rows


def with_breaks(system: System, rows: list[int]) -> System:
    """Return the system with steps from these ``rows`` on."""
    breaks = tuple((f"break {number}", row) for number, row in enumerate(rows))
    return replace(system, terms=replace(system.terms, breaks=breaks))


def find_breaks(
    system: System,
    rank: int | None,
    level: float,
    rng: np.random.Generator,
    threads: int | None,
    progress: Progress,
) -> tuple[TraceTest, list[Dated]]:
    """Test the ranks in turn, and then add breaks at that rank while they are significant."""
    system, tests = system.standardised(), []

    def tested(statistic: partial[Array], rank: int, rows: list[int]) -> tuple[float, float]:
        """Test against the model of a ``rank`` with breaks at some ``rows``."""
        reduced, observed = (
            Reduced.of(null := with_breaks(system, rows)),
            statistic(system.panel[None])[0],
        )
        beta = reduced.unrestricted()[1][..., :rank]
        model = Models.of(null, system.panel[None], reduced.loadings(beta), beta, False)
        drawn = model.statistics(statistic, observed, DRAWS, ENOUGH, rng, threads, progress)
        return float(observed[0]), float(p_values(drawn, observed)[0])

    for null in range(system.n_series):
        rows = _with_one_more(system, null, []) if null else []
        tests.append(tested(partial(_trace, system, null), null, rows))
        if tests[-1][1] > max(level, KEPT) and null + 1 >= (rank or 0):
            break
    test, rows, chances = TraceTest(*np.transpose(tests)), [], list[float]()
    rank = test.rank_at(level) if rank is None else rank
    while rank and len(rows) < MOST:
        if (chance := tested(partial(_gain, system, rank, rows), rank, rows)[1]) > BREAK_LEVEL:
            break
        rows, chances = _with_one_more(system, rank, rows), [*chances, chance]
    found = []
    for row, chance in zip(rows, chances, strict=True):
        dates, ratios = _profile(system, rank, [other for other in rows if other != row])
        low, high = dates[ratios >= ratios.max() - WITHIN][[0, -1]]
        # Series that jump to the new mean show it a row after the step that explains the jump.
        found.append(Dated(row, min(int(low), row), max(int(high), row) + 1, chance))
    return test, sorted(found)
