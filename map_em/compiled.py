"""Turn a loop written for Numba into a PyTensor function that is cached on disk."""

import hashlib
import inspect
import logging
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from numba.core import event
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import basic as numba_backend
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor.random.type import random_generator_type

logger = logging.getLogger("map_em")

#: Reordering sums lets loops use vector instructions; infinities keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_BUILD_LOCK = threading.Lock()
_LOOPS: dict[str, Any] = {}


def loop(function: Callable[..., Any]) -> Any:
    """Mark a function as a compiled loop that kernels may call."""
    return numba.njit(function, fastmath=_FAST_MATH, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a `loop` that must become part of each loop that calls it."""
    return numba.njit(function, fastmath=_FAST_MATH, error_model="numpy", forceinline=True)


def source_version(function: Callable[..., Any]) -> str:
    """Hash the source files of ``function`` and of all the compiled code that it reaches.

    The constants that they read count too, since Numba freezes them wherever they are defined.
    PyTensor's cache key ignores source code, so without this an edit would run stale code.
    """
    files, constants = {__file__}, set()
    seen, waiting = set(), [function]
    while waiting:
        current = waiting.pop()
        if current in seen:
            continue
        seen.add(current)
        files.add(inspect.getfile(current))
        for name in current.__code__.co_names:
            value = current.__globals__.get(name)
            value = getattr(value, "py_func", value)
            if inspect.isfunction(value):
                waiting.append(value)
            elif isinstance(value, int | float | str | tuple | np.ndarray):
                constants.add(f"{name}={np.asarray(value, object).tolist()}".encode())
    sources = sorted([*(Path(file).read_bytes() for file in files), *constants])
    return hashlib.sha256(b"".join(sources)).hexdigest()


class KernelOp(Op):
    """A PyTensor Op whose Numba implementation is one registered loop."""

    __props__ = ("name", "version", "results")

    def __init__(self, name: str, version: str, results: tuple[tuple[str, int], ...]) -> None:
        self.name, self.version, self.results = name, version, results

    def make_node(self, *inputs: Variable) -> Apply:
        outputs = [pt.tensor(dtype=dtype, shape=(None,) * ndim) for dtype, ndim in self.results]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        values = _LOOPS[self.name](*inputs)
        for cell, value in zip(output_storage, values if node.nout > 1 else [values], strict=True):
            cell[0] = value


@numba_backend.register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, **_: Any) -> Any:
    return _LOOPS[op.name]


class _ThreadedLinker(NumbaLinker):
    """PyTensor's Numba linker, with the interpreter lock released during a call."""

    def jit_compile(self, fn_and_cache: Any) -> Any:
        function, key = fn_and_cache
        return numba_backend.numba_njit(
            function.py_func, final_function=True, cache=key is not None, nogil=True
        )


class _CompileNotice(event.Listener):
    """Log once that Numba is compiling, which it does only when the disk cache misses."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            logger.info("Compiling the numerical kernels; later runs load them from the cache.")

    def on_end(self, _: Any) -> None:
        """Nothing happens when compilation ends."""


_NOTICE = _CompileNotice()


def _symbol(value: Any) -> Variable:
    if isinstance(value, np.ndarray):
        return pt.tensor(dtype=value.dtype.name, shape=(None,) * value.ndim)
    if isinstance(value, np.random.Generator):
        return random_generator_type()
    return ps.get_scalar_type(np.asarray(value).dtype.name)()


def _direct(compiled: Any) -> Callable[..., Any]:
    """Skip Numba's dispatch, which takes a millisecond to find the type of a generator."""
    if not getattr(compiled, "overloads", None):
        return compiled
    entry = next(iter(compiled.overloads.values())).entry_point
    return (
        (lambda *values: entry(values))
        if inspect.getfullargspec(compiled.py_func).varargs
        else entry
    )


class Kernel:
    """A loop behind a PyTensor function in Numba mode, built on first use.

    Calls go straight to the function's compiled graph. That holds no state, so threads share it.
    """

    def __init__(self, function: Callable[..., Any], results: tuple[tuple[str, int], ...]) -> None:
        self._function, self._results = function, results
        self._name = f"{function.__module__}.{function.__name__}"
        self._compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}
        _LOOPS[self._name] = loop(function)

    def __call__(self, *arguments: Any) -> Any:
        # One memory layout, or Numba would compile a version for each.
        values = [
            a.copy() if isinstance(a, np.ndarray) and not a.flags.carray else a for a in arguments
        ]
        key = tuple((type(x), getattr(x, "dtype", None), getattr(x, "ndim", 0)) for x in values)
        if key in self._compiled:
            outputs = self._compiled[key](*values)
        else:
            with _BUILD_LOCK, event.install_listener("numba:run_pass", _NOTICE):
                compiled = self._compiled.get(key) or self._build(values)
                outputs = compiled(*values)
                self._compiled[key] = _direct(compiled)
        return outputs if len(outputs) > 1 else outputs[0]

    def _build(self, values: list[Any]) -> Callable[..., Any]:
        inputs = [_symbol(value) for value in values]
        # Each signature gets its own cache file: Numba's index is not safe against two writers.
        version = source_version(self._function) + "".join(str(x.type) for x in inputs)
        outputs = KernelOp(self._name, version, self._results)(*inputs, return_list=True)
        function = pytensor.function(inputs, outputs, mode=Mode(_ThreadedLinker(), None))
        return function.vm.jit_fn


def kernel(*results: tuple[str, int]) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a loop as a `Kernel` whose outputs have the given ``(dtype, ndim)``."""
    return lambda function: Kernel(function, results)
