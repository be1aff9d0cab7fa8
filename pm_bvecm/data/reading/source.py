"""From a file's bytes to a grid of cells: compression, spreadsheets, encodings and separators."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import MAX_CELLS, listed
from map_em.errors import DataWarning, InputError
from pm_bvecm.data.reading.dates import looks_like_date
from pm_bvecm.data.reading.numbers import is_missing, looks_like_number
from pm_bvecm.support import memory

MAX_BYTES = 1_000_000_000
#: Memory that one cell takes while the table is still text.
_CELL_BYTES = 100
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = (",", ";", "\t", "|", " ")


@dataclass(frozen=True)
class Grid:
    """A rectangle of cells, each stripped text or a float, without its blank rows.

    ``lines`` and ``lengths`` give each row's line in the file and its own number of cells.
    """

    cells: Array
    lines: Array
    lengths: Array
    separator: str = ""

    @classmethod
    def of_cells(cls, cells: Array) -> "Grid":
        """Wrap a full rectangle."""
        filled = np.flatnonzero((cells != "").any(axis=1))
        return cls(cells[filled], filled + 1, np.full(len(filled), cells.shape[1]))


def check_bytes(size: int) -> None:
    """Refuse a file above the stated limit."""
    if size > MAX_BYTES:
        raise InputError(f"it holds more than the limit of {MAX_BYTES / 1e6:,.0f} MB.")


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"it has about {count:,} cells, above the limit of {MAX_CELLS:,}.")
    memory.require(count * _CELL_BYTES, "reading it", "Keep fewer columns or rows.")


def read_limited(stream: IO[Any]) -> bytes:
    """Read a stream to its end, or refuse it as soon as it passes the limit."""
    buffer = io.BytesIO()
    while chunk := stream.read(1 << 22):
        buffer.write(chunk.encode() if isinstance(chunk, str) else chunk)
        check_bytes(buffer.tell())
    return buffer.getvalue()


def read_grid(raw: bytes, encoding: str | None, sep: str | None, sheet: str | int | None) -> Grid:
    """Recognise a file by its content, not its name, and return its cells."""
    try:
        raw = _unpacked(raw)
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _excel_grid(raw, sheet)
        if raw.startswith(b"PAR1"):
            return _parquet_grid(raw)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a broken file
        raise InputError(f"it is damaged or cut short ({error}).") from error
    if raw.startswith(b"\x89HDF"):
        raise InputError("it is a netCDF file, not a table. Open a saved fit with load.")
    return text_grid(decode(raw, encoding), sep)


def _unpacked(raw: bytes) -> bytes:
    for magic, unpack in _UNPACKERS.items():
        if raw.startswith(magic):
            with unpack(io.BytesIO(raw)) as stream:
                while stream.read(1 << 22):  # measure it before keeping any of it
                    check_bytes(stream.tell())
                stream.seek(0)
                return stream.read()
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names:
            return raw
        if len(names) != 1:
            raise InputError(f"the archive must hold one file, not {len(names)} ({listed(names)}).")
        return archive.read(names[0])


def _cell(value: Any) -> str | float:
    if isinstance(value, str):
        return value.strip()
    if pd.isna(value):
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return value if isinstance(value, float) else str(value)


def _excel_grid(raw: bytes, sheet: str | int | None) -> Grid:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # remarks on styles
        book = pd.ExcelFile(io.BytesIO(raw))
    with book:
        if sheet is not None and sheet not in [*book.sheet_names, *range(len(book.sheet_names))]:
            raise InputError(
                f"it has no sheet {sheet!r}; its sheets are {listed(book.sheet_names)}."
            )
        wanted = book.sheet_names if sheet is None else [sheet]
        frames = pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
    name = max(frames, key=lambda key: frames[key].size)
    if sum(frame.size > 0 for frame in frames.values()) > 1:
        warnings.warn(f"Read the largest sheet, {name!r}; sheet= picks another.", DataWarning, 2)
    return Grid.of_cells(frames[name].astype(object).map(_cell).to_numpy(object))


def _parquet_grid(raw: bytes) -> Grid:
    from pyarrow import parquet

    shape = parquet.read_metadata(io.BytesIO(raw))
    _check_cells(shape.num_rows * shape.num_columns)
    frame = pd.read_parquet(io.BytesIO(raw))
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    header = frame.columns.to_frame().astype(str).to_numpy(object).T
    return Grid.of_cells(np.vstack([header, frame.astype(object).map(_cell).to_numpy(object)]))


def decode(raw: bytes, encoding: str | None) -> str:
    """Decode text, warning when the code page had to be guessed."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    if not marked and head.count(0) > len(head) / 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except (LookupError, UnicodeDecodeError) as error:
        if isinstance(error, UnicodeDecodeError) and not (encoding or marked):
            _refuse_broken_utf8(raw, error.start)
        if encoding or marked:
            raise InputError(f"it cannot be decoded ({error}). Set encoding=.") from None
        text = _decode_legacy(raw)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not text, Excel or Parquet.")
    return text


