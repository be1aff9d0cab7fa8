"""Run short pieces of compiled work on all cores, and report progress."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Called with a stage's name each time one unit of that stage is done.
Progress = Callable[[str], None]


def silent(stage: str) -> None:
    """Report no progress."""


def available_threads() -> int:
    """Count the cores at hand, within a container's quota and the limit of a job's worker."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(joblib.cpu_count(), int(limit) if limit.isdigit() else 1 << 30))


@cache
def _controller(with_scipy: bool) -> ThreadpoolController:
    """Find the BLAS libraries; again once SciPy has loaded its own."""
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: our threads then share the cores, and sums keep their order."""
    return _controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None
) -> Iterator[Result]:
    """Yield ``function(item)`` in order. An interrupt drops the items not yet started."""
    items = list(items)
    threads = min(threads or available_threads(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
