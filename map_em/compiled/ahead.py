"""Compile on a second core the kernels that a stage of work will need later.

Numba compiles one function at a time, so that takes a second process. It only fills the cache.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from functools import cache as once
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np

from map_em.compiled import cache
from map_em.parallel import available_threads

#: By stage, each kernel's function and its signature as `needed_by` takes it.
_NEEDS: dict[str, list[tuple[Any, str]]] = defaultdict(list)
#: The process that is to write each file.
_WRITERS: dict[Path, subprocess.Popen[bytes]] = {}
_TYPES = {"d": np.float64, "f": np.float32, "l": np.int64, "?": np.bool_}


def needed_by(stage: str, signature: str) -> Callable[[Any], Any]:
    """Mark a kernel. In a ``signature``, d2 is a matrix of `_TYPES` d, and l0 an integer."""

    def mark(kernel: Any) -> Any:
        _NEEDS[stage].append((kernel.function, signature))
        return kernel

    return mark


def types_of(signature: str) -> tuple[Any, ...]:
    """Return Numba's types for it. "rng" is a random generator."""

    def example(code: str) -> Any:
        if code == "rng":
            return np.random.default_rng()
        return np.ones([2] * int(code[1]), _TYPES[code[0]])[()]

    return tuple(numba.typeof(example(code)) for code in signature.split())


@once
def compile_ahead(*stages: str) -> None:
    """Start on those of the stages' kernels that are not in the cache, if a core is free."""
    if numba.config.DISABLE_JIT:
        return
    missing = {
        path: f"{function.__module__} {function.__name__} {signature}"
        for stage in stages
        for function, signature in _NEEDS[stage]
        if not (path := cache.path_of(function, types_of(signature))).exists()
        and path not in _WRITERS
    }
    if not missing or available_threads() < 2:
        return
    line = [sys.executable, "-Pc", f"import {__name__} as a; a.serve()", *missing.values()]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with contextlib.suppress(OSError):
        silent = subprocess.DEVNULL
        process = subprocess.Popen(
            line, env=environment, stdin=subprocess.PIPE, stdout=silent, stderr=silent
        )
        atexit.register(process.communicate)
        atexit.register(process.kill)
        _WRITERS.update(dict.fromkeys(missing, process))


def serve() -> None:
    """Be that second process, for as long as the first one lives."""

    def leave_with_parent() -> None:
        os.read(0, 1)  # nothing is written there, so this returns when the other end is closed
        os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    for order in sys.argv[1:]:
        module, name, signature = order.split(maxsplit=2)
        getattr(import_module(module), name).compiled(types_of(signature))


def wait_for(path: Path) -> None:
    """Wait for a file, for as long as its process may yet write it."""
    while path in _WRITERS and not path.exists() and _WRITERS[path].poll() is None:
        time.sleep(0.05)
