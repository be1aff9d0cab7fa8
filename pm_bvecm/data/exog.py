"""Match exogenous regressors to the data's rows, and to a forecast's."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import listed
from map_em.errors import InputError
from map_em.notes import collecting
from pm_bvecm.data.panel import as_frame, as_panel
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.data.time.clocks import check_one_clock, has_guessed_zone
from pm_bvecm.data.time.index import row_labels
from pm_bvecm.data.time.parsing import parse_dates
from pm_bvecm.support.text import when

#: How the columns of an array are named.
_PREFIX = {"exog": "x", "exog_coint": "z", "given": "y"}


def _has_labels(table: Any) -> bool:
    return isinstance(table, pd.DataFrame | pd.Series) or bool(getattr(table, "indexes", None))


def aligned_exog(
    exog: Any, data: Any, panel: pd.DataFrame, what: str = "exog"
) -> pd.DataFrame | None:
    """Return the rows of ``exog`` that go with ``panel``, which is ``data`` after any cleaning."""
    if exog is None:
        return None
    frame = as_panel(exog, what, _PREFIX[what])
    with collecting(hold=True):  # said once already
        original = row_labels(as_frame(data, "data", "y").index, "data")
    ours, theirs = TimeAxis(original), TimeAxis(frame.index)
    numbers = all(index.dtype.kind in "iuf" for index in (original, frame.index))
    by_label = _has_labels(exog) and _has_labels(data)
    if by_label and not numbers and (ours.dates is None) != (theirs.dates is None):
        undated, by_label = original if ours.dates is None else frame.index, False
        if undated.dtype.kind == "O":
            raise InputError(
                f"{what} cannot be matched to the data: labels like {listed(undated[:1])} are not "
                "understood as dates. Give both the same index, or pass it as an array."
            )
    are_dated = all(isinstance(getattr(x, "index", None), pd.DatetimeIndex) for x in (data, exog))
    if are_dated and (has_guessed_zone(data) or has_guessed_zone(exog)):
        check_one_clock([data, exog], ["`data`", f"`{what}`"])
    if not by_label and len(frame) != len(original):
        raise InputError(f"{what} has {len(frame)} rows, but the data has {len(original)}.")
    rows = TimeAxis(panel.index).rows_in(theirs if by_label else ours, what)
    values = np.vstack([frame.to_numpy(), np.full(frame.shape[1], np.nan)])[rows]
    frame = pd.DataFrame(values, panel.index, frame.columns)
    bad = ~np.isfinite(frame)
    if bad.any(axis=None):
        raise InputError(
            f"{what} has no finite value for {listed(list(frame.columns[bad.any()]))} at "
            f"{when(bad.any(axis=1).idxmax())}, and so in {bad.any(axis=1).sum()} of the data's "
            f"{len(frame)} rows."
        )
    return frame


def future_exog(exog: Any, past: pd.DataFrame, steps: int, what: str) -> pd.DataFrame:
    """Return the next ``steps`` rows, with their columns in the order of ``past``."""
    wanted = f"the next {steps} rows of {listed(list(past.columns))}"
    if exog is None:
        raise InputError(f"The model has {what}, so the forecast needs {what}= with {wanted}.")
    table, future = as_frame(exog, what, _PREFIX[what]), future_table(exog, past.index, what)
    named = isinstance(exog, pd.DataFrame) or (
        _has_labels(exog) and exog.ndim == 2 and not isinstance(table.columns, pd.RangeIndex)
    )
    unnamed_before = list(past.columns) == [f"{_PREFIX[what]}{n + 1}" for n in range(past.shape[1])]
    if named and set(future.columns) == set(past.columns):
        future = future[past.columns]
    elif named and (isinstance(exog, pd.DataFrame) or not unnamed_before):
        raise InputError(
            f"{what} must hold {wanted}; its columns are {listed(list(future.columns))}."
        )
    if future.shape != (steps, past.shape[1]):
        raise InputError(f"{what} must hold {wanted}; its shape is {future.shape}.")
    if not np.isfinite(future).all(axis=None):
        raise InputError(f"{what} has missing or infinite values.")
    return future


def future_table(values: Any, past: pd.Index, what: str) -> pd.DataFrame:
    """Return rows that follow the ``past`` ones as a panel."""
    table = as_frame(values, what, _PREFIX[what])
    return as_panel(table.set_axis(_settled(table.index, past)), what, _PREFIX[what])


def _settled(future: pd.Index, past: pd.Index) -> pd.Index:
    """Read a few dates like 01/02/2024 in the way that continues ``past``, if one does."""
    axis, texts = TimeAxis(past), future.to_numpy(object)
    if axis.dates is not None and len(texts) and all(isinstance(text, str) for text in texts):
        for dayfirst in (False, True):
            with contextlib.suppress(InputError):
                dates = parse_dates(texts, None, dayfirst=dayfirst, date_format=None)
                if (given := TimeAxis(dates)).dates is not None:
                    return axis.continued_by(given, "exog")[0]
    return future


def regressors_on(index: pd.Index, past: pd.DataFrame, given: Any, what: str) -> pd.DataFrame:
    """Return regressors for all rows of ``index``: the ``given`` ones, or else the ``past`` ones.

    Without labels, those given are the last rows.
    """
    values = past.reindex(index).to_numpy(float, copy=True)
    if given is not None:
        frame = as_panel(given, what, _PREFIX[what])
        if isinstance(given, pd.DataFrame) or set(past.columns) <= set(frame.columns):
            if missing := [name for name in past.columns if name not in frame.columns]:
                raise InputError(f"{what} lacks {listed(missing)}.")
            frame = frame[past.columns]
        if frame.shape[1] != past.shape[1]:
            raise InputError(f"{what} must hold {listed(list(past.columns))}, a column each.")
        if frame.index.equals(pd.RangeIndex(len(frame))):
            if len(frame) not in (len(index), np.isnan(values[:, 0]).sum()):
                raise InputError(f"Without row labels, {what} needs each new row, or all rows.")
            rows = np.arange(len(index)) - len(index) + len(frame)
        else:
            rows = TimeAxis(index).rows_in(TimeAxis(frame.index), what)
        values[rows >= 0] = frame.to_numpy()[rows[rows >= 0]]
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f"The model has {what}, so it needs {what}= with {listed(list(past.columns))} for the "
            f"new rows. {bad.sum()} have no finite value, first at {when(index[bad][0])}."
        )
    return pd.DataFrame(values, index, past.columns)
