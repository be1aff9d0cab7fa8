"""Timing and data for the benchmarks."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pm_bvecm as bv
from pm_bvecm.support.jobs import run_jobs

#: Reported figures use seeds from here on; the methods were tuned on seeds below 10,000.
SEED = 50_000
FIRST_RELEASE, SECOND_RELEASE, THIRD_RELEASE = "1e89644", "5e66996", "b084876"


class MissingData(Exception):
    """The real data is not at hand."""


def folder() -> Path:
    if not (path := os.environ.get("PM_BVECM_TEST_DATA")):
        raise MissingData("set PM_BVECM_TEST_DATA to the folder of real data")
    return Path(path)


def real(name: str) -> pd.DataFrame:
    return bv.read_panel(folder() / name)


def log_stocks() -> pd.DataFrame:
    return np.log(real("sp500_2022_2023.csv").iloc[:375])


def in_release(
    commit: str | None, program: str, data: pd.DataFrame, *arguments: Any
) -> list[float]:
    """Run a ``program`` on ``data`` at a commit, or else here, and return the numbers it prints."""
    root = Path(__file__).parents[1]
    program = f"data = pandas.read_pickle(sys.argv[1])\n{program}"
    program = f"import sys, time, pandas, pm_bvecm as bv\n{program}"
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit], cwd=root)
            subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        pd.DataFrame(data.to_numpy(), data.index, data.columns).to_pickle(path := f"{folder}/data")
        line = [sys.executable, "-W", "ignore", "-c", program, path, *map(str, arguments)]
        # The program imports the package in its working folder.
        printed = subprocess.check_output(line, cwd=folder if commit else root)
    return list(map(float, printed.split()))


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - started, result


def median_seconds(function: Callable[[], Any], repeats: int = 5) -> float:
    function()
    return float(np.median([timed(function)[0] for _ in range(repeats)]))


def trials(function: Callable[..., Any], count: int, *arguments: Any) -> list[Any]:
    """Call ``function(*arguments, seed)`` for ``count`` seeds, on all cores."""
    jobs = [(*arguments, SEED + number) for number in range(count)]
    return run_jobs(function, jobs, title=function.__name__, n_jobs=-1, progressbar=False)
