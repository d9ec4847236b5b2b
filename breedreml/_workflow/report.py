"""Make the report of a finished run from its files."""

from pathlib import Path

import polars as pl

from breedreml._io.earlier_results import read_record, read_result_table
from breedreml._io.output_folder import OutputFolder
from breedreml._report.page import TABLES, TEXT_COLUMNS, render
from breedreml._runtime.log import log
from breedreml._workflow.run import REPORT


def make_report(path: Path) -> None:
    read_record(path)  # before the folder is touched
    path = path if path.is_dir() else path.parent
    with OutputFolder(path) as folder:
        folder.require_free([REPORT])
        record, tables = read_record(path), {}
        for name in (name for name in TABLES if f"{name}.csv" in record["files"]):
            if table := read_result_table(path / f"{name}.csv"):
                columns = (table.raw(column).replace("", None) for column in table.names)
                tables[name] = pl.DataFrame(
                    [cells if cells.name in TEXT_COLUMNS else cells.cast(pl.Float64, strict=False) for cells in columns]
                )
        (folder.staging / REPORT).write_text(render(record, tables), encoding="utf-8")
        folder.publish(record, kept=record["files"])
    log.info(f"Wrote {path / REPORT}")
