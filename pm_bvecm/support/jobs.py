"""Spread independent jobs over cores, or over a Dask cluster, through joblib."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import joblib

from map_em.errors import InputError
from map_em.notes import Notes, collecting, note
from map_em.parallel import single_threaded_blas
from pm_bvecm.support.progress import reporting


def _run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Notes]:
    with collecting(hold=True) as said, single_threaded_blas():
        return function(*arguments), said


def run_jobs(
    function: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...]],
    *,
    title: str,
    n_jobs: int | None,
    progressbar: bool,
) -> list[Any]:
    """Return ``function(*each)`` in order. The first warning of each sort is raised here.

    ``n_jobs=None`` follows ``joblib.parallel_config``, and is serial outside one.
    """
    if n_jobs == 0:
        raise InputError("n_jobs must be a number of processes, or -1 for all cores, not 0.")
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    results, sorts = [], {}  # type: ignore[var-annotated]
    # Jobs in threads can leave the process's warning filters and BLAS threads as another set them.
    with (
        reporting(progressbar, title, len(arguments)) as progress,
        warnings.catch_warnings(),
        single_threaded_blas(),
    ):
        for result, said in parallel(joblib.delayed(_run)(function, each) for each in arguments):
            results.append(result)
            for text, category in said.items():
                sorts.setdefault((category, text.split()[0]), []).append(text)
            progress("jobs")
    for (category, _), alike in sorts.items():
        more = f" ({len(alike) - 1} more like it in other jobs.)" if len(alike) > 1 else ""
        note(f"{alike[0]}{more}", category)
    return results


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Send joblib's work to the Dask scheduler at ``address``, if there is one."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask: install pm-bvecm with the [dask] extra."
        ) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r} ({error}).") from None
    with client, joblib.parallel_config(backend="dask"):
        yield
