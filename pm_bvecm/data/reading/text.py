"""Split delimited text into cells, having first measured it."""

import codecs
import csv
import io
import re
from collections import Counter
from typing import IO, Any

import numpy as np

from map_em.errors import InputError
from pm_bvecm.data.reading.encodings import decode, encoding_of, undecodable
from pm_bvecm.data.reading.grid import (
    HEAD,
    Grid,
    Vet,
    check_bytes,
    check_cell_limit,
    check_cells,
    needs_vetting,
)
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.data.reading.request import Request
from pm_bvecm.data.time.parsing import looks_like_date

_SEPARATORS = (",", ";", "\t", "|", " ")
_CHUNK = 1 << 23
#: What some downloads hold in place of a table.
_MARKUP = {
    r"<(!doctype html|html|table)(?=.*<td)": "it is a web page. If it shows your table, open it "
    "in a spreadsheet and save it as CSV; HTML is not read.",
    r"<(!doctype|html)": "it is HTML, not a table. Did the download fail?",
    r"<(\?xml|\w+:\w+ xmlns)": "it is XML, which is not read. Download the data as CSV or Excel.",
    r"[\[{]\s*[\"{\[]": "it is JSON, which is not read. Download the data as CSV or Excel.",
}


def measure(stream: IO[bytes], request: Request, vet: Vet) -> None:
    """Count a stream's cells without keeping it, and refuse it as soon as it is too large."""
    chunk = stream.read(_CHUNK)
    encoding = encoding_of(chunk, request)
    try:
        codec = codecs.lookup(encoding)
        codec.incrementaldecoder("replace").decode(chunk[:4])  # UTF-16 needs its mark
    except (LookupError, UnicodeError) as error:
        raise undecodable(encoding, error) from None
    head, separator = _prepared(chunk.decode(codec.name, "replace"), request)
    wide = codec.incrementaldecoder("replace") if codec.name[:6] in ("utf-16", "utf-32") else None
    size, lines, cells, last = 0, 0, 0, b"\n"
    while chunk:
        size += len(chunk)
        chunk = last + (chunk if wide is None else wide.decode(chunk).encode())
        codes, last = np.frombuffer(chunk, np.uint8), chunk[-1:]
        ends = (codes == 10) | (codes == 13)
        cuts = codes[1:] == separator.encode()[-1]
        if separator == " ":
            cuts = (codes[1:] > 32) & ((codes[:-1] == 32) | (codes[:-1] == 9))
        found = int(np.count_nonzero(ends[1:] > ends[:-1]))
        lines = lines + found
        cells = cells + found + int(np.count_nonzero(cuts))
        check_bytes(size)
        check_cell_limit(cells)
        chunk = stream.read(_CHUNK)
    if needs_vetting(lines, cells // max(lines, 1)) and "\n" in head:
        vet(_split("\n".join(head.split("\n", HEAD)[:-1]), separator), lines)
    check_cells(cells, size)


def from_text(raw: bytes, request: Request) -> Grid:
    """Split delimited text into cells."""
    return _split(*_prepared(decode(raw, request), request))


def _prepared(text: str, request: Request) -> tuple[str, str]:
    """Return the text with plain line ends, and its separator."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").removeprefix("\ufeff")
    for start, problem in _MARKUP.items():
        if re.match(start, text[:100_000].lstrip(), re.IGNORECASE | re.DOTALL):
            raise InputError(problem)
    separator = request.sep
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text):
        separator = separator or declared[1]
        text = text[declared.end() :]
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator)
    separator = separator or _sniff(text, (request.header_line or 1) - 1)
    if len(separator) != 1:
        raise InputError(f"sep= must be one character, not {separator!r}.")
    return text, separator


def _reader(text: str, separator: str) -> Any:
    if separator == " ":
        text = re.sub(r"^[ \t]+|[ \t]+$", "", text, flags=re.MULTILINE).replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _sniff(text: str, first: int) -> str:
    """Pick the separator that cuts the most lines into numbers and dates."""
    lines = [line for line in text[:2_000_000].split("\n")[first:] if line[:1] != "#"]
    lines = [line[:4000] for line in lines[:: 1 + len(lines) // 200]]
    sample = "\n".join(line + '"' * (line.count('"') % 2) for line in lines)

    def merit(separator: str) -> float:
        try:
            rows = [row for row in _reader(sample, separator) if len(row) > 1]
        except csv.Error:
            return 0
        rows = [row[:100] for row in rows]  # lines that were cut short agree on that much
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        total = 0.0
        for row in rows:
            cells = [cell.strip() for cell in row[:20]]
            good = sum(looks_like_number(c) or looks_like_date(c) or is_missing(c) for c in cells)
            total += (0.1 + good / len(cells)) * (1 if len(row) == width else 0.5)
        # Commas and spaces also occur inside cells, which the others hardly do.
        return total * {",": 0.6, " ": 0.35}.get(separator, 1)

    return max(_SEPARATORS, key=merit)


def _split(text: str, separator: str) -> Grid:
    reader, rows = _reader(text, separator), {}
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows[reader.line_num] = cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be split ({error}).") from None
    return Grid.of_rows(rows, separator)
