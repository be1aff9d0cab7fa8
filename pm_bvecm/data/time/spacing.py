"""How rows are spaced: in months, by a weekly timetable, or in even steps."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from map_em.arrays import Array

DAY, WEEK, YEAR = pd.Timedelta(days=1), pd.Timedelta(days=7), pd.Timedelta(days=365.25)
_MONDAY = np.datetime64("1970-01-05")
#: A weekday or a time of day is on the timetable if it is this common beside the commonest.
_REGULAR = 0.3
_SUMMER_TIMES = ("Europe/London", "America/New_York", "Australia/Sydney")
_NAMES = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class Spacing(Protocol):
    """A rule that divides time into periods."""

    @property
    def name(self) -> str:
        """The rule in words."""

    @property
    def per_year(self) -> float:
        """The periods in a year."""

    @property
    def per_day(self) -> float:
        """The periods in a day that has any."""

    @property
    def cycle(self) -> int:
        """The periods after which the calendar repeats; 1 if it sets no rhythm."""

    def periods(self, dates: pd.DatetimeIndex) -> Array:
        """Number the period of each date."""

    def following(self, dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
        """Return the dates of the next ``count`` periods."""


def wall_clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return local times without their zone."""
    return dates.tz_localize(None)


def on_clock_of(dates: pd.DatetimeIndex, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Put dates in the zone of others: as the same instants, unless they are foreign days."""
    if dates.tz is not None and like.tz is not None:
        same, local = dates.tz_convert(like.tz), wall_clock(like)
        if local.normalize().has_duplicates or set(same[:50].time) <= set(like.time):
            return same
    return _in_zone(wall_clock(dates), like)


def _in_zone(local: pd.DatetimeIndex, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    summer = np.ones(len(local), bool)
    return local.tz_localize(like.tz, summer, "shift_forward").as_unit(like.unit)


def _at_usual_time(days: pd.DatetimeIndex, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    local = wall_clock(dates)
    return _in_zone(days + commonest((local - local.normalize()).to_numpy()), dates)


def commonest(values: Array) -> np.generic:
    """Return the value that occurs most; the least of several."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def counted(steps: Array) -> Array:
    """Number rows by their steps, given in periods. Each step counts for at least one."""
    return np.r_[0, np.maximum(np.round(steps), 1).cumsum()].astype(int)


def _length(step: pd.Timedelta) -> str:
    units = {"week": WEEK, "day": DAY, "hour": DAY / 24, "minute": DAY / 1440}
    name = next((name for name, unit in units.items() if not step % unit), "second")
    count = step / units.get(name, DAY / 86_400)
    return f"every {name}" if count == 1 else f"every {count:g} {name}s"


@dataclass(frozen=True)
class Months:
    """One row in so many calendar months, on whichever day."""

    months: int
    per_day, cycle = 1.0, 1

    @property
    def name(self) -> str:
        return _NAMES.get(self.months, f"every {self.months} months")

    @property
    def per_year(self) -> float:
        return 12 / self.months

    def _anchors(self, dates: pd.DatetimeIndex) -> Array:
        """Return the month that each row stands for. An early last row closes its period."""
        months = (dates.year * 12 + dates.month - 1).to_numpy()
        phase = commonest(months % self.months)
        if np.median(dates.day) >= 26:
            return months + (phase - months) % self.months
        anchors = months - (months - phase) % self.months
        if len(anchors) > 1 and anchors[-1] == anchors[-2]:
            anchors[-1] += self.months
        return anchors

    def first_months(self, dates: pd.DatetimeIndex) -> pd.Index:
        """Number the month in which each row's period begins. A month's end closes a period."""
        return pd.Index(self._anchors(dates) - (self.months - 1) * (np.median(dates.day) >= 26))

    def periods(self, dates: pd.DatetimeIndex) -> Array:
        anchors = self._anchors(dates)
        by_month = (anchors - anchors[0]) // self.months
        # Dates that waver around the turn of a month are better told by their distances.
        by_days = counted(np.diff(wall_clock(dates)) / (YEAR * self.months / 12).to_timedelta64())
        return by_month if np.diff(by_month).all() and by_month[-1] <= by_days[-1] else by_days

    def following(self, dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
        months = self._anchors(dates)[-1] + self.months * np.arange(1, count + 1) - 1970 * 12
        starts, ends = (
            (months + n).astype("M8[M]").astype("M8[D]") - np.timedelta64(n, "D") for n in (0, 1)
        )
        day, weekdays = int(commonest(dates.day.to_numpy())), (dates.day_of_week < 5).all()  # type: ignore[arg-type]
        fixed, late = (dates.day == day).mean() > 0.9, np.median(dates.day) >= 26
        days = (
            ends if late and not fixed else np.minimum(starts + np.timedelta64(day - 1, "D"), ends)
        )
        weekday, week = (commonest(x.to_numpy()) for x in (dates.day_of_week, (dates.day - 1) // 7))
        if ((dates.day_of_week == weekday) & ((dates.day - 1) // 7 == week)).mean() > 0.85:
            days = np.busday_offset(
                starts, week, "forward", _WEEKDAYS[int(weekday)][:3]
            )  # expiries
        elif weekdays and not fixed and not dates.is_month_end.all():
            days = np.busday_offset(days, 0, "backward" if late else "forward")
        return _at_usual_time(pd.DatetimeIndex(days.astype("M8[us]")), dates)


@dataclass(frozen=True)
class Even:
    """Steps of one length. Whole days follow the local clock, and shorter steps do not."""

    step: pd.Timedelta
    cycle = 1

    @property
    def name(self) -> str:
        return {DAY: "daily", WEEK: "weekly"}.get(self.step) or _length(self.step)

    @property
    def per_year(self) -> float:
        return YEAR / self.step

    @property
    def per_day(self) -> float:
        return max(DAY / self.step, 1.0)

    def periods(self, dates: pd.DatetimeIndex) -> Array:
        return counted(((dates[1:] - dates[:-1]) / self.step).to_numpy())

    def following(self, dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
        if self.step % DAY:
            return pd.date_range(dates[-1], periods=count + 1, freq=self.step)[1:]
        days = wall_clock(dates).normalize()
        for twice_a_month in (pd.offsets.SemiMonthEnd(), pd.offsets.SemiMonthBegin()):
            if 13 <= self.step.days <= 17 and all(map(twice_a_month.is_on_offset, days[-8:])):
                days = pd.date_range(days[-1], periods=count + 1, freq=twice_a_month)
                return _at_usual_time(days[1:], dates)
        last = days[-1]
        if not self.step % WEEK:  # a holiday may have moved the last row within its week
            last += DAY * int(commonest(days.day_of_week.to_numpy()) - last.day_of_week)
        return _at_usual_time(pd.date_range(last, periods=count + 1, freq=self.step)[1:], dates)


def _in_week(dates: pd.DatetimeIndex, intraday: bool) -> tuple[Array, Array]:
    """Return each date's week, and the time since that began."""
    local = wall_clock(dates) if intraday else wall_clock(dates).normalize()
    return np.divmod(local.to_numpy() - _MONDAY, WEEK.to_timedelta64())


@dataclass(frozen=True, eq=False)
class Timetable:
    """Rows on some days of the week, or in some hours: ``slots`` count from Monday, 0:00."""

    slots: Array
    intraday: bool

    @classmethod
    def of(cls, dates: pd.DatetimeIndex, intraday: bool) -> "Timetable | None":
        """Return the timetable that almost all of ``dates`` keep to, if there is one."""
        local = wall_clock(dates)
        days = local.normalize()
        counts = np.bincount(days.unique().day_of_week, minlength=7)
        open_days = counts >= _REGULAR * counts.max()
        if days[-1] - days[0] < 2 * WEEK:  # too short to show a weekday that is always closed
            open_days[:5] = True
        times, counts = np.unique(((local if intraday else days) - days), return_counts=True)
        times = times[counts >= max(_REGULAR * counts.max(), 2)]
        slots = (np.flatnonzero(open_days)[:, None] * DAY.to_timedelta64() + times).ravel()
        seen = _in_week(dates, intraday)[1]
        if days[-1] - days[0] > 4 * WEEK:  # a week may open late and close early
            slots = slots[np.isin(slots, seen)]
        return cls(slots, intraday) if np.isin(seen, slots).mean() > 0.9 else None

    @property
    def _days(self) -> Array:
        return np.unique(self.slots // DAY.to_timedelta64())

    @property
    def name(self) -> str:
        names = tuple(_WEEKDAYS[day] for day in self._days)
        days = {_WEEKDAYS[:5]: "weekdays", _WEEKDAYS: "all days"}.get(names, ", ".join(names))
        if not self.intraday:
            return f"daily, on {days}"
        step = pd.Timedelta(commonest(np.diff(self.slots)))
        return f"{_length(step)}, {self.per_day:.3g} times a day on {days}"

    @property
    def per_year(self) -> float:
        return len(self.slots) * (YEAR / WEEK)

    @property
    def per_day(self) -> float:
        return len(self.slots) / len(self._days)

    @property
    def cycle(self) -> int:
        whole_days = self.intraday and self.per_day.is_integer()
        return int(self.per_day) if whole_days else len(self.slots)

    def periods(self, dates: pd.DatetimeIndex) -> Array:
        weeks, times = _in_week(dates, self.intraday)
        return weeks * len(self.slots) + np.searchsorted(self.slots, times, "right") - 1

    def following(self, dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
        weeks, slots = np.divmod(self.periods(dates[-1:]) + 1 + np.arange(count), len(self.slots))
        local = pd.DatetimeIndex(_MONDAY + weeks * WEEK.to_timedelta64() + self.slots[slots])
        return _in_zone(local, dates) if self.intraday else _at_usual_time(local, dates)


@dataclass(frozen=True)
class Abroad:
    """A rule on the clock of another ``zone``, for rows that are stamped in UTC."""

    rule: Spacing
    zone: str

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("rule"), name)

    def periods(self, dates: pd.DatetimeIndex) -> Array:
        return self.rule.periods(_from_utc(dates, self.zone))

    def following(self, dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
        return self.rule.following(_from_utc(dates, self.zone), count).tz_convert(dates.tz)


def _from_utc(dates: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    return wall_clock(dates).tz_localize("UTC").tz_convert(zone)


def _breaks(rule: Spacing, dates: pd.DatetimeIndex) -> int:
    return int((np.diff(rule.periods(dates)) != 1).sum())


def spacing_of(dates: pd.DatetimeIndex) -> Spacing:
    """Find the rule that leaves the fewest gaps among at least two increasing dates.

    In UTC a market's hours move with its summer time, so the three main calendars of it are tried.
    """
    best = _on_own_clock(dates)
    if str(dates.tz) in ("UTC", "None") and len(set(dates.hour)) > 1:
        for zone in _SUMMER_TIMES:
            if breaks := _breaks(best, dates):
                other = Abroad(_on_own_clock(_from_utc(dates, zone)), zone)
                best = other if _breaks(other, dates) < 0.75 * breaks else best
    return best


def _on_own_clock(dates: pd.DatetimeIndex) -> Spacing:
    days = wall_clock(dates).normalize()
    intraday = days.has_duplicates
    steps = ((dates[1:] - dates[:-1]) if intraday else (days[1:] - days[:-1])).to_numpy()
    usual = pd.Timedelta(np.sort(steps)[(len(steps) - 1) // 2])
    months = round(usual / YEAR * 12)
    if months and abs(usual.days - months * YEAR.days / 12) < 4 + months / 10:
        exact = len(steps) > 5 and (steps == usual).mean() > 0.9 and usual.days < 365
        if not exact:  # four weeks are not a month
            return Months(months)
    even = Even(usual)
    timetable = Timetable.of(dates, intraday) if usual < WEEK else None
    suits = timetable is not None and _breaks(timetable, dates) < 0.75 * _breaks(even, dates)
    return timetable if timetable is not None and suits else even