def _refuse_broken_utf8(raw: bytes, position: int) -> None:
    """Refuse a stray byte in UTF-8: another code page would give one name two spellings."""
    text = raw.decode(errors="replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * broken and b"\0" not in raw:
        line = raw.count(b"\n", 0, position) + 1
        raise InputError(
            f"it is UTF-8 but for a stray byte on line {line}. Mend it or set encoding=."
        )


def _decode_legacy(raw: bytes) -> str:
    if b"\0" in raw:
        return "\0 "
    guess = "cp1252"
    if re.search(rb"[\x80-\xff]{4}", raw):  # whole words outside ASCII: not a western script
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", raw[:1_000_000]))
        usual = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1252", "cp1250"]
        best = from_bytes(words, cp_isolation=usual).best()
        guess = best.encoding if best else guess
    message = f"The file is not UTF-8 and was read as {guess}. If names look wrong, set encoding=."
    warnings.warn(message, DataWarning, stacklevel=2)
    return raw.decode(guess, errors="replace")


def _reader(text: str, separator: str) -> Any:
    if separator == " ":
        text = re.sub(r"^[ \t]+|[ \t]+$", "", text, flags=re.MULTILINE).replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _sniff(text: str) -> str:
    """Pick the separator that cuts the most lines into numbers and dates."""
    lines = text[:2_000_000].split("\n")[:200]
    sample = "\n".join(lines[: max(3, 200_000 // (1 + max(map(len, lines))))])

    def merit(separator: str) -> float:
        try:
            rows = [row for row in _reader(sample, separator) if len(row) > 1]
        except csv.Error:
            return 0
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        total = 0.0
        for row in rows:
            cells = [cell.strip() for cell in row[:20]]
            good = sum(looks_like_number(c) or looks_like_date(c) or is_missing(c) for c in cells)
            total += (0.1 + good / len(cells)) * (1 if len(row) == width else 0.5)
        # Commas and spaces also occur inside cells, which the others hardly do.
        return total * {",": 0.6, " ": 0.35}.get(separator, 1)

    return max(_SEPARATORS, key=merit)


def text_grid(text: str, separator: str | None) -> Grid:
    """Split delimited text into cells."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.lstrip()[:1] in ("<", "{", "["):
        first = text.lstrip()[:60].partition("\n")[0]
        if re.match(r"<(!doctype|html|\?xml|table)|[\[{]\s*([\"{\[]|$)", first, re.IGNORECASE):
            raise InputError("it is HTML, XML or JSON, not a table. Did the download fail?")
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator) or _sniff(text)
    if len(separator) != 1:
        raise InputError(f"sep= must be one character, not {separator!r}.")
    _check_cells(text.count(separator) * (separator != " ") + text.count("\n"))
    reader, rows, lines = _reader(text, separator), [], []
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows.append(cells)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be split ({error}).") from None
    lengths = np.array([len(row) for row in rows], int)
    _check_cells(len(rows) * int(lengths.max(initial=0)))
    grid = np.full((len(rows), lengths.max(initial=0)), "", object)
    for number, row in enumerate(rows):
        grid[number, : len(row)] = row
    return Grid(grid, np.array(lines, int), lengths, separator)
