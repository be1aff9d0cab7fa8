"""Write files so that a failure or an interrupt never leaves half of one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from map_em.errors import InputError

#: Temporary files being written now; an interrupt handler may remove them.
unfinished: set[Path] = set()


def check_target(path: str | os.PathLike[str]) -> Path:
    """Return the real path to write to, or say why it cannot be written."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {os.fspath(path)!r}: it is not a regular file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {os.fspath(path)!r}: its folder does not exist.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write {os.fspath(path)!r}: permission denied.")
    return target


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once the block has succeeded."""
    target = check_target(path)
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    unfinished.add(temporary)
    try:
        # What replaces a file stays private until it takes that file's group and mode.
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            _copy_access(target.stat(), temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
        unfinished.discard(temporary)


def _copy_access(old: os.stat_result, new: Path) -> None:
    mode = old.st_mode
    if new.stat().st_gid != old.st_gid:
        try:
            os.chown(new, -1, old.st_gid)
        except PermissionError:  # another group must not gain the old one's rights
            mode &= ~0o070
    new.chmod(mode)
