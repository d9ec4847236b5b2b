"""The cores and memory that this job was given: by affinity, cgroup or scheduler."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from breedreml._runtime.errors import InputError

CGROUP_ROOT = Path("/sys/fs/cgroup")
PROC = Path("/proc")
CORE_VARIABLES = ("SLURM_CPUS_PER_TASK", "PBS_NUM_PPN", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC", "OMP_NUM_THREADS")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's cgroup and its ancestors, in version 1 or 2: a limit on any of them binds."""
    for line in _words(PROC / "self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (CGROUP_ROOT / controllers / folder for folder in (own, *own.parents))


def _positive_variable(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdecimal() and int(value) > 0 else []


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def allocated_cores() -> int:
    limits = [len(usable_cores())]
    for name in CORE_VARIABLES:
        limits += _positive_variable(name)
    for folder in _cgroup_folders("cpu"):
        quota = _words(folder / "cpu.max") or [
            *_words(folder / "cpu.cfs_quota_us"),
            *_words(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and quota[0].isdecimal():
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    return max(min(limits), 1)


def _status_bytes(key: str) -> int:
    words = _words(PROC / "self/status")
    return int(words[words.index(key) + 1]) * 1024 if key in words else 0


def _address_space_left() -> list[float]:
    words = _words(PROC / "self/limits")
    limit = words[words.index("address") + 2] if "address" in words else ""
    return [int(limit) - _status_bytes("VmSize:")] if limit.isdecimal() else []


def free_memory() -> float:
    """Bytes that this process can still take."""
    limits: list[float] = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("SLURM_MEM_PER_NODE", "BREEDREML_MEMORY_MB"):
        limits += [megabytes * 2**20 for megabytes in _positive_variable(name)]
    for folder in _cgroup_folders("memory"):
        words = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdecimal()]
    return max(min([min(limits) - _status_bytes("VmRSS:"), *_address_space_left()]), 0)


def peak_memory() -> int:
    return _status_bytes("VmHWM:")


def memory_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def require_memory(size: float, purpose: str, way_out: str) -> None:
    """Refuse work that cannot fit, before the memory is taken."""
    free = free_memory()
    if size > free:
        raise InputError(
            f"{purpose} needs about {memory_text(size)} of memory, and this job has {memory_text(free)} left. "
            f"Ask for more memory, or {way_out}."
        )
