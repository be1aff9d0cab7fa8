"""Where caches go: in the user's home, or in a temporary folder if that is read-only."""

import atexit
import contextlib
import os
import re
import shutil
import tempfile
from functools import cache
from pathlib import Path


def _is_writable(path: str) -> bool:
    try:
        (folder := Path(path).expanduser()).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return False
    return True


def _private_folder() -> Path:
    """Return one that no other user can write to, and that lasts if it can: it will hold code."""
    with contextlib.suppress(OSError, AttributeError):
        (path := Path(tempfile.gettempdir(), f"pm_bvecm-{os.getuid()}")).mkdir(0o700, exist_ok=True)
        if (facts := path.lstat()).st_uid == os.getuid() and not facts.st_mode & 0o077:
            return path
    atexit.register(shutil.rmtree, path := Path(tempfile.mkdtemp()), ignore_errors=True)
    return path


@cache
def kernel_folder() -> Path:
    """Return the folder for compiled kernels, inside PyTensor's cache.

    If that is read-only, PyTensor, ArviZ and Matplotlib are sent to the temporary folder too. Some
    of them could not even be imported otherwise.
    """
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    base = ["~/.pytensor", *re.findall("base_compiledir=([^,]+)", flags)][-1]
    if _is_writable(path := os.path.join(base, "pm_bvecm")):
        return Path(path).expanduser()
    folder = _private_folder()
    os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")
    if not _is_writable(os.environ.get("XDG_CACHE_HOME", "~/.cache")):
        os.environ["XDG_CACHE_HOME"] = str(folder)
        os.environ.setdefault("MPLCONFIGDIR", str(folder))
    (folder := folder / "pm_bvecm").mkdir(exist_ok=True)
    return folder
