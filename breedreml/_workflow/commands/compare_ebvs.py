"""Show how the EBVs changed between two evaluations, and check that against the user's limits."""

from collections import defaultdict
from dataclasses import field
from pathlib import Path

import polars as pl

from breedreml._io.output.output_folder import OutputFolder
from breedreml._io.output.writers import finite
from breedreml._io.tables.ids import read_ids, require_known
from breedreml._runtime.errors import count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log, phase, progress
from breedreml._workflow.changes import statistics
from breedreml._workflow.changes.display import details_text, summary_text
from breedreml._workflow.changes.limits import breaches, check_limits
from breedreml._workflow.changes.matching import log_caveats, named, shared_names
from breedreml._workflow.changes.pairing import Pairing
from breedreml._workflow.changes.stored import Name, Stored, read_evaluation
from breedreml._workflow.stages.command_output import publish_tables

RECORD = "changes.json"
DEFAULT_OUTPUT = Path("changes")


@frozen
class Request:
    """The command's options."""

    only: tuple[str, ...] = ()
    lowest: tuple[str, ...] = ()
    top: int | None = None
    animals: Path | None = None
    limits: dict[str, float] = field(default_factory=dict)  # by option


def _read(path: Path, role: str) -> Stored:
    with phase(f"Reading the {role.lower()} EBVs"):
        run = read_evaluation(path)
    day = run.record.provenance.finished.partition("T")[0]
    log.info(f"{role}: {run.folder}, of {day}, with {count(run.record.observations, 'observation')}")
    return run


def _listed(path: Path | None, runs: list[Stored], names: list[Name]) -> pl.Series | None:
    if path is None:
        return None
    listed = read_ids(path)
    known = pl.concat([run.values[name].table["id"] for run in runs for name in names]).unique()
    require_known(listed, known, path, "the animals of either evaluation")
    return listed


def _tables(old: Stored, new: Stored, request: Request) -> dict[str, pl.DataFrame]:
    """By file name. Each has the rows of every EBV, under its `name`."""
    shared = shared_names(old, new)
    names = named(request.only, shared, "--only") or shared
    lowest = named(request.lowest, shared, "--lowest")
    log_caveats(old, new, names)
    pairing = Pairing(old, new, names, _listed(request.animals, [old, new], names))
    pieces = defaultdict(list)
    for done, name in enumerate(names, start=1):
        pair = pairing.pair(name)
        top = statistics.top_list(pair, request.top or statistics.default_top(pair), name in lowest)
        tables = {
            "changes": statistics.overall(pair, top),
            "changes_by_group": statistics.by_group(pair),
            "top_list": top,
            "movers": statistics.movers(pair, old, new),
            "new_and_lost": statistics.new_and_lost(pair),
        }
        for file, table in tables.items():
            pieces[file].append(table.select(pl.lit(name.label).alias("name"), pl.all()))
        progress("Comparing", done, len(names))
    return {file: finite(pl.concat(parts)) for file, parts in pieces.items()}


def log_changes_in_brief(old_path: Path, new_path: Path) -> None:
    """Beside a comparison of two models' likelihoods. It writes nothing."""
    tables = _tables(_read(old_path, "Old"), _read(new_path, "New"), Request())
    log.info(summary_text(tables["changes"]))


def compare_ebvs(old_path: Path, new_path: Path, output: Path | None, request: Request) -> list[str]:
    """Returns a line for each limit that is exceeded. The tables are written either way."""
    old, new = _read(old_path, "Old"), _read(new_path, "New")
    with OutputFolder(output or DEFAULT_OUTPUT, [request.animals] if request.animals else [], RECORD) as folder:
        tables = _tables(old, new, request)
        summary = tables["changes"]
        log.info(summary_text(summary))
        log.info(details_text(summary["name"][0], tables["changes_by_group"], tables["movers"], tables["new_and_lost"]))
        checks = check_limits(summary, request.limits)
        exceeded = breaches(checks)
        if request.limits:
            tables["limits"] = checks
        record = {"old": str(old.folder.absolute()), "new": str(new.folder.absolute()), "passed": not exceeded}
        publish_tables(folder, tables, record, new.record.provenance.parameters.get("protect_formulas", True))
    if request.limits and not exceeded:
        log.info("Every limit is met.")
    return exceeded
