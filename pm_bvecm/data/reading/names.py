"""Name a table's columns, and tell the names of series from those of fields such as Close."""

import re
import unicodedata
from collections.abc import Sequence

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import InputError
from pm_bvecm.data.reading.dates import is_date_heading
from pm_bvecm.data.reading.grid import carried, mostly
from pm_bvecm.data.reading.numbers import looks_like_number
from pm_bvecm.data.reading.request import ALL
from pm_bvecm.data.reading.table import Table
from pm_bvecm.support.text import spreadsheet_text

#: The fields taken by default, best first, and the other fields that price files hold.
ADJUSTED = ("adjclose", "adjustedclose", "closeadj", "adjusted")
DEFAULT_FIELDS = (*ADJUSTED, "close", "closelast", "pxlast", "last", "price", "value", "obsvalue")
#: Other spellings of fields, and their names in other languages, without accents.
_SPELLINGS = {
    "open": "pxopen eroffnung eroffn erster ouverture ouv apertura abertura opening otwarcie "
    "acilis откр открытие 开盘 开盘价 開盤 開盤價 始値 시가",
    "high": "pxhigh hoch tageshoch haut plushaut maximo maxima massimo hoog najwyzszy yuksek макс "
    "максимум 最高 最高价 最高價 高値 고가",
    "low": "pxlow tief tagestief bas plusbas minimo minima laag najnizszy dusuk мин минимум 最低 "
    "最低价 最低價 安値 저가",
    "close": "schluss schlusskurs cloture cierre fechamento chiusura slot zamkniecie kapanis "
    "закрытие 收盘 收盘价 收盤 收盤價 終値 종가",
    "last": "zuletzt dernier ultimo laatste ostatnio simdi цена",
    "volume": "pxvolume volumen volumi wolumen hac объем 成交量 交易量 出来高 거래량",
    "change": "var variation variacion variacao zmiana fark изм 涨跌幅 変化率 변동",
    "adjclose": "調整後終値 수정종가",
    "settle": "pxsettle settlement",
}
_MEANINGS = {word: field for field, words in _SPELLINGS.items() for word in words.split()}
FIELDS = {*DEFAULT_FIELDS, *_SPELLINGS, "vol", "dividends", "stocksplits", "capitalgains", "vwap"}
FIELDS |= {"openint", "openinterest", "dividendamount", "splitcoefficient", "turnover", "trades"}
_FIELD_WORD = r"adj[ ._]?close|adjusted|close|open|high|low|volume"
_JOINED = (
    re.compile(rf"(?P<series>.+?)[ ._:-]+(?P<field>{_FIELD_WORD})", re.I),
    re.compile(rf"(?P<field>{_FIELD_WORD})[ ._:-]+(?P<series>.+)", re.I),
)
IDENTIFIER = re.compile(
    r"(ticker|symbol|series|variable|code|permno|gvkey|asset|id|name|key)([ _]?(id|code|key))?",
    re.I,
)
_NOT_NAMES = re.compile(r".*:|units?|currency|multiplier|transform|source|frequency", re.I)


def letters(name: str) -> str:
    """Reduce a heading to its letters, without accents."""
    name = re.sub(r"^\d\d?[a-z]?\. ", "", name.lower()).replace("\u0131", "i")
    return unicodedata.normalize("NFC", re.sub(r"[\W_]", "", unicodedata.normalize("NFD", name)))


def key(name: str) -> str:
    """Return the English name of the field that a heading names, or else its letters."""
    return _MEANINGS.get(word := letters(name), word)


def ranked_fields(names: Sequence[str], field: str | None) -> list[str]:
    """Return the fields to take, best first. A series has its first that holds any value."""
    keys = {key(name): name for name in names}
    if found := [keys[k] for k in (DEFAULT_FIELDS if field is None else [key(field)]) if k in keys]:
        return found
    if field is None and len(keys) == 1:
        return [names[0]]
    problem = "it has several fields" if field is None else f"it has no field {field!r}"
    raise InputError(
        f"{problem}. Set field= to one of {listed(list(keys.values()), 12)}, or to {ALL!r}."
    )


