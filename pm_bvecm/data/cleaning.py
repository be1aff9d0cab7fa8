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
from pm_bvecm.data.losses import OTHER_DAYS, RESAMPLE_OTHER_DAYS, check_enough, losses
from pm_bvecm.data.panel import as_panel, check_not_infinite
from pm_bvecm.data.time.axis import MAX_HOLE, Gap, TimeAxis, instants
from pm_bvecm.data.time.clocks import GUESSED_ZONE
from pm_bvecm.data.timetable import PERIODS, are_dated_apart, closed, resampled, resampling_advice
from pm_bvecm.data.window import LongHoles, best_window, costly
from pm_bvecm.support import memory
from pm_bvecm.support.text import when

#: Keys of ``DataFrame.attrs``: the mark that `read_panel` leaves, the record of cleaning, and
#: what reading and cleaning warned of, which a fit of the panel takes into its notes.
FROM_FILE, RECORD, NOTES = "pm_bvecm_read", "pm_bvecm_cleaning", "pm_bvecm_notes"
#: The key of the `dropped_rows`. They are one text, since pandas copies and compares ``attrs``.
DROPPED_ROWS = "pm_bvecm_dropped_rows"
#: How a message names a setting of `clean`, with any value.
_SETTING = re.compile(r"\b(resample|max_hole|max_stale|max_missing)=(\d*)")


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
        is_wanted = panel.attrs.get(FROM_FILE) if wanted is None else wanted
        return {} if is_wanted else None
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
        Series of a lower frequency, such as GDP, add their last value in it. Weeks end on Sunday.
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

    unsampled, filled_rows = _without_empty(original, dropped)
    panel, axis = unsampled, TimeAxis(unsampled.index, filled_rows)
    if resample is not None:
        _check_resample(resample, axis)
        panel = resampled(unsampled, resample, together=False)
        check_enough(panel, dropped)
        axis = TimeAxis(panel.index)

    window = _window(panel, axis, max_hole, max_missing, max_stale, dropped)
    if resample is not None:  # which series stay is known now, and so are their complete rows
        places = axis.index.get_indexer(window.index)
        window = resampled(unsampled[window.columns], resample).iloc[places]

    kept = _complete_rows(window, max_stale, dropped)
    kept = _drop(kept, _dependent(kept), dropped)
    if screen:
        kept = _drop(kept, _not_integrated(kept, screen, dropped), dropped)
    check_enough(kept, dropped)
    if resample is None:
        dropped |= dict.fromkeys(_on_other_days(original, kept.index, dropped), OTHER_DAYS)

    rows = {
        "outside the common window": len(panel) - len(window),
        "with gaps": len(window) - len(kept),
    }
    if n_empty := int(np.ptp(filled_rows)) + 1 - len(filled_rows):
        rows["that are empty"] = n_empty
    holes = axis.gaps(axis.hole_length(max_hole))
    said = losses(dropped, rows, holes, kept)
    if said and resample is None and (dropped or 2 * len(kept) < len(window)):
        advice = resampling_advice(unsampled)
        said[0] += "" if advice in said[0] else advice
    kept.attrs = _reported(original, said, resample, dropped, rows, holes)
    is_partial = window.isna().any(axis=1) & window.notna().any(axis=1)
    if partial_rows := [*dropped_rows(original), *instants(window.index[is_partial])]:
        kept.attrs[DROPPED_ROWS] = " ".join(map(str, partial_rows))
    return kept


def _without_empty(panel: pd.DataFrame, dropped: dict[str, str]) -> tuple[pd.DataFrame, Array]:
    """Drop empty rows, and empty or constant series. Return the other rows' places too."""
    filled_rows = np.flatnonzero(panel.notna().any(axis=1))
    empty_series = np.flatnonzero(panel.isna().all())
    panel = _drop(panel, dict.fromkeys(empty_series, "empty"), dropped).iloc[filled_rows]
    check_enough(panel, dropped)
    panel = _drop(panel, frozen_series(panel.to_numpy(), 1), dropped)
    check_enough(panel, dropped)
    return panel, filled_rows


def _window(
    panel: pd.DataFrame,
    axis: TimeAxis,
    max_hole: int,
    max_missing: float,
    max_stale: float,
    dropped: dict[str, str],
) -> pd.DataFrame:
    """Return the `_common_window`. Where there is none, say if resampling would give one."""
    shut = pd.DataFrame(closed(panel, axis), panel.index, panel.columns)
    longest = max_hole, axis.hole_length(max_hole)
    try:
        window = _common_window(panel, shut, axis.periods, longest, max_missing, max_stale, dropped)
        check_enough(window, dropped)
    except TooLittleData as error:
        advice = resampling_advice(panel)
        if isinstance(error, LongHoles) and not advice:
            advice = " To step over longer holes, raise max_hole=."
        raise TooLittleData(f"{error}{advice}") from None
    return window


