"""A job: parameters with their files, threads and ranks. Every command that takes a parameter file begins here."""

import datetime
import platform
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import field
from pathlib import Path
from typing import Any

from breedreml._config.loading import Origin, load
from breedreml._config.schema import Parameters
from breedreml._io.output.output_folder import RUN_RECORD, OutputFolder
from breedreml._io.output.run_record import InputFile, Provenance
from breedreml._model.analysis import Analysis, build_analysis
from breedreml._model.animals.levels import LevelSets
from breedreml._model.inputs import read_inputs
from breedreml._model.term_checks import check_terms
from breedreml._results.description import model_in_words
from breedreml._runtime.allocation import peak_memory
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.kernel_cache import numba_version
from breedreml._runtime.log import listening, log, phase
from breedreml._runtime.ranks import ALONE, Ranks
from breedreml._runtime.threads import thread_count, using_threads
from breedreml._version import __version__
from breedreml._workflow.stages.fingerprints import digests_of, identity_of, input_files
from breedreml._workflow.stages.journal import Journal


def _version_of(library: str) -> str:
    return numba_version() if library == "numba" else sys.modules[library].__version__


@frozen
class Job:
    parameters: Parameters
    origin: Origin
    frames: dict[str, Any] = field(default_factory=dict)  # tables in memory, in place of files
    threads: int | None = None
    ranks: Ranks = ALONE

    @classmethod
    def of(cls, source: Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None, **options: Any) -> "Job":
        return cls(*load(source, overrides), **options)

    def input_files(self) -> dict[str, Path]:
        return {key: path for key, path in input_files(self.parameters).items() if key not in self.frames}

    def output_folder(self, output: Path | None, record: str = RUN_RECORD) -> OutputFolder:
        inputs = list(self.input_files().values())
        if self.origin.path:
            inputs.append(self.origin.path)
        return OutputFolder(output or self.parameters.output, inputs, record)

    def require_gaussian(self, command: str) -> None:
        if self.parameters.model.families:
            raise InputError(f"{self.origin.where('model', 'families')}: {command} takes only Gaussian traits.")

    def analyse(self, is_plan: bool = False) -> Analysis:
        with phase("Reading"):
            inputs = read_inputs(self.parameters, self.origin, self.frames, is_plan)
        with phase("Relationships and design"):
            sets = LevelSets(inputs, self.ranks)
            analysis = build_analysis(sets, sets.records)
        log.info("\n".join(f"  {line}" for line in model_in_words(analysis)))
        check_terms(analysis)
        return analysis

    @property
    def is_divided(self) -> bool:
        """Whether the ranks divide one solve. Otherwise every rank reads the input.

        Each rank decides this alone, so it rests on the parameters.
        """
        estimation, genotypes = self.parameters.estimation, self.parameters.genotypes
        may_use_apy = genotypes is not None and (bool(genotypes.apy) or (genotypes.tau, genotypes.omega) != (1, 1))
        if self.parameters.model.families:
            return False
        return self.ranks.size > 1 and estimation.method == "blup" and not may_use_apy

    @contextmanager
    def running(self) -> Iterator[Journal]:
        journal = Journal()
        with listening(journal), using_threads(self.threads):
            on_ranks = f" on each of {self.ranks.size} ranks" if self.ranks.size > 1 else ""
            log.info(f"breedreml {__version__}: {self.origin.source}, with {count(thread_count(), 'thread')}{on_ranks}")
            try:
                yield journal
            except MemoryError:
                raise InputError(
                    "The job ran out of memory. Ask for more, fit fewer traits at a time, or use 'solver: iterative'."
                ) from None

    def provenance(self, journal: Journal, digests: dict[str, str]) -> Provenance:
        files = self.input_files()
        inputs = {key: InputFile(str(files[key].absolute()), digests[key]) for key in digests if key in files}
        return Provenance(
            version=__version__,
            finished=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            parameter_file=str(self.origin.path.absolute()) if self.origin.path else None,
            parameters=self.parameters.model_dump(mode="json", by_alias=True, exclude_unset=True, warnings=False),
            inputs=inputs,
            python=platform.python_version(),
            platform=f"{platform.system()} {platform.machine()}",
            libraries={name: _version_of(name) for name in ("numpy", "scipy", "numba", "polars")},
            threads=thread_count(),
            ranks=self.ranks.size,
            seconds={**journal.seconds, "total": round(time.perf_counter() - journal.started, 3)},
            peak_memory=peak_memory(),
            solve_seconds=round(sum(cost.seconds for cost in journal.solves), 3) if journal.solves else None,
            solve_memory=journal.solves[0].memory_by_rank if journal.solves else [],
        )

    def digests(self) -> dict[str, str]:
        return digests_of(self.input_files())

    def identity(self, digests: dict[str, str]) -> dict[str, str]:
        return identity_of(self.parameters, digests)
