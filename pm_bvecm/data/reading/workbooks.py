"""Read one sheet of an Excel workbook, in any of its three formats, row by row."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

from map_em.checks import MAX_CELLS, listed
from map_em.errors import InputError
from pm_bvecm.data.reading.grid import Grid, Vet, as_cell, check_cells
from pm_bvecm.data.reading.request import Request

#: A sheet's rows, each with its number.
Rows = Iterable[tuple[int, Sequence[Any]]]
_OFFICE = "{urn:schemas-microsoft-com:office:spreadsheet}"
_UNCALCULATED = rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(</f>)?(<v ?/>|<v></v>)?</c>'


def from_xlsx(raw: bytes, request: Request, _: Vet) -> Grid:
    """Read the current format."""
    import openpyxl

    def rows(sheet: Any) -> Rows:
        sheet.reset_dimensions()  # the declared ones may be wrong, or vast
        yield from enumerate(sheet.iter_rows(values_only=True), 1)

    archive = zipfile.ZipFile(io.BytesIO(raw))
    for name in filter(re.compile(r"xl/worksheets/[^/]+xml").fullmatch, archive.namelist()):
        if found := re.search(_UNCALCULATED, archive.open(name).read(1 << 23)):
            request.warn(
                f"It has formulas without stored values, as in cell {found[1].decode()}, which "
                "count as empty. Open it in a spreadsheet and save it, so that they are calculated."
            )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # remarks on styles
        book = openpyxl.load_workbook(
            io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
        )
        try:
            return _chosen({sheet.title: rows(sheet) for sheet in book.worksheets}, request)
        finally:
            book.close()


def from_xls(raw: bytes, request: Request, _: Vet) -> Grid:
    """Read the binary format of Excel 97 to 2003."""
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Rows:
        return enumerate((list(map(value, row)) for row in sheet.get_rows()), 1)

    with xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True) as book:
        return _chosen({sheet.name: rows(sheet) for sheet in book.sheets()}, request)


def from_xml(raw: bytes, request: Request, _: Vet) -> Grid:
    """Read the XML format of Excel 2003, which many sites serve as .xls."""
    if b"<!ENTITY" in raw:
        raise InputError("it is XML that defines entities, which no workbook does.")
    check_cells(2 * raw.count(b"<"), len(raw))

    def placed(parent: Any, tag: str) -> Iterator[tuple[int, Any]]:
        place = 0
        for element in parent.iter(_OFFICE + tag):
            place = int(element.get(_OFFICE + "Index", place + 1))
            yield place, element
            place += int(element.get(_OFFICE + "MergeAcross", 0))

    def value(data: Any) -> Any:
        text = "".join(data.itertext())
        return float(text) if data.get(_OFFICE + "Type") == "Number" and text.strip() else text

    def cells(row: Any) -> list[Any]:
        found = {n: value(data) for n, one in placed(row, "Cell") for data in one.findall(data_tag)}
        check_cells(max(found, default=0))
        return [found.get(n + 1) for n in range(max(found, default=0))]

    data_tag = _OFFICE + "Data"
    sheets = {
        sheet.get(_OFFICE + "Name", ""): ((n, cells(row)) for n, row in placed(sheet, "Row"))
        for sheet in ElementTree.fromstring(raw.lstrip()).iter(_OFFICE + "Worksheet")
    }
    return _chosen(sheets, request)


def _chosen(sheets: Mapping[str, Rows], request: Request) -> Grid:
    """Return the sheet that was asked for, or else the one with most cells."""
    names, wanted = list(sheets), request.sheet
    if wanted is not None:
        if wanted not in [*names, *range(len(names))]:
            raise InputError(f"it has no sheet {wanted!r}; its sheets are {listed(names, 30)}.")
        names = [wanted if isinstance(wanted, str) else names[wanted]]
    best: tuple[int, str, dict[int, list[Any]]] = (0, "", {})
    used = []
    for name in names:
        rows = _filled(sheets[name], name)
        size = sum(len(row) - row.count("") for row in rows.values())
        used += [name] if size else []
        best = (size, name, rows) if size > best[0] else best
    if others := [name for name in used if name != best[1]]:
        request.warn(
            f"Read the largest sheet, {best[1]!r}, and not {listed(others)}; sheet= picks another."
        )
    return Grid.of_rows(best[2])


def _filled(rows: Rows, name: str) -> dict[int, list[Any]]:
    """Keep the rows that hold something, and refuse a sheet as soon as it is too large."""
    kept: dict[int, list[Any]] = {}
    width = 0
    for line, values in rows:
        if values.count(None) == len(values):
            continue
        cells = ["" if value is None else as_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            kept[line], width = cells, max(width, len(cells))
        if line * width > MAX_CELLS:
            raise InputError(
                f"its sheet {name!r} reaches to row {line:,} and column {width:,}, which makes "
                f"{line * width:,} cells, above the limit of {MAX_CELLS:,}. Delete any stray cell "
                "far from the table."
            )
        if len(kept) % 1000 == 0:
            check_cells(len(kept) * width)
    return kept