def is_price_history(names: Sequence[str]) -> bool:
    """Tell one series' open, high, low and close from tickers that happen to be such words."""
    keys = {key(name) for name in names} & FIELDS
    many = len(keys) >= 4 or (len(keys) >= 2 and 2 * len(keys) > len(names))
    return many and bool(keys & set(DEFAULT_FIELDS))


def _are_distinct(names: Sequence[str] | Array) -> bool:
    filled = [name for name in names if name]
    return len(set(filled)) == len(filled)


def _names(table: Table) -> list[str]:
    """Choose the header row that names the columns; where no one row does, join the last few."""
    header, width = table.header, table.body.shape[1]
    counts = (header != "").sum(axis=1)
    full = [r for r, count in enumerate(counts) if 2 * count > width]
    usable = [r for r in full if not _NOT_NAMES.fullmatch(table.labels[r])] or full
    distinct = [r for r in usable if _are_distinct(header[r])]
    dated = [r for r in distinct if is_date_heading(table.labels[r])]
    # A row with blanks is a title, if a later one has something to say of more columns.
    distinct = [r for r in distinct if all(counts[r] >= counts[u] for u in usable if u > r)]
    worded = [r for r in distinct if not mostly(looks_like_number, header[r])]
    if chosen := dated[-1:] or sorted(worded or distinct, key=lambda r: -counts[r]):
        names = list(header[chosen[0]])
    else:
        names = [""] * width
        for row in range(max(usable, default=len(header) - 1), -1, -1):
            if (row in full and row not in usable) or (counts[row] < 2 and len(header) > 1):
                continue
            repeats = ((header[row, 1:] == header[row, :-1]) & (header[row, 1:] != "")).any()
            words = header[row] if repeats or not any(names) else carried(header[row])
            names = [f"{word} {name}".strip() for word, name in zip(words, names, strict=True)]
            if all(names) and _are_distinct(names):
                break
    return [plain_name(name) or f"y{n + 1}" for n, name in enumerate(names)]


def plain_name(name: str) -> str:
    """Close up spaces, and drop the apostrophe that keeps a name as text in a spreadsheet."""
    return " ".join((name[1:] if spreadsheet_text(name[1:]) == name else name).split())


def fields_and_names(table: Table) -> tuple[list[str] | None, list[str]]:
    """Return each column's field, if the header gives fields for several series, and its name.

    A series that has only one column may have no field.
    """
    rows = list(range(len(table.header)))
    for row in rows:
        fields = carried(table.header[row])
        others = [r for r in rows if r != row and (table.header[r] != "").any()]
        others = [r for r in others if not _NOT_NAMES.fullmatch(table.labels[r])]
        others = [r for r in others if abs(r - row) == 1 or (table.header[r] != "").sum() > 1]
        if others and 2 * sum(key(field) in FIELDS for field in fields) > len(fields):
            names = carried(table.header[min(others, key=lambda r: (abs(r - row), -r))])
            if all(names) and len(set(zip(fields, names, strict=True))) == len(names):
                return list(fields), list(names)
    return _joined_fields(_names(table))


def _joined_fields(names: list[str]) -> tuple[list[str] | None, list[str]]:
    """Split names such as AAPL.Close, if most are so."""
    for pattern in () if is_price_history(names) else _JOINED:
        found = [pattern.fullmatch(name) for name in names]
        kinds = {key(match["field"]) for match in found if match}
        most = 2 * sum(map(bool, found)) > len(names) and kinds & set(DEFAULT_FIELDS)
        if len(kinds) > 1 and (all(found) or most):
            return (
                [match["field"] if match else "" for match in found],
                [m["series"] if m else name for m, name in zip(found, names, strict=True)],
            )
    return None, names
