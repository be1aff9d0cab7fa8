"""Choose the short-run dynamics: how many lagged differences, and whose."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from map_em.arrays import Array, project_out
from map_em.compiled import kernel, needed_by
from map_em.loops import dot
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms

#: Full lag matrices need this many observations for each lag coefficient of an equation.
AMPLE = 5
#: With this many rows a series, all levels can stand in for the unknown spreads.
LEVELS_AFFORDABLE = 20
LONGEST = 12
ROWS_AT_ONCE = 250


def fixed_lags(order: int, shape: tuple[int, ...]) -> Lags:
    """Use ``order`` lags: full matrices when the panel is long enough, else own lags."""
    n_rows, n_series = shape
    return Lags.uniform(order, n_series, full=n_rows - order - 1 >= AMPLE * n_series * order)


def longest_lag(n_rows: int) -> int:
    """Return the longest lag worth trying."""
    return min(int(n_rows ** (1 / 3)), n_rows // 12, LONGEST)


def depend_on_spreads(panel: Array) -> bool:
    """Say whether `choose_lags` needs the spreads; in a long panel it uses all the levels."""
    return len(panel) < LEVELS_AFFORDABLE * panel.shape[1]


def choose_lags(panel: Array, terms: Terms, beta: Array) -> Lags:
    """Choose lags by information criteria, given the spreads of ``beta``.

    Error correction itself makes changes autocorrelated, so the spreads must be held fixed.
    """
    return lags_given(panel, terms, beta if depend_on_spreads(panel) else np.eye(panel.shape[1]))


def lags_given(panel: Array, terms: Terms, beta: Array, in_step: float = 1.0) -> Lags:
    """Choose own lags, or full matrices if the Hannan-Quinn criterion prefers them.

    ``in_step`` is how many series move as one, and so repeat the same evidence.
    """
    n_rows, n_series = panel.shape
    system = System(panel, terms, Lags.uniform(longest_lag(n_rows), n_series))
    controls = system.controls_with(beta)
    own = Lags(tuple(_own_orders(system, controls, in_step).tolist()))
    longest = min(system.lags.order, (system.n_obs - controls.shape[1]) // (AMPLE * n_series))
    if longest < 1 or n_series == 1:
        return own
    charge = 2 * np.log(np.log(system.n_obs))
    criteria = full_lag_criteria(system.changes, system.lagged[:longest], controls, charge)
    residuals = System(panel, terms, own).partial(beta)[0][-system.n_obs :]
    rival = _misfit(project_out(controls, residuals)) + charge * sum(own.orders)
    order = 1 + int(criteria[1:].argmin())
    return Lags.uniform(order, n_series, full=True) if criteria[order] < rival else own


def choose_full_lags(panel: Array, terms: Terms) -> Lags:
    """Choose full lag matrices for the unrestricted VECM by the Hannan-Quinn criterion."""
    n_rows, n_series = panel.shape
    longest = min(longest_lag(n_rows), n_rows // (AMPLE * n_series))
    system = System(panel, terms, Lags.uniform(longest, n_series))
    controls = system.controls_with(np.eye(n_series))
    charge = 2 * np.log(np.log(system.n_obs))
    criteria = full_lag_criteria(system.changes, system.lagged, controls, charge)
    return Lags.uniform(int(criteria.argmin()), n_series, full=True)


def full_lag_criteria(changes: Array, lagged: list[Array], controls: Array, charge: float) -> Array:
    """Score 0, 1, 2, ... full lags: T log det of the residuals, plus ``charge`` a coefficient."""
    n_obs, size = changes.shape
    pieces = (np.hstack(piece) for piece in _net_rows(controls, [*lagged, changes]))
    gram = reduce(np.add, (piece.T @ piece for piece in pieces))
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    gram[np.diag_indices_from(gram)] += 1e-300
    # Past the first k lags, the changes' rows of the Cholesky factor hold what those leave.
    rows = np.linalg.cholesky(gram)[-size:]
    left = [rows[:, order * size :] for order in range(len(lagged) + 1)]
    misfits = [n_obs * np.linalg.slogdet(part @ part.T)[1] for part in left]
    return np.array(misfits) + charge * size**2 * np.arange(len(left))


def _net_rows(controls: Array, blocks: list[Array]) -> Iterator[list[Array]]:
    """Yield the blocks net of ``controls`` a few rows at a time, so that no lag is copied whole."""
    coefficients = [controls.T @ block for block in blocks]
    for first in range(0, len(controls), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        yield [b[rows] - controls[rows] @ c for b, c in zip(blocks, coefficients, strict=True)]


def _misfit(residuals: Array) -> float:
    return len(residuals) * float(np.linalg.slogdet(residuals.T @ residuals)[1])


@needed_by("estimates", "d2 l0")
@kernel
def _own_products(changes: Array, longest: int) -> Array:
    """Return, by series, the cross products of its lags and then its change."""
    grams, n_obs = np.empty((len(changes), longest + 1, longest + 1)), changes.shape[1] - longest
    for series in range(len(changes)):
        own, gram = changes[series], grams[series]
        for gap in range(longest + 1):
            product = dot(own[longest:], own[longest - gap :])
            for lag in range(longest + 1 - gap):  # each step back gains one term and loses one
                if lag:
                    first, last = longest - lag, longest + n_obs - lag
                    product += own[first] * own[first - gap] - own[last] * own[last - gap]
                gram[lag - 1, lag + gap - 1] = gram[lag + gap - 1, lag - 1] = product
    return grams


def _own_orders(system: System, controls: Array, in_step: float) -> Array:
    """Give all series the order that Akaike's criterion picks for them together, or more.

    Weak dynamics that many series share distort the search, and so do strong dynamics in a few.
    The pooled criterion sees the first kind and a strict criterion for each series the second.
    """
    n_obs, longest = system.n_obs, system.lags.order
    gram = _own_products(np.diff(system.panel, axis=0).T, longest)
    norms = np.sqrt(np.einsum("ijj->ij", gram)) + 1e-150
    explained = np.stack([x.T @ controls for x in (*system.lagged, system.changes)], axis=1)
    gram = (gram - explained @ explained.mT) / norms[:, :, None] / norms[:, None]
    last_row = np.linalg.cholesky(gram + 1e-10 * np.eye(longest + 1))[:, -1]
    squares = np.cumsum(last_row[:, ::-1] ** 2, axis=1)[:, ::-1]  # left after 0, 1, ... lags
    misfit = (n_obs - controls.shape[1]) * np.log(squares)
    orders = np.arange(longest + 1)
    penalty = 2 * system.n_series + in_step * np.log(n_obs)
    pooled = int((misfit.sum(axis=0) + orders * penalty).argmin())
    each = misfit + orders * np.log(n_obs * system.n_series)
    return pooled + each[:, pooled:].argmin(axis=1)
