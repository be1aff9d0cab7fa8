"""Make one column a series out of a wide, long or many-field table."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import check_size, listed
from map_em.errors import DataWarning, InputError
from pm_bvecm.data.reading.dates import DATE_HEADING
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.data.reading.table import Table, mostly

#: The fields taken by default, best first, and the other fields that price files hold.
_DEFAULT_FIELDS = (
    *("adjclose", "adjustedclose", "closeadj", "adjusted", "close", "closelast", "pxlast"),
    *("last", "price", "value", "obsvalue"),
)
_FIELDS = {
    *_DEFAULT_FIELDS,
    *("open", "high", "low", "volume", "vol", "change", "dividends", "stocksplits", "capitalgains"),
}
_FIELD_WORD = r"adj[ ._]?close|adjusted|close|open|high|low|volume"
_JOINED = (
    re.compile(rf"(?P<series>.+?)[ ._:-]+(?P<field>{_FIELD_WORD})", re.I),
    re.compile(rf"(?P<field>{_FIELD_WORD})[ ._:-]+(?P<series>.+)", re.I),
)
_IDENTIFIER = re.compile(
    r"(ticker|symbol|series|variable|code|permno|gvkey|asset|id|name)([ _]?id)?", re.I
)
_NOT_NAMES = re.compile(r".*:|units?|currency|multiplier|transform|source|frequency", re.I)

#: Converts a block of cells, given the names of its columns and the rows of the table it holds.
Parser = Callable[[Array, Array, Sequence[str]], Array]


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _pick_field(names: Sequence[str], field: str | None) -> str:
    keys = {_key(name): name for name in names}
    for wanted in _DEFAULT_FIELDS if field is None else [_key(field)]:
        if wanted in keys:
            return keys[wanted]
    if field is None and len(keys) == 1:
        return names[0]
    problem = "it has several fields" if field is None else f"it has no field {field!r}"
    raise InputError(f"{problem}. Set field= to one of {listed(list(keys.values()), 12)}.")


def _carried(row: Array) -> list[str]:
    """Repeat each heading over the blanks that merged cells leave to its right."""
    return list(pd.Series(row, dtype=object).where(row != "").ffill().fillna(""))


def _names(table: Table, rows: list[int]) -> list[str]:
    """Choose the header row that names the columns; where no one row does, join them."""
    header, width = table.header, table.body.shape[1]
    full = [r for r in rows if 2 * (header[r] != "").sum() > width]
    usable = [r for r in full if not _NOT_NAMES.fullmatch(table.labels[r])] or full
    distinct = [r for r in usable if len(set(header[r]) - {""}) == (header[r] != "").sum()]
    dated = [r for r in distinct if DATE_HEADING.fullmatch(table.labels[r])]
    worded = [r for r in distinct if not mostly(looks_like_number, header[r])]
    if chosen := dated[-1:] or sorted(worded or distinct, key=lambda r: (header[r] == "").sum()):
        names = list(header[chosen[0]])
    else:
        stacked = [_carried(header[r]) for r in rows if r in usable or len(set(header[r])) > 2]
        names = [" ".join(filter(None, parts)) for parts in zip(*stacked, strict=True)] or [
            ""
        ] * width
    return [" ".join(name.split()) or f"y{n + 1}" for n, name in enumerate(names)]


def _fields_and_names(table: Table) -> tuple[list[str] | None, list[str]]:
    """Return each column's field, if the header gives fields for several series, and its name."""
    rows = list(range(len(table.header)))
    for row in rows:
        fields = _carried(table.header[row])
        others = [r for r in rows if r != row and (table.header[r] != "").any()]
        if others and 2 * sum(_key(field) in _FIELDS for field in fields) > len(fields):
            names = _carried(table.header[min(others, key=lambda r: (abs(r - row), -r))])
            if all(names) and len(set(zip(fields, names, strict=True))) == len(names):
                return fields, names
    names = _names(table, rows)
    for pattern in _JOINED:
        found = [match for name in names if (match := pattern.fullmatch(name))]
        if len(found) == len(names) and len({_key(match["field"]) for match in found}) > 1:
            return [match["field"] for match in found], [match["series"] for match in found]
    return None, names


def _is_price_history(names: Sequence[str]) -> bool:
    """Tell one series' open, high, low and close from tickers that happen to be such words."""
    keys = {_key(name) for name in names} & _FIELDS
    many = len(keys) >= 4 or (len(keys) >= 2 and 2 * len(keys) > len(names))
    return many and bool(keys & set(_DEFAULT_FIELDS))


