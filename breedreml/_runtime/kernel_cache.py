"""Where compiled kernels are kept between runs.

A kernel has helpers and constants from other files compiled into it. So each state of the package gets a folder of its
own, named by a digest of all the sources and of the compiler's version. Code from another release can then never be
loaded. Within the folder, each kind of processor has files of its own, as the nodes of a cluster may differ.

A file appears whole or not at all, and begins with a checksum. So many jobs can start at once, and a full disk or a
damaged file costs only the time to compile.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import llvmlite

from breedreml._runtime.machine_code import processor

PACKAGE = Path(__file__).parents[1]
PREFIX = "breedreml-"
DIGEST_LENGTH = 16
# Several installations may share one home, so the folders of a few others are kept.
FOLDERS_KEPT = 4
CHECKSUM_BYTES = 32


@functools.cache
def numba_version() -> str:
    """Without importing it."""
    return importlib.metadata.version("numba")


def source_digest(package: Path) -> str:
    digest = hashlib.sha256(f"{numba_version()} {llvmlite.__version__} {sys.version}".encode())
    # Every run pays for this, and pathlib would take several times as long.
    for folder, folders, names in os.walk(package):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith(".py")):
            with open(os.path.join(folder, name), "rb", buffering=0) as file:
                digest.update(name.encode() + file.read())
    return digest.hexdigest()[:DIGEST_LENGTH]


def _candidate_parents() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield PACKAGE / "__pycache__" / "kernels"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "breedreml"
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir()) / f"breedreml-kernels-{os.getuid()}"
        # Cached kernels are executable code: never load them from a folder that another user made.
        if not private.exists() or private.lstat().st_uid == os.getuid():
            yield private


def _remove_least_used(parent: Path) -> None:
    """A run whose folder goes while it works loses only the time to compile again."""
    with contextlib.suppress(OSError):
        ours = parent.glob(PREFIX + "[0-9a-f]" * DIGEST_LENGTH)
        latest_first = sorted(ours, key=lambda folder: folder.stat().st_mtime_ns, reverse=True)
        for folder in latest_first[FOLDERS_KEPT:]:
            shutil.rmtree(folder, ignore_errors=True)


def _prepare(folder: Path) -> None:
    """Raises OSError if the folder cannot be written."""
    is_new = not folder.exists()
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    with contextlib.suppress(OSError):
        os.utime(folder)  # marks it as used
    if is_new:
        _remove_least_used(folder.parent)


@functools.cache
def cache_folder() -> Path | None:
    """None if no place can be written; every run then compiles afresh."""
    with contextlib.suppress(OSError):
        name = PREFIX + source_digest(PACKAGE)
        for parent in _candidate_parents():
            with contextlib.suppress(OSError):
                _prepare(parent / name)
                return parent / name
    return None


def _path(name: str) -> Path | None:
    folder = cache_folder()
    if folder is None:
        return None
    return folder / f"{name}-{hashlib.sha256(repr(processor()).encode()).hexdigest()[:DIGEST_LENGTH]}.o"


def read(name: str) -> bytes | None:
    """A kernel's machine code, or None if it is absent or damaged."""
    with contextlib.suppress(OSError):
        if path := _path(name):
            stored = path.read_bytes()
            checksum, code = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
            if hashlib.sha256(code).digest() == checksum:
                return code
    return None


def write(name: str, code: bytes) -> None:
    if path := _path(name):
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
