"""Compiling safely when many ranks share one cache, after a kill, and after a cleaner's visit."""

import atexit
import fcntl
import hashlib
import os
import shutil
import sysconfig
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from pathlib import Path
from typing import Any, TypeVar

import cffi

from .compat import preserved_logging
from .errors import StorageError

T = TypeVar("T")
_PRELUDE = """
/* The version is picked when the library loads, so unlike machines can share one cache. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDEST_REGISTERS __attribute__((target_clones("avx2", "default")))
#else
#define WIDEST_REGISTERS
#endif
"""
# The last two let loops with roots and comparisons run in vector registers, and change no digit.
_FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math"]


@cache
def _private_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="fem_spde-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def _own_folder() -> Iterator[Path]:
    """The library's cache under its lock. Where there are no locks, a folder for this process."""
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


def _remove_entries(folder: Path, is_lost: Callable[[str, list[str]], bool]) -> None:
    """An entry is the files of one name: a source, a library, and a marker that it is finished."""
    entries = defaultdict(list)
    for name in os.listdir(folder):
        if name.startswith(("libffcx_", "products_", "matern_", "triangles_", "walk_")):
            stem, dot, rest = name.partition(".")
            entries[stem].append(dot + rest)
    for stem, suffixes in entries.items():
        if is_lost(stem, suffixes):
            for suffix in suffixes:
                (folder / (stem + suffix)).unlink(missing_ok=True)


def _is_incomplete(stem: str, suffixes: list[str]) -> bool:
    return not ({".c", ".c.cached"} <= set(suffixes) and any(s.endswith(".so") for s in suffixes))


def compiled(build: Callable[[dict[str, Any]], T]) -> T:
    """Run ``build`` with the options that select the cache, which it has to itself.

    FFCx marks a compilation as begun by its ``.c`` file, and others then wait ten seconds for
    it. Under a lock that the system frees when its holder dies, nobody has to give up, and an
    incomplete entry can only be the remains of a dead process or of a cleaner.
    """
    with _own_folder() as folder, preserved_logging():
        _remove_entries(folder, _is_incomplete)
        try:
            return build({"cache_dir": folder})
        except ImportError:  # a library is empty or damaged, or it is another Python's
            _remove_entries(folder, lambda stem, suffixes: True)
            return build({"cache_dir": folder})


@cache
def c_library(source: Path, declarations: str) -> Any:
    """One of the library's own C files, as cffi's module. It is kept with the forms."""
    text, suffix = (
        _PRELUDE + source.read_text(encoding="utf-8"),
        sysconfig.get_config_var("EXT_SUFFIX"),
    )
    name = f"{source.stem}_{hashlib.sha256((text + suffix).encode()).hexdigest()[:16]}"

    def load(options: dict[str, Any]) -> Any:
        stem = options["cache_dir"] / name
        if not (finished := stem.with_suffix(".c.cached")).exists():
            builder = cffi.FFI()
            builder.cdef(declarations)
            builder.set_source(name, text, extra_compile_args=_FLAGS)
            builder.compile(str(stem.parent))
            finished.touch()
        loader = ExtensionFileLoader(name, path := str(stem.with_suffix(suffix)))
        return loader.create_module(ModuleSpec(name, loader, origin=path))

    return compiled(load)
