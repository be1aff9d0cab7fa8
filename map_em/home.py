"""Where caches go: in the user's cache folder, or in a temporary one if that is read-only."""

import atexit
import contextlib
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_folder() -> Path:
    """Return one that no other user can write to, and that lasts if it can: it will hold code."""
    with contextlib.suppress(OSError, AttributeError):
        path = Path(tempfile.gettempdir(), f"pm_bvecm-{os.getuid()}")
        path.mkdir(0o700, exist_ok=True)
        facts = path.lstat()
        if facts.st_uid == os.getuid() and not facts.st_mode & 0o077:
            return path
    path = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


@cache
def kernel_folder() -> Path:
    """Return the folder for compiled kernels.

    Where the home is read-only, PyTensor, ArviZ and Matplotlib are sent to the temporary folder
    too, since some of them could not even be imported otherwise. The user's own flags still win.
    """
    home = os.path.expanduser("~")
    if not (os.path.isdir(home) and os.access(home, os.W_OK)):
        flags = os.environ.get("PYTENSOR_FLAGS", "")
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_private_folder()},{flags}".rstrip(",")
    if _is_writable(folder := user_cache_path("pm_bvecm", appauthor=False)):
        return folder
    private = _private_folder()
    os.environ["XDG_CACHE_HOME"] = str(private)
    os.environ.setdefault("MPLCONFIGDIR", str(private))
    (folder := private / "pm_bvecm").mkdir(exist_ok=True)
    return folder
