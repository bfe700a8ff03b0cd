"""Adapts numba's compiler, so that it optimises a kernel's code once and not at every level of calls.

numba optimises each function and turns it into machine code, and then does both again inside each of its
callers, which take their own copy. Here a kernel has two forms. Its *entry* is what Python or a routine
field calls. Its *callee* is what other kernels call, and stays as LLVM's intermediate code until an entry
takes it in. Each form is compiled only if it is used.
"""

import gc
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import llvmlite.binding
from numba import types
from numba.core import codegen, compiler, registry

_ENVIRONMENT_PREFIX = "_ZN08NumbaEnv"  # of the variable that numba fills in after it compiles a function
_LARGE_FRAME_WORDS = 2**16  # this takes just over half of a block of 1 MB


class _CalleeLibrary(codegen.JITCodeLibrary):
    """Keeps a function's code for its callers, without the final optimisation and without machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Set the code aside for linking, and give the execution engine only the environments' variables."""
        self._finalize_dynamic_globals()  # code that holds this process's addresses must not be cached
        self._finalized = True  # which the next line requires
        code = self._get_module_for_linking()
        variables = [str(each) for each in code.global_variables if each.name.startswith(_ENVIRONMENT_PREFIX)]
        header = str(self.codegen._create_empty_module(self.name))
        self._final_module = llvmlite.binding.parse_assembly("\n".join([header, *variables]))
        super()._finalize_final_module()


class _RememberingTyping:
    """Stands for numba's typing context, and remembers the signatures that it finds for built-in operations.

    numba tries dozens of templates for each index or sum, anew in every round of type inference.
    """

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        """Return the signature of a call with arguments of these types, or None if there is none."""
        if keywords or not isinstance(function, types.Function):
            return self._context.resolve_function_type(function, arguments, keywords)
        call = (function, *arguments)
        if call in self._signatures:
            return self._signatures[call]
        signature = self._context.resolve_function_type(function, arguments, keywords)
        # An operation that numba writes in Python is compiled with its caller's options, so it may differ.
        if signature and function.get_impl_key(signature) is function.typing_key:
            self._signatures[call] = signature
        return signature

    def resolve_setitem(self, target: Any, index: Any, value: Any) -> Any:
        function = self._context.resolve_value_type(operator.setitem)
        return self.resolve_function_type(function, (target, index, value), {})


def _in_large_frame(work: Callable[..., Any], *arguments: Any) -> Any:
    """Call `work` with room on Python's stack for all the calls that it makes.

    CPython keeps frames in blocks of 16 kB, and frees a block as soon as it is empty. So a loop whose calls
    cross the end of a block asks the system for memory at every turn, as the compiler's deep recursions do.
    A frame that is too large for a block gets one whose size is the next power of two, and leaves the rest.
    """
    return work(*arguments)


_in_large_frame.__code__ = _in_large_frame.__code__.replace(co_stacksize=_LARGE_FRAME_WORDS)


class _EntryCompiler(compiler.Compiler):
    """Is numba's compiler, spared some work that has no effect on the results."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile a function with the garbage collector paused, which would search the same objects often."""
        self.state.typingctx = _RememberingTyping(self.state.typingctx)
        collecting = gc.isenabled()
        gc.disable()
        try:
            return _in_large_frame(super().compile_extra, function)
        finally:
            if collecting:
                gc.enable()


class _CalleeCompiler(_EntryCompiler):
    """Compiles into a `_CalleeLibrary`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _CalleeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class Callee(registry.CPUDispatcher):
    """Is the form of a kernel that other kernels call. Python cannot call it."""

    def __init__(self, function: Callable[..., Any], variables: dict, options: dict[str, Any]) -> None:
        super().__init__(function, variables, options | {"no_cpython_wrapper": True}, _CalleeCompiler)


class Entry(registry.CPUDispatcher):
    """Is the form of a kernel that Python calls. Within another kernel, it stands for its `callee`."""

    def __init__(self, function: Callable[..., Any], variables: dict, options: dict[str, Any]) -> None:
        super().__init__(function, variables, options, _EntryCompiler)
        self.callee = Callee(function, variables, options)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.callee)
