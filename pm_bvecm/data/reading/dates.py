"""Read a column of dates. One format must fit all of it, and a true ambiguity is an error."""

import re
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError

#: How month names begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_STEMS = {
    "Jan": "jan|jän|ene|gen",
    "Feb": "feb|f[eé]v",
    "Mar": "mar|mär|mrz|maa|mrt",
    "Apr": "apr|avr|abr",
    "May": "may|mai|mag|mei",
    "Jun": "jun|juin|giu",
    "Jul": "jul|juil|lug",
    "Aug": "aug|ao[uû]|ago",
    "Sep": "sep|set",
    "Oct": "oct|okt|ott|out",
    "Nov": "nov",
    "Dec": "dec|déc|dez|dic",
}
_MONTH = re.compile("|".join(rf"(?P<{k}>(?:{v})[^\W\d]*)" for k, v in _MONTH_STEMS.items()), re.I)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
_TIME = re.compile(
    rf"(?:T|,? +)(?P<clock>{_CLOCK}) ?(?P<zone>Z|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|[A-Z]{{2,4}})?$"
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b| de ", re.I)
_QUARTERS = (
    r"(?P<year>\d{4})-?Q-?(?P<quarter>[1-4])",
    r"Q(?P<quarter>[1-4])-?(?P<year>\d{4})",
    r"(?P<quarter>[1-4])Q-?(?P<year>\d{4})",
)
_SHAPE = re.compile(
    r"\d{1,4}-\d{1,2}-\d{1,4}|\d{4}-\d{1,2}|\d{1,2}-\d{4}"
    r"|(\d{1,4}-)?[A-Z][a-z]{2}-\d{1,4}(-\d{2,4})?|\d{4}-[A-Z][a-z]{2}|\d{4}-?W\d\d"
)
_FORMATS = (
    *("%Y-%m-%d", "%m-%d-%Y", "%d-%m-%Y", "%m-%d-%y", "%d-%m-%y", "%y-%m-%d", "%Y-%m", "%m-%Y"),
    *("%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y", "%b-%Y", "%Y-%b", "%b-%y"),
)
DATE_HEADING = re.compile(
    r"(.*[ _])?(sas|cal|trade|obs)?(dates?|datetime|time|timestamp|period|year|quarter|month|week"
    r"|day|datum|fecha|data|jahr|dt|ds|yyyymm(dd)?)([ _(].*)?",
    re.IGNORECASE,
)


def _plain(text: str) -> str:
    """Write a date with hyphens and English month names, and a quarter as its first month."""
    text = _MONTH.sub(lambda month: f"-{month.lastgroup}-", _FILLER.sub(" ", text))
    text = re.sub(r"[-\s/.,:'年月日]+|(?<=\d{4})M(?=\d)", "-", text).strip("-")
    for pattern in _QUARTERS if "q" in text.lower() else ():
        if found := re.fullmatch(pattern, text, re.IGNORECASE):
            return f"{found['year']}-{3 * int(found['quarter']) - 2}"
    return text


def looks_like_date(cell: Any) -> bool:
    """Say whether a cell has the shape of a date. Bare numbers do not; see `numeric_dates`."""
    if not isinstance(cell, str) or len(cell) > 60:
        return False
    day = _TIME.sub("", cell)
    if re.fullmatch(r"[-+]?[\d']*[.,]?\d*|-?\d{1,3}([., ]\d{3})+([.,]\d+)?|\d[ ,.]\d{3}\S*", day):
        return day != cell and len(day) == 8
    return bool(_SHAPE.fullmatch(_plain(day)))


def looks_like_clock(cell: Any) -> bool:
    """Say whether a cell is a time of day."""
    return isinstance(cell, str) and bool(re.fullmatch(_CLOCK, cell))


def numeric_dates(cells: Array, *, named: bool) -> pd.DatetimeIndex | None:
    """Read numbers that encode dates, if they do.

    20240131, 202401 and a run of years speak for themselves. Spreadsheet serial numbers and Unix
    times count only in a column that is ``named`` as dates.
    """
    numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all():
        return None
    low, high, steps = numbers.min(), numbers.max(), np.diff(np.unique(numbers))
    if (numbers % 1 == 0).all():
        regular = len(steps) > 1 and (steps == 1).mean() > 0.5
        for layout, unit in (("%Y%m%d", 10**4), ("%Y%m", 100), ("%Y", 1)):
            if 1600 * unit <= low and high < 2200 * unit and (named or regular or unit == 10**4):
                dates = pd.to_datetime(
                    numbers.astype(int).astype(str), format=layout, errors="coerce"
                )
                if not dates.hasnans:
                    return dates
    if not named:
        return None
    if low >= 1600 and high < 2200 and np.allclose(numbers * 12, np.round(numbers * 12), 0, 0.02):
        return pd.DatetimeIndex(
            (np.round((numbers - 1970) * 12).astype(int)).astype("M8[M]").astype("M8[s]")
        )
    if low > 10_000 and high < 80_000:
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s")
    for name, size in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if low > 1e8 * size and high < 5e9 * size:
            return pd.to_datetime(numbers.astype(np.int64), unit=name, utc=True)
    return None


def parse_dates(
    cells: Array, lines: Array, *, dayfirst: bool | None, date_format: str | None
) -> pd.DatetimeIndex:
    """Read text dates. Times with a zone come back in UTC, unless there is at most one a day."""
    codes, distinct = pd.factorize(cells)
    texts = [str(cell) for cell in distinct]

    def place(code: int) -> str:
        return f"{texts[code]!r} (line {lines[np.argmax(codes == code)]})"

    if date_format:
        try:
            dates = pd.to_datetime(
                texts, format=date_format, errors="coerce", utc="%z" in date_format
            )
        except (ValueError, re.error) as error:
            raise InputError(f"date_format= is not valid ({error}).") from None
        if dates.hasnans:
            raise InputError(f"{place(int(dates.isna().argmax()))} does not fit {date_format!r}.")
        return dates[codes]
    times = [_TIME.search(text) for text in texts]
    days = [text[: time.start()] if time else text for text, time in zip(texts, times, strict=True)]
    dates = _parse_days(days, dayfirst, place)
    if any(times) and dates.has_duplicates:
        dates = _with_times(dates, times, place)
    return dates[codes]


def _parse_days(days: list[str], dayfirst: bool | None, place: Any) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(np.array(days, object))
    plain = [_plain(day) for day in distinct]
    if dayfirst is None and re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", days[0]):
        usual = not pd.to_datetime(plain, format="%d-%m-%Y", errors="coerce").hasnans
        dayfirst = usual or None  # dotted dates put the day first
    excluded = {None: (), True: ("%m-%d", "%y"), False: ("%d-%m", "%y")}[dayfirst]
    readings = {}
    for layout in ("%Y%m%d", *_FORMATS):
        suits = layout != "%Y%m%d" or plain[0].isdigit()
        if suits and not layout.startswith(excluded) and _fits(plain[0], layout):
            readings[layout] = _read(plain, layout)
    if re.fullmatch(r"\d{4}-?W\d\d", plain[0]):
        weeks = [text.replace("-", "") + "1" for text in plain]
        readings["week"] = pd.to_datetime(weeks, format="%GW%V%u", errors="coerce")
    whole = [dates for dates in readings.values() if not dates.hasnans]
    if not whole:
        closest = min(readings.values(), key=lambda dates: dates.isna().sum(), default=None)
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


def _fits(text: str, layout: str) -> bool:
    return not pd.isna(pd.to_datetime(text, format=layout, errors="coerce"))


def _read(plain: list[str], layout: str) -> pd.DatetimeIndex:
    dates = pd.to_datetime(plain, format=layout, errors="coerce")
    if "%y" in layout:  # two-digit years belong to the past
        dates = dates.where(
            dates.year <= pd.Timestamp.now().year + 1, dates - pd.DateOffset(years=100)
        )
    return dates


def _unevenness(dates: pd.DatetimeIndex) -> float:
    """Compare the longest step with the usual one. A misreading of regular dates is uneven."""
    steps = np.diff(np.unique(dates.to_numpy())).astype(float)
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def _with_times(dates: pd.DatetimeIndex, times: list[Any], place: Any) -> pd.DatetimeIndex:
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
