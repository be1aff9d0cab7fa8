"""Read dates that are written as numbers: 2024, 202401, 2024.01, 2024.25, 20240131, Unix times."""

import numpy as np
import pandas as pd

from map_em.arrays import Array
from pm_bvecm.data.time.parsing import months_into, numbered_periods

_DAY = 86_400


def coded_dates(cells: Array, *, named: bool) -> pd.DatetimeIndex | None:
    """Return the dates that numbers encode, if they do.

    Unless the numbers are ``named`` as dates, they must step as regularly as dates do. A
    spreadsheet's serial numbers always need the name, since they could count anything.
    """
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float, na_value=np.nan)
    if not len(numbers) or not np.isfinite(numbers).all():
        return None
    low, high, whole = numbers.min(), numbers.max(), (numbers % 1 == 0).all()
    if whole and low >= 1600_0000 and high < 2200_0000:
        dates = pd.to_datetime(numbers.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else dates
    if (dates := _within_years(cells, numbers, whole, 1000 if named else 1600)) is not None:
        months = np.diff(np.unique(dates.year * 12 + dates.month))
        return dates if named or _usual(months) in (1, 3, 6, 12) else None
    if named and low > 0 and 10_000 < high < 80_000:
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s")
    for unit, size in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if low > -3e9 * size and 1e8 * size < high < 5e9 * size:
            step = _usual(np.diff(np.unique(numbers)) / size)
            if named or (whole and step and (_DAY % step == 0 or step % 3600 == 0)):
                return _local_days(pd.to_datetime(numbers.astype(np.int64), unit=unit, utc=True))
    return None


def _usual(steps: Array) -> float:
    """Return the step that occurs most, if that is often; otherwise 0."""
    values, counts = np.unique(steps, return_counts=True)
    often = len(steps) > 1 and counts.max() > max(0.4 * len(steps), 1)
    return float(values[counts.argmax()]) if often else 0.0


def _within_years(
    cells: Array, numbers: Array, whole: bool, earliest: int
) -> pd.DatetimeIndex | None:
    """Read years, perhaps with a period's number or a fraction after them."""
    if numbers.max() < 2200:
        years, fraction = np.divmod(numbers, 1)
        if years.min() < earliest:
            return None
        if whole:
            return numbered_periods(years, np.ones(len(years)))
        parts = _after_the_point(cells)
        if parts.min() >= 1 and parts.max() <= 12:
            return numbered_periods(years, parts)
        for months in (12 * fraction, 12 * fraction - 0.5):  # a month's start, or its middle
            if np.allclose(months, np.round(months), 0, 0.07):
                return months_into(years, np.round(months))
        return None
    for base, most in ((100, 12), (10, 4)):
        years, parts = np.divmod(numbers, base)
        in_range = years.min() >= 1600 and years.max() < 2200
        weeks = base == 100 and 50 < parts.max() < 54 and np.ptp(years)
        if whole and in_range and parts.min() >= 1 and (parts.max() <= most or weeks):
            return numbered_periods(years, parts)
    return None


def _after_the_point(cells: Array) -> Array:
    """Return the digits as a number. Beside 1880.01, 1880.1 has lost a zero and is October."""
    digits = [(c if isinstance(c, str) else f"{c:.12g}").partition(".")[2] for c in cells]
    if any(part.startswith("0") for part in digits) or len(set(map(len, digits))) == 1:
        numbers = np.array([float(f"0.{part}0") for part in digits]) * 100
        if not np.allclose(numbers, numbers.round()):
            return np.zeros(1)
        tenths = (numbers.round() % 10 == 0).all()
        return numbers.round() / (10 if tenths else 1)
    return np.array([int(part[:4] or 0) for part in digits])


def _local_days(moments: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Give daily Unix times their day. East of Greenwich a local midnight falls on the eve."""
    distinct = moments.unique()
    if len(distinct) < 2 or np.median(np.diff(np.sort(distinct.as_unit("s").asi8))) < 0.9 * _DAY:
        return moments

    def oddness(days: pd.DatetimeIndex) -> tuple[bool, int]:
        return not days.is_month_start.all(), int((days.day_of_week > 4).sum())

    shift = pd.Timedelta(hours=14)  # the zone furthest east
    eve = oddness((distinct + shift).normalize()) < oddness(distinct.normalize())
    days = (moments + shift if eve else moments).normalize().tz_localize(None)
    return days if days.nunique() == len(distinct) else moments
