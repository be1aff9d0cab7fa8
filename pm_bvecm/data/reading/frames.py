"""Read the formats that store a typed table with its names: Parquet and Stata."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pm_bvecm.data.reading.grid import (
    HEAD,
    MAX_BYTES,
    Grid,
    Vet,
    as_cell,
    check_bytes,
    check_cell_limit,
    check_cells,
    needs_vetting,
)
from pm_bvecm.data.reading.request import Request

#: The most text to unpack at once, while its size is unknown.
_BATCH_BYTES = 50_000_000


def _grid(frame: pd.DataFrame) -> Grid:
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        frame = frame.reset_index(allow_duplicates=True)
    header = frame.columns.to_frame().astype(str).to_numpy(object).T
    body = np.frompyfunc(as_cell, 1, 1)(frame.to_numpy(object))
    # An empty row counts, since without dates nothing else tells that a period has passed.
    return Grid(
        np.vstack([header, body]),
        np.arange(len(header) + len(body)) + 1,
        np.full(len(header) + len(body), frame.shape[1]),
        headers=len(header),
    )


def _vet(vet: Vet, head: pd.DataFrame, n_rows: int) -> None:
    grid = _grid(head)
    vet(grid, grid.headers + n_rows)


def from_parquet(raw: bytes, _: Request, vet: Vet) -> Grid:
    """Read a Parquet file, unless it would unpack to more than the limits."""
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(raw), pre_buffer=False)
    shape = file.metadata
    groups = map(shape.row_group, range(shape.num_row_groups))
    chunks = [group.column(n) for group in groups for n in range(shape.num_columns)]
    cells = sum(chunk.num_values for chunk in chunks)
    check_cell_limit(cells)
    check_bytes(sum(chunk.total_uncompressed_size for chunk in chunks))
    text = _text_bytes(file, [chunk for chunk in chunks if "BYTE_ARRAY" in chunk.physical_type])
    if needs_vetting(shape.num_rows, shape.num_columns):
        head = next(file.iter_batches(HEAD, use_threads=False))
        _vet(vet, head.to_pandas(use_threads=False), shape.num_rows)
    check_cells(cells, text)
    return _grid(pd.read_parquet(io.BytesIO(raw), use_threads=False))  # it knows pandas' own types


def _text_bytes(file: Any, chunks: list[Any]) -> int:
    """Measure the text. A string is stored once however often it repeats, so sizes say little."""
    from pyarrow import compute, types

    def size_of(column: Any) -> int:
        if types.is_dictionary(column.type):  # every batch holds the whole dictionary
            return compute.binary_length(column.dictionary).take(column.indices).sum().as_py() or 0
        return column.nbytes

    longest = max((chunk.total_uncompressed_size for chunk in chunks), default=0)
    if (most := longest * sum(chunk.num_values for chunk in chunks)) < _BATCH_BYTES:
        return most
    size, names = 0, sorted({chunk.path_in_schema for chunk in chunks})
    if any(file.schema.column(n).max_repetition_level for n in range(len(file.schema))):
        check_bytes(min(most, MAX_BYTES + 1))  # one row of lists can hold all of it
    rows = max(_BATCH_BYTES // (longest * len(names)), 1)
    for batch in file.iter_batches(rows, columns=names, use_threads=False):
        size = size + sum(map(size_of, batch.columns))
        check_bytes(size)
    return size


def from_stata(raw: bytes, _: Request, vet: Vet) -> Grid:
    """Read a Stata file. Its dates become dates, and labelled codes their labels."""
    check_cells(len(raw) // 4, len(raw))
    # pandas misses a date whose format aligns it left, such as %-td. The formats precede the data.
    count = int.from_bytes(raw[4:6], "big" if raw[1] == 1 else "little")
    end = raw.find(b"</formats>") if raw[:1] == b"<" else 111 + 85 * count
    raw = re.sub(rb"%-([td][^\0]*)", rb"%\1\0", raw[:end]) + raw[end:]
    with warnings.catch_warnings(action="ignore"):  # remarks on labels and old encodings
        try:
            frame = pd.read_stata(io.BytesIO(raw))
        except ValueError:  # several codes share a label
            frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    if needs_vetting(*frame.shape):
        _vet(vet, frame.iloc[:HEAD], len(frame))
    # Stata's default type has 7 digits; going through text keeps 0.1 from becoming 0.10000000149.
    single = frame.select_dtypes("float32")
    frame[single.columns] = single.to_numpy().astype(str).astype(float)
    return _grid(frame)
