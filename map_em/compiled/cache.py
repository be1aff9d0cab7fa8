"""Kernels' machine code on disk, under a hash of their source and of all else that shapes it."""

import contextlib
import hashlib
import inspect
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from map_em.home import kernel_folder

#: How kernels are compiled and stored, as it stood when this package was imported.
_MACHINERY = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]


def _codes(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _facts(code: CodeType) -> str:
    """Write out all of a code object that shapes its machine code."""
    constants = [x for x in code.co_consts if not isinstance(x, CodeType)]
    constants = [sorted(x, key=repr) if isinstance(x, frozenset) else x for x in constants]
    return repr([code.co_qualname, code.co_argcount, code.co_code, code.co_names, constants])


def source_version(function: Callable[..., Any]) -> str:
    """Hash the code of ``function`` and of all the compiled code that it reaches.

    That is the code in memory, since the files may have been upgraded since they were imported. The
    constants that it reads count too, because Numba freezes them wherever they are defined. So do
    its modules' names, which Numba imports when it loads the machine code.
    """
    facts, seen, waiting = set(), set(), [function]
    while waiting:
        if (current := waiting.pop()) in seen:
            continue
        seen.add(current)
        place = f"{current.__module__}.{current.__qualname__}"
        codes = [*_codes(current.__code__)]
        facts.add(f"{place} {current.__defaults__} {[*map(_facts, codes)]}")
        for name in {name for code in codes for name in code.co_names}:
            value = current.__globals__.get(name)
            if inspect.isfunction(called := getattr(value, "py_func", value)):
                waiting.append(called)
                options = sorted(getattr(value, "targetoptions", ()))
                facts.add(f"{place} {name}={called.__module__}.{called.__qualname__} {options}")
            elif inspect.isclass(value) and issubclass(value, tuple):  # a named tuple
                facts.add(f"{place} {name}={value.__module__}{getattr(value, '_fields', ())}")
            elif isinstance(value, int | float | str | tuple | np.ndarray):
                facts.add(f"{place} {name}={np.asarray(value, object).tolist()}")
    return hashlib.sha256(repr([*sorted(facts), *_MACHINERY]).encode()).hexdigest()


@cache
def path_of(function: Callable[..., Any], signature: tuple[Any, ...]) -> Path:
    """Return the file for one signature of a kernel."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    facts = source_version(function), signature, processor, sys.version, numba.__version__
    digest = hashlib.sha256(repr([*facts, np.__version__]).encode()).hexdigest()
    return kernel_folder() / f"{function.__name__}-{digest[:32]}"


def load(path: Path) -> Any:
    """Return Numba's compiled result, or None if it is absent, damaged or cannot be rebuilt."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    cpu_target.target_context.refresh()
    try:
        parts = pickle.loads(content[32:])
        return CompileResult._rebuild(cpu_target.target_context, *parts)  # noqa: SLF001
    except Exception:  # that method is private, and any release of Numba may change it
        return None


def store(path: Path, result: Any) -> None:
    """Write it whole, or not at all if the disk is full or this Numba cannot take it apart."""
    try:
        content = serialize.dumps(result._reduce())  # noqa: SLF001
    except Exception:  # as in `load`
        return
    partial = path.with_suffix(f".{secrets.token_hex(6)}")
    with contextlib.suppress(OSError):
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
