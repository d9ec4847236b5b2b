"""One thread count for compiled kernels and BLAS.

Kernels release the GIL and run on plain threads, which needs no OpenMP runtime and is safe under MPI.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads scipy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from breedreml._runtime.allocation import allocated_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

# Below this many arithmetic operations, waking another thread costs more than it saves.
MIN_SHARED_WORK = 200_000

_count = allocated_cores()


def thread_count() -> int:
    return _count


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers)


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Run on `count` threads. numpy's own BLAS gets one, as its idle pool would spin against scipy's."""
    global _count
    previous, _count = _count, count or allocated_cores()
    numpy_own = [pool.filepath for pool in _blas().lib_controllers if "numpy.libs" in pool.filepath]
    try:
        with ExitStack() as stack:
            stack.enter_context(_blas().limit(limits=_count))
            stack.enter_context(_blas().select(filepath=numpy_own).limit(limits=1))
            yield
    finally:
        _count = previous


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Map over threads, each with a single-threaded BLAS. `function` must not call this again."""
    tasks = list(items)
    if len(tasks) < 2 or _count == 1:
        return [function(task) for task in tasks]
    with _blas().limit(limits=1):
        return list(_pool(_count).map(function, tasks))


def over_ranges(kernel: Callable[..., Value], size: int, work: float, *arguments: Any) -> list[Value]:
    """Call `kernel(start, stop, *arguments)` on ranges that cover `size` items; `work` counts operations."""
    pieces = 1 if _count == 1 else max(min(4 * _count, size, int(work / MIN_SHARED_WORK)), 1)
    return in_parallel(
        lambda piece: kernel(size * piece // pieces, size * (piece + 1) // pieces, *arguments), range(pieces)
    )