def to_frame(table: Table, parse: Parser, field: str | None, stem: str) -> pd.DataFrame:
    """Return the table's series, rows still as in the file. ``stem`` names a lone series."""
    fields, names = _fields_and_names(table)
    body = table.body
    texts = [
        column
        for column in range(len(names))
        if not mostly(looks_like_number, body[:, column])
        and not all(map(is_missing, pd.unique(body[:, column])))
    ]
    if fields is None and (identifier := _identifier(table, names, texts)) is not None:
        return _from_long(table, parse, field, names, identifier, texts)
    columns = [column for column in range(len(names)) if column not in texts]
    if fields is not None:
        chosen = _pick_field(fields, field)
        columns = [column for column, own in enumerate(fields) if own == chosen]
    elif _is_price_history(names):
        columns = [names.index(_pick_field(names, field))]
        labels = [body[0, c] for c in texts if _IDENTIFIER.fullmatch(names[c])]
        names[columns[0]] = labels[0] if labels else stem
    elif field is not None and len(columns) > 1:
        raise InputError(f"field={field!r} cannot apply: each column is a series already.")
    elif not columns:
        raise InputError("it has no columns of numbers. If they are there, set sep=.")
    else:
        if len(columns) == 1 and _key(names[columns[0]]) in {*_FIELDS, "y1"}:
            names[columns[0]] = stem
        if texts:
            skipped = listed([names[column] for column in texts])
            warnings.warn(f"Skipped columns that hold text: {skipped}.", DataWarning, stacklevel=2)
    labels = pd.Index([names[column] for column in columns])
    if labels.has_duplicates:
        raise InputError(
            f"several columns are named {listed(labels[labels.duplicated()].unique())}."
        )
    check_size(len(body), len(columns))
    return pd.DataFrame(parse(body[:, columns], table.lines, list(labels)), table.dates, labels)


def _identifier(table: Table, names: list[str], texts: list[int]) -> int | None:
    """Return the column that says which series a row belongs to, if the table is long."""
    if table.dates is None:
        return None
    named = [column for column, name in enumerate(names) if _IDENTIFIER.fullmatch(name)]
    if table.dates.duplicated().mean() < 0.2 and not set(named) & set(texts):
        return None

    def repeats(column: int) -> int:
        return int(
            pd.MultiIndex.from_arrays([table.dates, table.body[:, column]]).duplicated().sum()
        )

    candidates = [
        column
        for column in dict.fromkeys([*named, *texts])
        if 1 < len(set(table.body[:, column])) < len(table.body)
        and not _holds_fields(table.body[:, column])
    ]
    return min(candidates, key=repeats, default=None)


def _holds_fields(cells: Array) -> bool:
    return _is_price_history([str(cell) for cell in pd.unique(cells)[:30]])


def _from_long(
    table: Table,
    parse: Parser,
    field: str | None,
    names: list[str],
    identifier: int,
    texts: list[int],
) -> pd.DataFrame:
    assert table.dates is not None
    body, rows = table.body, np.arange(len(table.body))
    for column in texts:
        if _holds_fields(body[:, column]):
            rows = rows[body[:, column] == _pick_field(list(pd.unique(body[:, column])), field)]
            field = None
            break
    numeric = [name for c, name in enumerate(names) if c != identifier and c not in texts]
    if not numeric:
        raise InputError("it has no columns of numbers.")
    chosen = _pick_field(numeric, field)
    values = parse(body[rows, names.index(chosen), None], table.lines[rows], [chosen])[:, 0]
    codes, series = pd.factorize(body[rows, identifier])
    if "" in series:
        line = table.lines[rows][np.argmax(body[rows, identifier] == "")]
        raise InputError(f"line {line} has no {names[identifier]!r}.")
    long = pd.DataFrame({"date": table.dates[rows], "series": codes, "value": values})
    # A repeated date becomes a repeated row, which the caller checks as in any other layout.
    long["repeat"] = long.groupby(["date", "series"]).cumcount()
    check_size(len(long[["date", "repeat"]].drop_duplicates()), len(series))
    wide = long.pivot(index=["date", "repeat"], columns="series", values="value").droplevel(
        "repeat"
    )
    return wide.set_axis([str(name).removesuffix(".0") for name in series[wide.columns]], axis=1)