def _complete_rows(window: pd.DataFrame, max_stale: float, dropped: dict[str, str]) -> pd.DataFrame:
    """Drop the rows with a gap, and then any series that is frozen in the others."""
    panel = window.dropna()
    check_enough(panel, dropped)
    if len(panel) == len(window):  # the window was checked on these very rows
        return panel
    return _drop(panel, _frozen(panel, max_stale), dropped)


def _not_integrated(
    panel: pd.DataFrame, screen: str | list[Any], dropped: dict[str, str]
) -> dict[Any, str]:
    """Return the places of the series that fail the ``screen``, with that reason."""
    from pm_bvecm.data import adf

    log: Any = screen
    if isinstance(screen, str):
        check_choice("screen", screen, ("levels", "logs", "auto"))
        log = {"levels": False, "logs": True}.get(screen, screen)
    levels = with_logs(panel, chosen_logs(panel, log, dropped))
    return dict.fromkeys(np.flatnonzero(~adf.dickey_fuller(levels)["is_i1"]), "not I(1)")


def _reported(
    original: pd.DataFrame,
    said: list[str],
    resample: str | None,
    dropped: dict[str, str],
    rows: dict[str, int],
    holes: list[Gap],
) -> dict[Any, Any]:
    """Raise what is to be ``said``, and return ``attrs`` that add to those of the ``original``."""
    release(dict.fromkeys(said, DataWarning))
    before = cleaning_record(original)
    earlier = before.get("rows_dropped", {})
    record = {
        "dropped": before.get("dropped", {}) | dropped,
        "rows_dropped": {why: earlier.get(why, 0) + rows.get(why, 0) for why in rows | earlier},
        "rows_read": before.get("rows_read", len(original)),
        "resample": resample or before.get("resample"),
    }
    named = [Gap(when(gap.after), when(gap.before), gap.periods)._asdict() for gap in holes]
    if all_holes := before.get("holes", []) + named:
        record["holes"] = all_holes
    clock = {key: zone for key, zone in original.attrs.items() if key == GUESSED_ZONE}
    return clock | {RECORD: record, NOTES: [*original.attrs.get(NOTES, ()), *said]}


def _check_resample(resample: str, axis: TimeAxis) -> None:
    check_choice("resample", resample, tuple(PERIODS))
    if axis.spacing is None:
        raise InputError("resample needs dates, and the data has none.")


def as_resampled(panel: pd.DataFrame, resample: str | None) -> pd.DataFrame:
    """Check the setting ``resample``, and apply it to a panel that keeps its gaps."""
    if resample is not None:
        _check_resample(resample, TimeAxis(panel.index))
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
    shared_rows = panel.notna().sum(axis=1).gt(1).sum()
    if shared_rows < overlap and are_dated_apart(panel):
        raise TooLittleData(f"No two series share {overlap} rows. {RESAMPLE_OTHER_DAYS}")

    dropped: dict[str, str] = {}
    short = dict.fromkeys(np.flatnonzero(counts < overlap), f"under {overlap} rows")
    panel = _drop(panel, short, dropped)
    panel = _drop(panel, _frozen(panel, arguments.get("max_stale", 0.5)), dropped)
    panel = panel.dropna(how="all").copy()
    check_enough(panel, dropped)
    said = losses(dropped, {}, [], panel)
    panel.attrs = _reported(original, said, arguments.get("resample"), dropped, {}, [])
    return panel


def screen_for(log: Any) -> str | list[Any]:
    """Return the ``screen`` of `clean` that tests series on the scale that ``log`` gives them."""
    return log if isinstance(log, str | list) else "logs" if log else "levels"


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


def _on_other_days(original: pd.DataFrame, kept: pd.Index, dropped: dict[str, str]) -> list[str]:
    """Name the series that went for their gaps, and have no value in any row that was ``kept``."""
    gappy = [name for name in original if dropped.get(str(name)) == "too many gaps"]
    in_kept_rows = original.loc[original.index.isin(kept), gappy]
    return [str(name) for name in gappy if in_kept_rows[name].isna().all()]


def _frozen(panel: pd.DataFrame, max_stale: float) -> dict[Any, str]:
    spacing = TimeAxis(panel.index).spacing
    is_slow = spacing is not None and spacing.per_year <= 4
    return frozen_series(panel.to_numpy(), max_stale, is_slow=is_slow)


def _dependent(panel: pd.DataFrame) -> dict[int, str]:
    memory.require(
        8.0 * panel.shape[1] * (4 * panel.shape[1] + 4 * len(panel)),
        f"Comparing {panel.shape[1]:,} series with one another",
        "Keep fewer series.",
    )
    found = dependent_series(panel.to_numpy()) if panel.shape[1] else {}
    return {series: "duplicate" if len(of) == 1 else "collinear" for series, of in found.items()}
