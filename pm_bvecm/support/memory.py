"""Refuse work that cannot fit in memory, before it starts."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from map_em.errors import InputError
from map_em.parallel import available_threads

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: For versions 2 and 1 of cgroups: the folder, the limit, the usage, and the cache within it.
_CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
#: The compiled code that a fit loads, and the most bootstrap panels that it draws at once.
_CODE_BYTES, _MOST_THREADS = 1e8, 24


def available_bytes() -> int:
    """Return the least that the machine, the cgroups and the process's own limits leave free."""
    return max(min([psutil.virtual_memory().available, *_left_by_limits()]), 0)


def _left_by_limits() -> Iterator[int]:
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.is_file() else ():
        _, controllers, place = line.split(":", 2)
        for controller in _CGROUP_FILES.keys() & controllers.split(","):
            root, *files = _CGROUP_FILES[controller]
            own = Path(place.lstrip("/"))
            for group in (own, *own.parents):  # a limit on any ancestor holds too
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    yield _left_in(_CGROUPS / root / group, *files)


def _left_in(group: Path, limit: str, usage: str, cache: str) -> int:
    most = int((group / limit).read_text())
    try:
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return most - int((group / usage).read_text()) + int(counts.get(cache, 0))
    except OSError:
        return most - psutil.Process().memory_info().rss


def require(needed: float, what: str, way_out: str) -> None:
    """Raise an `InputError` unless ``needed`` bytes are free."""
    if needed > (free := available_bytes()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {way_out}"
        )


def require_for_fit(shape: tuple[int, int], searching: bool, threads: int | None = None) -> None:
    """Refuse a panel that is too large to fit. A search keeps a bootstrap panel in each thread.

    The counts of arrays are measured peaks, for 10 to 4,000 series and 100 to 100,000 rows.
    """
    n_rows, n_series = shape
    threads = min(threads or available_threads(), _MOST_THREADS)
    squares, panels = (7 + 1.5 * threads, 32 + 10 * threads) if searching else (7, 20)
    require(
        8.0 * n_series * (squares * n_series + panels * n_rows) + _CODE_BYTES,
        f"Fitting {n_series:,} series over {n_rows:,} rows",
        "Keep fewer series or rows"
        + (", or use fewer cores (OMP_NUM_THREADS=1)." if searching and threads > 1 else "."),
    )
