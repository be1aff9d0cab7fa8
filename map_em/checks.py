"""Find series that no model can use: missing, infinite, constant, copied or collinear."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    least_squares,
    orthonormal_basis,
    project_out,
    svd,
    triangular_factor,
    unit_columns,
)
from map_em.errors import InputError
from map_em.parallel import single_threaded_blas

MIN_ROWS = 20
MAX_SERIES = 10_000
MAX_ROWS = 2_000_000
MAX_CELLS = 100_000_000


def listed(names: Sequence[object], most: int = 6) -> str:
    """Join the first few names, quoted so that odd characters stay visible and harmless."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def check_size(n_rows: int, n_series: int) -> None:
    """Refuse a panel above the stated limits."""
    sizes = {"series": (n_series, MAX_SERIES), "rows": (n_rows, MAX_ROWS)}
    for what, (count, limit) in {**sizes, "values": (n_rows * n_series, MAX_CELLS)}.items():
        if count > limit:
            raise InputError(
                f"The data has {count:,} {what}, above the limit of {limit:,}. "
                "Rows must be periods and columns series; select or resample to get below it."
            )


def without_variation(panel: Array) -> Array:
    """Flag series that are constant, or that change by the same amount every period."""
    return np.diff(panel, axis=0).std(axis=0) <= 1e-13 * np.abs(panel).max(axis=0)


def dependent_series(panel: Array) -> dict[int, list[int]]:
    """Map each series that earlier ones determine exactly to those earlier series.

    Rescaled and shifted copies are always found. Longer combinations are found only when there are
    more rows than series; otherwise every series is one.
    """
    with single_threaded_blas():  # LAPACK's many small steps stall when the cores are busy
        return _dependent(np.diff(panel, axis=0))


def _dependent(changes: Array) -> dict[int, list[int]]:
    changes = unit_columns(changes - changes.mean(axis=0))
    gram = changes.T @ changes
    found: dict[int, list[int]] = {}
    for first, copy in zip(*np.nonzero(np.abs(gram) > 1 - 1e-13), strict=True):
        if first < copy:
            found.setdefault(int(copy), [int(first)])
    rest = np.delete(np.arange(len(gram)), list(found))
    if len(rest) >= len(changes) - 2:
        return found
    ridge = 1e-12 * np.eye(len(rest))
    if np.diag(np.linalg.cholesky(gram[np.ix_(rest, rest)] + ridge)).min() > 1e-3:
        return found
    left = np.abs(np.diag(triangular_factor(changes[:, rest])))
    for series in rest[left < 1e-7]:
        earlier = rest[(rest < series) & (left >= 1e-7)]
        weights = least_squares(changes[:, earlier], changes[:, [series]])[:, 0]
        found[int(series)] = earlier[np.abs(weights) > 1e-6].tolist()
    return found


def check_panel(panel: Array, names: Sequence[object]) -> None:
    """Raise an `InputError` that names the series, unless all of ``panel`` can be modelled."""
    check_size(*panel.shape)
    if panel.shape[1] < 2:
        raise InputError(f"Cointegration needs at least 2 series; the data has {panel.shape[1]}.")
    if len(panel) < MIN_ROWS:
        raise InputError(f"At least {MIN_ROWS} rows are needed; the data has {len(panel)}.")
    advice = (
        "Mend them, clean the data first (clean=True), or keep gaps: give fit gaps='model', or "
        "find_pairs overlap=."
    )
    _refuse(np.isinf(panel).any(axis=0), names, "Infinite values in {}.")
    _refuse(np.isnan(panel).any(axis=0), names, "Missing values (NaN) in {}. " + advice)
    size = np.abs(panel).max(axis=0)
    _refuse(
        (size > 1e70) | ((size < 1e-70) & (size > 0)), names, "Rescale the extreme values of {}."
    )
    drop = "Drop such series, or clean the data first (clean=True)."
    _refuse(without_variation(panel), names, "Constant, or a straight line: {}. " + drop)
    for series, sources in dependent_series(panel).items():
        what = "a duplicate of" if len(sources) == 1 else "an exact linear combination of"
        others = listed([names[source] for source in sources])
        raise InputError(f"Series {listed([names[series]])} is {what} {others}. {drop}")


def check_unexplained(before: Array, after: Array, names: Sequence[object]) -> None:
    """Refuse series whose changes the other regressors explain exactly."""
    gone = column_norms(after) < 1e-7 * column_norms(before)
    _refuse(gone, names, "The deterministic terms, exog and lags explain {} exactly.")


def check_spreads(levels: Array, beta: Array, names: Sequence[object]) -> None:
    """Refuse a relation that has no error in the regression's ``levels``, and so no loadings."""
    sizes = column_norms(levels) @ np.abs(beta)
    for weights in beta.T[column_norms(levels @ beta) < 1e-11 * sizes]:
        message = (
            "{} determine one another exactly, but for a value in the first or last rows. "
            "Drop one of these series."
        )
        _refuse(weights != 0, names, message)


def _refuse(flags: Any, names: Sequence[object], message: str) -> None:
    if flags.any():
        raise InputError(message.format(listed([names[int(i)] for i in np.flatnonzero(flags)])))


def determined_series(panel: Array) -> Array:
    """Flag the series in a combination of changes that the two rows before give exactly.

    A lag or a difference of another series does that. Panels with few rows are not checked.
    """
    if len(panel) < 4 * panel.shape[1] + 4:
        return np.zeros(panel.shape[1], bool)
    changes = np.diff(panel, axis=0)
    past, now = (x - x.mean(axis=0) for x in (np.c_[panel[1:-1], changes[:-1]], changes[1:]))
    with single_threaded_blas():
        basis, sizes, axes = svd(unit_columns(now))
        moving = sizes > 1e-5  # an identity within one row is no concern here
        _, left, turn = svd(project_out(orthonormal_basis(past), basis[:, moving]))
    weights = abs(turn[left < 1e-7] / sizes[moving] @ axes[moving])
    return (weights > 0.01 * weights.max(axis=1, keepdims=True)).any(axis=0)


def determined(names: Sequence[Any]) -> str:
    """Say what `determined_series` has found."""
    what = f"a combination of {listed(names)}" if len(names) > 1 else listed(names)
    return (
        f"Earlier rows determine {what} exactly, "
        "as they do a lag or a difference of another series. No likelihood can count the relations "
        "then, so drop the derived series."
    )
