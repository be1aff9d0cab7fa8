"""Make a column for each series out of a long table, whose key columns say whose each row is."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import check_size, listed
from map_em.errors import InputError
from pm_bvecm.data.reading.bars import find_bars
from pm_bvecm.data.reading.dates import is_date_heading
from pm_bvecm.data.reading.grid import as_text, each, sample
from pm_bvecm.data.reading.names import (
    DEFAULT_FIELDS,
    FIELDS,
    IDENTIFIER,
    is_price_history,
    key,
    plain_name,
    ranked_fields,
)
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.data.reading.request import ALL, Request
from pm_bvecm.data.reading.table import Table
from pm_bvecm.support import memory

#: Columns that describe one observation, and so never name a series.
_REMARKS = re.compile(
    r"(.*[ _])?(flags?|status|(foot)?notes?|comments?|update[ds]?|conf)([ _].*)?", re.I
)
_UNITS = re.compile(r"(.*[ _])?(units?|uom|currency|einheit|unit[éà]|unidade?|moneda)", re.I)


def _is_label(cell: Any) -> bool:
    """Say whether a cell could name a series: a whole number, or text such as 90+."""
    return as_text(cell).isdigit() or not (looks_like_number(cell) or is_missing(cell))


def _holds_fields(cells: Array) -> bool:
    return is_price_history([str(cell) for cell in pd.unique(cells)[:30]])


class _Columns:
    """A table's columns as codes, to count the rows that sets of them tell apart."""

    def __init__(self, table: Table) -> None:
        self._body, self.dates = table.body, pd.factorize(table.dates)[0]
        self.codes = cache(lambda column: pd.factorize(self._body[:, column])[0])

    def groups(self, columns: list[int], start: Array) -> Array:
        for codes in map(self.codes, columns):
            start = pd.factorize(start * (codes.max() + 1) + codes)[0]
        return start

    def told_apart(self, columns: list[int]) -> int:
        return int(self.groups(columns, self.dates).max()) + 1

    def fills_dates(self, column: int) -> bool:
        """Say whether a column has no more values than a date has rows, as maturities do."""
        return bool(self.codes(column).max() < np.bincount(self.dates).max())

    def fewest(self, candidates: list[int]) -> list[int]:
        """Keep those that are needed beside the dates: earlier ones, and ones without blanks."""
        keys: list[int] = []
        best = self.told_apart([])
        for column in candidates:
            if best < len(self.dates) and (count := self.told_apart([*keys, column])) > best:
                keys, best = [*keys, column], count
        for column in sorted(keys, key=lambda c: (self._body[:, c] != "").all()):
            if self.told_apart(rest := [c for c in keys if c != column]) == best:
                keys = rest
        return keys


def find_keys(
    table: Table, names: list[str], texts: list[int], request: Request
) -> list[int] | None:
    """Return the fewest columns that tell the series apart, or None if the table is not long.

    None are needed for an export of a single series, which is still long.
    """
    if table.dates is None:
        return None
    body = table.body
    named = [column for column, name in enumerate(names) if IDENTIFIER.fullmatch(name)]
    exported = table.unpivoted or (bool(texts) and "obsvalue" in map(key, names))
    if table.dates.duplicated().mean() < 0.2 and not set(named) & set(texts):
        return [] if exported else None
    columns = _Columns(table)

    def could_be_key(column: int) -> bool:
        most = len(body) - 1 if column in named else len(body) / 2
        describes = _REMARKS.fullmatch(names[column]) or _holds_fields(body[:, column])
        return 0 < columns.codes(column).max() < most and not describes

    words = list(filter(could_be_key, dict.fromkeys([*named, *texts])))
    digits = []
    if len(body) - columns.told_apart(words) > columns.dates.max() / 2:  # series are still mixed
        digits = [
            column
            for column, name in enumerate(names[:-1])
            if column not in words
            and key(name) not in FIELDS
            and could_be_key(column)
            and (all(map(_is_label, sample(body[:, column]))) or columns.fills_dates(column))
        ]
    keys = columns.fewest(words + digits)
    for column in words:  # series that follow one another need no key to be unique
        leads = column in named or (bool(keys) and column < table.date_place)
        series = columns.groups(keys, np.zeros(len(body), int))
        if _splits_in_spells(series, columns.codes(column), table.dates):
            if (leads and not set(keys) & set(named)) or _UNITS.fullmatch(names[column]):
                keys.append(column)
            elif keys and not is_date_heading(names[column]):
                request.warn(f"Some series go on across a change in their {names[column]!r}.")
    return sorted(keys) if keys or exported else None


def _splits_in_spells(series: Array, codes: Array, dates: pd.DatetimeIndex) -> bool:
    """Say whether a column changes within some series, and never goes back to an earlier value."""
    order = np.lexsort([dates.asi8, series])
    pairs = (series * (codes.max() + 1) + codes)[order]
    spells = 1 + np.count_nonzero(np.diff(pairs))
    return bool(series.max() + 1 < len(np.unique(pairs)) == spells)


