"""Compiling safely when many ranks share one cache, after a kill, and after a cleaner's visit."""

import atexit
import fcntl
import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from .compat import preserved_logging
from .errors import StorageError

T = TypeVar("T")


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
        if name.startswith(("libffcx_", "products_")):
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
