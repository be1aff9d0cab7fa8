"""Read numbers as people write them. The decimal mark is settled once for the whole file."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError

_MISSING = frozenset(
    [
        *("", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", ":", "*", "\\n"),
        *("na", "n/a", "n.a.", "n.a", "n.d.", "nd", "nc", "nan", "-nan", "nat", "<na>", "(na)"),
        *("null", "none", "nil", "missing", "no data", "#na", "#nv", "#null!", "#value!"),
        *("#div/0!", "#ref!", "#num!", "#name?"),
    ]
)
_CODES = "USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|NOK|DKK"
_CURRENCY = rf"(?:[A-Z]{{0,2}}[$\u00a2-\u00a5\u20a0-\u20bf]|{_CODES}|kr\.?)"
_DECORATION = re.compile(rf"^(['=]|[-+(]?)\s*{_CURRENCY}?\s*|\s*(?:{_CURRENCY}|%)(?=\)?$)|\"")
#: Typographic minus signs, and the full-width forms of ASCII characters.
_PLAIN = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_SPACED_GROUP = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


def is_missing(cell: Any) -> bool:
    """Say whether a cell is one of the usual spellings of a missing value."""
    return isinstance(cell, str) and (cell.lower() in _MISSING or cell.startswith("#N/A"))


def _bare(cell: str) -> str:
    """Strip currency and percent signs and spaces between groups, and spell the sign plainly."""
    cell = cell.translate(_PLAIN)
    cell = _DECORATION.sub(lambda match: (match[1] or "").strip("'="), cell)
    cell = _SPACED_GROUP.sub("", cell)
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1] if cell.endswith("-") else cell


def looks_like_number(cell: Any) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return True
    bare = _bare(cell)
    return any(grammar.fullmatch(bare) for grammar in (*_GRAMMARS.values(), _INFINITE))


def parse_numbers(
    cells: Array,
    lines: Array,
    names: Sequence[str],
    *,
    separator: str,
    decimal: str | None,
    missing: Sequence[str],
) -> Array:
    """Convert a block of cells. ``lines`` and ``names`` label its rows and columns in messages."""
    codes, distinct = pd.factorize(cells.ravel())

    def place(code: int) -> str:
        row, column = divmod(int(np.argmax(codes == code)), cells.shape[1])
        return f"{distinct[code]!r} (line {lines[row]}, column {names[column]!r})"

    values = np.full(len(distinct), np.nan)
    texts: dict[int, str] = {}
    plain = re.compile(r"-?\d+(?:\.\d+)?").fullmatch
    for code, cell in enumerate(distinct):
        if missing and (cell in missing or str(cell).removesuffix(".0") in missing):
            continue
        if not isinstance(cell, str):
            values[code] = cell
        elif plain(cell):
            texts[code] = cell
        elif not is_missing(cell):
            texts[code] = _bare(cell)
    decimal = decimal or _decimal_mark(texts, separator, place)
    group, grammar = {".": ",", ",": "."}[decimal], _GRAMMARS[decimal]
    for code, text in texts.items():
        if not (grammar.fullmatch(text) or _INFINITE.fullmatch(text)):
            raise InputError(
                f"{place(code)} is not a number with the decimal mark {decimal!r}. Correct it, set "
                "decimal=, or list it in missing= if it stands for a gap."
            )
        values[code] = float(text.replace(group, "").replace(decimal, "."))
    return values[codes].reshape(cells.shape)


def _decimal_mark(texts: dict[int, str], separator: str, place: Any) -> str:
    """Take the mark from the first number that can be read only one way."""
    unsure = {}
    for code, text in texts.items():
        if "." in text or "," in text:
            fits = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
            if len(fits) == 1:
                return fits[0]
            if fits:
                unsure["," if "," in text else "."] = code
    # Among numbers like 1.234, a bare 987 hints that the point groups thousands.
    hinted = any(re.fullmatch(r"-?\d{3}", text) for text in texts.values())
    if "," in unsure or (unsure and (separator == ";" or hinted)):
        code = unsure["," if "," in unsure else "."]
        raise InputError(
            f"{place(code)} may have a decimal mark or a thousands separator. "
            "Set decimal= to '.' or ','."
        )
    return "."
