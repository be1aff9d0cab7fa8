"""The time axis of a panel. Gaps, seasons, rows a year and future dates all come from here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.data.time.index import dates_of, is_dated
from pm_bvecm.data.time.spacing import (
    DAY,
    YEAR,
    Even,
    Months,
    Spacing,
    counted,
    on_clock_of,
    spacing_of,
    wall_clock,
)
from pm_bvecm.support.text import count_of, when

#: A gap of more periods than this is a hole: too long to step over as if it were one period.
MAX_HOLE = 10
#: Rows are uneven when more than this share of their steps skip periods.
UNEVEN = 0.25
TRADING_DAYS = 252
#: A measured number of days or rows a year becomes one of these when it is within 4% of it.
_CONVENTIONS = (365, TRADING_DAYS, 52, 26, 24, 13, 12, 4, 2, 1)


class Gap(NamedTuple):
    """So many periods without a row, between two row labels."""

    after: Any
    before: Any
    periods: int

    def __str__(self) -> str:
        count = count_of(self.periods, "period")
        return f"{count} between {when(self.after)} and {when(self.before)}"


def instants(index: pd.Index) -> Array:
    """Return the labels as microseconds, or none if they are not dates."""
    dates = dates_of(index)
    return np.empty(0, int) if dates is None else np.sort(dates.as_unit("us").asi8)


def in_words(gaps: list[Gap], most: int = 3) -> str:
    """Write out the first few gaps, and sum up the others."""
    rest = gaps[most:]
    more = f", and {sum(gap.periods for gap in rest):,} more in {len(rest):,} other gaps"
    return ", ".join(map(str, gaps[:most])) + (more if rest else "")


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """What row labels say about time. ``index`` has passed through `row_labels`.

    ``places`` may give the rows' positions in a longer table, for labels that say nothing.
    """

    index: pd.Index
    places: Array | None = None

    @cached_property
    def dates(self) -> pd.DatetimeIndex | None:
        """The date of each row, if the labels are dates in any form."""
        dates = dates_of(self.index)
        usable = dates is not None and dates.is_unique and dates.is_monotonic_increasing
        return dates if usable else None

    @cached_property
    def spacing(self) -> Spacing | None:
        """How the dates are spaced."""
        return None if self.dates is None or len(self.dates) < 2 else spacing_of(self.dates)

    @cached_property
    def _step(self) -> Any:
        """The step of numbers or durations that nearly always rise by the same amount."""
        if self.index.dtype.kind not in "iufm" or len(self.index) < 2:
            return None
        steps = np.diff(self.index.to_numpy())
        usual = np.sort(steps)[len(steps) // 2]
        if not (self.index[1:] > self.index[:-1]).all():
            return None
        return usual if np.isclose(steps / usual, 1, 0.02).mean() >= 0.9 else None

    @cached_property
    def periods(self) -> Array:
        """The period of each row, counted from the first. Labels that say nothing count rows."""
        if self.spacing is not None:
            periods = self.spacing.periods(self.dates)
            return periods - periods[0]
        if self._step is not None:
            return counted(np.diff(self.index.to_numpy()) / self._step)
        return np.arange(len(self.index)) if self.places is None else self.places - self.places[0]

    @property
    def skipped(self) -> Array:
        """The periods that lie between each row and the next."""
        return np.maximum(np.diff(self.periods) - 1, 0)

    @property
    def is_uneven(self) -> bool:
        """Whether rows follow no one spacing."""
        return bool((self.skipped > 0).sum() > UNEVEN * len(self.index) or self._crowded > 0.05)

    @cached_property
    def _crowded(self) -> float:
        """The share of steps that are far shorter than a period. The last may be cut short."""
        if self.spacing is None or self.dates is None or len(self.dates) < 3:
            return 0.0
        if not isinstance(self.spacing, Even | Months):
            return float((np.diff(self.periods) == 0).mean())
        steps = (self.dates[1:-1] - self.dates[:-2]) / YEAR * self.spacing.per_year
        return float((steps < 0.6).mean())

    @property
    def has_holidays(self) -> bool:
        """Whether rows are so close that a few absent ones are normal: weekly or closer."""
        return self.spacing is None or self.spacing.per_year > 50

    @property
    def is_daily_or_faster(self) -> bool:
        """Whether the rows are dated, and so close that a market can be shut for a whole one."""
        return self.spacing is not None and self.spacing.per_year >= 100

    @property
    def holidays(self) -> float:
        """The most periods that a gap can skip and still be a holiday, in which no time passes."""
        return self.hole_length() if self.has_holidays and self.spacing is not None else 0

    def elapsed(self, dropped: Array | None = None) -> Array:
        """Return the periods from the first row to each, holidays aside.

        A row that was ``dropped`` for a gap in some series was no holiday. Those are `instants`.
        """
        absent = np.where(self.skipped > self.holidays, self.skipped, 0)
        if dropped is not None and self.dates is not None:
            between_rows = np.diff(np.searchsorted(dropped, instants(self.index)))
            absent = np.maximum(absent, np.minimum(between_rows, self.skipped))
        return np.r_[0, 1 + absent].cumsum()

    def hole_length(self, max_hole: float = MAX_HOLE) -> float:
        """Return the most periods that a gap can skip without being a hole.

        Where a market closes at night, ``max_hole`` counts days. Other intraday gaps must also
        exceed 1% of the rows, which is then their share of the variance of the changes.
        """
        unit = 1.0 if self.spacing is None else self.spacing.per_day
        if isinstance(self.spacing, Even):
            unit = np.clip(len(self.index) / (100 * MAX_HOLE), 1, unit)
        if self.is_uneven:
            unit *= 1 + np.quantile(self.skipped, 0.9)
        return float(max_hole * unit)

    def gaps(self, longer_than: float = 0) -> list[Gap]:
        """Return the gaps, longest first."""
        skipped = self.skipped
        rows = np.flatnonzero(skipped > longer_than)
        rows = rows[np.argsort(-skipped[rows], kind="stable")]
        return list(map(Gap, self.index[rows], self.index[rows + 1], skipped[rows].tolist()))

    def remark(self) -> str | None:
        """Say what a model gets wrong by taking each step as one period, beyond holidays."""
        holes = self.gaps(self.hole_length())
        if self.is_uneven and self.spacing is not None:
            longest = "".join(f" The longest skips {gap}." for gap in self.gaps()[:1])
            return (
                f"The rows are unevenly spaced: most are {self.spacing.name}, but "
                f"{(self.skipped > 0).mean():.0%} of the steps are longer and {self._crowded:.0%} "
                f"shorter. Each step is taken as one period.{longest}"
            )
        if gaps := holes if self.has_holidays else self.gaps():
            return (
                f"There are no rows for {in_words(gaps)}. The step across is taken as one period."
            )
        return None

    def suits_seasons(self, seasons: int) -> bool:
        """Say whether a cycle runs over periods. One such as 21 trading days can only mean rows."""
        return seasons > 0 and (self.spacing is None or seasons % self.spacing.cycle == 0)

    def season_periods(self, seasons: int) -> Array:
        """Count each row's place for a cycle of ``seasons``, from the first row's.

        A cycle of whole days keeps to the local clock, so it skips or repeats an hour with it.
        """
        if not self.suits_seasons(seasons):
            return np.arange(len(self.index))
        if self.dates is None or self.dates.tz is None or not isinstance(self.spacing, Even):
            return self.periods
        if (step := self.spacing.step) >= DAY or (seasons * step) % DAY:
            return self.periods
        offsets = wall_clock(self.dates) - self.dates.tz_convert(None)
        return self.periods + np.round(((offsets - offsets[0]) / step).to_numpy()).astype(int)

    @property
    def rows_a_year(self) -> float:
        """The rows in a year, holes aside; `TRADING_DAYS` if there are no dates."""
        if self.spacing is None:
            return TRADING_DAYS
        if self._crowded > 0.05 and self.dates is not None:
            return float((len(self.dates) - 1) / ((self.dates[-1] - self.dates[0]) / YEAR))
        absent = self.skipped[self.skipped <= self.hole_length()].sum()
        rows = self.spacing.per_year * len(self.index) / (len(self.index) + absent)
        for usual in _CONVENTIONS:
            if abs(rows / self.spacing.per_day / usual - 1) < 0.04:
                return usual * self.spacing.per_day
        return float(rows)

    @property
    def _counts_periods(self) -> bool:
        """Whether the labels are numbers that rise in proportion to time, as years do."""
        if self.index.dtype.kind not in "iuf":
            return False
        rises = np.diff(self.index.to_numpy()) / np.maximum(np.diff(self.periods), 1)
        return bool(np.allclose(rises, rises[0], 0.01))

    def following(self, count: int) -> pd.Index | None:
        """Return the next ``count`` labels, or None if there is no telling.

        Trading days continue as weekdays, since future holidays are unknown. Numbers that do not
        step evenly, such as 202412, continue as dates.
        """
        index = self.index
        if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
            return pd.date_range(index[-1], periods=count + 1, freq=index.freq)[1:]
        if self.spacing is not None:
            dates = self.spacing.following(self.dates, count)
            if is_dated(index):
                return dates.to_period(index.freq) if isinstance(index, pd.PeriodIndex) else dates
            if not self._counts_periods:
                return dates
        if index.dtype.kind not in "iufm" or len(index) < 2:
            return None
        step = np.sort(np.diff(index.to_numpy()))[(len(index) - 1) // 2]
        return pd.Index(index.to_numpy()[-1] + step * np.arange(1, count + 1))

    def rows_in(self, other: "TimeAxis", what: str) -> Array:
        """Return the row of ``other`` that has each row's date or label, or -1.

        Days match whatever their time or zone, and months or quarters whichever day names them.
        """
        ours, theirs = self.dates, other.dates
        if ours is None or theirs is None:
            if other.index.equals(self.index):
                return np.arange(len(self.index))
            if other.index.has_duplicates:
                raise InputError(f"{what} cannot be matched to the data: its row labels repeat.")
            return other.index.get_indexer(self.index)
        zones_agree = (ours.tz is None) == (theirs.tz is None)
        if zones_agree and (rows := theirs.get_indexer(ours)).min(initial=0) >= 0:
            return rows
        ours = on_clock_of(ours, theirs) if zones_agree and ours.tz is not None else ours
        keys = [wall_clock(dates).normalize() for dates in (ours, theirs)]
        if isinstance(other.spacing, Months) and self.spacing in (other.spacing, None):
            keys = [other.spacing.first_months(dates) for dates in (ours, theirs)]
        if all(key.is_unique for key in keys):
            return keys[1].get_indexer(keys[0])
        if not zones_agree:
            raise InputError(f"Only one of {what} and the data has a time zone.")
        return rows

    def continued_by(self, future: "TimeAxis", what: str) -> tuple[pd.Index, Array]:
        """Refuse dates that are not the next ones. Returns their labels and periods ahead.

        They may skip as many periods at once as the past did for its holidays.
        """
        assert self.spacing is not None and self.dates is not None and future.dates is not None
        count = len(future.index)
        holidays = self.skipped[self.skipped <= self.hole_length()].max(initial=0)
        holidays = int(holidays) if self.has_holidays else 0
        expected = self.following(min(count * (1 + holidays), 2 * count + 2 * holidays) + 1)
        assert expected is not None
        dates = (
            expected if is_dated(expected) else self.spacing.following(self.dates, len(expected))
        )
        rows = future.rows_in(TimeAxis(dates), what)
        wrong = (rows < 0) | (np.diff(rows, prepend=-1) > 1 + holidays)
        if wrong.any():
            row = int(wrong.argmax())
            due = expected[rows[row - 1] + 1 if row else 0]
            raise InputError(
                f"{what} must start after {when(self.index[-1])} and go on period by period, but "
                f"it has {when(future.index[row])} where {when(due)} is due."
            )
        return expected[rows], rows + 1
