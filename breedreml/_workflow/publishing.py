"""Write the results of one of the smaller commands."""

from typing import Any

import polars as pl

from breedreml._io.earlier_results import RESULTS_VERSION
from breedreml._io.output_folder import OutputFolder
from breedreml._io.writers import finite, write_csv
from breedreml._runtime.log import log
from breedreml._version import __version__


def publish_tables(
    folder: OutputFolder, tables: dict[str, pl.DataFrame], record: dict[str, Any], protect: bool = True
) -> None:
    """The results of one of the smaller commands."""
    for name, table in tables.items():
        write_csv(folder.staging / f"{name}.csv", [finite(table)], protect)
    folder.publish({"format_version": RESULTS_VERSION, "version": __version__, **record})
    log.info(f"Wrote {', '.join(f'{name}.csv' for name in tables)} in {folder.path}")
