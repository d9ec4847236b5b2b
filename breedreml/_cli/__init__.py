"""The command line. Commands import their work only when they run, so that --help answers at once."""

import contextlib
import os
import sys

import click

from breedreml._cli import analyses, compare, files, run
from breedreml._cli.console import fitted
from breedreml._cli.start import with_room_for_frames
from breedreml._version import __version__


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        """click wraps its help, but not its errors."""
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            message = fitted(f"Error: {error.format_message()}", sys.stderr)
            raise click.UsageError(message.removeprefix("Error:").lstrip(), error.ctx) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="breedreml")
def commands() -> None:
    """REML and BLUP for animal breeding.

    \b
    To begin:
      breedreml example animal-model
      breedreml run animal-model/params.yaml
    """


for command in (run.run, compare.compare, *analyses.COMMANDS, *files.COMMANDS):
    commands.add_command(command)


def main() -> None:
    # OpenBLAS's idle threads spin for 2**24 cycles. Its longer default starves our own, and a much
    # shorter spin puts them to sleep between calls, which is dear on a busy virtual machine.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "24")
    # polars would otherwise keep the memory that it took to read the files.
    os.environ.setdefault("_RJEM_MALLOC_CONF", "muzzy_decay_ms:0")
    try:
        with_room_for_frames(lambda: commands(prog_name="breedreml"))
    except SystemExit as end:
        can_exit_early = "llvmlite" in sys.modules and "mpi4py" not in sys.modules  # MPI must be shut down in order
        if not can_exit_early or not isinstance(end.code, int):
            raise
        # Everything is on disk. Unloading the libraries would add a fifth to a small run's time.
        with contextlib.suppress(OSError):
            sys.stderr.flush()
            sys.stdout.flush()
        os._exit(end.code)
