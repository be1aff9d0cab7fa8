"""Oversized input is refused for its real cause, before it is unpacked or parsed."""

import gzip
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from pm_bvecm.data.reading import grid
from tests.pm_bvecm.data.reading.test_read import TABLE, read, same

UNDER_A_CAP = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
import numpy as np
import pm_bvecm as bv

def refusal(function, argument):
    try:
        function(argument)
    except bv.InputError as error:
        return str(error)

said = {name: refusal(bv.read_panel, name) for name in sys.argv[1:]}
wide = np.random.default_rng(0).normal(size=(40, 9000)).cumsum(axis=0)
print(json.dumps(said | {f.__name__: refusal(f, wide) for f in (bv.fit, bv.find_pairs)}))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_refusals_under_a_cap_of_3_gb(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")  # each thread reserves address space
    book = openpyxl.Workbook()
    book.active.cell(20_000, 16_000, "x")
    book.save("far.xlsx")
    packed = gzip.compress((b"1 " * 1000 + b"\n") * 5000)
    (tmp_path / "spaces.gz").write_bytes(packed * 90)
    (tmp_path / "fewer.gz").write_bytes(packed * 8)
    long_text = pa.DictionaryArray.from_arrays(np.zeros(50_000, "int32"), ["x" * 100_000])
    parquet.write_table(pa.table({"a": long_text}), "text.parquet", store_schema=False)
    names = "".join(f",s{n}" for n in range(50_000))
    rows = "".join(f"\n2020-01-{day:02}" + ",1.5" * 50_000 for day in range(1, 31))
    (tmp_path / "wide.csv").write_text(names + rows)
    (tmp_path / "tall.csv").write_text("a,b\n" + "1.5,2.5\n" * 2_100_000)
    pd.DataFrame({"a": np.zeros(2_100_000), "b": 1.0}).to_parquet("tall.parquet")
    causes = {
        "far.xlsx": "row 20,000 and column 16,000",
        "spaces.gz": "cells or more, above the limit of 100,000,000",
        "fewer.gz": "cells needs about 4.6 GB of memory",
        "text.parquet": "more than the limit of 1,000 MB",
        "wide.csv": "50,000 series, above the limit",
        "tall.csv": "2,100,000 rows, above the limit",
        "tall.parquet": "2,100,000 rows, above the limit",
    }
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *causes], capture_output=True)
    assert not done.returncode, done.stderr
    said = json.loads(done.stdout)
    causes |= dict.fromkeys(["fit", "find_pairs"], "Fitting 9,000 series over 40 rows needs")
    assert {name: said[name] for name in causes if causes[name] not in str(said[name])} == {}


def test_long_and_turned_tables_may_exceed_the_limits_on_rows_and_series(monkeypatch):
    for module in ("map_em.checks", grid.__name__):
        monkeypatch.setattr(f"{module}.MAX_ROWS", 100)
        monkeypatch.setattr(f"{module}.MAX_SERIES", 40)
    table = pd.DataFrame(
        np.arange(300).reshape(100, 3) / 4,
        pd.bdate_range("2020", periods=100, name="date"),
        [*"ABC"],
    )
    rows = table.stack().rename("value").rename_axis(["date", "what"]).reset_index()
    same(read(rows.sort_values("what", kind="stable").to_csv(index=False)), table)
    same(read(table.T.to_csv()), table)


def test_a_stray_cell_within_the_limit_is_passed_over(tmp_path):
    TABLE.to_excel(tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    book.active.cell(9000, 700, "checked")
    book.save(tmp_path / "book.xlsx")
    same(read((tmp_path / "book.xlsx").read_bytes()), TABLE)
