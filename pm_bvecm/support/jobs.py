"""Spread independent jobs over cores, or over a Dask cluster, through joblib."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import joblib

from map_em.errors import InputError
from map_em.notes import note
from map_em.parallel import single_threaded_blas
from pm_bvecm.support.progress import reporting


def _run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, list[Warning]]:
    with warnings.catch_warnings(record=True) as caught, single_threaded_blas():
        warnings.simplefilter("always")
        return function(*arguments), [
            Warning(w.message) if isinstance(w.message, str) else w.message for w in caught
        ]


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
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    results, sorts = [], {}  # type: ignore[var-annotated]
    with reporting(progressbar, title, len(arguments)) as progress:
        for result, caught in parallel(joblib.delayed(_run)(function, each) for each in arguments):
            results.append(result)
            for warning in caught:
                sorts.setdefault((type(warning), str(warning).split()[0]), []).append(warning)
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
