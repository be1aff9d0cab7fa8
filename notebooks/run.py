"""Run the named notebooks, or all, and store their outputs without machine paths or timings."""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

WARNING = re.compile(r"^\S+:\d+: (\w+Warning: .*)\n.*\n", re.MULTILINE)
OF_THE_MACHINE = "could not link to a BLAS"

for path in (
    map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(Path(__file__).parent.glob("*.ipynb"))
):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [x for x in cell.outputs if OF_THE_MACHINE not in x.get("text", "")]
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output["text"] = WARNING.sub(r"\1\n", output["text"])
    nbformat.write(notebook, path)
