"""The package's logger. Code reports through it and never prints; the command line chooses what to show."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from breedreml._runtime.allocation import trim_heap

TERMINAL_WIDTH = 80  # columns, which tables and wrapped messages keep within

log = logging.getLogger("breedreml")
log.addHandler(logging.NullHandler())
log.setLevel(logging.DEBUG)
log.propagate = False


def progress(task: str, done: float, total: float) -> None:
    """Advance a progress bar, where there is a terminal to show one."""
    log.debug(task, extra={"progress": (done, total)})


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Time a stage of the job for the run record, and give back the memory that it has freed."""
    start = time.perf_counter()
    progress(name, 0, 0)
    try:
        yield
    finally:
        trim_heap()
        log.debug(name, extra={"seconds": time.perf_counter() - start, "progress": (1, 1)})


@contextmanager
def listening(handler: logging.Handler) -> Iterator[None]:
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def silenced() -> Iterator[None]:
    """Hide the routine messages of an auxiliary fit."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
