"""Compile a helper only as far as the kernels that call it need.

Numba optimises each function together with all that it calls, and makes machine code of
the whole. A helper five calls deep would go through LLVM six times, though only the
kernel's copy of it ever runs.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _HelperLibrary(JITCodeLibrary):
    """If Numba stops calling these methods, it compiles the helper in its usual way."""

    _final_module: Any
    _code: Any = None

    def _optimize_final_module(self) -> None:
        self._code = code = self._final_module
        for function in code.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"  # it may come by several routes
        # What is left to make machine code of: the variables that Numba writes to.
        common = [str(v) for v in code.global_variables if v.linkage.name == "common"]
        self._final_module = rest = binding.parse_assembly("\n".join(common))
        rest.triple, rest.data_layout = code.triple, code.data_layout

    def _get_module_for_linking(self) -> Any:
        usual = super()._get_module_for_linking
        return usual() if self._code is None else self._code


class HelperCompiler(Compiler):
    """For a function that Python never calls."""

    def compile_extra(self, func: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _HelperLibrary(codegen, func.__qualname__)
        return super().compile_extra(func)
