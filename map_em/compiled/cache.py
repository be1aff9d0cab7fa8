"""Kernels' machine code on disk, under a hash of their source and of all else that shapes it."""

import contextlib
import hashlib
import inspect
import pickle
import secrets
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from map_em.home import kernel_folder


def source_version(function: Callable[..., Any]) -> str:
    """Hash the source files of ``function`` and of all the compiled code that it reaches.

    The constants that they read count too, since Numba freezes them wherever they are defined. So
    do their modules' names, which it imports when it loads the machine code.
    """
    files, constants = {*map(str, Path(__file__).parent.glob("*.py"))}, set()
    seen, waiting = set(), [function]
    while waiting:
        current = waiting.pop()
        if current in seen:
            continue
        seen.add(current)
        files.add(inspect.getfile(current))
        constants.add(current.__module__.encode())
        for name in current.__code__.co_names:
            value = current.__globals__.get(name)
            value = getattr(value, "py_func", value)
            if inspect.isfunction(value):
                waiting.append(value)
            elif inspect.isclass(value) and issubclass(value, tuple):  # a named tuple
                files.add(inspect.getfile(value))
                constants.add(value.__module__.encode())
            elif isinstance(value, int | float | str | tuple | np.ndarray):
                constants.add(f"{name}={np.asarray(value, object).tolist()}".encode())
    sources = sorted([*(Path(file).read_bytes() for file in files), *constants])
    return hashlib.sha256(b"".join(sources)).hexdigest()


@cache
def path_of(function: Callable[..., Any], signature: tuple[Any, ...]) -> Path:
    """Return the file for one signature of a kernel."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    facts = source_version(function), signature, processor, sys.version, numba.__version__
    digest = hashlib.sha256(repr([*facts, np.__version__]).encode()).hexdigest()
    return kernel_folder() / f"{function.__name__}-{digest[:32]}"


def load(path: Path) -> Any:
    """Return Numba's compiled result, or None if the file is absent or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    cpu_target.target_context.refresh()
    return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(content[32:]))  # noqa: SLF001


def store(path: Path, result: Any) -> None:
    """Write it whole, or on a full disk not at all."""
    content = serialize.dumps(result._reduce())  # noqa: SLF001
    partial = path.with_suffix(f".{secrets.token_hex(6)}")
    with contextlib.suppress(OSError):
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
