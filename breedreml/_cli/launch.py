"""`breedreml run` as one of several tasks of mpiexec or srun.

Tasks with one output folder are the ranks of one job. Tasks with different folders work apart.
"""

import os
import socket
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from breedreml._cli.console import Console
from breedreml._cli.session import BAD_INPUT, SUCCESS, Ending, attempt, job_from, load_parameters, make_job, say
from breedreml._io.output.output_folder import results_stamp
from breedreml._runtime.allocation import allocated_cores, usable_cores
from breedreml._runtime.frozen import frozen
from breedreml._runtime.launcher import Launch, whole_variable

if TYPE_CHECKING:
    from breedreml._runtime.ranks import Ranks
    from breedreml._workflow.stages.job import Job

AFTER_STOP = (
    "The log so far is unfinished/run.log in the output folder. "
    "Run the same command with --resume to go on from the checkpoint."
)
# How long a rank that has failed waits for the others, which may be failing alike, before it aborts them.
PATIENCE_SECONDS = 5.0
# How long a task waits for the others to start MPI. It gets a second more for each task.
START_SECONDS = 15
POLL_SECONDS = 0.02


@frozen
class RunRequest:
    params: Path
    output: Path | None
    threads: int | None
    assignments: tuple[str, ...]
    resume: bool
    quiet: bool


def _end_together(communicator: Any, own: Ending) -> Ending:
    """Agree on one ending for all the ranks: that of the first that failed. Only rank 0 gives its message."""
    all_arrived = communicator.Ibarrier()
    deadline = time.monotonic() + PATIENCE_SECONDS + 0.2 * communicator.rank  # staggered, so that only one speaks
    while not all_arrived.Test():
        if own.status != SUCCESS and time.monotonic() > deadline:
            say(own.message)
            communicator.Abort(own.status)
        time.sleep(POLL_SECONDS)
    for ending in communicator.allgather(own):
        if ending.status != SUCCESS:
            return ending if communicator.rank == 0 else Ending(ending.status)
    return Ending(SUCCESS)


def _share_of_cores(world: "Ranks") -> int:
    """Ranks that were not bound to cores of their own share them out."""
    places = world.gather((socket.gethostname(), usable_cores()))
    ranks_on_my_cores = places.count(places[world.rank])
    return max(min(allocated_cores(), len(usable_cores()) // ranks_on_my_cores), 1)


def _run_with(ranks: "Ranks", job: "Job", request: RunRequest, task: int) -> Ending:
    """Run one job on the ranks that share it."""
    from breedreml._runtime.ranks import NotNeeded
    from breedreml._workflow.commands.run import run_on_ranks

    # A communicator of its own, so that the ending cannot be mixed up with a message of the work.
    closing = ranks.communicator.Dup()

    def work() -> str | None:
        try:
            return run_on_ranks(replace(job, ranks=ranks), request.output, request.resume)
        except NotNeeded:
            say(f"Task {task} does no work: only the iterative solver is shared, so the first task works alone.")
            return None

    console = Console(request.quiet) if ranks.rank == 0 else None
    return _end_together(closing, attempt(work, console, AFTER_STOP))


def _run_connected(request: RunRequest, world: "Ranks") -> Ending:
    share = _share_of_cores(world)  # every rank must take part, also one that was given --threads
    closing = world.communicator.Dup()
    job: Any = None
    leaders: list[int] = []

    def compare_jobs() -> None:
        nonlocal job, leaders
        job = job_from(request.params, request.assignments, request.threads or share)
        from breedreml._workflow.commands import tasks

        leaders = tasks.leaders(world.gather(tasks.describe(job, request.output, request.resume)))

    ending = _end_together(closing, attempt(compare_jobs, None))
    if ending.status != SUCCESS:
        return ending
    jobs = len(set(leaders))
    if jobs > 1 and world.rank == 0 and not request.quiet:
        say(f"The {world.size} tasks have {jobs} output folders, so they work apart, as {jobs} jobs.")
    ending = _run_with(world.split(leaders[world.rank]), job, request, world.rank)
    if ending.message:
        say(ending.message)
    # A launcher may kill all its tasks when one fails, so none leaves before the other jobs are done.
    all_done = closing.Ibarrier()
    while not all_done.Test():
        time.sleep(POLL_SECONDS)
    return Ending(ending.status)


def _run_unconnected(request: RunRequest, launch: Launch) -> Ending:
    from breedreml._runtime.ranks import NotNeeded

    if launch.rank == 0:
        say(
            f"Warning: {launch.size} tasks were launched, but mpi4py is absent or does not fit the launcher. "
            "Of tasks with the same job, the first works alone. To share a job, install the 'mpi' extra. "
            "For separate jobs, give --no-mpi."
        )

    def work() -> str | None:
        parameters, origin = load_parameters(request.params, request.assignments)
        folder = request.output or parameters.output
        stamp = results_stamp(folder)  # before the slow imports, during which another task may do the whole job
        job = make_job(parameters, origin, request.threads)
        from breedreml._workflow.commands.tasks import run_unconnected

        try:
            return run_unconnected(job, launch.rank, folder, request.resume, stamp).record.failure
        except NotNeeded:
            say(f"Task {launch.rank} does no work: another task has written the results of the same job.")
            return None

    return attempt(work, Console(request.quiet), AFTER_STOP)


def run_as_task(request: RunRequest, launch: Launch) -> Ending:
    from breedreml._runtime.ranks import connect

    seconds = whole_variable("BREEDREML_MPI_WAIT") or START_SECONDS + launch.size

    def give_up() -> None:
        say(
            f"Error: task {launch.rank} of {launch.size} waited {seconds} s for the others to start MPI, and did no "
            "work. If they do not all run breedreml, give --no-mpi. If they are slow to start, set "
            "BREEDREML_MPI_WAIT to more seconds."
        )
        os._exit(BAD_INPUT)  # the main thread is stuck within MPI

    world = connect(launch.size, seconds, give_up)
    if world is None:
        return _run_unconnected(request, launch)
    return _run_connected(request, world)
