"""Loops written for Numba, compiled on first use and kept on disk.

Mark a function that Python calls with `kernel`, and those that it calls in turn with `loop`. The
paper's EM is marked with `pytensor_kernel`, and so runs as a PyTensor function in Numba mode.
`kernels` has these decorators, `cache` keeps their machine code, and `linking` and `ahead` shorten
the wait for it. `graph` is the PyTensor function.
"""

from map_em.compiled.ahead import compile_ahead, needed_by
from map_em.compiled.kernels import Kernel, inlined, kernel, loop, pytensor_kernel

__all__ = ["Kernel", "compile_ahead", "inlined", "kernel", "loop", "needed_by", "pytensor_kernel"]
