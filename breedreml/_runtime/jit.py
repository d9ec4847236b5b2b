"""Compiled kernels, with a disk cache that survives read-only installs and crowds of array jobs."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from breedreml._runtime.locks import lock
from breedreml._runtime.log import log

Function = TypeVar("Function", bound=Callable[..., Any])


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).parents[1] / "__pycache__" / "kernels"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "breedreml"
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir()) / f"breedreml-kernels-{os.getuid()}"
        # Cached kernels are executable code: never load them from a folder that another user made.
        if not private.exists() or private.lstat().st_uid == os.getuid():
            yield private


@functools.cache
def cache_folder() -> Path | None:
    with contextlib.suppress(OSError):
        for folder in _candidate_folders():
            with contextlib.suppress(OSError):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


@functools.cache
def _announce_compilation() -> None:
    log.info("Compiling numerical kernels for this machine. Later runs reuse them and start at once.")


class _SharedCache(FunctionCache):
    """numba's cache, with writers taking turns, and with a damaged or full cache costing only time."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba would first import all that it needs to compile, a quarter of a small run's time.
            rtsys.initialize(context)
            compiled = self._load_overload(signature, context)
        except Exception:
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            _announce_compilation()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError), open(Path(self.cache_path) / "lock", "ab") as file:
            lock(file, wait=True)
            super().save_overload(signature, compiled)


def _compile(function: Function, **options: Any) -> Any:
    # Reordering sums lets loops vectorize; NaN and infinity keep their meaning.
    return numba.njit(error_model="numpy", fastmath={"contract", "reassoc"}, no_cfunc_wrapper=True, **options)(function)


def _cached(function: Function, counts_references: bool) -> Function:
    compiled = _compile(function, nogil=True, _nrt=counts_references)
    if (folder := cache_folder()) and not numba.config.DISABLE_JIT:
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        with contextlib.suppress(OSError, RuntimeError):
            compiled._cache = _SharedCache(function)
        numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and may make views but no new arrays.

    That spares it the reference counts on its arrays, over which threads would contend.
    """
    return _cached(function, counts_references=False)


def allocating_kernel(function: Function) -> Function:
    """A kernel that makes arrays of its own."""
    return _cached(function, counts_references=True)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, _nrt=False))
