"""The only use of numba's private parts. They are pinned, and checked when this is imported.

numba optimises each function and makes machine code for it, with all its callees, and then again
in each caller. Here a kernel that another kernel calls is only translated to LLVM's IR, and the
rest is done once, for the kernel that Python calls. numba has no public way to do that, nor to
load from a cache without importing its whole compiler (45 MB, and half a second).
"""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core import codegen, compiler, event, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from bms_service.jit import cache

Types = tuple[Any, ...]

_USED = {
    CPUDispatcher: "_numba_type_ _cache get_call_template get_overload targetdescr targetoptions",
    compiler.CompileResult: "_reduce _rebuild",
    types.Function: "get_call_type typing_key",
    codegen.JITCodeLibrary: "_get_module_for_linking _ensure_finalized _optimize_functions "
    "_final_module _linking_libraries _reload_init add_linking_library has_dynamic_globals",
    codegen.JITCPUCodegen: "_tm magic_tuple",
    type(rtsys): "library",
    llvm: "create_pass_builder create_pipeline_tuning_options create_new_module_pass_manager",
}


def _has(owner: Any, name: str) -> bool:
    """Making an instance would load the compiler, so look at what its constructors assign."""
    bases = getattr(owner, "__mro__", [])[:-1]
    constructors = (vars(base).get(method) for base in bases for method in ("__init__", "_init"))
    return hasattr(owner, name) or any(
        name in constructor.__code__.co_names for constructor in constructors if constructor
    )


for _owner, _names in _USED.items():
    for _name in _names.split():
        if not _has(_owner, _name):  # This leaves us with plain numba.
            raise AttributeError(f"{_owner.__name__} has no {_name}")


