"""Make one column a series out of a table, be it wide, long, or one of price bars."""

from dataclasses import replace

import pandas as pd

from map_em.checks import check_size, listed
from map_em.errors import InputError
from pm_bvecm.data.reading.bars import find_bars
from pm_bvecm.data.reading.dates import is_date_heading
from pm_bvecm.data.reading.grid import Grid, as_text, each, mostly
from pm_bvecm.data.reading.long import find_keys, from_long, note_field
from pm_bvecm.data.reading.names import (
    ADJUSTED,
    DEFAULT_FIELDS,
    FIELDS,
    IDENTIFIER,
    fields_and_names,
    is_price_history,
    key,
    letters,
    ranked_fields,
)
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.data.reading.parts import chosen_part, side_by_side
from pm_bvecm.data.reading.request import ALL, Request
from pm_bvecm.data.reading.table import Table, find_table
from pm_bvecm.data.time.parsing import grain_of

_OR_ALL = f"Set field= to take another column, or to {ALL!r} if each is a series."
#: So many columns show a layout.
_SEEN = 200


def vet(request: Request, head: Grid, n_rows: int) -> None:
    """Refuse a table with too many rows or series, as far as its first cells show its layout."""
    request, unseen = replace(request, notes=[], table=None), max(head.cells.shape[1] - _SEEN, 0)
    try:
        part = chosen_part(replace(head, cells=head.cells[:, :_SEEN], separator=""), request)
        table = find_table(part, request)
    except InputError:  # the whole file may make more sense
        return
    fields, names = fields_and_names(table)
    if table.unpivoted or len(side_by_side(part)) > 1:
        return
    if fields is not None:
        check_size(n_rows - len(table.header), (unseen + len(names)) // len(set(fields)))
        return
    keyed = _texts(table, request) or any(map(IDENTIFIER.fullmatch, names))
    long = table.dates is not None and (keyed or table.dates.has_duplicates)
    check_size(0 if long else n_rows - len(table.header), unseen + len(names))


def _texts(table: Table, request: Request) -> list[int]:
    """Return the columns that hold words."""

    def is_gap(cell: object) -> bool:
        return is_missing(cell) or cell in request.missing

    return [
        column
        for column, cells in enumerate(table.body.T)
        if not mostly(lambda cell: looks_like_number(cell) or is_gap(cell), cells)
        and not all(map(is_gap, pd.unique(cells)))
    ]


def to_frame(table: Table, request: Request, stem: str) -> pd.DataFrame:
    """Return the table's series, rows still as in the file. ``stem`` names a lone series."""
    fields, names = fields_and_names(table)
    check_size(0, len(set(names)) - 20)
    texts = [c for c in _texts(table, request) if not _is_gappy_series(table, c)]
    if fields is None and (keys := find_keys(table, names, texts, request)) is not None:
        return from_long(table, names, keys, texts, request, stem)
    columns = [column for column in range(len(names)) if column not in texts]
    if not columns:
        raise InputError("it has no columns of numbers. If they are there, set sep=.")
    # A lone series takes its name from a column of tickers, from above its dates, or from its file.
    own = [as_text(table.body[0, c]) for c in texts if IDENTIFIER.fullmatch((fields or names)[c])]
    lone, by_name = (own or [stem])[0], request.field != ALL and is_price_history(names)
    if fields is not None:
        names = own * len(names) if own and len({names[c] for c in columns}) == 1 else names
        return _by_field(table, [(names[c], fields[c], c) for c in columns], request)
    if by_name:
        sure = {"close", "high", "last", "pxlast", *ADJUSTED} & set(map(key, names))
        known = {*(FIELDS if sure else DEFAULT_FIELDS), key(request.field or "")}
        others = [names[c] for c in columns if key(names[c]) not in known]
        if others := [name for name in others if not is_date_heading(name)]:
            request.warn(f"It holds one series' prices, so {listed(others, 12)} went. {_OR_ALL}")
        return _by_field(table, [(lone, name, c) for c, name in enumerate(names)], request)
    frame = _frame(table, {c: names[c] for c in columns}, request)
    if request.field != ALL and len(columns) > 1:
        frame = _chosen_column(frame, request, lone, headed=len(table.header) > 0)
    if texts:
        request.warn(f"Skipped columns that hold text: {listed([names[c] for c in texts], 12)}.")
    if len(columns) == 1 and letters(frame.columns[0]) in {*FIELDS, "y1"}:
        frame.columns = [lone]
    return frame


def title_of(table: Table) -> str | None:
    """Return the name that stands above a table's dates, if one does."""
    labels = [text for text in table.labels if text and not is_date_heading(text)]
    return labels[-1] if labels and not grain_of(labels[-1]) else None


def _is_gappy_series(table: Table, column: int) -> bool:
    """Say whether a column's words are all one, among many numbers: an unknown mark for gaps."""
    distinct = pd.unique(table.body[:, column])[:200]
    numbers = each(looks_like_number, distinct)
    return numbers.sum() > 5 and (~numbers & ~each(is_missing, distinct)).sum() <= 2


def _frame(table: Table, chosen: dict[int, str], request: Request) -> pd.DataFrame:
    labels = pd.Index(list(chosen.values()))
    if labels.has_duplicates:
        raise InputError(
            f"several columns are named {listed(labels[labels.duplicated()].unique())}."
        )
    check_size(len(table.body), len(labels))
    return pd.DataFrame(table.numbers(list(chosen), list(labels), request), table.dates, labels)


def _by_field(table: Table, columns: list[tuple[str, str, int]], request: Request) -> pd.DataFrame:
    """Take each series' best field, from the ``columns`` given as series, field and number."""
    if request.field == ALL:
        return _frame(table, {c: f"{name} {field}".strip() for name, field, c in columns}, request)
    kinds = list(dict.fromkeys(field for _, field, _ in columns if field))
    wanted = list(map(key, ranked_fields(kinds, request.field)))
    best: dict[str, tuple[bool, int, int]] = {}
    for name, field, column in columns:
        if key(field) in wanted or not field:
            empty = all(map(is_missing, table.body[:, column]))
            merit = (empty, wanted.index(key(field)) if field else 0, column)
            if name in best and best[name][:2] == merit[:2]:
                raise InputError(f"several columns are named {listed([f'{name} {field}'])}.")
            best[name] = min(best.get(name, merit), merit)
    for place, field in enumerate(ranked_fields(kinds, request.field)):
        series = [name for name, (_, rank, _) in best.items() if rank == place]
        note_field(request, field, series, place > 0, len(kinds))
    if lacking := list(dict.fromkeys(name for name, _, _ in columns if name not in best)):
        request.warn(f"Skipped series without the field {wanted[0]!r}: {listed(lacking, 12)}.")
    return _frame(table, {column: name for name, (_, _, column) in best.items()}, request)


def _chosen_column(frame: pd.DataFrame, request: Request, lone: str, headed: bool) -> pd.DataFrame:
    """Take the column that was asked for, or the close of a table that is just one set of bars."""
    names = list(frame.columns)
    if named := [name for name in names if request.field and key(name) == key(request.field)]:
        return frame[named[:1]].set_axis([lone], axis=1)
    bars = {role: names[c] for role, c in find_bars(frame.sort_index().to_numpy()).items()}
    others, sizes = frame.drop(columns=list(bars.values())), frame.abs().median()
    if bars and (sizes[others.columns] / sizes[bars["close"]]).between(2 / 3, 1.5).any():
        doubt = (
            f"look like price bars, beside other prices. Set field= to one of {listed(names, 12)}"
        )
        if request.field or not headed:
            raise InputError(f"some columns {doubt}, or to {ALL!r} if each is a series.")
        request.warn(f"All columns are kept, though some {doubt} to take only that.")
    elif bars:
        role = ranked_fields(list(bars), request.field)[0]
        steady = (others.diff().var() < 0.3 * others.var()).any()  # volumes are erratic
        say = request.warn if headed and steady else request.note
        adjusted = ", an adjusted close" if role == "adjclose" else ""
        say(
            f"By their values, {listed(list(bars.values())[:4])} are an open, a high, a low and a "
            f"close. Took {bars[role]!r}{adjusted}"
            + (f", and skipped {listed(list(others), 12)} too" if others.size else "")
            + f". {_OR_ALL}"
        )
        return frame[[bars[role]]].set_axis([lone], axis=1)
    elif request.field:
        raise InputError(f"field={request.field!r} cannot apply: each column is a series already.")
    return frame
