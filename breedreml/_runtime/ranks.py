"""The processes of an MPI job. Outside a launcher there is one, and mpi4py is never imported."""

import ctypes
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

SPIN_SECONDS, NAP_SECONDS = 5e-4, 5e-5


class NotNeeded(Exception):
    """The job turns out not to be distributed, and another task does it."""


def _wait_for(request: Any) -> None:
    """MPI's own wait never leaves its core, which the rank that it waits for may need."""
    spin_until = time.perf_counter() + SPIN_SECONDS
    while not request.Test():
        if time.perf_counter() > spin_until:
            time.sleep(NAP_SECONDS)


@frozen
class Ranks:
    rank: int = 0
    size: int = 1
    communicator: Any = None

    def share(self, count: int) -> slice:
        """This rank's part of `count` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def total(self, values: Array) -> Array:
        """The sum over ranks, in place where the array allows it."""
        if self.size == 1:
            return values
        from mpi4py import MPI

        values = np.ascontiguousarray(values)
        flat = values.reshape(-1)
        for low in range(0, len(flat), 2**24):  # MPI counts are 32-bit, and it buffers each message
            _wait_for(self.communicator.Iallreduce(MPI.IN_PLACE, flat[low : low + 2**24]))
        return values

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank."""
        return [value] if self.size == 1 else list(self.communicator.allgather(value))

    def from_first(self, value: Any) -> Any:
        """The first rank's value, on every rank."""
        return self.gather(value)[0]

    def rows_on_first(self, indices: Array, values: Array, count: int) -> Array | None:
        """On the first rank, an array of `count` rows with every rank's `values` at its `indices`. None elsewhere."""
        if self.rank > 0:
            self.communicator.send(len(indices), 0)
            self.communicator.Send(np.ascontiguousarray(indices, np.int64), 0)
            self.communicator.Send(np.ascontiguousarray(values, np.float64), 0)
            return None
        whole = np.zeros((count, *values.shape[1:]))
        whole[indices] = values
        for rank in range(1, self.size):
            rows = self.communicator.recv(source=rank)
            indices, values = np.empty(rows, np.int64), np.empty((rows, *values.shape[1:]))
            self.communicator.Recv(indices, rank)
            self.communicator.Recv(values, rank)
            whole[indices] = values
        return whole

    def split(self, group: int) -> "Ranks":
        """The ranks that give the same `group` as this one."""
        communicator = self.communicator.Split(group, self.rank)
        return Ranks(communicator.rank, communicator.size, communicator)


ALONE = Ranks()


@frozen
class SharedRows:
    """The first `count` rows of an array stand for the same things on every rank. The rest are each rank's own."""

    count: int = 0
    ranks: Ranks = ALONE

    def complete(self, values: Array) -> None:
        """Replace this rank's part of each shared row by the sum of all the parts."""
        if self.count:
            values[: self.count] = self.ranks.total(values[: self.count])


UNSHARED = SharedRows()


def _start_mpi(mpi: Any) -> None:
    """MPI waits here for every task. Through ctypes the GIL is released meanwhile, so a timer can still run."""
    try:
        start = ctypes.CDLL(mpi.__file__).MPI_Init_thread
    except (OSError, AttributeError):  # Windows does not look for a name in the libraries that a library loads
        mpi.Init_thread(mpi.THREAD_FUNNELED)
    else:
        provided = ctypes.c_int()
        start(None, None, mpi.THREAD_FUNNELED, ctypes.byref(provided))


def connect(size: int, seconds: float, give_up: Callable[[], None]) -> Ranks | None:
    """Join the launcher's `size` ranks. None without mpi4py, or with one built for another launcher.

    If the others have not come after `seconds`, another thread calls `give_up`, which must end the process.
    """
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    if not MPI.Is_initialized():
        timer = threading.Timer(seconds, give_up)
        timer.start()
        try:
            _start_mpi(MPI)
        finally:
            timer.cancel()
    world = MPI.COMM_WORLD
    return Ranks(world.rank, size, world) if world.size == size else None
