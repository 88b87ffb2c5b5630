"""The cache of compiled forms and C kernels.

It stays usable when many ranks share it, when a process was killed while compiling, and when a
cleaner of old files has removed part of an entry.
"""

import atexit
import fcntl
import hashlib
import os
import re
import shutil
import sysconfig
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import cffi
import numpy as np

from .compat import preserved_logging
from .errors import Error, StorageError

T = TypeVar("T")
_PRELUDE = """
/* The version is picked when the library loads, so unlike machines can share one cache. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDEST_REGISTERS __attribute__((target_clones("avx2", "default")))
#else
#define WIDEST_REGISTERS
#endif
"""
_FLAGS = [
    # Our flags follow the user's, so these three undo -Ofast and -ffast-math. In linking, those
    # would make the whole process flush subnormal numbers to zero.
    "-O3",
    "-fno-fast-math",
    "-fno-unsafe-math-optimizations",
    # These two let loops with roots and comparisons be vectorised, and change no digit.
    "-fno-math-errno",
    "-fno-trapping-math",
]
# The files of FFCx, and those of a ``Kernel``: the stem of its source, followed by two digests.
_ENTRY_FILE = re.compile(r"libffcx_|\w+(_[0-9a-f]{12}){2}\.")
_C_ARRAYS = {
    np.dtype(float): "double[]",
    np.dtype(np.int32): "int32_t[]",
    np.dtype(np.int64): "int64_t[]",
}
_SETTINGS = "CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED"


@cache
def _private_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="fem_spde-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def _locked_cache() -> Iterator[Path]:
    """Lock the cache and yield its folder. Without file locks, yield a folder for this process."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fenics", "fem_spde")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = open(folder / "lock", "w")  # noqa: SIM115
    except OSError as error:
        raise StorageError(
            f"cannot use {folder} for compiled forms ({error.strerror}). "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError:
            folder = _private_folder()
        yield folder


def _remove_entries(folder: Path, should_remove: Callable[[list[str]], bool]) -> None:
    """Remove the entries of the cache that ``should_remove`` picks by their files' suffixes.

    An entry is the files of one stem: a source, a library, and a marker that it is finished.
    """
    entries = defaultdict(list)
    for name in filter(_ENTRY_FILE.match, os.listdir(folder)):
        stem, dot, rest = name.partition(".")
        entries[stem].append(dot + rest)
    for stem, suffixes in entries.items():
        if should_remove(suffixes):
            for suffix in suffixes:
                (folder / (stem + suffix)).unlink(missing_ok=True)


def _is_incomplete(suffixes: list[str]) -> bool:
    return not ({".c", ".c.cached"} <= set(suffixes) and any(s.endswith(".so") for s in suffixes))


@lru_cache(maxsize=1)
def _remove_incomplete(folder: Path, modified: int) -> None:
    """Each new mesh comes here a few times, so the folder is read only once it is ``modified``."""
    _remove_entries(folder, _is_incomplete)


def compiled(build: Callable[[dict[str, Path]], T]) -> T:
    """Call ``build`` with FFCx's options for our cache, under its lock, and return the result.

    FFCx marks a compilation as begun by its ``.c`` file, and others then wait ten seconds for
    it. Under a lock that the system frees when its holder dies, nobody has to give up, and an
    incomplete entry can only have been left by a dead process or a cleaner of old files.
    """
    with _locked_cache() as folder, preserved_logging():
        _remove_incomplete(folder, folder.stat().st_mtime_ns)
        try:
            return build({"cache_dir": folder})
        except ImportError:  # a library is empty or damaged, or it is another Python's
            _remove_entries(folder, should_remove=lambda suffixes: True)
            return build({"cache_dir": folder})


def _digest(*texts: object) -> str:
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:12]


def _toolchain() -> tuple[dict[str, str], str | None]:
    """The settings that decide how C is compiled, and the compiler's path and size or else None."""
    settings = {
        name: os.environ.get(name) or sysconfig.get_config_var(name) or "" for name in _SETTINGS
    }
    found = shutil.which(next(iter(settings["CC"].split()), "cc"))
    return settings, found and f"{os.path.realpath(found)} of {os.path.getsize(found)} bytes"


class Kernel:
    """One of the library's own C files, compiled on first use and kept with the forms.

    Args:
        source: The C file.
        declarations: Its functions and types, for cffi.
        is_right: Calls the functions on a small example, and says whether they agree with numpy.
            Only a build that passes is kept.
    """

    def __init__(self, source: Path, declarations: str, is_right: Callable[[], bool]) -> None:
        self._source, self._declarations, self._is_right = source, declarations, is_right
        self._module: ModuleType | None = None

    @property
    def lib(self) -> Any:
        """The C functions."""
        return (self._module or compiled(self._load)).lib

    @property
    def ffi(self) -> cffi.FFI:
        """cffi's interface, which makes the functions' arguments."""
        return (self._module or compiled(self._load)).ffi

    def pointer(self, array: np.ndarray) -> object:
        """A contiguous array as an argument of the C functions. It keeps the array alive."""
        return self.ffi.from_buffer(_C_ARRAYS[array.dtype], array)

    def _load(self, options: dict[str, Path]) -> ModuleType:
        """The extension module from the cache. A missing one is first built and checked."""
        text = _PRELUDE + self._source.read_text(encoding="utf-8")
        folder, suffix = options["cache_dir"], sysconfig.get_config_var("EXT_SUFFIX")
        settings, compiler = _toolchain()
        prefix = f"{self._source.stem}_{_digest(text, suffix, _FLAGS)}"
        marker = folder / f"{prefix}_{_digest(settings, compiler)}.c.cached"
        if compiler is None:  # a cluster's compute node, which can use what the login node built
            marker = min(folder.glob(f"{prefix}_*.c.cached"), default=marker)
        name, is_new = marker.name.partition(".")[0], not marker.exists()
        if is_new:
            builder = cffi.FFI()
            builder.cdef(self._declarations)
            builder.set_source(name, text, extra_compile_args=_FLAGS, extra_link_args=_FLAGS)
            builder.compile(str(folder))
        loader = ExtensionFileLoader(name, str(folder / (name + suffix)))
        # Set before the check, which calls the functions through this very object.
        self._module = loader.create_module(ModuleSpec(name, loader, origin=loader.path))
        try:
            if is_new and not self._is_right():
                raise Error(
                    f"{self._source.name} gives wrong numbers when it is compiled by "
                    f"{settings['CC']!r} with CFLAGS={settings['CFLAGS']!r}. Take out the flags "
                    "that change floating-point results, or set CC to another compiler."
                )
        except BaseException:
            self._module = None
            raise
        if is_new:
            marker.touch()
        return self._module


def agrees(computed: np.ndarray, expected: np.ndarray) -> bool:
    """Whether a kernel's result is numpy's, up to the rounding of a small example."""
    return bool(np.allclose(computed, expected, rtol=1e-11, atol=1e-13))
