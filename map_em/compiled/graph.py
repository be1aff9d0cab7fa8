"""A loop as a PyTensor function in Numba mode."""

from collections.abc import Sequence
from typing import Any

import numba
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import basic as numba_backend
from pytensor.link.numba.linker import NumbaLinker

#: The dtype and the number of dimensions of each output.
Results = tuple[tuple[str, int], ...]


class LoopOp(Op):
    """An Op whose Numba implementation is one loop."""

    __props__ = ("loop", "results")

    def __init__(self, loop: Any, results: Results) -> None:
        self.loop, self.results = loop, results

    def make_node(self, *inputs: Variable) -> Apply:
        outputs = [pt.tensor(dtype=dtype, shape=(None,) * ndim) for dtype, ndim in self.results]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        values = self.loop.py_func(*inputs)
        for cell, value in zip(output_storage, values if node.nout > 1 else [values], strict=True):
            cell[0] = value


@numba_backend.numba_funcify.register(LoopOp)
def _funcify(op: LoopOp, **_: Any) -> Any:
    return op.loop


def _symbol(kind: Any) -> Variable:
    if isinstance(kind, numba.types.Array):
        return pt.tensor(dtype=str(kind.dtype), shape=(None,) * kind.ndim)
    return ps.get_scalar_type(str(kind))()


def linked_graph(loop: Any, signature: tuple[Any, ...], results: Results) -> Any:
    """Return the Python function that PyTensor's linker writes for Numba. It returns a tuple."""
    inputs = list(map(_symbol, signature))
    outputs = LoopOp(loop, results)(*inputs, return_list=True)
    with pytensor.config.change_flags(numba__cache=False):  # ours knows when the source has changed
        return pytensor.function(inputs, outputs, mode=Mode(NumbaLinker(), None)).vm.jit_fn.py_func
