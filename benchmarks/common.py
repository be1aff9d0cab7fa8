"""Timing and data for the benchmarks."""

import os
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