def from_long(
    table: Table, names: list[str], keys: list[int], texts: list[int], request: Request, stem: str
) -> pd.DataFrame:
    """Return the series, each named by its keys. A repeated date becomes a repeated row."""
    assert table.dates is not None
    body, labels = table.body, _labels(table, names, keys, texts, stem)
    numeric = [c for c in range(len(names)) if c not in keys and c not in texts]
    if not numeric:
        raise InputError("it has no columns of numbers.")
    if keys and not table.unpivoted:
        request.note(f"It is long: each row's series is in {listed([names[c] for c in keys])}.")
    if unused := [names[c] for c in texts if c not in keys and not table.unpivoted]:
        request.note(f"Skipped columns that hold text: {listed(unused, 12)}.")
    kinds = next((body[:, c] for c in texts if c not in keys and _holds_fields(body[:, c])), None)
    everywhere = np.arange(len(body))
    if kinds is not None:  # a column says which field each row holds
        value = names.index(ranked_fields([names[c] for c in numeric], None)[0])
        sources = {kind: (value, np.flatnonzero(kinds == kind)) for kind in pd.unique(kinds)}
    else:
        sources = {names[c]: (c, everywhere) for c in numeric}
    if request.field == ALL:
        wanted = list(sources)
    else:
        wanted = _wanted(table, names, labels, {n: c for n, (c, _) in sources.items()}, request)
    pieces: list[pd.DataFrame] = []
    taken = np.zeros(len(body), bool)
    for field in wanted:
        column, rows = sources[field]
        if len(rows := rows[~taken[rows]]) == 0:
            continue
        values = table.numbers([column], [names[column]], request, rows)[:, 0]
        own = labels[rows] + (f" {field}" if request.field == ALL else "")
        piece = pd.DataFrame({"date": table.dates[rows], "series": own, "value": values})
        if request.field != ALL:
            taken |= pd.Series(labels).isin(own[~np.isnan(values)]).to_numpy()
            note_field(
                request, field, list(pd.unique(own[~np.isnan(values)])), bool(pieces), len(sources)
            )
        pieces.append(piece)
    long = pd.concat(pieces)
    order = pd.unique(labels if request.field != ALL else long["series"])
    return _pivoted(long, order[np.isin(order, pd.unique(long["series"]))])


def note_field(request: Request, field: str, series: list[str], lesser: bool, choices: int) -> None:
    """Say which field was taken, and for which series if it was not the first choice."""
    request.taken.update([field] if series else [])
    if lesser and series:
        request.note(f"Took the field {field!r} for {listed(series, 12)}, having no better.")
    elif choices > 1 and not lesser:
        request.note(f"Took the field {field!r}; field= picks another.")


def _labels(table: Table, names: list[str], keys: list[int], texts: list[int], stem: str) -> Array:
    """Return the name of each row's series."""
    if not keys:
        own = [c for c in texts if IDENTIFIER.fullmatch(names[c]) or table.unpivoted]
        name = as_text(table.body[0, own[0]]) if own else ""
        return np.full(len(table.body), name or stem, object)
    parts = [each(lambda c: plain_name(as_text(c)), table.body[:, k]).astype(object) for k in keys]
    labels = parts[0]
    for part in parts[1:]:
        labels = labels + " " + part
    labels = each(str.strip, labels).astype(object)
    if (labels == "").any():
        line = table.lines[np.argmax(labels == "")]
        raise InputError(f"line {line} has no {names[keys[0]]!r}. Fill in blank or merged cells.")
    return labels


def _wanted(
    table: Table, names: list[str], labels: Array, columns: dict[str, int], request: Request
) -> list[str]:
    """Rank the fields by their names, or else by their values."""
    known = {key(name) for name in columns} & {*DEFAULT_FIELDS, key(request.field or "")}
    assert table.dates is not None
    rows = np.flatnonzero(labels == pd.Series(labels).mode()[0])
    rows = rows[np.argsort(table.dates[rows])]
    moving = {n: c for n, c in columns.items() if not _is_setting(table.body[rows, c])} or columns
    if known and not request.field and not is_price_history(list(moving)):
        if others := [name for name in moving if key(name) not in FIELDS]:
            request.warn(f"Skipped {listed(others, 12)}. Set field= to {ALL!r} to keep them too.")
    elif not known and len(set(columns.values())) > 1:
        values = table.numbers(
            list(moving.values()), list(moving), replace(request, notes=[]), rows
        )
        if bars := find_bars(values):
            return [list(moving)[bars[role]] for role in ranked_fields(list(bars), request.field)]
        columns = moving
    return ranked_fields(list(columns), request.field)


def _is_setting(cells: Array) -> bool:
    """Say whether a series' cells hold nothing, or one whole number such as a base year."""
    distinct = set(map(as_text, cells))
    return len(distinct) == 1 and all(text.isdigit() or not text for text in distinct)


def _pivoted(long: pd.DataFrame, order: Array) -> pd.DataFrame:
    series = pd.Index(order).get_indexer(long["series"])
    repeat = long.groupby([long["date"], series]).cumcount()
    rows, places = pd.MultiIndex.from_arrays([long["date"], repeat]).factorize()
    check_size(len(places), len(order))
    memory.require(32.0 * len(places) * len(order), "laying it out", "Keep fewer series or dates.")
    values = np.full((len(places), len(order)), np.nan)
    values[rows, series] = long["value"]
    return pd.DataFrame(values, places.get_level_values(0), pd.Index(list(order)))
