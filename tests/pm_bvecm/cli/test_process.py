"""What only a real process shows: signals, the disk cache and a read-only install."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import map_em
import pm_bvecm

PROGRAM = [sys.executable, "-c", "from pm_bvecm.cli.main import main; main()"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_compiled_work_and_leaves_no_file(tmp_path):
    line = ["sample", "example:market", "--tune", "1000000", "-o", "out.nc"]
    with subprocess.Popen([*PROGRAM, *line], cwd=tmp_path, **PIPES) as process:
        try:
            assert any("Sampling" in text for text in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert process.stderr.read().endswith("Interrupted.\n")
    assert not list(tmp_path.iterdir())


def test_two_first_runs_at_once_from_a_read_only_install(tmp_path):
    site = tmp_path / "site"
    for package in (map_em, pm_bvecm):
        folder = Path(package.__file__).parent
        shutil.copytree(folder, site / folder.name, ignore=shutil.ignore_patterns("__pycache__"))
    files = sorted([site, *site.rglob("*")])
    for path in files:
        path.chmod(0o555)
    flags = f"base_compiledir={tmp_path / 'cache'}"
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "PYTENSOR_FLAGS": flags,
        "PYTHONDONTWRITEBYTECODE": "1",
    }

    def start():
        # All kernels share one cache, and this method has the fewest to compile.
        line = ["rank", "example:pairs", "--method", "algorithm1", "--json", "-q"]
        return subprocess.Popen([*PROGRAM, *line], cwd=tmp_path, env=environment, **PIPES)

    cold = [process.communicate() for process in (start(), start())]
    warm = start().communicate()
    assert all(json.loads(out)["rank"] == 3 for out, _ in [*cold, warm])
    assert any("Compiling" in err for _, err in cold) and warm[1] == ""
    assert (
        sorted([site, *site.rglob("*")]) == files
    )  # root could have written in spite of the modes
    for path in files:
        path.chmod(0o755)
