"""The main job: from parameters to results, in memory or in a folder."""

import datetime
import hashlib
import json
import platform
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from breedreml._config.loading import Origin, load, named_files
from breedreml._config.schema import Parameters
from breedreml._io.checkpoint import CHECKPOINT, Checkpoint, Saved, file_digest
from breedreml._io.earlier_results import RESULTS_VERSION
from breedreml._io.output_folder import RUN_RECORD, OutputFolder
from breedreml._io.writers import finite, write_csv
from breedreml._model.analysis import Analysis, build_analysis
from breedreml._model.inputs import read_inputs
from breedreml._model.levels import LevelSets
from breedreml._results.description import model_in_words
from breedreml._runtime.allocation import peak_memory
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import listening, log, phase
from breedreml._runtime.ranks import ALONE, Ranks
from breedreml._runtime.threads import thread_count, using_threads
from breedreml._version import __version__
from breedreml._workflow.evaluation import Evaluation, Outcome
from breedreml._workflow.fitting import Fitting
from breedreml._workflow.journal import Journal
from breedreml._workflow.summary import closing_summary

STANDARD_TABLES = ("variance_components", "genetic_parameters", "ebv", "fixed_effects", "random_effects", "iterations")
LOG, REPORT = "run.log", "report.html"
# Files that come with the one named, by its ending.
COMPANIONS = {".bed": (".bim", ".fam"), ".bin": (".id",), ".gz": (".id",)}


@dataclass(frozen=True)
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
        files: dict[str, Path] = {}
        for key, path in named_files(self.parameters):
            path = path / RUN_RECORD if path.is_dir() else path if path.exists() else path.with_name(path.name + ".bed")
            files |= {key: path} | {
                key + suffix: path.with_suffix(suffix) for suffix in COMPANIONS.get(path.suffix.lower(), ())
            }
        return {key: path for key, path in files.items() if key not in self.frames and path.is_file()}

    def output_folder(self, output: Path | None, record: str = RUN_RECORD) -> OutputFolder:
        return OutputFolder(
            output or self.parameters.output, [*self.input_files().values(), *filter(None, [self.origin.path])], record
        )

    def analyse(self, is_plan: bool = False) -> Analysis:
        with phase("Reading"):
            inputs = read_inputs(self.parameters, self.origin, self.frames, is_plan)
        with phase("Relationships and design"):
            sets = LevelSets(inputs, self.ranks)
            analysis = build_analysis(sets, sets.records)
        log.info("\n".join(f"  {line}" for line in model_in_words(analysis)))
        return analysis

    @contextmanager
    def running(self) -> Iterator[Journal]:
        journal = Journal()
        with listening(journal), using_threads(self.threads):
            on_ranks = f" on each of {self.ranks.size} ranks" * (self.ranks.size > 1)
            log.info(
                f"breedreml {__version__}: {self.origin.source}, "
                f"with {thread_count()} thread{'s' * (thread_count() > 1)}{on_ranks}"
            )
            try:
                yield journal
            except MemoryError:
                raise InputError(
                    "The job ran out of memory. Ask for more, fit fewer traits at a time, or use 'solver: iterative'."
                ) from None

    def provenance(self, journal: Journal, digests: dict[str, str]) -> dict[str, Any]:
        files = self.input_files()
        return {
            "version": __version__,
            "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "parameter_file": self.origin.path and str(self.origin.path.absolute()),
            "parameters": self.parameters.model_dump(mode="json", by_alias=True, exclude_unset=True, warnings=False),
            "inputs": {
                key: {"path": str(files[key].absolute()), "sha256": digest}
                for key, digest in digests.items()
                if key in files
            },
            "python": platform.python_version(),
            "platform": f"{platform.system()} {platform.machine()}",
            "libraries": {name: sys.modules[name].__version__ for name in ("numpy", "scipy", "numba", "polars")},
            "threads": thread_count(),
            "ranks": self.ranks.size,
            "seconds": {**journal.seconds, "total": round(time.perf_counter() - journal.started, 3)},
            "peak_memory": peak_memory(),
        }

    def digests(self) -> dict[str, str]:
        try:
            return {key: file_digest(path) for key, path in self.input_files().items()}
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read: {error.strerror}.") from None

    def identity(self, digests: dict[str, str]) -> dict[str, str]:
        """What a checkpoint depends on: the files' contents, and each setting that shapes the estimates."""

        def without_paths(value: Any) -> Any:
            return (
                {key: without_paths(inner) for key, inner in value.items() if not isinstance(inner, Path)}
                if isinstance(value, dict)
                else value
            )

        free = {
            "estimation": {"max_iterations", "max_solver_iterations", "reliabilities", "information"},
            "model": {"derived"},
        }
        sections = without_paths(self.parameters.model_dump(exclude_defaults=True, exclude=free, warnings=False))
        texts = {
            name: json.dumps(sections.get(name) or {})
            for name in ("data", "pedigree", "genotypes", "model", "estimation")
        }
        return digests | {
            f"the keys under {name}": hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()
        }


