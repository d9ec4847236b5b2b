"""The main job: from parameters to results, in memory or in a folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from breedreml._config.schema import Parameters
from breedreml._io.output.checkpoint import CHECKPOINT, Checkpoint, Saved
from breedreml._io.output.output_folder import RUN_RECORD, OutputFolder
from breedreml._io.output.run_record import RunRecord
from breedreml._io.output.unfinished_log import UnfinishedLog
from breedreml._io.output.writers import in_pieces, write_csv
from breedreml._report.summary import closing_summary
from breedreml._results.overview import overview
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log, phase
from breedreml._workflow.stages.earlier_validation import validation_tables
from breedreml._workflow.stages.evaluation import Evaluation, Outcome
from breedreml._workflow.stages.fitting import Fitting
from breedreml._workflow.stages.job import Job
from breedreml._workflow.stages.journal import Journal
from breedreml._workflow.stages.outdated import find_outdated, set_aside, subject_of
from breedreml._workflow.stages.recording import run_record

STANDARD_TABLES = ("variance_components", "genetic_parameters", "ebv", "fixed_effects", "random_effects", "iterations")
LOG = "run.log"
REPORT = "report.html"


class Finished(NamedTuple):
    outcome: Outcome
    record: RunRecord


def _finished(
    job: Job, journal: Journal, digests: dict[str, str], evaluation: Evaluation, fitting: Fitting
) -> Finished:
    outcome = evaluation.run(fitting)
    record = run_record(fitting, outcome, journal.warnings, job.provenance(journal, digests))
    log.info(closing_summary(outcome.tables, record))
    return Finished(outcome, record)


def _evaluate(
    job: Job,
    journal: Journal,
    digests: dict[str, str],
    checkpoint: Checkpoint | None = None,
    saved: Saved | None = None,
) -> Finished:
    if checkpoint and job.is_divided:
        from breedreml._workflow.stages import divided  # most runs need none of it

        with divided.FirstRank(job, checkpoint, saved).fitting() as fitting:
            return _finished(job, journal, digests, Evaluation(fitting.analysis), fitting)
    analysis = job.analyse()
    evaluation = Evaluation(analysis)
    if checkpoint and not saved:
        checkpoint.save()
    return _finished(job, journal, digests, evaluation, Fitting(analysis, job.ranks, checkpoint, saved))


def fit_in_memory(job: Job) -> Finished:
    with job.running() as journal:
        if "output" in job.parameters.model_fields_set:
            log.warning(f"{job.origin.where('output')}: this has no effect, because fit writes nothing.")
        return _evaluate(job, journal, job.digests())


def _with_overview(finished: Finished, subject: dict[str, str]) -> Finished:
    """Even with `report: false`, so that the report can be made later."""
    outcome = finished.outcome
    facts = overview(outcome.estimates.analysis, outcome.fixed_curves, subject)
    return Finished(outcome, replace(finished.record, overview=facts))


def _write_results(finished: Finished, folder: OutputFolder, parameters: Parameters) -> None:
    outcome = finished.outcome
    for name, table in outcome.tables.items():
        write_csv(folder.staging / f"{name}.csv", in_pieces(table, f"{name}.csv"), parameters.protect_formulas)
    for name, pieces in outcome.matrices.items():
        write_csv(folder.staging / name, pieces, parameters.protect_formulas)
    for name, lines in outcome.texts.items():
        lines.to_frame().write_csv(folder.staging / name, include_header=False, quote_style="never")
    if parameters.report:
        from breedreml._report.page import render

        tables = outcome.tables | validation_tables(folder.path, finished.record)
        (folder.staging / REPORT).write_text(render(finished.record, tables), encoding="utf-8")


@contextmanager
def _logging_to(unfinished: UnfinishedLog, journal: Journal) -> Iterator[None]:
    """Keep the log on disk for a run that is stopped, killed or crashes. One that is refused leaves nothing."""
    journal.copy_to(unfinished.add)
    try:
        yield
    except (InputError, OSError):
        unfinished.take_back()
        raise
    except BaseException as error:
        is_signal = not isinstance(error, Exception)
        unfinished.add("Stopped by a signal." if is_signal else f"Failed: {error!r}")
        raise
    else:
        unfinished.remove()
    finally:
        journal.copy_to(None)


def _write_log(path: Path, lines: list[str], failure: str | None) -> None:
    if failure:
        lines = [*lines, failure]
    path.write_text("\n".join([*lines, ""]), encoding="utf-8", errors="backslashreplace")


def _standard_files(parameters: Parameters) -> list[str]:
    names = [*(f"{name}.csv" for name in STANDARD_TABLES), RUN_RECORD, LOG]
    if parameters.report:
        names.append(REPORT)
    return names


def _earlier_state(checkpoint: Checkpoint, resume: bool) -> Saved | None:
    saved = checkpoint.read()  # even without `resume`, so that a stranger's file of that name is refused
    if not resume:
        return None
    if saved:
        checkpoint.require_same_job(saved)
    else:
        log.info("There is no checkpoint, so the run starts afresh.")
    return saved


def _run_in_folder(job: Job, journal: Journal, folder: OutputFolder, resume: bool, earlier_log: list[str]) -> Finished:
    """`earlier_log` is what the unfinished runs before this one said."""
    folder.require_free(_standard_files(job.parameters))
    digests = job.digests()
    identity = job.identity(digests)
    checkpoint = Checkpoint(folder.path / CHECKPOINT, folder.work / CHECKPOINT, identity)
    saved = _earlier_state(checkpoint, resume)
    if not job.is_divided:
        job.ranks.from_first(saved)
    outdated = find_outdated(folder, subject_of(identity))
    had_checkpoint = checkpoint.path.exists()
    try:
        finished = _evaluate(job, journal, digests, checkpoint, saved)
    except BaseException as error:
        is_signal = not isinstance(error, Exception)
        if isinstance(error, InputError) and not had_checkpoint:
            checkpoint.path.unlink(missing_ok=True)
        elif is_signal and not checkpoint.path.exists():
            checkpoint.save()
        raise

    with phase("Writing"):
        finished = _with_overview(finished, subject_of(identity))
        _write_results(finished, folder, job.parameters)
    record = replace(finished.record, provenance=job.provenance(journal, digests))  # now with the time of writing
    lines = [*earlier_log, *journal.lines] if saved else journal.lines
    _write_log(folder.staging / LOG, lines, record.failure)
    folder.publish(record.as_json())
    try:
        set_aside(outdated)
    except OSError as error:  # the results are in, so this is no failure of the run
        log.warning(f"{error.filename} is outdated, but cannot be moved: {error.strerror}. If it is open, close it.")
    if record.converged:
        checkpoint.path.unlink()
    log.info(f"Results are in {folder.path} ({record.provenance.seconds['total']:.1f} s)")
    return Finished(finished.outcome, record)


def run_on_ranks(job: Job, output: Path | None, resume: bool) -> str | None:
    """One rank's part in a job. Returns why it did not converge, if this rank knows of that."""
    if not job.is_divided:
        return run(job, output, resume).record.failure
    from breedreml._workflow.stages import divided

    if job.ranks.rank > 0:
        divided.work_on_a_shard(job)
        return None
    with divided.dismissing(job.ranks):
        return run(job, output, resume).record.failure


def run(job: Job, output: Path | None = None, resume: bool = False) -> Finished:
    """Only the first rank touches the output folder."""
    with job.running() as journal:
        if job.ranks.rank > 0:
            return _evaluate(job, journal, digests={}, saved=job.ranks.from_first(None))
        with job.output_folder(output) as folder:
            unfinished = UnfinishedLog(folder.path)
            with _logging_to(unfinished, journal):
                return _run_in_folder(job, journal, folder, resume, unfinished.earlier_lines())
