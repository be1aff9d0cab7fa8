"""From a path or a stream to a grid: compression, and telling the formats apart."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from map_em.checks import listed
from map_em.errors import InputError
from pm_bvecm.data.reading import frames, text, workbooks
from pm_bvecm.data.reading.grid import Grid, Vet, check_bytes
from pm_bvecm.data.reading.request import Request
from pm_bvecm.support import memory

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh.1AY": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\x03\x04"
_CHUNK = 1 << 22
#: How each format that is not delimited text begins.
_FORMATS: dict[bytes, Callable[[bytes, Request, Vet], Grid]] = {
    _ZIP: workbooks.from_xlsx,
    b"\xd0\xcf\x11\xe0": workbooks.from_xls,
    rb"(?s).{0,3}\s*<.{0,2000}?schemas-microsoft-com:office:spreadsheet": workbooks.from_xml,
    rb"PAR1[\x00-\x08\x0e-\x1f]": frames.from_parquet,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": frames.from_stata,
}
_NOT_TABLES = {
    b"\x89HDF": "it is a netCDF or HDF5 file, not a table. Open a saved fit with load.",
    b"%PDF-": "it is a PDF document, not a table.",
    b"ARROW1\0": "it is an Arrow or Feather file. Save it as Parquet or CSV.",
    rb"\$FL2@": "it is an SPSS file. Save it as CSV, Excel or Stata.",
    rb"RD[XAB]\d\n[XAB]\n": "it is an R workspace. Save the table with write.csv.",
}
_PAPERWORK = re.compile(r"meta_?data|readme|licen[cs]e|__MACOSX|/$", re.IGNORECASE)


def read_grid(source: Any, request: Request, vet: Vet = lambda *_: None) -> Grid:
    """Recognise a path, an open file or standard input by its content, and return its cells."""
    try:
        with _unpacked(_read_bytes(source), request) as stream:
            head = stream.read(4096)
            for start, problem in _NOT_TABLES.items():
                if re.match(start, head):
                    raise InputError(problem)
            stream.seek(0)
            reader = next((_FORMATS[start] for start in _FORMATS if re.match(start, head)), None)
            if reader is None:
                text.measure(stream, request, vet)
                stream.seek(0)
            raw = _read_limited(stream)
        return text.from_text(raw, request) if reader is None else reader(raw, request, vet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a broken file
        raise InputError(f"it is damaged or cut short ({error}).") from error


def _read_bytes(source: Any) -> bytes:
    if hasattr(source, "read") or source == "-":
        return _read_limited(sys.stdin.buffer if source == "-" else source)
    try:
        path = Path(source).expanduser()
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            return _read_limited(stream)
    except OSError as error:
        raise InputError(f"{(error.strerror or str(error)).lower()}.") from None


def _read_limited(stream: IO[Any]) -> bytes:
    """Read a stream to its end, or refuse it as soon as it passes the limit or the memory."""
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk.encode() if isinstance(chunk, str) else chunk)
        check_bytes(buffer.tell())
        memory.require(buffer.tell(), "reading it", "Keep fewer columns or rows.")
    return buffer.getvalue()


def _unpacked(raw: bytes, request: Request) -> IO[bytes]:
    """Open the content without unpacking any of it yet."""
    for magic, unpack in _PACKED.items():
        if re.match(magic, raw):
            return unpack(io.BytesIO(raw))
    if not raw.startswith(_ZIP):
        return io.BytesIO(raw)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_bytes(sum(member.file_size for member in archive.infolist()))
    names = archive.namelist()
    if "xl/workbook.bin" in names or "content.xml" in names:
        raise InputError("it is a binary or OpenDocument workbook. Save it as .xlsx or CSV.")
    if "[Content_Types].xml" in names:
        return io.BytesIO(raw)
    tables = [name for name in names if not _PAPERWORK.search(name)] or names
    if len(tables) != 1:
        raise InputError(f"the archive must hold one table, not {len(tables)} ({listed(tables)}).")
    if len(names) > 1:
        request.note(f"Read {tables[0]!r} from the archive, and not its notes.")
    return archive.open(tables[0])
