"""The one cleaning step. It only ever removes rows and series, and says which; it never fills."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import MIN_ROWS, dependent_series, listed, without_variation
from map_em.errors import DataWarning, InputError, check_choice, check_flags
from pm_bvecm.data.logs import chosen_logs, with_logs
from pm_bvecm.data.panel import as_panel, check_not_infinite, is_dated
from pm_bvecm.support.text import when

#: Keys of ``DataFrame.attrs``: the mark that `read_panel` leaves, and the record of cleaning.
FROM_FILE, RECORD = "pm_bvecm_read", "pm_bvecm_cleaning"
PERIODS = {"weekly": "W", "monthly": "M", "quarterly": "Q"}
#: A hole of more rows than this is too long to step over as if it were one period.
MAX_HOLE = 10
#: A series is stale if it stands still for this share of the sample at a stretch.
STALE_RUN = 0.2
#: A series is pegged if its whole range is below this share of its level, and of others' ranges.
PEG_RANGE, PEG_RATIO = 0.01, 0.05


def cleaning_record(panel: pd.DataFrame) -> dict[str, Any]:
    """Return what `clean` did to ``panel``."""
    return panel.attrs.get(RECORD, {})


def prepare(data: Any, wanted: bool | None) -> pd.DataFrame:
    """Return a panel, cleaned if that is ``wanted`` or, by default, if it came from a file."""
    check_flags(clean=wanted)
    panel = as_panel(data)
    return clean(panel) if (panel.attrs.get(FROM_FILE) if wanted is None else wanted) else panel


def clean(
    data: Any,
    *,
    resample: str | None = None,
    max_missing: float = 0.1,
    max_stale: float = 0.5,
    screen: str | list[Any] | None = None,
) -> pd.DataFrame:
    """Return the largest usable panel without gaps, and warn once about all that was dropped.

    The window is the stretch of rows that keeps the most values. Series that do not span it go, as
    do constant, pegged, stale, duplicate and collinear ones. Then rows with a gap go.

    Parameters
    ----------
    data
        Levels, as for `fit`, with NaN for gaps.
    resample
        "weekly", "monthly" or "quarterly": keep each period's last complete row.
    max_missing
        Drop a series that lacks more than this share of the window's rows.
    max_stale
        Drop a series that repeats its last value in more than this share of rows. 1 keeps all
        stale and pegged series.
    screen
        "levels" or "logs": also drop the series that are then not I(1); see `screen`. For a
        mixed panel, "auto" or a list of the series to take in logs, as for `fit`.

    Returns
    -------
    pandas.DataFrame
        Time by series, with no value filled or changed. A fit of it records what went.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.clean(bv.example("pairs"), resample="monthly").shape
    (24, 20)
    """
    for name, share in (("max_missing", max_missing), ("max_stale", max_stale)):
        if not 0 <= share <= 1:
            raise InputError(f"{name} must lie between 0 and 1, not {share!r}.")
    original = as_panel(data)
    check_not_infinite(original, "values")
    dropped: dict[str, str] = {}
    panel = _drop(original, dict.fromkeys(np.flatnonzero(original.isna().all()), "empty"), dropped)
    panel = observed = panel.dropna(how="all")
    _check_enough(panel, dropped)
    panel = _drop(panel, _frozen(panel.to_numpy(), 1), dropped)
    _check_enough(panel, dropped)
    panel = _common_window(panel, max_missing, 1 if resample else max_stale, dropped)
    window, panel = len(panel), panel.dropna()
    gaps = window - len(panel)
    if resample is not None:
        panel = _last_rows(panel, resample)
    _check_enough(panel, dropped)
    if gaps or resample:  # otherwise the window has seen these very rows
        panel = _drop(panel, _frozen(panel.to_numpy(), max_stale), dropped)
    panel = _drop(panel, _dependent(panel), dropped)
    if screen:
        from pm_bvecm.data import adf

        log: Any = screen
        if isinstance(screen, str):
            check_choice("screen", screen, ("levels", "logs", "auto"))
            log = {"levels": False, "logs": True}.get(screen, screen)
        levels = with_logs(panel, chosen_logs(panel, log, dropped))
        failed = np.flatnonzero(~adf.screen(levels)["is_i1"])
        panel = _drop(panel, dict.fromkeys(failed, "not I(1)"), dropped)
    _check_enough(panel, dropped)
    rows = {"outside the common window": len(observed) - window, "with gaps": gaps}
    _warn(dropped, rows, panel)
    before = cleaning_record(original)
    panel.attrs = {
        RECORD: {
            "dropped": before.get("dropped", {}) | dropped,
            "rows_dropped": {
                k: n + before.get("rows_dropped", {}).get(k, 0) for k, n in rows.items()
            },
            "rows_read": before.get("rows_read", len(original)),
            "resample": resample or before.get("resample"),
        }
    }
    return panel


def screen_for(log: Any) -> str | list[Any]:
    """Return the ``screen`` of `clean` that tests series on the scale that ``log`` gives them."""
    return log if isinstance(log, str | list) else "logs" if log else "levels"


def _common_window(
    panel: pd.DataFrame, max_missing: float, max_stale: float, dropped: dict[str, str]
) -> pd.DataFrame:
    """Cut to the best window, and choose it again whenever a series that shaped it has to go."""
    while True:
        first, last, outside = _best_window(panel.notna().to_numpy(), max_missing)
        window = _drop(panel.iloc[first:last], outside, dropped)
        spanning = window.shape[1]
        window = _drop(window, _frozen(window.to_numpy(), max_stale), dropped)
        window = _drop(window, _costly(window.isna().to_numpy()), dropped)
        if window.shape[1] in (spanning, 0, 1):
            return window
        panel = panel[window.columns].dropna(how="all")


def _drop(panel: pd.DataFrame, reasons: dict[Any, str], dropped: dict[str, str]) -> pd.DataFrame:
    dropped.update({str(panel.columns[column]): reason for column, reason in reasons.items()})
    return panel.drop(columns=panel.columns[list(reasons)]) if reasons else panel


def _by_reason(dropped: dict[str, str]) -> str:
    reasons: dict[str, list[str]] = {}
    for name, reason in dropped.items():
        reasons.setdefault(reason, []).append(name)
    return "; ".join(f"{reason}: {listed(names, 12)}" for reason, names in reasons.items())


def _check_enough(panel: pd.DataFrame, dropped: dict[str, str]) -> None:
    after = f" after dropping ({_by_reason(dropped)})" if dropped else ""
    if panel.shape[1] < 2:
        raise InputError(
            f"Cointegration needs at least 2 series; there are {panel.shape[1]}{after}."
        )
    if len(panel) < MIN_ROWS:
        raise InputError(
            f"At least {MIN_ROWS} complete rows are needed; there are {len(panel)}{after}."
        )


def _warn(dropped: dict[str, str], rows: dict[str, int], panel: pd.DataFrame) -> None:
    parts = [f"{len(dropped)} series ({_by_reason(dropped)})"] if dropped else []
    parts += [f"{count} rows {reason}" for reason, count in rows.items() if count]
    if parts:
        warnings.warn(
            f"Dropped {', '.join(parts)}. Kept {panel.shape[1]} series and {len(panel)} rows, "
            f"{when(panel.index[0])} to {when(panel.index[-1])}.",
            DataWarning,
            stacklevel=3,
        )


def _best_window(present: Array, max_missing: float) -> tuple[int, int, dict[int, str]]:
    """Return the rows that keep the most values, and the series that cannot stay for them.

    A series' spells are its stretches without a long hole; it stays if one spans the window.
    """
    if present.all():
        return 0, len(present), {}
    counts = np.vstack([np.zeros(present.shape[1], int), present.cumsum(axis=0)])
    spells = []
    for series, flags in enumerate(present.T):
        rows = np.flatnonzero(flags)
        for part in np.split(rows, np.flatnonzero(np.diff(rows) > MAX_HOLE + 1) + 1):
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
                best, window, members = have[full].sum(), (first, last), spanning[full]
    if not best:
        raise InputError(f"No two series have {MIN_ROWS} rows in common without long gaps.")
    reasons = {}
    for series in np.setdiff1d(np.arange(present.shape[1]), members):
        rows = np.flatnonzero(present[:, series])
        late, early = rows[0] > window[0], rows[-1] < window[1] - 1
        holey = len(rows) < (1 - max_missing) * (rows[-1] + 1 - rows[0]) or not (late or early)
        reasons[series] = "too many gaps" if holey else "starts late" if late else "ends early"
    return *window, reasons


def _costly(missing: Array) -> dict[int, str]:
    """Find the series whose gaps would take more values with their rows than they bring."""
    order = np.argsort(missing.sum(axis=0), kind="stable")
    complete = (~np.logical_or.accumulate(missing[:, order], axis=1)).sum(axis=0)
    values = complete * np.arange(1, len(order) + 1)
    keep = len(order) - int(values[:0:-1].argmax()) if len(order) > 2 else len(order)
    return dict.fromkeys(order[keep:].tolist(), "too many gaps")


def _frozen(values: Array, max_stale: float) -> dict[Any, str]:
    """Find the series that do not move enough to be modelled."""
    reasons = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        ranges = (np.nanmax(values, 0) - np.nanmin(values, 0)) / np.nanmax(np.abs(values), 0)
    pegged = ranges < min(PEG_RANGE, PEG_RATIO * np.median(np.nan_to_num(ranges)))
    repeats = (np.diff(values, axis=0) == 0).sum(axis=0)
    doubtful = np.isnan(ranges + values.sum(axis=0)) | pegged | without_variation(values)
    for series in np.flatnonzero(doubtful | (repeats > min(MAX_HOLE, max_stale * len(values)))):
        column = values[:, series]
        column = column[~np.isnan(column)]
        moves = np.flatnonzero(np.diff(column))
        longest = np.diff(np.r_[-1, moves, len(column) - 1]).max() - 1
        if len(column) < 3:
            reasons[series] = "too many gaps"
        elif without_variation(column[:, None])[0]:
            reasons[series] = "a straight line" if len(moves) else "constant"
        elif max_stale < 1 and pegged[series]:
            reasons[series] = "pegged"
        elif max_stale < 1 and (
            1 - len(moves) / (len(column) - 1) > max_stale
            or longest > max(STALE_RUN * len(column), MAX_HOLE)
        ):
            reasons[series] = "stale"
    return reasons


def _dependent(panel: pd.DataFrame) -> dict[int, str]:
    found = dependent_series(panel.to_numpy()) if panel.shape[1] else {}
    return {series: "duplicate" if len(of) == 1 else "collinear" for series, of in found.items()}


def _last_rows(panel: pd.DataFrame, resample: str) -> pd.DataFrame:
    """Keep whole rows, so that all values in one were seen at the same time."""
    check_choice("resample", resample, tuple(PERIODS))
    index = panel.index
    if not is_dated(index):
        raise InputError("resample needs dates, and the data has none.")
    stamps = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    return panel[~stamps.to_period(PERIODS[resample]).duplicated(keep="last")]
