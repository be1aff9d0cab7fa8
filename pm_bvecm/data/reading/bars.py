"""Tell price bars by their values: open, high, low and close, in any language or with no names."""

from itertools import permutations

import numpy as np

from map_em.arrays import Array

#: Bars are looked for in tables of at most this many columns, and in this many rows.
_WIDEST, _ROWS = 40, 2000


def find_bars(values: Array) -> list[dict[str, int]]:
    """Return the column of each field for each set of bars. The rows must run oldest first."""
    values, found = values[-_ROWS:], []
    free = list(range(values.shape[1] if values.shape[1] <= _WIDEST and len(values) > 4 else 0))
    while len(free) >= 4 and (bars := _first_set(values, free)):
        found.append(bars)
        free = [column for column in free if column not in bars.values()]
    return found


def _first_set(values: Array, free: list[int]) -> dict[str, int] | None:
    seen = np.isfinite(values[:, free]).astype(float)
    both = seen.T @ seen
    above = (values[:, free, None] >= values[:, None, free]).sum(axis=0) >= 0.98 * both
    above &= (both > 4) & ~np.eye(len(free), dtype=bool)
    spans = [
        (np.nanmean(values[:, free[high]] - values[:, free[low]]), high, low)
        for high, low in np.argwhere(above & (above.astype(int) @ above >= 2))
    ]
    for span, high, low in sorted(spans):
        inside = [free[n] for n in np.flatnonzero(above[high] & above[:, low])]
        roles = _open_and_close(values, inside, span, (free[high], free[low]))
        if roles is not None:
            bars = {"open": roles[0], "high": free[high], "low": free[low], "close": roles[1]}
            others = [column for column in free if column not in bars.values()]
            adjusted = [c for c in others if _is_adjusted(values[:, c], values[:, roles[1]])]
            return bars | ({"adjclose": adjusted[0]} if adjusted else {})
    return None


def _open_and_close(
    values: Array, inside: list[int], span: float, bounds: tuple[int, int]
) -> tuple[int, int] | None:
    """Find two columns that cross often, where one starts each row near the other's last value.

    Yields of four maturities keep their order too, but lie many days' moves apart and seldom cross.
    """

    def distance(first: Array, second: Array) -> float:
        gaps = np.abs(first - second)
        return float(gaps[np.isfinite(gaps)].mean()) if np.isfinite(gaps).any() else np.inf

    leads = {}
    for first, last in permutations(inside, 2):
        start, end = values[:, first], values[:, last]
        signs = np.sign(end - start)
        signs = signs[np.abs(signs) == 1]
        crosses = len(signs) > 3 and (signs[1:] != signs[:-1]).mean() > 0.2
        backwards = distance(end[1:], start[:-1])
        if crosses and 0 < span < 8 * distance(end[1:], end[:-1]) and backwards > 0:
            leads[first, last] = distance(start[1:], end[:-1]) / backwards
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
    known = np.isfinite(np.diff(factors) + moves)
    if known.mean() < 0.5:
        return False
    steps, small = np.diff(factors)[known], 0.03 * moves[known].mean()
    steady = np.quantile(np.abs(steps), 0.8) < small and steps.min() > -30 * small
    return bool(steady and -3 < factors[1:][known][-1] < 1e-3)
