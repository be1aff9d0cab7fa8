"""Keep users' names as plain text in terminals, plot labels and spreadsheets."""

import re
import unicodedata
from typing import Any

import pandas as pd

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec"
_NOT_TEXT = re.compile(
    rf"\s*[=+\-@].*|[\t\r\n].*|[\d\s.,:/%$()-]+(e[+-]?\d+)?|true|false|({_MONTH})[ -]?\d+",
    re.IGNORECASE | re.DOTALL,
)


def printable(value: object) -> str:
    """Spell out control characters, so that a name cannot steer the terminal."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in {"Cc", "Cf", "Zl", "Zp"} else char
        for char in str(value)
    )


def plot_label(value: object) -> str:
    """Return a label that matplotlib neither reads as mathematics nor hides from a legend."""
    label = printable(value).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def spreadsheet_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take as a formula, number or date."""
    return f"'{value}" if isinstance(value, str) and _NOT_TEXT.fullmatch(value) else value


def relabelled(frame: pd.DataFrame, function: Any) -> pd.DataFrame:
    """Apply ``function`` to every string among the labels and cells of ``frame``."""

    def apply(value: Any) -> Any:
        return function(value) if isinstance(value, str) else value

    frame = frame.rename(index=apply, columns=apply)
    frame = frame.rename_axis([apply(name) for name in frame.index.names])
    return frame.apply(lambda column: column if column.dtype.kind in "fiubM" else column.map(apply))


def table(frame: pd.DataFrame, digits: int = 3) -> str:
    """Lay out a table for the terminal."""
    return relabelled(frame, printable).to_string(
        float_format=lambda x: f"{x:.{digits}f}", na_rep="-", max_colwidth=None
    )


def count_of(count: int, noun: str) -> str:
    """Return, say, "1 row" or "2 rows"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def when(label: object) -> str:
    """Write a row label briefly: a timestamp at midnight as its date."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.date().isoformat()
    return printable(label)
