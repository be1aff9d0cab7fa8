"""Refuse work that cannot fit in memory, before it starts."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from map_em.errors import InputError

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: For versions 2 and 1 of cgroups: the folder, the limit, the usage, and the cache within it.
_CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_bytes() -> int:
    """Return the least that the machine, the cgroups and the process's own limits leave free."""
    return max(min(psutil.virtual_memory().available, *_left_by_limits(), 2**62), 0)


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
    if needed > 1e6 and needed > (free := available_bytes()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {way_out}"
        )
