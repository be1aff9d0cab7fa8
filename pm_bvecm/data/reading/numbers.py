"""Read numbers as people write them. The decimal mark is settled once for the whole file."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import InputError
from pm_bvecm.data.reading.request import Request

_MISSING = frozenset(
    [
        *("", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", ":", "*", "\\n"),
        *("na", "n/a", "n.a.", "n.a", "n.d.", "nd", "nc", "nan", "-nan", "nat", "<na>", "(na)"),
        *("null", "none", "nil", "missing", "no data", "#na", "#nv", "#null!", "#value!"),
        *("#div/0!", "#ref!", "#num!", "#name?", "\u2026", "x", "[x]", "(x)", "n.v.", "k.a."),
    ]
)
#: Marks such as "p" for provisional, after a number.
_FLAG = re.compile(
    r"(?<=\d)(\s+(?!bn)[bcdefinprsuz]{1,4}|\s*\([a-zA-Z]{1,2}\)|\s*\*+|\s*@[A-Z]\w*|[pr]| [PRE])$"
)
_GAP = re.compile(r"#N/A.*|\*+|:\s*@?[a-zA-Z]{1,4}")
#: Numbers that often stand for a gap.
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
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
    return isinstance(cell, str) and (cell.lower() in _MISSING or bool(_GAP.fullmatch(cell)))


def _bare(cell: str) -> str:
    """Strip flags, currency and percent signs and spaces in groups, and spell the sign plainly."""
    cell = _FLAG.sub("", cell).translate(_PLAIN)
    cell = _DECORATION.sub(lambda match: (match[1] or "").strip("'="), cell)
    cell = _SPACED_GROUP.sub("", cell)
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1] if cell.endswith("-") else cell


def looks_like_number(cell: Any) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str) or _PLAIN_NUMBER.fullmatch(cell):
        return True
    bare = _bare(cell)
    return any(grammar.fullmatch(bare) for grammar in (*_GRAMMARS.values(), _INFINITE))


def parse_numbers(
    cells: Array, lines: Array, names: Sequence[str], separator: str, request: Request
) -> Array:
    """Convert a block of cells. ``lines`` and ``names`` label its rows and columns in messages."""
    codes, distinct = pd.factorize(cells.ravel())

    def place(code: int) -> str:
        row, column = divmod(int(np.argmax(codes == code)), cells.shape[1])
        return f"{distinct[code]!r} (line {lines[row]}, column {names[column]!r})"

    values = np.full(len(distinct), np.nan)
    texts: dict[int, str] = {}
    flagged = []
    for code, cell in enumerate(distinct):
        if cell in request.missing:
            continue
        if not isinstance(cell, str):
            values[code] = cell
        elif _PLAIN_NUMBER.fullmatch(cell):
            texts[code] = cell
        elif not is_missing(cell):
            texts[code] = _bare(cell)
            flagged += [code] if _FLAG.search(cell) else []
    decimal = request.decimal or _decimal_mark(texts, separator, place)
    group, grammar = {".": ",", ",": "."}[decimal], _GRAMMARS[decimal]
    words = [distinct[c] for c, x in texts.items() if not re.search(r"\d|^[-+]?inf", x, re.I)]
    for code, text in texts.items():
        if not (grammar.fullmatch(text) or _INFINITE.fullmatch(text)):
            raise InputError(f"{place(code)} {_objection(text, decimal, request, words)}")
        values[code] = float(text.replace(group, "").replace(decimal, "."))
    if flagged:
        count = np.isin(codes, flagged).sum()
        request.warn(f"Dropped the flags after {count} numbers, such as {place(flagged[0])}.")
    gaps = [gap.replace(",", ".") for gap in request.missing]
    values[np.isin(values, [float(gap) for gap in gaps if _PLAIN_NUMBER.fullmatch(gap)])] = np.nan
    block = values[codes].reshape(cells.shape)
    _warn_of_sentinels(block, np.intersect1d(values, _SENTINELS), names, request)
    return block


def _objection(text: str, decimal: str, request: Request, words: list[str]) -> str:
    """Say what is wrong with a cell, and advise only what cannot make it a wrong number."""
    if not re.search(r"\d", text):
        more = f", and nor is {listed(words[1:], 12)}" if len(words) > 1 else ""
        return f"is not a number{more}. Correct it, or list in missing= what stands for a gap."
    if not any(grammar.fullmatch(text) for grammar in _GRAMMARS.values()):
        return "is not a number. Correct it."
    if request.decimal:
        return f"is not a number with the decimal mark {decimal!r}. Check decimal=."
    return f"does not have the decimal mark {decimal!r} of earlier numbers. Write all alike."


def _warn_of_sentinels(block: Array, found: Array, names: Sequence[str], request: Request) -> None:
    for code in found:
        coded = block == code
        near = ((block < code / 2) & ~np.isin(block, _SENTINELS)).any(axis=0)
        if len(columns := np.flatnonzero(coded.any(axis=0) & ~near)):
            where = listed([names[column] for column in columns.tolist()])
            request.warn(
                f"{code:g} lies far below the other values of {where}, in "
                f"{coded[:, columns].sum()} of their cells. If it stands for a gap, list it in "
                "missing=."
            )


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
