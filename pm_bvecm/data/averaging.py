"""Slower series whose values are averages of several rows, as quarterly GDP is of its months."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import DataWarning, InputError, TooLittleData
from map_em.notes import note
from pm_bvecm.data.panel import positions
from pm_bvecm.data.time.axis import TimeAxis, in_words
from pm_bvecm.data.time.spacing import Months, wall_clock
from pm_bvecm.support.text import when


class PeriodMean(NamedTuple):
    """The ``value`` that one ``series`` has on average in some ``rows``."""

    series: int
    rows: Array
    value: float


def trailing_means(levels: Array, spans: Array | int) -> Array:
    """Average ``levels`` (..., row, series) over each row and those before it, ``spans`` in all.

    The first rows average as many as there are.
    """
    spans = np.broadcast_to(spans, levels.shape[-1])
    totals = levels.copy()
    for back in range(1, spans.max(initial=1)):
        totals[..., back:, spans > back] += levels[..., :-back, spans > back]
    return totals / np.minimum(spans, 1 + np.arange(levels.shape[-2])[:, None])


@dataclass(frozen=True, eq=False)
class Averaging:
    """Each series' ``spans``: the rows that one of its values averages, which for most is 1.

    The longest periods have ``step`` rows, and the others nest in them. One of them *closes*, or
    has its last row, at the row numbered ``phase``. A value may stand in any row of its period.
    """

    spans: Array
    step: int
    phase: int

    @classmethod
    def of(cls, levels: pd.DataFrame, names: list[Any]) -> "Averaging":
        """Work the periods out from the rows in which the series ``names`` have values."""
        axis = TimeAxis(levels.index)
        spans = np.ones(levels.shape[1], int)
        closing = {}
        refuse_absent_rows(axis)
        for name in names:
            column = levels.columns.get_loc(name)
            rows = np.flatnonzero(levels[name].notna())
            spans[column] = span = _span(name, rows, levels.index)
            closing[column] = rows[0] + _rows_to_close(axis, rows[0], span)
        slowest = int(spans.argmax())
        step, phase = int(spans[slowest]), int(closing[slowest] % spans[slowest])
        for column, row in closing.items():
            if step % spans[column] or (row - phase) % spans[column]:
                raise InputError(
                    f"The periods of {listed([levels.columns[column]])} do not nest in those of "
                    f"{listed([levels.columns[slowest]])}. Name only one of them in averaged."
                )
        return cls(spans, step, phase)

    def among(self, columns: Array) -> "Averaging":
        """Return that of some series. Their rows are still compared at the same `step`."""
        return replace(self, spans=self.spans[columns])

    def closing_rows(self, rows: Array, series: Array | int) -> Array:
        """Return the last row of the period in which each cell lies."""
        return rows + (self.phase - rows) % self.spans[series]

    def at_closing_rows(self, values: Array) -> Array:
        """Move ``values`` (row, series) there. One whose period lacks some rows is left out."""
        rows, series = np.nonzero(~np.isnan(values))
        last = self.closing_rows(rows, series)
        whole = (last >= self.spans[series] - 1) & (last < len(values))
        moved = np.full(values.shape, np.nan)
        moved[last[whole], series[whole]] = values[rows[whole], series[whole]]
        return moved

    def period_means(self, published: Array) -> list[PeriodMean]:
        """List the averaged values among those that are `at_closing_rows`."""
        rows, columns = np.nonzero(~np.isnan(published) & (self.spans > 1))
        return [
            PeriodMean(series, np.arange(1 - self.spans[series], 1) + row, published[row, series])
            for row, series in zip(rows.tolist(), columns.tolist(), strict=True)
        ]

    def like_with_like(self, published: Array) -> Array:
        """Return every series' mean in each of the longest periods, in its closing row.

        A mean is NaN unless the period has as many values as that series ever has in one.
        """
        periods = (np.arange(len(published)) - self.phase - 1) // self.step
        by_period = pd.DataFrame(published).groupby(periods)
        counts = by_period.transform("count")
        means = by_period.transform("mean").where(counts == counts.max()).to_numpy(copy=True)
        means[np.arange(len(published)) % self.step != self.phase] = np.nan
        return means

    def check(self, levels: pd.DataFrame, what: str) -> None:
        """Refuse different values for one period."""
        for column in np.flatnonzero(self.spans > 1).tolist():
            values = levels.iloc[:, column]
            periods = self.closing_rows(np.arange(len(values)), column)
            if (clashes := values.groupby(periods).transform("nunique") > 1).any():
                raise InputError(
                    f"{what} has several values of {listed([values.name])} for the period of "
                    f"{when(clashes.idxmax())}. That series is averaged, so give it one."
                )

    def warn_of_unused_values(self, levels: pd.DataFrame) -> None:
        """Name the values whose periods end after the last row."""
        rows, series = np.nonzero(levels.notna().to_numpy())
        is_unused = self.closing_rows(rows, series) >= len(levels)
        if is_unused.any():
            note(
                f"The last value of {listed(list(levels.columns[np.unique(series[is_unused])]))} "
                "is not used, since its period ends after the last row. To use it, pass it to "
                "forecast in given.",
                DataWarning,
            )

    def described(self, levels: pd.DataFrame) -> list[str]:
        """Say how each averaged series is read, by the example of its last value."""
        last = {x.series: x for x in self.period_means(self.at_closing_rows(levels.to_numpy()))}
        return [
            f"Each value of {listed([levels.columns[series]])} is the average of {len(rows)} rows: "
            f"the last is that of {when(levels.index[rows[0]])} to {when(levels.index[rows[-1]])}."
            for series, rows, _ in last.values()
        ]


def averaged_names(levels: pd.DataFrame, averaged: Any) -> list[Any]:
    """Return the series that the argument ``averaged`` names."""
    if averaged is None or not np.size(averaged):
        return []
    return list(levels.columns[positions(averaged, levels.columns, "averaged")])


def as_published(levels: pd.DataFrame, averaged: Any) -> pd.DataFrame:
    """Move each averaged value to the last row of its period, before which it cannot be known."""
    if not (names := averaged_names(levels, averaged)):
        return levels
    moved = levels.copy()
    moved[:] = Averaging.of(levels, names).at_closing_rows(levels.to_numpy())
    return moved


def refuse_absent_rows(axis: TimeAxis) -> None:
    """Periods are counted in rows, so none may be absent."""
    if gaps := axis.gaps(axis.holidays):
        raise InputError(
            f"With averaged series every row is needed, and there are none for {in_words(gaps)}. "
            "Add those as empty rows."
        )


def _span(name: Any, rows: Array, index: pd.Index) -> int:
    """Return the rows in a period of a series that has values in ``rows``."""
    steps = np.diff(rows)
    if not len(steps):
        raise TooLittleData(f"{listed([name])} has too few values to tell its periods by.")
    span = int(np.bincount(steps).argmax())
    if span == 1:
        raise InputError(
            f"{listed([name])} has values in consecutive rows, so it cannot be averaged. Give it "
            "one value in each of its periods, and leave the other rows empty."
        )
    if len(uneven := np.flatnonzero(steps % span)):
        raise InputError(
            f"The periods of {listed([name])} do not nest in the rows: most have {span} rows, but "
            f"its value of {when(index[rows[uneven[0] + 1]])} comes {steps[uneven[0]]} after the "
            "one before. Months nest in quarters, but weeks and days do not nest in months."
        )
    return span


def _rows_to_close(axis: TimeAxis, row: int, span: int) -> int:
    """Return the rows from a value's own ``row`` to the last of its period.

    A calendar quarter may be dated in any of its months, and a calendar year or half by its first
    row. Any other value, such as that of a fiscal year, closes its period.
    """
    if not isinstance(axis.spacing, Months) or axis.dates is None:
        return 0
    months = axis.spacing.months
    if 12 % (span * months):
        return 0
    place = (wall_clock(axis.dates)[row].month - 1) // months % span
    return span - 1 - place if place == 0 or span * months == 3 else 0


def note_slower_series(levels: pd.DataFrame, averaged: list[Any]) -> None:
    """Say how the slower series that are not ``averaged`` are read."""
    steps = levels.notna().apply(lambda seen: np.median(np.diff(np.flatnonzero(seen))))
    if slower := [name for name in steps.index[steps >= 2] if name not in averaged]:
        note(
            f"Series of a lower frequency than the rows: {listed(slower)}. Each value is taken as "
            "that of its own row, as a stock's would be. If it is the average or the total of its "
            "period, as GDP is, name the series in averaged=."
        )
