"""Read dates in text. One format must fit all of them, and a true ambiguity is an error."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.data.time.months import month_number

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
_ZONE = r"Z|(?:UTC|GMT)?[-+]\d\d(?::?\d\d){0,2}|[A-Z]{2,4}"
_TIME = re.compile(rf"(?:T|,? +)(?P<clock>{_CLOCK}) ?(?P<zone>{_ZONE})?$")
#: An interval is dated by its start, so this is the rest of it.
_END = re.compile(r"(?<=.{8})( [-\u2013] | to |/(?=\d{4}-))\d.*")
_FILLER = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|er)\b| de | \[\w+\]$", re.I
)
_NUMBER = re.compile(r"[-+]?[\d']*[.,]?\d*|-?\d{1,3}([., ]\d{3})+([.,]\d+)?|\d[ ,.]\d{3}\S*")
_ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
#: Parts of a year, by the months in each. T is for trimestre, K for kvartal, S for semester.
_PARTS = {
    3: r"(?:Q|T|K|KV|QTR|QUARTER|QUARTAL|TRIM|TRIMESTRE)",
    6: r"(?:H|S|HALF)",
}
_PART = [
    (months, re.compile(pattern.format(word), re.I))
    for months, word in _PARTS.items()
    for pattern in (
        r"(?P<year>\d{{4}})-?{}-?0?(?P<part>[1-4])",
        r"{}-?(?P<part>[1-4])-?(?P<year>\d{{4}})",
        r"(?P<part>[1-4])-?{}-?(?P<year>\d{{4}})",
    )
] + [(3, re.compile(r"(?P<year>\d{4})-(?P<part>I{1,3}|IV)"))]
#: The shapes of plain dates, by the length of the period that they name.
_GRAINS = {
    "daily": re.compile(
        r"\d{1,4}-\d{1,2}-\d{1,4}|\d{1,4}-@\d+-\d{1,4}|@\d+-\d{1,2}-\d{2,4}|[12]\d{7}"
    ),
    "weekly": re.compile(r"\d{4}-?W\d\d?"),
    "monthly": re.compile(r"\d{4}-@?\d{1,2}|\d{1,2}-\d{4}|@\d+-(\d\d|\d{4})|[12]\d{5}"),
    "yearly": re.compile(r"(1[0-9]|2[01])\d\d"),
    "fiscal": re.compile(r"(FY-?)?\d{4}-(\d\d|\d{4})|FY-?\d{4}"),
}
_NUMERIC_FORMATS = ("%Y-%m-%d", "%m-%d-%Y", "%d-%m-%Y", "%m-%d-%y", "%d-%m-%y", "%y-%m-%d")
#: "@" marks a month that was given by its name.
_FORMATS = (
    *(*_NUMERIC_FORMATS, "%Y-%m", "%m-%Y", "%Y-@%m", "@%m-%Y", "@%m-%y"),
    *("%d-@%m-%Y", "@%m-%d-%Y", "%Y-@%m-%d", "%d-@%m-%y", "@%m-%d-%y"),
)
_DIGIT_FORMATS = {8: "%Y%m%d", 6: "%Y%m", 4: "%Y"}

#: Says where the text of a given number stands, for a message.
Place = Callable[[int], str]


def _named_month(word: re.Match[str]) -> str:
    return f"-@{month}-" if (month := month_number(word[0])) else word[0]


def _plain(text: str) -> tuple[str, str | None]:
    """Write a date as numbers and hyphens, and give the length of its period if it is one.

    A quarter or half-year becomes its first month.
    """
    text = re.sub(r"[^\W\d]{3,}", _named_month, _FILLER.sub(" ", text))
    text = re.sub(r"(?<=\d{4})[- :]?[Mm](?=\d)|[-\s/.,:'年月日]+", "-", text).strip("-")
    for months, pattern in _PART:
        if found := pattern.fullmatch(text):
            part = _ROMAN.get(found["part"]) or int(found["part"])
            grain = "quarterly" if months == 3 else "half-yearly"
            return f"{found['year']}-@{months * (part - 1) + 1}", grain
    return text, next((grain for grain, shape in _GRAINS.items() if shape.fullmatch(text)), None)


def grain_of(text: str) -> str | None:
    """Say whether text names a day, a month, a year and so on. Bare numbers count here."""
    if _ISO.fullmatch(text):
        return "daily"
    return _plain(_TIME.sub("", _END.sub("", text)))[1] if len(text) <= 60 else None


def looks_like_date(cell: Any) -> bool:
    """Say whether a cell has the shape of a date. Bare numbers do not; see `coded_dates`."""
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return False
    grain = grain_of(cell)
    if grain == "yearly":
        return cell.endswith("]")  # 1960 [YR1960]
    return grain is not None and not re.fullmatch(r"\(.*\)|.*-", cell)


def looks_like_clock(cell: Any) -> bool:
    """Say whether a cell is a time of day."""
    return isinstance(cell, str) and bool(re.fullmatch(_CLOCK, cell))


def parse_dates(
    cells: Array, lines: Array | None, *, dayfirst: bool | None, date_format: str | None
) -> pd.DatetimeIndex:
    """Read text dates. Times with a zone come back in UTC, unless there is at most one a day.

    The ``lines`` that the cells stand on, if any, go into messages.
    """
    codes, distinct = pd.factorize(cells)
    texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in distinct]

    def place(code: int) -> str:
        line = "" if lines is None else f" (line {lines[np.argmax(codes == code)]})"
        return f"{texts[code]!r}{line}"

    if date_format:
        return _by_format(texts, date_format, place)[codes]
    if _END.search(texts[0]):
        texts = [_END.sub("", text) for text in texts]
    if all(map(_ISO.fullmatch, texts)):  # the usual case, many times faster
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        if not dates.hasnans:
            return dates[codes]
    times = [_TIME.search(text) for text in texts]
    days = [text[: time.start()] if time else text for text, time in zip(texts, times, strict=True)]
    dates = _parse_days(days, dayfirst, place)
    if any(times) and dates.has_duplicates:
        dates = _with_times(dates, times, place)
    return dates[codes]


def _by_format(texts: list[str], pattern: str, place: Place) -> pd.DatetimeIndex:
    zoned = "%z" in pattern or "%Z" in pattern
    if re.search("%[UW]", pattern) and not re.search("%[awuAd]", pattern):  # weeks need a day
        texts, pattern = [f"{text} 1" for text in texts], f"{pattern} %w"
    try:
        dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format= is not valid ({error}).") from None
    if dates.hasnans:
        raise InputError(f"{place(int(dates.isna().argmax()))} does not fit {pattern!r}.")
    if zoned and np.ptp(dates.tz_convert(None).to_numpy()) >= np.timedelta64(len(dates) // 2, "D"):
        days = pd.DatetimeIndex([pd.to_datetime(text, format=pattern).date() for text in texts])
        return days if days.is_unique else dates
    return dates


def _parse_days(days: list[str], dayfirst: bool | None, place: Place) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(np.array(days, object))
    plain = [_plain(day)[0] for day in distinct]
    if (years := _fiscal_years(plain)) is not None:
        return numbered_periods(years, np.ones(len(years)))[codes]
    if dayfirst is None and re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", days[0]):
        usual = not pd.to_datetime(plain, format="%d-%m-%Y", errors="coerce").hasnans
        dayfirst = usual or None  # dotted dates put the day first
    excluded = {None: (), True: ("%m-%d", "%y"), False: ("%d-%m", "%y")}[dayfirst]
    layouts = [_DIGIT_FORMATS.get(len(plain[0]), "")] if plain[0].isdigit() else _FORMATS
    readings = [
        _read(plain, layout)
        for layout in layouts
        if layout and not layout.startswith(excluded) and not _read(plain[:1], layout).hasnans
    ]
    if _GRAINS["weekly"].fullmatch(plain[0]):
        weeks = [text.replace("-", "") + "-1" for text in plain]
        readings.append(pd.to_datetime(weeks, format="%GW%V-%u", errors="coerce"))
    if all(re.fullmatch(r"\d{4}-?([0-4]\d|5[0-3])", text) for text in plain):
        years, numbers = (
            np.array([int(text[n]) for text in plain]) for n in (slice(4), slice(-2, None))
        )
        if numbers.max() > 50 and numbers.min() > 0:
            readings.append(numbered_periods(years, numbers))
    whole = [dates for dates in readings if not dates.hasnans]
    if not whole:
        closest = min(readings, key=lambda dates: dates.isna().sum(), default=None)
        bad = 0 if closest is None else int(closest[codes].isna().argmax())
        raise InputError(
            f"{place(bad)} is not a valid date written like the others. Correct it or set "
            "date_format=."
        )
    whole.sort(key=_unevenness)
    for rival in whole[1:]:
        if not rival.equals(whole[0]) and not _unevenness(whole[0]) <= min(
            7, _unevenness(rival) / 4
        ):
            raise InputError(
                f"dates like {place(int((rival != whole[0])[codes].argmax()))} can be read "
                "day first or month first. Set dayfirst=True or dayfirst=False."
            )
    return whole[0][codes]


def _fiscal_years(plain: list[str]) -> Array | None:
    """Return the first year that each label such as 1980-81 or FY1980 names, if all are such."""
    found = [re.fullmatch(r"(FY)?-?(\d{4})(?:-(\d\d|\d{4}))?", text) for text in plain]
    if len(plain) > 1 and all(
        m and (str(int(m[2]) + 1).endswith(m[3]) if m[3] else m[1]) for m in found
    ):
        return np.array([int(match[2]) for match in found if match])
    return None


def _read(plain: list[str], layout: str) -> pd.DatetimeIndex:
    dates = pd.to_datetime(plain, format=layout, errors="coerce")
    if "%y" in layout:  # two-digit years belong to the past
        dates = dates.where(
            dates.year <= pd.Timestamp.now().year + 1, dates - pd.DateOffset(years=100)
        )
    if layout in ("%Y-%m", "%m-%Y", "%Y%m") and not dates.hasnans:
        return numbered_periods(dates.year.to_numpy(), dates.month.to_numpy())
    return dates


def numbered_periods(years: Array, numbers: Array) -> pd.DatetimeIndex:
    """Date the periods of each year: months, unless the years end at 2 or 4, or run into weeks."""
    if numbers.max() > 12:  # by the ISO's rule, the first week holds 4 January
        fourth = numbered_periods(years, np.ones(len(years))) + pd.Timedelta(days=3)
        return fourth + pd.to_timedelta(7 * (numbers.astype(int) - 1) - fourth.day_of_week, "D")
    months = {4: 3, 2: 6}.get(int(numbers.max()), 1) if np.ptp(years) else 1
    return months_into(years, (numbers.astype(int) - 1) * months)


def months_into(years: Array, months: Array) -> pd.DatetimeIndex:
    """Date the start of the month that lies a whole number of months into each year."""
    since_1970 = (years.astype(int) - 1970) * 12 + months.astype(int)
    return pd.DatetimeIndex(since_1970.astype("M8[M]").astype("M8[us]"))


def _unevenness(dates: pd.DatetimeIndex) -> float:
    """Compare the longest step with the usual one. A misreading of regular dates is uneven."""
    steps = np.diff(np.unique(dates.to_numpy())).astype(float)
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def _with_times(dates: pd.DatetimeIndex, times: list[Any], place: Place) -> pd.DatetimeIndex:
    clocks = [time["clock"].replace(",", ".") if time else "0:00" for time in times]
    zones = [(time["zone"] or "") if time else "" for time in times]
    zones = ["+00:00" if zone in ("Z", "UTC", "GMT") else zone.lstrip("UTCGM") for zone in zones]
    offsets = [zone if zone[:1] in "+-" else "" for zone in zones]
    zoned = any(offsets)
    if zoned and not all(offsets):
        raise InputError(f"{place(offsets.index(''))} has no UTC offset, though other rows do.")
    texts = [
        f"{d} {c}{z}" for d, c, z in zip(dates.strftime("%Y-%m-%d"), clocks, offsets, strict=True)
    ]
    stamps = pd.to_datetime(texts, format="mixed", errors="coerce", utc=zoned)
    if stamps.hasnans:
        raise InputError(f"{place(int(stamps.isna().argmax()))} has no valid time of day.")
    midnight = all(re.fullmatch(r"0?0:00(:00(\.0+)?)?", clock) for clock in clocks)
    return dates if midnight else stamps
