"""The decorators for compiled code."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache as once
from typing import Any

import numba
import numpy as np
from numba.core.registry import CPUDispatcher

from map_em.compiled import cache
from map_em.compiled.ahead import wait_for
from map_em.compiled.linking import linked_once

#: Reordering sums lets loops use vector instructions; infinities keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "nogil": True,
}
_BUILD_LOCK = threading.Lock()


class _Loop(CPUDispatcher):
    """Numba's handle on a function, without the slow-to-compile wrapper that Python would call."""

    def __call__(self, *arguments: Any) -> Any:
        return kernel(self.py_func)(*arguments)


def loop(function: Callable[..., Any], **options: Any) -> Any:
    """Mark a function that compiled code calls. A call from Python makes a `kernel` of it."""
    options |= _OPTIONS | {"nopython": True, "no_cpython_wrapper": True}
    return _Loop(function, targetoptions=options)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a `loop` that must become part of each loop that calls it."""
    return loop(function, forceinline=True)


@once
def _announce() -> None:
    message = "Compiling the numerical kernels; later runs load them from the cache."
    logging.getLogger("map_em").info(message)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put Ctrl-C off. Numba crashes if it comes while a random generator is being passed in."""
    handler, held = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


class Kernel:
    """A function that is compiled on first use. Threads can share it, and run it at once."""

    def __init__(self, function: Callable[..., Any], results: Any = None) -> None:
        self.function, self._results = function, results
        self._entries: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        if numba.config.DISABLE_JIT:
            return self._interpreted(arguments)
        # One memory layout, or Numba would compile a version for each.
        values = [
            a.copy() if isinstance(a, np.ndarray) and not a.flags.carray else a for a in arguments
        ]
        # Numba's own dispatch takes a millisecond to find the type of a generator.
        key = tuple((type(x), getattr(x, "dtype", None), getattr(x, "ndim", 0)) for x in values)
        if key not in self._entries:
            with _BUILD_LOCK:
                if key not in self._entries:
                    self._entries[key] = self.compiled(tuple(map(numba.typeof, values)))
        with _interrupts_held() if (np.random.Generator, None, 0) in key else nullcontext():
            outputs = self._entries[key].entry_point(*values)
        return outputs[0] if self._results and len(outputs) == 1 else outputs

    def _interpreted(self, arguments: tuple[Any, ...]) -> Any:
        """Run as plain Python, which like the machine code says nothing of infinities."""
        with np.errstate(all="ignore"):
            return self.function(*arguments)

    def compiled(self, signature: tuple[Any, ...]) -> Any:
        """Return Numba's result for these types, from the cache if it is there."""
        path = cache.path_of(self.function, signature)
        wait_for(path)
        if (result := cache.load(path)) is not None:
            return result
        _announce()
        function = self.function
        if self._results:
            from map_em.compiled.graph import linked_graph

            function = linked_graph(loop(function), signature, self._results)
        with linked_once():
            (dispatcher := numba.njit(function, **_OPTIONS)).compile(signature)
        result = dispatcher.overloads[signature]
        cache.store(path, result)
        return result


@once
def kernel(function: Callable[..., Any]) -> Kernel:
    """Mark a function that Python calls."""
    return Kernel(function)


def pytensor_kernel(*results: tuple[str, int]) -> Callable[[Callable[..., Any]], Kernel]:
    """Mark one that runs as a PyTensor function, with outputs of the given ``(dtype, ndim)``."""
    return lambda function: Kernel(function, results)
