"""One thread count for compiled kernels and BLAS.

Kernels release the GIL and run on plain threads, which needs no OpenMP runtime and is safe under MPI. Those threads
sleep while they wait, so they do no harm on a busy machine. BLAS's own threads spin, so it gets them only for large
work, and only as many as there are free cores (see `crowding.py`).
"""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads scipy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from breedreml._runtime.allocation import allocated_cores
from breedreml._runtime.arrays import Array
from breedreml._runtime.crowding import Crowding

Item = TypeVar("Item")
Value = TypeVar("Value")

# Below this many arithmetic operations, waking another thread costs more than it saves.
MIN_SHARED_WORK = 200_000
# The same for BLAS, whose woken threads go on spinning for some milliseconds.
MIN_BLAS_WORK = 5e7

_count = allocated_cores()
_crowding = Crowding()
_this_thread = threading.local()


def thread_count() -> int:
    return _count


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _scipy_blas() -> list[Any]:
    """The controllers of every BLAS but numpy's own."""
    return [library for library in _blas().lib_controllers if "numpy.libs" not in library.filepath]


def _is_alone() -> bool:
    """Whether this thread has no others to share its work with."""
    return _count == 1 or getattr(_this_thread, "is_worker", False)


def _mark_as_worker() -> None:
    _this_thread.is_worker = True


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, initializer=_mark_as_worker)


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Run on `count` threads. numpy's own BLAS gets one, as its idle pool would spin against scipy's."""
    global _count
    previous = _count
    _count = count or allocated_cores()
    numpy_own = [library.filepath for library in _blas().lib_controllers if library not in _scipy_blas()]
    try:
        with ExitStack() as stack:
            stack.enter_context(_blas().limit(limits=_count))
            stack.enter_context(_blas().select(filepath=numpy_own).limit(limits=1))
            yield
    finally:
        _count = previous


@contextmanager
def blas_threads_for(work: float) -> Iterator[None]:
    """Give BLAS the threads that suit `work` operations just now. Within `in_parallel` it keeps its one."""
    if _is_alone():
        yield
        return
    threads = 1 if work < MIN_BLAS_WORK else min(_count, _crowding.free_cores())
    libraries = _scipy_blas()
    previous = [library.get_num_threads() for library in libraries]
    for library in libraries:
        library.set_num_threads(threads)
    try:
        yield
    finally:
        for library, count in zip(libraries, previous, strict=True):
            library.set_num_threads(count)


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Map over threads, each with a single-threaded BLAS. Within one of them, it maps on that thread alone."""
    tasks = list(items)
    if len(tasks) < 2 or _is_alone():
        return [function(task) for task in tasks]
    with _blas().limit(limits=1):
        return list(_pool(_count).map(function, tasks))


def over_ranges(kernel: Callable[..., Value], size: int, work: float, *arguments: Any) -> list[Value]:
    """Call `kernel(start, stop, *arguments)` on ranges that cover `size` items; `work` counts operations."""
    pieces = 1
    if _count > 1:
        worthwhile = int(work / MIN_SHARED_WORK)
        pieces = max(min(4 * _count, size, worthwhile), 1)

    def run(piece: int) -> Value:
        return kernel(size * piece // pieces, size * (piece + 1) // pieces, *arguments)

    return in_parallel(run, range(pieces))


def summed_over_ranges(kernel: Callable[..., None], size: int, work: float, zeros: Array, *arguments: Any) -> Array:
    """As `over_ranges`, for a kernel that adds to its last argument. Each range gets a copy of `zeros` for that."""

    def run(start: int, stop: int) -> Array:
        totals = zeros.copy()
        kernel(start, stop, *arguments, totals)
        return totals

    first, *others = over_ranges(run, size, work)
    for totals in others:
        first += totals
    return first
