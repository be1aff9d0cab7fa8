"""Tell one set of price bars by its values, for files whose headings do not say."""

from itertools import permutations

import numpy as np

from map_em.arrays import Array

#: Bars are looked for in tables of at most this many columns, and in this many rows.
_WIDEST, _ROWS = 12, 2000


def find_bars(values: Array) -> dict[str, int]:
    """Return the column of each field, if there are bars. The rows must run oldest first."""
    if (values := values[-_ROWS:]).shape[1] > _WIDEST:
        return {}
    seen = np.isfinite(values).astype(float)
    both = seen.T @ seen
    above = (values[:, :, None] >= values[:, None]).sum(axis=0) >= 0.98 * both
    above &= (both > 4) & ~np.eye(len(both), dtype=bool)
    bounds = np.argwhere(above & (above.astype(int) @ above >= 2))
    for span, high, low in sorted((_distance(*values.T[[a, b]]), a, b) for a, b in bounds):
        inside = np.flatnonzero(above[high] & above[:, low]).tolist()
        if roles := _open_and_close(values, inside, span, (high, low)):
            bars = {"open": roles[0], "high": high, "low": low, "close": roles[1]}
            others = [column for column in range(len(both)) if column not in bars.values()]
            adjusted = [c for c in others if _is_adjusted(values[:, c], values[:, roles[1]])]
            return bars | ({"adjclose": adjusted[0]} if adjusted else {})
    return {}


def _distance(first: Array, second: Array) -> float:
    gaps = np.abs(first - second)
    return float(gaps[np.isfinite(gaps)].mean()) if np.isfinite(gaps).any() else np.inf


def _open_and_close(
    values: Array, inside: list[int], span: float, bounds: tuple[int, int]
) -> tuple[int, int] | None:
    """Find two columns that cross often, where one starts each row near the other's last value.

    Yields of four maturities keep their order too, but lie many days' moves apart and seldom cross.
    """
    leads = {}
    for first, last in permutations(inside, 2):
        start, end = values[:, first], values[:, last]
        signs = np.sign(end - start)
        signs = signs[np.abs(signs) == 1]
        crosses = len(signs) > 3 and (signs[1:] != signs[:-1]).mean() > 0.2
        backwards = _distance(end[1:], start[:-1])
        if crosses and 0 < span < 8 * _distance(end[1:], end[:-1]) and backwards > 0:
            leads[first, last] = _distance(start[1:], end[:-1]) / backwards
    usual = (bounds[0] - 1, bounds[1] + 1)
    if bounds[1] == bounds[0] + 1 and leads.get(usual, np.inf) < 1.2:
        return usual
    best = min(leads, key=leads.__getitem__, default=None)
    return best if best is not None and leads[best] < 0.7 else None


def _is_adjusted(column: Array, close: Array) -> bool:
    """Say whether a column is the close times a factor that seldom changes, and rises towards 1.

    A market value is such a multiple too, but by a number of shares.
    """
    with np.errstate(all="ignore"):
        factors, moves = np.log(column / close), np.abs(np.diff(np.log(close)))
        known = np.isfinite((steps := np.diff(factors)) + moves)
    if known.mean() < 0.5:
        return False
    steps, small = steps[known], 0.03 * moves[known].mean()
    steady = np.quantile(np.abs(steps), 0.8) < small and steps.min() > -30 * small
    return bool(steady and -3 < factors[1:][known][-1] < 1e-3)
