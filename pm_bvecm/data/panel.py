"""Turn what users pass in into a panel: a float DataFrame, oldest row first."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from map_em.checks import check_size, listed
from map_em.errors import InputError
from pm_bvecm.data.time.index import is_dated, row_labels
from pm_bvecm.support import memory
from pm_bvecm.support.text import when


def as_frame(data: Any, what: str, prefix: str) -> pd.DataFrame:
    """Wrap any table, leaving its values and labels as they are."""
    if hasattr(data, "dims") and hasattr(data, "to_pandas"):  # an xarray object
        if len(data.dims) > 2:
            raise InputError(
                f"{what} must have 2 dimensions (period, series), not {len(data.dims)}."
            )
        last = list(data.dims)[-1]
        if last in ("time", "date", "step") or data[last].dtype.kind == "M":
            data = data.transpose(last, ...)
        data = data.to_pandas()
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.to_frame() if isinstance(data, pd.Series) else data
    if isinstance(data, str):
        raise InputError(f"{what} must be a table, not text. Read a file with read_panel first.")
    values = (
        np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
    )
    if values.ndim not in (1, 2):
        raise InputError(f"{what} must have 2 dimensions (period, series), not {values.ndim}.")
    frame = pd.DataFrame(values)
    return frame.set_axis([f"{prefix}{n + 1}" for n in range(frame.shape[1])], axis=1)


def flat_name(name: Any) -> Any:
    """Join the levels of a column's name, if it has several."""
    return " ".join(map(str, name)) if isinstance(name, tuple) else name


def as_panel(data: Any, what: str = "data", prefix: str = "y") -> pd.DataFrame:
    """Return a float copy of ``data`` with distinct names, all text or all integers."""
    frame = as_frame(data, what, prefix)
    check_size(*frame.shape)
    memory.require(24.0 * frame.size, f"Copying {what}", "Keep fewer series or rows.")
    names = [flat_name(name) for name in frame.columns]
    columns = pd.Index(names if all(isinstance(n, Integral) for n in names) else map(str, names))
    if columns.has_duplicates:
        raise InputError(
            f"{what} has several series named {listed(columns[columns.duplicated()].unique())}."
        )
    frame = frame.infer_objects()
    if others := [
        n for n, kind in zip(columns, frame.dtypes, strict=True) if kind.kind not in "fiub"
    ]:
        raise InputError(f"Not numeric in {what}: {listed(others)}. Dates belong in the index.")
    values = np.array(frame.to_numpy(float, na_value=np.nan), order="C")
    panel = pd.DataFrame(values, row_labels(frame.index, what), columns, copy=False)
    panel.attrs = dict(frame.attrs)
    return panel


def check_not_infinite(panel: pd.DataFrame, what: str) -> None:
    """Refuse infinite values, naming the series. Gaps may stay."""
    if (infinite := np.isinf(panel).any()).any():
        raise InputError(f"Infinite {what} in {listed(list(panel.columns[infinite]))}.")


def check_positive(panel: pd.DataFrame, purpose: str) -> None:
    """Refuse values at or below zero, naming the series and the first such row."""
    low = panel <= 0
    if low.any(axis=None):
        names = list(panel.columns[low.any()])
        raise InputError(
            f"{purpose} needs values above zero, but {listed(names)} reach zero or less "
            f"(first at {when(low.any(axis=1).idxmax())})."
        )


def logarithm(panel: pd.DataFrame) -> pd.DataFrame:
    """Return natural logarithms."""
    check_positive(panel, "Taking logs")
    return np.log(panel)


def positions(chosen: Any, series: pd.Index, what: str) -> np.ndarray:
    """Return where the named series stand; None names them all."""
    if chosen is None:
        return np.arange(len(series))
    names = list(map(str, chosen if pd.api.types.is_list_like(chosen) else [chosen]))
    found = series.astype(str).get_indexer(list(dict.fromkeys(names)))
    if not names or (found < 0).any():
        unknown = [name for name in names if name not in series.astype(str)]
        cause = f"the data has no {listed(unknown)}" if unknown else "it names none"
        raise InputError(f"{what} must name series of the data; {cause}.")
    return found


def rows_between(panel: pd.DataFrame, start: Any, end: Any) -> pd.DataFrame:
    """Keep the rows from ``start`` to ``end``, both included. "2020" means all of that year."""
    if start is None and end is None:
        return panel
    rows = panel.iloc[row_at(panel.index, start, "left") : row_at(panel.index, end, "right")]
    if rows.empty:
        span = f"{when(panel.index[0])} to {when(panel.index[-1])}"
        raise InputError(f"No rows lie between the start and the end; the data runs from {span}.")
    return rows


def row_at(index: pd.Index, label: Any, side: str) -> int | None:
    """Return the position at which ``label`` starts (side "left") or ends (side "right")."""
    if label is None:
        return None
    text = isinstance(label, str)
    wanted = "a date written year first, like 2023-07-01" if is_dated(index) else "a row label"
    try:
        if is_dated(index) and text and not label[:4].isdigit():
            raise ValueError(label)
        key = int(label) if text and index.dtype.kind in "iu" else label
        if isinstance(index, pd.DatetimeIndex) and not text:
            key = pd.Timestamp(str(label))
        return int(index.get_slice_bound(key, side))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{label!r} must be {wanted}.") from None
