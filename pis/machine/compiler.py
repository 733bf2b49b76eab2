"""Compiling a kernel in two stages, so that LLVM works on it once.

Numba would wrap, optimise and assemble every function that a kernel calls, and then optimise and assemble it again in
each caller, which is a third of all compiling. Here a function first becomes a *body*: LLVM's code, as yet unoptimised.
Only a kernel that is called from Python or by address gets an *entry*: its body with those of its callees, as machine code.
"""

import copy
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, registry, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment

from pis.machine import notice
from pis.machine.cache import KernelCache


class _Unassembled:
    """The code generator, as a library without machine code sees it: there is no variable to set."""

    def __init__(self, generator: Any) -> None:
        self.create_library = generator.create_library

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Library(codegen.JITCodeLibrary):
    """It only links its parts, until the address of one of its functions is asked for."""

    _is_assembled = False

    @property
    def codegen(self) -> Any:
        return self._codegen if self._is_assembled else _Unassembled(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        """Only tidying. It drops the unused addresses of callees, which would keep a body out of the cache."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_dead_code_elimination_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if not self._is_assembled and any(name == function.name for function in self.get_defined_functions()):
            super()._optimize_final_module()
            super()._finalize_final_module()
            self._is_assembled = True
        return super().get_pointer_to_function(name) if self._is_assembled else 0

    def serialize_using_object_code(self) -> Any:
        return super().serialize_using_object_code() if self._is_assembled else self.serialize_using_bitcode()


@contextmanager
def _assembling_late(context: Any) -> Iterator[None]:
    """It holds for Numba's own functions too, such as `np.empty`. The lock keeps other people's kernels out."""
    with global_compiler_lock:
        context.refresh()  # Numba's runtime must be assembled as usual
        generator = context.codegen()
        usual = generator._library_class
        generator._library_class = _Library
        try:
            yield
        finally:
            generator._library_class = usual


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler keeps most of what it makes, so Python would search millions of objects for little."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _without_its_value(kind: Any) -> Any:
    return types.unliteral(kind) if isinstance(kind, types.IntegerLiteral) else kind


class _Body(registry.CPUDispatcher):
    """A kernel as other kernels see it."""

    def compile(self, signature: Any) -> Any:
        with _assembling_late(self.targetctx):
            return super().compile(signature)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile anew for each whole number that a call spells out, or that a count starts from."""
        return super().get_call_template(tuple(map(_without_its_value, arguments)), keywords)


class _EntryCompiler:
    def __init__(self, body: _Body) -> None:
        self._body = body
        self.fold_argument_types = body._compiler.fold_argument_types

    def compile(self, arguments: Any, result: Any) -> Any:
        notice.announce_compiling()
        with _collector_paused():
            self._body.compile(arguments if result is None else result(*arguments))
            return self._entry_of(self._body.overloads[tuple(arguments)])

    def _entry_of(self, body: Any) -> Any:
        context = body.target_context.subtarget(enable_nrt=self._body.targetoptions.get("_nrt", True))
        library = _Library(context.codegen(), body.library.name)
        library.enable_object_caching()
        library._final_module.link_in(body.library._final_module, preserve=True)
        # The wrapper keeps Python objects in an environment. Cached copies of the body's would lack them.
        description = copy.copy(body.fndesc)
        description.env_name += ".entry"
        environment = Environment.from_fndesc(description)
        with context.push_code_library(library):
            context.create_cpython_wrapper(library, description, environment, body.call_helper)
        entry = body._replace(
            library=library,
            fndesc=description,
            environment=environment,
            entry_point=context.get_executable(library, description, environment),
            type_annotation=None,
            metadata=None,
        )
        for referenced in entry._find_referenced_environments():
            library.codegen.set_env(referenced.env_name, referenced)
        return entry


class Kernel(registry.CPUDispatcher):
    """A kernel as Python sees it."""

    def __init__(self, function: Callable[..., Any], _locals: None, options: dict[str, Any]) -> None:
        """Its parameters are those with which Numba unpickles it."""
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options)
        self._body = _Body(function, targetoptions=options | {"no_cpython_wrapper": True})
        self._compiler = _EntryCompiler(self._body)
        self._cache = KernelCache(self)
        if "_nrt" in options:  # or else it counts references only if its first caller does
            self._body._cache = KernelCache(self._body)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._body)

    def is_cached(self, signature: Any) -> bool:
        return bool(self._cache.holds(signature))
