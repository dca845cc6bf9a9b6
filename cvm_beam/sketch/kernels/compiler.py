"""Compiles kernels with numba, caches their object code, and calls it without the GIL.

numba's own cache is not used: reading it imports numba, which takes longer than most counts, and
it is valid for one CPU model only, so it would miss in a container image.

Rules for a kernel module:

- It is self-contained, since its source is the cache key. Its plain functions are helpers.
- A kernel's parameters are annotated as `int`, `float` or a one-dimensional `NDArray`, which may
  have an alias. It returns an `int` or nothing.
- A kernel neither allocates nor raises. The caller provides the output arrays and validates the
  input: indexes are checked only with `NUMBA_BOUNDSCHECK=1`.
"""

import contextlib
import ctypes
import hashlib
import inspect
import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeAliasType, cast, get_args

import numpy as np

_LOG = logging.getLogger(__name__)
_LOCK = threading.Lock()
_CHECKS_BOUNDS = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
_DIGEST_BYTES = hashlib.sha256().digest_size
# Nearly every x86 server has these, so code that was cached in an image is valid where it runs.
_CPU_FEATURES = ("avx2", "bmi", "bmi2", "lzcnt", "popcnt")
_JIT_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "forceinline": True,
    "no_cfunc_wrapper": True,
}


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Marks a function to be compiled, or loaded from the cache, at its first call."""
    return cast(Function, _Kernel(function))


class _Kernel:
    def __init__(self, function: Any) -> None:
        self.function = function
        self.symbol = f"cvm_beam_{function.__name__}"

    @cached_property
    def parameter_types(self) -> list[Any]:
        """For each parameter: `int`, `float`, or the dtype of an array."""
        hints = [hint for name, hint in self.function.__annotations__.items() if name != "return"]
        hints = [hint.__value__ if isinstance(hint, TypeAliasType) else hint for hint in hints]
        return [hint if hint in (int, float) else np.dtype(get_args(hint)[0]) for hint in hints]

    @cached_property
    def _native_function(self) -> Any:
        scalars: dict[Any, list[Any]] = {int: [ctypes.c_int64], float: [ctypes.c_double]}
        array = [ctypes.c_void_p, ctypes.c_int64]
        c_types = [c_type for kind in self.parameter_types for c_type in scalars.get(kind, array)]
        with _LOCK:
            address = load_module(self.function.__module__).get_function_address(self.symbol)
        return ctypes.CFUNCTYPE(ctypes.c_int64, *c_types)(address)

    def __call__(self, *arguments: Any) -> Any:
        c_arguments: list[Any] = []
        for kind, argument in zip(self.parameter_types, arguments, strict=True):
            if kind is int or kind is float:
                c_arguments.append(kind(argument))
            elif argument.dtype == kind and argument.ndim == 1 and argument.flags.c_contiguous:
                c_arguments += [argument.ctypes.data, len(argument)]
            else:
                raise TypeError(f"{self.function.__name__} needs a contiguous array of {kind}")
        if _CHECKS_BOUNDS:
            return _jit_compile(self.function)(*arguments)
        return self._native_function(*c_arguments)


@cache
def load_module(module_name: str) -> Any:
    """Returns an LLVM execution engine that holds the module's kernels."""
    import llvmlite
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, host_features = llvm.get_process_triple(), llvm.get_host_cpu_features()
    features = ",".join(f"+{name}" for name in _CPU_FEATURES if host_features.get(name))
    machine = llvm.Target.from_triple(triple).create_target_machine("", features, opt=3, jit=True)
    key = hashlib.sha256(f"{llvmlite.__version__} {triple} {features}".encode())
    for path in (__file__, inspect.getfile(sys.modules[module_name])):
        key.update(Path(path).read_bytes())
    file_name = f"{module_name.rpartition('.')[2]}-{key.hexdigest()[:16]}.o"
    if (code := _read_cache(file_name)) is None:
        _report_compilation(module_name)
        code = machine.emit_object(_compile_module(module_name, machine))
        _write_cache(file_name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _report_compilation(module_name: str) -> None:
    message = f"compiling the {module_name.rpartition('.')[2]} kernels (first run only)"
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"\r\x1b[Kcvm-beam: {message}", file=sys.stderr, flush=True)
    else:
        _LOG.info(message)


@cache
def _register_helpers(module_name: str) -> None:
    from numba.extending import register_jitable

    for _, helper in inspect.getmembers(sys.modules[module_name], inspect.isfunction):
        if helper.__module__ == module_name:
            register_jitable(**_JIT_OPTIONS)(helper)


@cache
def _jit_compile(function: Any) -> Any:
    import numba

    _register_helpers(function.__module__)
    return numba.njit(no_cpython_wrapper=not _CHECKS_BOUNDS, **_JIT_OPTIONS)(function)


def _compile_module(module_name: str, machine: Any) -> Any:
    """Returns an LLVM module with a C function for each kernel."""
    import llvmlite.binding as llvm

    linked = llvm.parse_assembly("")
    for member in vars(sys.modules[module_name]).values():
        if isinstance(member, _Kernel):
            wrapper = _compile_c_wrapper(member)
            module = llvm.parse_assembly(wrapper.inspect_llvm())
            for symbol in (*module.functions, *module.global_variables):
                if symbol.name == wrapper.native_name:
                    symbol.name = member.symbol
                elif not symbol.is_declaration:
                    symbol.linkage = "internal"
            linked.link_in(module)
    # Inlining removes the wrappers' reference counting and exception handling.
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(linked, builder)
    for symbol in linked.functions:
        if symbol.is_declaration and symbol.name.startswith(("numba", "NRT")):
            raise RuntimeError(f"{module_name} needs {symbol.name} from numba's runtime")
    return linked


def _compile_c_wrapper(member: _Kernel) -> Any:
    """The wrapper takes each array as a pointer and a length."""
    import numba

    parameters, arguments, c_types = [], [], []
    for index, kind in enumerate(member.parameter_types):
        if isinstance(kind, np.dtype):
            parameters += [f"pointer{index}", f"length{index}"]
            arguments.append(f"carray(pointer{index}, length{index})")
            c_types += [numba.types.CPointer(numba.from_dtype(kind)), numba.int64]
        else:
            parameters.append(f"scalar{index}")
            arguments.append(f"scalar{index}")
            c_types.append(numba.int64 if kind is int else numba.float64)
    call = f"function({', '.join(arguments)})"
    body = f"return {call}" if member.function.__annotations__["return"] else f"{call}; return 0"
    namespace = {"function": _jit_compile(member.function), "carray": numba.carray}
    exec(f"def wrapper({', '.join(parameters)}): {body}", namespace)
    return numba.cfunc(numba.int64(*c_types), error_model="numpy")(namespace["wrapper"])


def _list_cache_directories() -> list[Path]:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    directories = [Path(__file__).parent / "__pycache__", Path(user_cache) / "cvm-beam"]
    # Without a home directory, `~` stays a relative path.
    return [directory for directory in directories if directory.is_absolute()]


def _read_cache(file_name: str) -> bytes | None:
    for directory in _list_cache_directories():
        with contextlib.suppress(OSError):
            data = (directory / file_name).read_bytes()
            digest, code = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def _write_cache(file_name: str, code: bytes) -> None:
    """Writes atomically to the first writable directory. With none, each process compiles."""
    for directory in _list_cache_directories():
        with contextlib.suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=directory, delete=False) as file:
                file.write(hashlib.sha256(code).digest() + code)
            os.chmod(file.name, 0o644)  # An image may be built and run by different users.
            os.replace(file.name, directory / file_name)
            return
