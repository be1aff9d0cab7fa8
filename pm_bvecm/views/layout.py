"""Lay out numbers and tables of text, for a terminal and for a notebook."""

import html
import re
import textwrap
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd

from pm_bvecm.support.text import printable

SMALLEST_P = 1e-4
#: A `wrapped` table has this many characters in a line, and its inner columns at most the second.
LINE, INNER_COLUMN = 100, 24
#: A cell breaks by preference before a term of a sum, or after a loading and its standard error.
_BETWEEN_TERMS = re.compile(r" (?=[+-] )|(?<=\),) ")


@dataclass(frozen=True, repr=False)
class Summary:
    """Text that shows as it is, whether printed or the last line of a notebook cell."""

    text: str
    markup: str | None = None

    def __repr__(self) -> str:
        return self.text

    def __contains__(self, part: str) -> bool:
        return part in self.text

    def _repr_html_(self) -> str:
        return self.markup or f"<pre>{html.escape(self.text)}</pre>"


def small_share(value: float) -> str:
    """Write a p-value or a q-value."""
    return "-" if np.isnan(value) else f"<{SMALLEST_P:g}" if value < SMALLEST_P else f"{value:.2g}"


def rows_to_halve(value: float, n_obs: int) -> str:
    """Write a half-life."""
    return f">{n_obs}" if np.isinf(value) else "<1" if value < 1 else f"{value:.1f}"


def aligned(frame: pd.DataFrame) -> str:
    """Lay out a table of text, flush left."""
    rows = [["", *frame.columns], *([printable(x) for x in row] for row in frame.itertuples())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def wrapped(frame: pd.DataFrame) -> pd.DataFrame:
    """Continue long cells in further rows, so that `aligned` keeps to `LINE` characters."""
    frame = frame.map(printable)
    if max(map(len, aligned(frame).splitlines())) <= LINE:
        return frame
    inner = [max(len(name), *map(len, frame[name])) for name in frame.columns[:-1]]
    inner = [min(width, INNER_COLUMN) for width in inner]
    used = max(map(len, frame.index)) + 2 + sum(width + 2 for width in inner)
    labels, rows = [], []
    for label, *cells in frame.itertuples():
        lines = list(zip_longest(*map(_lines, cells, [*inner, LINE - used]), fillvalue=""))
        labels += [label] + [""] * (len(lines) - 1)
        rows += lines
    return pd.DataFrame(rows, labels, frame.columns)


def _lines(text: str, width: int) -> list[str]:
    """Break a cell between its terms, and within a term only if that is too long by itself."""
    lines: list[str] = []
    for term in _BETWEEN_TERMS.split(text):
        if lines and len(f"{lines[-1]} {term}") <= width:
            lines[-1] += f" {term}"
        else:
            lines += textwrap.wrap(term, width, subsequent_indent="  ", break_on_hyphens=False)
    return lines


def as_html(part: str | pd.DataFrame) -> str:
    """Escape text for a notebook, which would also take dollar signs for mathematics."""
    if isinstance(part, str):
        markup = f"<p>{html.escape(part)}</p>"
    else:
        markup = part.map(printable).to_html(border=0, justify="left", index_names=False)
        markup = markup.replace("<td>", '<td style="text-align: left">')
        markup = markup.replace("<th>", '<th style="text-align: left">')
    return markup.replace("$", "<span>$</span>")
