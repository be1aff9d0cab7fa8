"""The one cleaning step. It only ever removes rows and series, and says which; it never fills."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import MIN_ROWS, dependent_series, listed
from map_em.errors import (
    DataWarning,
    InputError,
    TooLittleData,
    check_choice,
    check_count,
    check_flags,
)
from map_em.notes import collecting, release
from pm_bvecm.data.frozen import frozen_series
from pm_bvecm.data.logs import chosen_logs, with_logs
from pm_bvecm.data.panel import as_panel, check_not_infinite
from pm_bvecm.data.time.axis import MAX_HOLE, Gap, TimeAxis, in_words, instants
from pm_bvecm.data.timetable import PERIODS, closed, paces, resampled
from pm_bvecm.data.window import best_window, costly
from pm_bvecm.support import memory
from pm_bvecm.support.text import when

#: Keys of ``DataFrame.attrs``: the mark that `read_panel` leaves, the record of cleaning, and
#: what reading and cleaning warned of, which a fit of the panel takes into its notes.
FROM_FILE, RECORD, NOTES = "pm_bvecm_read", "pm_bvecm_cleaning", "pm_bvecm_notes"
#: The key of the `dropped_rows`. They are one text, since pandas copies and compares ``attrs``.
DROPPED_ROWS = "pm_bvecm_dropped_rows"
#: How a message names a setting of `clean`, with any value.
_SETTING = re.compile(r"\b(resample|max_hole|max_stale|max_missing)=(\d*)")
OTHER_DAYS = "dated on other days"
#: What keeps the series that were dropped for some reasons.
_REMEDIES = {
    ("starts late", "ends early", "too many gaps"): (
        "To keep series with gaps, fit with gaps='model', or give find_pairs overlap=."
    ),
    (OTHER_DAYS,): "Series that are dated on other days need resample= to stay.",
    ("stale", "pegged"): "To keep stale and pegged series, set max_stale=1.",
}


def cleaning_record(panel: pd.DataFrame) -> dict[str, Any]:
    """Return what `clean` did to ``panel``."""
    return panel.attrs.get(RECORD, {})


def dropped_rows(panel: pd.DataFrame) -> Array:
    """Return the `instants` of the rows that `clean` dropped for a gap in some series."""
    return np.array(sorted(map(int, panel.attrs.get(DROPPED_ROWS, "").split())), int)


def cleaning_arguments(wanted: Any, panel: pd.DataFrame) -> dict[str, Any] | None:
    """Return those of `clean` that an argument ``clean=`` asks for, or None for no cleaning."""
    if not isinstance(wanted, Mapping):
        check_flags(clean=wanted)
        return {} if (panel.attrs.get(FROM_FILE) if wanted is None else wanted) else None
    known = list(inspect.signature(clean).parameters)[1:]
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"clean has no {listed(unknown)}. It has: {', '.join(known)}.")
    return dict(wanted)


@contextmanager
def advice_for_the_caller() -> Iterator[None]:
    """Word what `clean` advises for a call that takes its settings as ``clean={...}``."""

    def reworded(text: str) -> str:
        return _SETTING.sub(lambda found: f"clean={{'{found[1]}': {found[2] or '...'}}}", text)

    try:
        with collecting(hold=True) as said:
            yield
    except TooLittleData as error:
        raise TooLittleData(reworded(str(error))) from None
    release({reworded(text): kind for text, kind in said.items()})


def prepare(data: Any, wanted: Any) -> pd.DataFrame:
    """Return a panel, cleaned as is ``wanted`` or, by default, if it came from a file."""
    panel = as_panel(data)
    release(dict.fromkeys(panel.attrs.get(NOTES, ())))  # these have been raised already
    if (arguments := cleaning_arguments(wanted, panel)) is None:
        return panel
    with advice_for_the_caller():
        return clean(panel, **arguments)


def clean(
    data: Any,
    *,
    resample: str | None = None,
    max_missing: float = 0.1,
    max_stale: float = 0.5,
    screen: str | list[Any] | None = None,
    max_hole: int = MAX_HOLE,
) -> pd.DataFrame:
    """Return the largest usable panel without gaps, and warn once about all that was dropped.

    The window is the stretch of rows that keeps the most values. Series that do not span it go, as
    do constant, pegged, stale, duplicate and collinear ones. Then rows with a gap go.

    Parameters
    ----------
    data
        Levels, as for `fit`, with NaN for gaps.
    resample
        "weekly", "monthly", "quarterly" or "yearly": first keep each period's last complete row.
        Series of a lower frequency, such as GDP, add their last value in the period.
    max_missing
        Drop a series that lacks more than this share of the window's rows. Days of the week and
        times of day at which it never has values do not count, and those rows go.
    max_stale
        Drop a series that repeats its last value in more than this share of rows. 1 keeps all
        stale and pegged series.
    screen
        "levels" or "logs": also drop the series that are then not I(1); see `screen`. For a
        mixed panel, "auto" or a list of the series to take in logs, as for `fit`.
    max_hole
        The most periods in a row that may be absent and still be stepped over. The window lies on
        one side of any longer hole that all series share, whether its rows are empty or absent.

    Returns
    -------
    pandas.DataFrame
        Time by series, with no value filled or changed. A fit of it records what went.

    See Also
    --------
    screen : The test of unit roots.
    fit : With ``gaps="model"`` it keeps the gaps.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> bv.clean(bv.example("pairs"), resample="monthly").shape
    (24, 20)
    """
    for name, share in (("max_missing", max_missing), ("max_stale", max_stale)):
        if not 0 <= share <= 1:
            raise InputError(f"{name} must lie between 0 and 1, not {share!r}.")
    check_count("max_hole", max_hole, 0)
    original = as_panel(data)
    check_not_infinite(original, "values")
    dropped: dict[str, str] = {}
    panel = _drop(original, dict.fromkeys(np.flatnonzero(original.isna().all()), "empty"), dropped)
    filled = np.flatnonzero(original.notna().any(axis=1))
    _check_enough(panel := panel.iloc[filled], dropped)
    _check_enough(panel := _drop(panel, frozen_series(panel.to_numpy(), 1), dropped), dropped)
    axis = TimeAxis(panel.index, filled)
    empty = np.ptp(filled) + 1 - len(filled)
    unsampled = panel
    if resample is not None:
        check_choice("resample", resample, tuple(PERIODS))
        if axis.spacing is None:
            raise InputError("resample needs dates, and the data has none.")
        _check_enough(panel := resampled(panel, resample, together=False), dropped)
        axis = TimeAxis(panel.index)
    longest = axis.hole_length(max_hole)
    holes, observed = axis.gaps(longest), len(panel)
    shut = pd.DataFrame(closed(panel, axis), panel.index, panel.columns)
    try:
        panel = _common_window(
            panel, shut, axis.periods, (max_hole, longest), max_missing, max_stale, dropped
        )
    except TooLittleData as error:
        advice = _of_frequencies(panel, axis)
        if not advice and not panel.notna().sum(axis=1).gt(1).any() and axis.spacing is not None:
            advice = f" {_REMEDIES[(OTHER_DAYS,)]}"
        raise TooLittleData(f"{error}{advice}") from None
    window = len(panel)
    advice = "" if resample or not dropped else _of_frequencies(unsampled, axis)
    if resample is not None:  # which series stay is known now, and so are their complete rows
        places = axis.index.get_indexer(panel.index)
        panel = resampled(unsampled[panel.columns], resample).iloc[places]
    is_partial = panel.isna().any(axis=1) & panel.notna().any(axis=1)
    partial_rows = [*dropped_rows(original), *instants(panel.index[is_partial])]
    panel = panel.dropna()
    _check_enough(panel, dropped)
    if gaps := window - len(panel):  # otherwise the window has seen these very rows
        panel = _drop(panel, _frozen(panel, max_stale), dropped)
    panel = _drop(panel, _dependent(panel), dropped)
    if screen:
        from pm_bvecm.data import adf

        log: Any = screen
        if isinstance(screen, str):
            check_choice("screen", screen, ("levels", "logs", "auto"))
            log = {"levels": False, "logs": True}.get(screen, screen)
        levels = with_logs(panel, chosen_logs(panel, log, dropped))
        failed = np.flatnonzero(~adf.dickey_fuller(levels)["is_i1"])
        panel = _drop(panel, dict.fromkeys(failed, "not I(1)"), dropped)
    _check_enough(panel, dropped)
    if resample is None:
        dropped |= dict.fromkeys(_on_other_days(original, panel.index, dropped), OTHER_DAYS)
    rows = {"outside the common window": observed - window, "with gaps": gaps}
    rows |= {"that are empty": int(empty)} if empty else {}
    said = [text + advice for text in _losses(dropped, rows, holes, panel)]
    release(dict.fromkeys(said, DataWarning))
    before = cleaning_record(original)
    earlier = before.get("rows_dropped", {})
    panel.attrs = {
        RECORD: {
            "dropped": before.get("dropped", {}) | dropped,
            "rows_dropped": {k: earlier.get(k, 0) + rows.get(k, 0) for k in rows | earlier},
            "rows_read": before.get("rows_read", len(original)),
            "resample": resample or before.get("resample"),
        },
        NOTES: [*original.attrs.get(NOTES, ()), *said],
    }
    if partial_rows:
        panel.attrs[DROPPED_ROWS] = " ".join(map(str, partial_rows))
    named = [Gap(when(gap.after), when(gap.before), gap.periods)._asdict() for gap in holes]
    if named := before.get("holes", []) + named:
        panel.attrs[RECORD]["holes"] = named
    return panel


def as_resampled(panel: pd.DataFrame, resample: str | None) -> pd.DataFrame:
    """Check the setting ``resample``, and apply it to a panel that keeps its gaps."""
    if resample is not None:
        check_choice("resample", resample, tuple(PERIODS))
        if TimeAxis(panel.index).spacing is None:
            raise InputError("resample needs dates, and the data has none.")
    return resampled(panel, resample)


def ragged(data: Any, overlap: int, wanted: Any) -> pd.DataFrame:
    """Return a panel that keeps its gaps, for pairs that each have ``overlap`` rows or more.

    Empty rows go, and series with too few. Cleaning, as in `prepare`, also drops frozen series.
    """
    check_count("overlap", overlap, MIN_ROWS)
    original = as_panel(data)
    arguments = cleaning_arguments(wanted, original)
    if unused := sorted(set(arguments or ()) - {"resample", "max_stale"}):
        raise InputError(f"overlap keeps series with gaps, so {listed(unused)} cannot apply.")
    arguments = {"max_stale": 1} if arguments is None else arguments
    panel = as_resampled(original, arguments.get("resample"))
    release(dict.fromkeys(original.attrs.get(NOTES, ())))
    check_not_infinite(original, "values")
    counts = panel.count()
    if (counts >= overlap).sum() < 2:
        raise TooLittleData(
            f"overlap is {overlap}, but no two series have that many rows. The second longest has "
            f"{counts.nlargest(2).min()}."
        )
    dropped: dict[str, str] = {}
    short = dict.fromkeys(np.flatnonzero(counts < overlap), f"under {overlap} rows")
    panel = _drop(panel, short, dropped)
    panel = _drop(panel, _frozen(panel, arguments.get("max_stale", 0.5)), dropped)
    _check_enough(panel := panel.dropna(how="all"), dropped)
    said = _losses(dropped, {}, [], panel)
    release(dict.fromkeys(said, DataWarning))
    before = cleaning_record(original)
    record = {"rows_dropped": {}, "rows_read": len(original)} | before
    record["resample"] = arguments.get("resample") or before.get("resample")
    record["dropped"] = before.get("dropped", {}) | dropped
    panel = panel.copy()
    panel.attrs = {RECORD: record, NOTES: [*original.attrs.get(NOTES, ()), *said]}
    return panel


def screen_for(log: Any) -> str | list[Any]:
    """Return the ``screen`` of `clean` that tests series on the scale that ``log`` gives them."""
    return log if isinstance(log, str | list) else "logs" if log else "levels"


def _of_frequencies(panel: pd.DataFrame, axis: TimeAxis) -> str:
    """Advise resampling, if the series differ in frequency."""
    if axis.spacing is None or np.ptp(kinds := paces(panel)) == 0:
        return ""
    slow = listed(list(panel.columns[kinds > kinds.min()]))
    return f" Series of a lower frequency than the rest, {slow}, need resample= to stay."


def _common_window(
    panel: pd.DataFrame,
    shut: pd.DataFrame,
    periods: Array,
    longest: tuple[int, float],
    max_missing: float,
    max_stale: float,
    dropped: dict[str, str],
) -> pd.DataFrame:
    """Cut to the best window, and choose it again whenever a series that shaped it has to go."""
    while True:
        present = panel.notna() | shut
        first, last, outside = best_window(present.to_numpy(), periods, longest, max_missing)
        window = _drop(panel.iloc[first:last], outside, dropped)
        spanning = window.shape[1]
        window = _drop(window, _frozen(window, max_stale), dropped)
        window = _drop(window, costly(~present[window.columns].to_numpy(bool)[first:last]), dropped)
        if window.shape[1] in (spanning, 0, 1):
            return window
        seen = panel[window.columns].notna().any(axis=1).to_numpy()
        panel, shut = (frame.loc[seen, window.columns] for frame in (panel, shut))
        periods = periods[seen]


def _drop(panel: pd.DataFrame, reasons: dict[Any, str], dropped: dict[str, str]) -> pd.DataFrame:
    dropped.update({str(panel.columns[column]): reason for column, reason in reasons.items()})
    return panel.drop(columns=panel.columns[list(reasons)]) if reasons else panel


def _by_reason(dropped: dict[str, str]) -> str:
    reasons: dict[str, list[str]] = {}
    for name, reason in dropped.items():
        reasons.setdefault(reason, []).append(name)
    return "; ".join(f"{reason}: {listed(names, 12)}" for reason, names in reasons.items())


def _on_other_days(original: pd.DataFrame, kept: pd.Index, dropped: dict[str, str]) -> list[str]:
    """Name the series that went for their gaps, and have no value in any row that was ``kept``."""
    gappy = [name for name in original if dropped.get(str(name)) == "too many gaps"]
    in_kept_rows = original.loc[original.index.isin(kept), gappy]
    return [str(name) for name in gappy if in_kept_rows[name].isna().all()]


def _remedies(dropped: dict[str, str]) -> str:
    reasons = set(dropped.values())
    return "".join(f" {remedy}" for some, remedy in _REMEDIES.items() if reasons & set(some))


def _frozen(panel: pd.DataFrame, max_stale: float) -> dict[Any, str]:
    spacing = TimeAxis(panel.index).spacing
    is_slow = spacing is not None and spacing.per_year <= 4
    return frozen_series(panel.to_numpy(), max_stale, is_slow=is_slow)


def _check_enough(panel: pd.DataFrame, dropped: dict[str, str]) -> None:
    after = f" after dropping ({_by_reason(dropped)})" if dropped else ""
    if panel.shape[1] < 2:
        raise TooLittleData(
            f"Cointegration needs at least 2 series; there are {panel.shape[1]}{after}."
            + _remedies(dropped)
        )
    if len(panel) < MIN_ROWS:
        raise TooLittleData(
            f"At least {MIN_ROWS} complete rows are needed; there are {len(panel)}{after}."
            + " If the series are dated on different days, set resample=." * panel.empty
        )


def losses_of(cleaning: dict[str, Any], panel: pd.DataFrame) -> list[str]:
    """Say again, from its record, what cleaning dropped to leave ``panel``."""
    holes = [Gap(**hole) for hole in cleaning.get("holes", ())]
    return _losses(cleaning.get("dropped", {}), cleaning.get("rows_dropped", {}), holes, panel)


def _losses(
    dropped: dict[str, str], rows: dict[str, int], holes: list[Gap], panel: pd.DataFrame
) -> list[str]:
    parts = [f"{len(dropped)} series ({_by_reason(dropped)})"] if dropped else []
    parts += [f"{count} rows {reason}" for reason, count in rows.items() if count]
    cut = (
        f" No series has values for {in_words(holes)}, and no change is taken across such a hole "
        "unless you raise max_hole=."
    )
    kept = (
        f"Kept {panel.shape[1]} series and {len(panel)} rows, "
        f"{when(panel.index[0])} to {when(panel.index[-1])}."
    )
    kept += _remedies(dropped)
    return [f"Dropped {', '.join(parts)}. {kept}{cut if holes else ''}"] if parts else []


def _dependent(panel: pd.DataFrame) -> dict[int, str]:
    memory.require(
        8.0 * panel.shape[1] * (4 * panel.shape[1] + 4 * len(panel)),
        f"Comparing {panel.shape[1]:,} series with one another",
        "Keep fewer series.",
    )
    found = dependent_series(panel.to_numpy()) if panel.shape[1] else {}
    return {series: "duplicate" if len(of) == 1 else "collinear" for series, of in found.items()}
