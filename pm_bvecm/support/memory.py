"""Refuse work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

from map_em.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the free memory, or what a container's limit leaves if that is less."""
    free = psutil.virtual_memory().available
    for limit in map(Path, _CONTAINER_LIMITS):
        if limit.is_file() and (text := limit.read_text().strip()).isdigit():
            free = min(free, int(text) - psutil.Process().memory_info().rss)
    return free


def require(needed: float, what: str, way_out: str) -> None:
    """Raise an `InputError` unless ``needed`` bytes are free."""
    free = available_bytes()
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. "
            f"{way_out}"
        )
