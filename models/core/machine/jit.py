"""From LLVM's assembly language to a function in this process, by way of a cache on disk."""

import ctypes
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import platformdirs

# With more files than this in the cache, the half that was used longest ago is deleted.
_MOST_FILES = 2000
_DIGEST = 32
_LOCK = threading.Lock()
_loaded: dict[Path, "Compiled"] = {}


class Compiled(NamedTuple):
    """The function at `address` lives as long as its `engine`. `warning` is about the cache, or empty."""

    address: int
    engine: Any
    warning: str

    def callable(self, *types: Any) -> Callable[..., None]:
        """It runs without Python's lock."""
        return ctypes.CFUNCTYPE(None, *types)(self.address)


def cache_folder() -> Path:
    return Path(os.environ.get("EXTREMAL_CACHE_DIR") or platformdirs.user_cache_dir("extremal", False))


@cache
def _processor() -> tuple[str, str]:
    """Its name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def vector_width() -> int:
    """How many reals are worth taking together on this processor."""
    return 8 if "+avx512f" in _processor()[1] else 4


def _machine() -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_processor(), opt=1, jit=True)


def _stored(path: Path) -> tuple[bytes, str]:
    """The machine code if it is there and whole, and what is wrong with the cache."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return b"", ""
    except OSError as error:
        return b"", f"cannot be read ({error.strerror})"
    if hashlib.sha256(content[_DIGEST:]).digest() != content[:_DIGEST]:
        return b"", "held a damaged file"
    with suppress(OSError):
        path.touch()
    return content[_DIGEST:], ""


def _store(path: Path, code: bytes) -> str:
    """Says what is wrong with the cache."""
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, "code").write_bytes(hashlib.sha256(code).digest() + code)
            Path(scratch, "code").replace(path)
    except OSError as error:
        return "" if os.path.isfile(path) and _stored(path)[0] else f"cannot be written to ({error.strerror})"
    with suppress(OSError):
        if len(files := list(path.parent.glob(f"{'[0-9a-f]' * 2 * _DIGEST}.code"))) > _MOST_FILES:
            for old in sorted(files, key=lambda file: file.stat().st_mtime)[: _MOST_FILES // 2]:
                old.unlink()
    return ""


@cache
def _source(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


def load(name: str, writers: Sequence[str], given: str, write: Callable[[], str]) -> Compiled:
    """The function `name` of the module that `write` gives.

    That must depend on nothing but the text `given`, the files `writers`, and the files of this folder.
    """
    sources = map(_source, [*writers, *sorted(map(str, Path(__file__).parent.glob("*.py")))])
    described = (given, *sources, llvmlite.__version__, llvm.get_process_triple(), *_processor())
    path = cache_folder() / (hashlib.sha256("\n".join(described).encode()).hexdigest() + ".code")
    with _LOCK:
        if path not in _loaded:
            _loaded[path] = _linked(name, path, write)
        return _loaded[path]


def _linked(name: str, path: Path, write: Callable[[], str]) -> Compiled:
    code, trouble = _stored(path)
    if not code:
        code = _machine().emit_object(llvm.parse_assembly(write(), llvm.create_context()))
        trouble = _store(path, code) or trouble
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    warning = trouble and (
        f"The compile cache {path.parent} {trouble}, so the equations were compiled afresh. "
        "If this recurs, set EXTREMAL_CACHE_DIR to another folder."
    )
    return Compiled(engine.get_function_address(name), engine, warning)