def compile_lazily(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """The function as a kernel, which is loaded or compiled at its first call."""
    options = options | {"_nrt": False, "no_cfunc_wrapper": True}
    entry = _Entry(function, targetoptions=options)
    entry._cache = _MachineCodeCache(function)
    return entry


def _file_name(function: Callable[..., Any], args: Types, *details: object) -> str | None:
    """A name for all that decides the compiled code, or None if that cannot be known."""
    source = cache.identity(function.__module__)
    takes_kernel = any(isinstance(arg, types.Dispatcher) for arg in args)
    if source is None or function.__closure__ or takes_kernel:
        return None
    tools = sys.version, numba.__version__, np.__version__, llvm.get_process_triple()
    settings = numba.config.BOUNDSCHECK, numba.config.OPT, numba.config.DEBUGINFO_DEFAULT
    key = source, function.__code__.co_firstlineno, list(map(str, args)), tools, settings, details
    return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"


def _load(function: Callable[..., Any], name: str | None) -> Any:
    data = name and cache.load(function.__module__, name)
    try:
        return pickle.loads(data) if data else None
    except (ImportError, AttributeError):  # It names an argument's class, which has moved.
        return None


class _MachineCodeCache:
    """Stands in for the cache of numba's dispatcher."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, args: Types, context: Any) -> Any:
        saved = _load(self._function, self._name(args, context))
        if saved is None or saved[0] != args:
            return None
        return compiler.CompileResult._rebuild(context, *saved[1])

    def save_overload(self, args: Types, compiled: Any) -> None:
        name = self._name(args, compiled.target_context)
        if name and not compiled.library.has_dynamic_globals:
            parts = compiled._replace(type_annotation="")._reduce()
            cache.save(self._function.__module__, name, serialize.dumps((args, parts)))

    def _name(self, args: Types, context: Any) -> str | None:
        return _file_name(self._function, args, context.codegen().magic_tuple())  # The processor.


class _Entry(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Other kernels see a `_Callee` in its place."""

    @functools.cached_property
    def _callee(self) -> Any:
        if "print" in self.py_func.__code__.co_names:  # It needs what only machine code is given.
            return self
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return _Callee(self.py_func, targetoptions=options)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, _remembering():
            return super().compile(signature)


@contextlib.contextmanager
def _remembering() -> Iterator[None]:
    """Meanwhile, have numba remember two answers that it works out thousands of times."""
    describe, resolve = types.Record.__repr__, types.Function.get_call_type
    remembered = functools.cache(
        lambda function, context, args: resolve(function, context, args, {})
    )

    def get_call_type(function: Any, context: Any, args: Types, keywords: Any) -> Any:
        is_operator = getattr(function.typing_key, "__module__", "") == "_operator"
        if is_operator and all(isinstance(arg, types.Number | types.Boolean) for arg in args):
            return remembered(function, context, tuple(args))
        return resolve(function, context, args, keywords)

    described = functools.cache(describe)
    types.Record.__repr__ = lambda record: described(record)
    types.Function.get_call_type = get_call_type
    try:
        yield
    finally:
        types.Record.__repr__, types.Function.get_call_type = describe, resolve


class _Translation:
    """A kernel's IR with that of all it calls. To numba it is a compiled function and a library."""

    objectmode = False
    _reload_init: frozenset[Any] = frozenset()

    def __init__(self, signature: Any, fndesc: Any, bitcode: dict[str, bytes]) -> None:
        self.signature, self.fndesc, self.bitcode = signature, fndesc, bitcode

    @property
    def entry_point(self) -> "_Translation":
        return self

    def _ensure_finalized(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        whole, *others = map(llvm.parse_bitcode, self.bitcode.values())
        for module in others:
            whole.link_in(module)
        return _with_linkage(whole, "linkonce_odr")  # Dropped once inlined.


def _with_linkage(module: Any, linkage: str) -> Any:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name not in ("internal", "private"):
            function.linkage = linkage
    return module


class _Collector(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A library that keeps the IR that it is given, and compiles nothing."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def bitcode(self, symbol: str) -> tuple[dict[str, bytes], bool]:
        """The IR of the function and its callees, and whether it holds in another process."""
        module = self._final_module
        _tidy(module)
        found = {symbol: _with_linkage(module, "weak_odr").as_bitcode()}
        portable = not any("numba.dynamic.globals" in each.name for each in module.global_variables)
        for library in dict.fromkeys(self._linking_libraries):
            if isinstance(library, _Translation):
                found |= library.bitcode
                portable &= library not in _unsaved
            elif library is not rtsys.library:  # Such as numba's own `min`.
                data = _bitcode_of(library)
                found[hashlib.sha256(data).hexdigest()] = data
                portable &= not library.has_dynamic_globals
        return found, portable


_unsaved: set[_Translation] = set()


@functools.cache
def _bitcode_of(library: Any) -> bytes:
    return bytes(_with_linkage(library._get_module_for_linking().clone(), "weak_odr").as_bitcode())


def _tidy(module: Any) -> None:
    """A few quick passes, which leave a fraction of the IR to store and to link."""
    machine = CPUDispatcher.targetdescr.target_context.codegen()._tm
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0))
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_dead_code_elimination_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels call it."""

    def get_call_template(self, args: Types, keywords: dict[str, Any]) -> Any:
        # Otherwise each constant number that is passed would have a compilation of its own.
        numbers = types.IntegerLiteral, types.BooleanLiteral
        args = tuple(types.unliteral(arg) if isinstance(arg, numbers) else arg for arg in args)
        return super().get_call_template(args, keywords)

    def compile(self, args: Types) -> None:
        if args in self.overloads:
            return
        name = _file_name(self.py_func, args)
        translation = _load(self.py_func, name)
        if translation is None or translation.signature.args != args:
            with event.trigger_event("numba:compile", data={"dispatcher": self, "args": args}):
                translation = self._translate(args, name)
        self.overloads[args] = translation
        self.targetctx.insert_user_function(translation, translation.fndesc, [translation])

    def _translate(self, args: Types, name: str | None) -> _Translation:
        flags = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        flags.no_compile = True
        library = _Collector(self.targetctx.codegen(), self.__name__)
        result = compiler.compile_extra(
            self.typingctx, self.targetctx, self.py_func, args, None, flags, {}, library=library
        )
        fndesc = result.fndesc
        fndesc.typemap = fndesc.calltypes = None  # They would keep all of numba's IR in memory.
        if name:  # numba's own symbols are unique only within one process.
            library.get_function(fndesc.mangled_name).name = fndesc.mangled_name = name
        bitcode, portable = library.bitcode(fndesc.mangled_name)
        translation = _Translation(result.signature, fndesc, bitcode)
        if name and portable:
            cache.save(self.py_func.__module__, name, serialize.dumps(translation))
        else:
            _unsaved.add(translation)
        return translation
