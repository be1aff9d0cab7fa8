"""Choose the stretch of rows, and the series, that keep the most values."""

import numpy as np

from map_em.arrays import Array
from map_em.checks import MIN_ROWS
from map_em.errors import TooLittleData


def best_window(
    present: Array, periods: Array, longest: tuple[int, float], max_missing: float
) -> tuple[int, int, dict[int, str]]:
    """Return the rows that keep the most values, and the series that cannot stay for them.

    A series' spells are its stretches without a long hole; it stays if one spans the window. A
    hole skips more rows, or more of their ``periods``, than the two numbers in ``longest``.
    """
    if present.all() and (np.diff(periods) <= longest[1] + 1).all():
        return 0, len(present), {}
    counts = np.vstack([np.zeros(present.shape[1], int), present.cumsum(axis=0)])
    spells = []
    for series, flags in enumerate(present.T):
        rows = np.flatnonzero(flags)
        holes = (np.diff(rows) > longest[0] + 1) | (np.diff(periods[rows]) > longest[1] + 1)
        for part in np.split(rows, np.flatnonzero(holes) + 1):
            if len(part) >= MIN_ROWS:
                spells.append((part[0], part[-1] + 1, series))
    starts, ends, owners = np.array(spells, int).reshape(-1, 3).T
    best, window, members = 0, (0, len(present)), owners[:0]
    for first in np.unique(starts):
        open_ends = np.sort(ends[(starts <= first) & (ends > first)])[::-1]
        bounds = (open_ends - first) * np.arange(1, len(open_ends) + 1)
        for last, bound in sorted(
            dict(zip(open_ends, bounds, strict=True)).items(), key=lambda x: -x[1]
        ):
            if bound <= best:
                break
            spanning = owners[(starts <= first) & (ends >= last)]
            have = counts[last, spanning] - counts[first, spanning]
            full = have >= (1 - max_missing) * have.max()
            if full.sum() >= 2 and have[full].sum() > best:
                best = have[full].sum()
                window = (first, last)
                members = spanning[full]
    if not best and (shared := _most_shared_rows(present)) < MIN_ROWS:
        raise TooLittleData(
            f"No two series share more than {shared} rows, and {MIN_ROWS} are needed."
        )
    if not best:
        raise TooLittleData(
            f"No two series have {MIN_ROWS} rows in common without a hole of over {longest[0]} "
            "periods. To step over longer holes, raise max_hole=."
        )
    reasons = {}
    for series in np.setdiff1d(np.arange(present.shape[1]), members):
        rows = np.flatnonzero(present[:, series])
        late, early = rows[0] > window[0], rows[-1] < window[1] - 1
        holey = len(rows) < (1 - max_missing) * (rows[-1] + 1 - rows[0]) or not (late or early)
        reasons[series] = "too many gaps" if holey else "starts late" if late else "ends early"
    return *window, reasons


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
