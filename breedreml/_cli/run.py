"""`breedreml run`, alone or as the ranks of an MPI job."""

import socket
import sys
import time
from pathlib import Path
from typing import Any

import click

from breedreml._cli.console import Console
from breedreml._cli.session import PATH, attempt, finish, job_from, output_option, set_option, threads_option
from breedreml._runtime.allocation import allocated_cores, usable_cores

# How long a rank that has failed waits for the others, which may be failing alike, before it aborts them.
PATIENCE_SECONDS = 5.0


def _end_together(closing: Any, status: int, message: str) -> tuple[int, str]:
    """All ranks end with one status, and one of them gives the message."""
    request = closing.Ibarrier()
    deadline = time.monotonic() + PATIENCE_SECONDS + 0.2 * closing.rank
    while not request.Test():
        if status and time.monotonic() > deadline:
            print(message, file=sys.stderr, flush=True)
            closing.Abort(status)
        time.sleep(0.02)
    status, message = next(
        ((status, message) for status, message in closing.allgather((status, message)) if status), (0, "")
    )
    return status, message * (closing.rank == 0)


@click.command()
@click.argument("params", type=PATH)
@output_option
@threads_option
@set_option
@click.option("--resume", is_flag=True, help="Go on from the checkpoint in the output folder, if there is one.")
@click.option("--quiet", is_flag=True, help="Show only warnings and errors.")
def run(
    params: Path, output: Path | None, threads: int | None, assignments: tuple[str, ...], resume: bool, quiet: bool
) -> None:
    """Estimate variance components and breeding values."""
    from breedreml._runtime.ranks import ALONE, NotNeeded, connect, launched

    rank, size = launched()
    ranks = (connect(size) if size > 1 else None) or ALONE
    if size > ranks.size:
        if rank > 0:
            finish(0, "")
        print(
            f"Warning: {size} ranks were launched, but mpi4py is absent or does not fit the launcher, "
            "so the first works alone. Install the 'mpi' extra.",
            file=sys.stderr,
        )
    closing = ranks.communicator and ranks.communicator.Dup()
    places = ranks.gather((socket.gethostname(), usable_cores()))
    if ranks.size > 1 and not threads:  # ranks that were not bound to cores of their own share them out
        threads = max(min(allocated_cores(), len(usable_cores()) // places.count(places[ranks.rank])), 1)

    def work() -> str | None:
        job = job_from(params, assignments, threads, ranks=ranks)
        from breedreml._workflow.run import run as run_job

        try:
            return run_job(job, output, resume).record["failure"]
        except NotNeeded:
            return None

    status, message = attempt(
        work,
        Console(quiet) if ranks.rank == 0 else None,
        "Run the same command with --resume to go on from the checkpoint.",
    )
    finish(*(_end_together(closing, status, message) if closing else (status, message)))
