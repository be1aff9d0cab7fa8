"""Choose the stretch of rows, and the series, that keep the most values."""

import numpy as np

from map_em.arrays import Array
from map_em.checks import MIN_ROWS
from map_em.errors import TooLittleData


class LongHoles(TooLittleData):
    """The series share enough rows, but only on both sides of some holes."""


def _spells(present: Array, periods: Array, longest: tuple[int, float]) -> Array:
    """Return the starts, the ends and the series of the stretches without a hole."""
    spells = []
    for series, flags in enumerate(present.T):
        rows = np.flatnonzero(flags)
        holes = (np.diff(rows) > longest[0] + 1) | (np.diff(periods[rows]) > longest[1] + 1)
        for part in np.split(rows, np.flatnonzero(holes) + 1):
            if len(part) >= MIN_ROWS:
                spells.append((part[0], part[-1] + 1, series))
    return np.array(spells, int).reshape(-1, 3).T


def best_window(
    present: Array, periods: Array, longest: tuple[int, float], max_missing: float
) -> tuple[int, int, dict[int, str]]:
    """Return the rows that keep the most values, and the series that cannot stay for them.

    A series stays if one of its `_spells` spans the window, with few gaps. A hole skips more rows,
    or more of their ``periods``, than the two numbers in ``longest``. Where gaps leave no two
    series, a single one stays, so that the others' reasons are told.
    """
    if present.all() and (np.diff(periods) <= longest[1] + 1).all():
        return 0, len(present), {}
    counts = np.vstack([np.zeros(present.shape[1], int), present.cumsum(axis=0)])
    starts, ends, owners = _spells(present, periods, longest)
    best, window, members = 0, (0, len(present)), owners[:0]
    for first in np.unique(starts):
        open_ends = np.sort(ends[(starts <= first) & (ends > first)])[::-1]
        most_values = (open_ends - first) * np.arange(1, len(open_ends) + 1)
        bounds = dict(zip(open_ends, most_values, strict=True))
        for last in sorted(bounds, key=bounds.__getitem__, reverse=True):
            if bounds[last] <= best:
                break
            spanning = owners[(starts <= first) & (ends >= last)]
            have = counts[last, spanning] - counts[first, spanning]
            full = have >= (1 - max_missing) * have.max()
            if full.sum() >= 2 and have[full].sum() > best:
                best = have[full].sum()
                window, members = (first, last), spanning[full]
            elif not len(members) and len(spanning) >= 2 and last - first >= MIN_ROWS:
                window, members = (first, last), spanning[full]

    if not best and (shared := _most_shared_rows(present)) < MIN_ROWS:
        raise TooLittleData(
            f"No two series share more than {shared} rows, and {MIN_ROWS} are needed."
        )
    if not len(members):
        raise LongHoles(
            f"No two series have {MIN_ROWS} rows in common without a hole of over {longest[0]} "
            "periods."
        )
    others = np.setdiff1d(np.arange(present.shape[1]), members)
    return *window, {x: _reason(present[:, x], window, max_missing) for x in others}


def _reason(present: Array, window: tuple[int, int], max_missing: float) -> str:
    """Say why a series that is ``present`` in these rows cannot stay for the ``window``."""
    rows = np.flatnonzero(present)
    if len(rows) < MIN_ROWS:
        return f"under {MIN_ROWS} rows"
    is_sparse = len(rows) < (1 - max_missing) * (rows[-1] + 1 - rows[0])
    if not is_sparse and rows[0] > window[0]:
        return "starts late"
    if not is_sparse and rows[-1] < window[1] - 1:
        return "ends early"
    return "too many gaps"


def _most_shared_rows(present: Array) -> int:
    counts = present.T.astype("f4") @ present.astype("f4")
    return int(np.triu(counts, 1).max())


def costly(missing: Array) -> dict[int, str]:
    """Find the series whose gaps would take more values with their rows than they bring."""
    order = np.argsort(missing.sum(axis=0), kind="stable")
    complete = (~np.logical_or.accumulate(missing[:, order], axis=1)).sum(axis=0)
    values = complete * np.arange(1, len(order) + 1)
    keep = len(order) - int(values[:0:-1].argmax()) if len(order) > 2 else len(order)
    return dict.fromkeys(order[keep:].tolist(), "too many gaps")
