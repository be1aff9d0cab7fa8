"""Optimise and assemble a kernel once, together with all that it calls.

Left alone, Numba does that for every function, and then again for each caller with its callees
linked in. In a deep tree of small loops that takes most of the time. This overrides private parts
of Numba, so with a release that has not been tried it stands aside, and compiling is only slower.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

OLDEST_TRIED, NEWEST_TRIED = (0, 65), (0, 68)


class _Deferred(JITCodeLibrary):
    """A function's code, which stays as it was written until an address in it is asked for."""

    waiting = True

    def _optimize_functions(self, module: Any) -> None:
        """Tidy it, and drop the counting of references that cancels out."""
        module.data_layout = vars(self.codegen)["_data_layout"]
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self.codegen._pass_builder())  # noqa: SLF001

    def _optimize_final_module(self) -> None:
        """Leave it until then."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if self.waiting and any(one.name == name for one in self.get_defined_functions()):
            self.waiting = False
            super()._optimize_final_module()
            super()._finalize_final_module()
        return 0 if self.waiting else super().get_pointer_to_function(name)


@contextmanager
def linked_once() -> Iterator[None]:
    """Compile in that way within the block."""
    if not OLDEST_TRIED <= numba.version_info.short <= NEWEST_TRIED:
        yield
        return
    with global_compiler_lock:
        cpu_target.target_context.refresh()
        codegen, environments = cpu_target.target_context.codegen(), dict[str, Any]()
        vars(codegen).update(_library_class=_Deferred, set_env=environments.__setitem__)
        collects = gc.isenabled()
        gc.disable()  # compiling makes millions of objects that stay
        try:
            yield
        finally:
            if collects:
                gc.enable()
            del vars(codegen)["_library_class"], vars(codegen)["set_env"]
            for name in filter(vars(codegen)["_engine"].is_symbol_defined, environments):
                codegen.set_env(name, environments[name])