def _evaluate(
    job: Job,
    journal: Journal,
    digests: dict[str, str],
    checkpoint: Checkpoint | None = None,
    saved: Saved | None = None,
) -> Outcome:
    analysis = job.analyse()
    evaluation = Evaluation(analysis)
    if checkpoint and not saved:
        checkpoint.save()
    outcome = evaluation.run(Fitting(analysis, job.ranks, checkpoint, saved))
    diagnostics = {"diagnostics": outcome.record.pop("diagnostics")}
    outcome.record = {
        "format_version": RESULTS_VERSION,
        **outcome.record,
        "warnings": list(journal.warnings),
        "provenance": job.provenance(journal, digests),
        **diagnostics,
    }
    log.info(closing_summary(outcome.tables, outcome.record, journal.warnings))
    return outcome


def fit_in_memory(job: Job) -> Outcome:
    with job.running() as journal:
        return _evaluate(job, journal, job.digests())


def _write(outcome: Outcome, folder: OutputFolder, parameters: Parameters) -> None:
    for name, pieces in ({f"{name}.csv": [table] for name, table in outcome.tables.items()} | outcome.matrices).items():
        write_csv(folder.staging / name, pieces, parameters.protect_formulas)
    for name, lines in outcome.texts.items():
        lines.to_frame().write_csv(folder.staging / name, include_header=False, quote_style="never")
    if parameters.report:
        from breedreml._report.page import render

        (folder.staging / REPORT).write_text(render(outcome.record, outcome.tables), encoding="utf-8")


def publish_tables(
    folder: OutputFolder, tables: dict[str, pl.DataFrame], record: dict[str, Any], protect: bool = True
) -> None:
    """The results of one of the smaller commands."""
    for name, table in tables.items():
        write_csv(folder.staging / f"{name}.csv", [finite(table)], protect)
    folder.publish({"format_version": RESULTS_VERSION, "version": __version__, **record})
    log.info(f"Wrote {', '.join(f'{name}.csv' for name in tables)} in {folder.path}")


def _earlier_state(checkpoint: Checkpoint, resume: bool) -> Saved | None:
    saved = checkpoint.read()
    if resume and saved:
        checkpoint.require_same_job(saved)
    elif resume:
        log.info("There is no checkpoint, so the run starts afresh.")
    return saved if resume else None


def run(job: Job, output: Path | None = None, resume: bool = False) -> Outcome:
    """Only the first rank touches the output folder."""
    with job.running() as journal, ExitStack() as stack:
        if job.ranks.rank > 0:
            return _evaluate(job, journal, {}, None, job.ranks.gather(None)[0])
        folder = stack.enter_context(job.output_folder(output))
        folder.require_free(
            [*(f"{name}.csv" for name in STANDARD_TABLES), RUN_RECORD, LOG, *[REPORT] * job.parameters.report]
        )
        digests = job.digests()
        checkpoint = Checkpoint(folder.path / CHECKPOINT, folder.work / CHECKPOINT, job.identity(digests))
        saved = job.ranks.gather(_earlier_state(checkpoint, resume))[0]
        had_checkpoint = checkpoint.path.exists()
        try:
            outcome = _evaluate(job, journal, digests, checkpoint, saved)
        except BaseException as error:
            if isinstance(error, InputError) and not had_checkpoint:
                checkpoint.path.unlink(missing_ok=True)
            elif not isinstance(error, Exception) and not checkpoint.path.exists():
                checkpoint.save()
            raise
        with phase("Writing"):
            _write(outcome, folder, job.parameters)
        outcome.record["provenance"] = job.provenance(journal, digests)
        failure = [outcome.record["failure"]] if outcome.record["failure"] else []
        (folder.staging / LOG).write_text(
            "\n".join([*journal.lines, *failure, ""]), encoding="utf-8", errors="backslashreplace"
        )
        folder.publish(outcome.record)
        if outcome.record["converged"]:
            checkpoint.path.unlink()
        log.info(f"Results are in {folder.path} ({outcome.record['provenance']['seconds']['total']:.1f} s)")
        return outcome
