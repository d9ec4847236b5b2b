"""Write a first parameter file from the columns of the user's own files."""

import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from breedreml._config.schema import GenotypeFile, PedigreeFile, TableFile
from breedreml._config.yaml_writer import path_from, quoted, write_new
from breedreml._io.column_names import parent_in
from breedreml._io.genotypes import read_genotypes
from breedreml._io.grid import cleaned
from breedreml._io.ids import ID_NAMES, positions
from breedreml._io.pedigree import read_pedigree
from breedreml._io.table import Table, first_full_row, read_table
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log

COVARIATE_NAMES = re.compile(r"(?i)(^|_)(age|dim|days)($|_)")
FACTOR_NAMES = re.compile(
    r"(?i)(^|_)(sex|herd|farm|flock|b?year|season|cg|hys|htd|group|parity|lact|breed|line|batch|pen|cage|litter)($|_)"
)
FEW_LEVELS = 12
# By whether there is a pedigree, and whether there are genotypes.
RELATIONSHIPS = {(True, True): "single-step", (True, False): "pedigree", (False, True): "genomic"}


def _find_header(rows: list[list[str]]) -> int | None:
    start = first_full_row(rows)
    return (
        None if sum(bool(re.fullmatch(r"[-+\d.,]+|NA", cell)) for cell in rows[start]) > len(rows[start]) / 3 else start
    )


def _kind(table: Table, name: str) -> tuple[str, str]:
    """A guess at a column's part in the model, and its description."""
    cells = table.text(name).drop_nulls()
    levels = cells.n_unique()
    try:
        values = pl.Series(table.numbers(name)).drop_nans()
    except InputError:
        values = pl.Series(dtype=pl.Float64)
    words = f"{levels:,} distinct, {len(table) - len(cells):,} missing" + (
        f", from {values.to_numpy().min():g} to {values.to_numpy().max():g}" if len(values) else ""
    )
    if levels < 2 or parent_in(name):
        return "unused", words
    is_whole = bool((values == values.round()).all())
    if len(values) and COVARIATE_NAMES.search(name):
        return "covariate", words
    if is_whole and (not len(values) or levels <= FEW_LEVELS or FACTOR_NAMES.search(name)):
        return ("factor" if levels <= len(table) / 3 else "unused"), words
    return ("count" if is_whole else "trait"), words


def _animal_column(table: Table, known: pl.Series | None) -> str | None:
    names = [name for name in table.names if name and not parent_in(name)]
    if (named := table.first_of(ID_NAMES)) or known is None:
        return named
    return max(names, key=lambda name: int((positions(table.text(name).unique(), known) >= 0).sum()))


def _pedigree_ids(path: Path) -> pl.Series:
    """A pedigree that needs a key can have it only once there is a parameter file, so its errors stop nothing."""
    try:
        return read_pedigree(PedigreeFile(file=path)).ids.drop_nulls()
    except InputError as error:
        cells = pl.concat(read_table(TableFile(file=path), lambda rows: None).columns)
        log.warning(f"{error}\nMend that in the file, or under the key 'pedigree', before you run.")
        return cleaned(cells).unique()


def _animal_terms(column: str, ids: pl.Series, has_pedigree: bool, has_genotypes: bool) -> Iterator[str]:
    if relationship := RELATIONSHIPS.get((has_pedigree, has_genotypes)):
        yield f"    animal: {{column: {column}, relationship: {relationship}}}"
    if ids.drop_nulls().is_duplicated().sum() > 0.1 * ids.count():
        yield f"    pe: {{column: {column}}}   # animals have repeated records"
    if has_pedigree:
        yield f"    # maternal: {{column: {column}, parent: dam, with: animal}}"


def write_first_parameters(data: Path, pedigree: Path | None, genotypes: Path | None, output: Path) -> None:
    if pedigree and not genotypes and pedigree.suffix.lower() in (".bed", ".raw", ".vcf"):
        pedigree, genotypes = None, pedigree
    table = read_table(TableFile(file=data), _find_header)
    known = _pedigree_ids(pedigree) if pedigree else None
    genotyped = read_genotypes(GenotypeFile(file=genotypes)).ids if genotypes else None
    animal = _animal_column(table, genotyped if known is None else known)
    label = {
        name: name if table.has_header else f"c{name}" for name in table.names if name and table.names.count(name) == 1
    }
    kinds = {
        name: ("animal", f"{table.text(name).n_unique():,} distinct") if name == animal else _kind(table, name)
        for name in label
    }

    def of(*wanted: str) -> list[str]:
        return [label[name] for kind in wanted for name in label if kinds[name][0] == kind]

    if not (traits := of("trait", "count") or of("covariate")):
        raise InputError(f"{data}: no column looks like a trait, with numbers of more than {FEW_LEVELS} values.")
    columns = (
        ""
        if table.has_header
        else f"\n  columns: {quoted(list(label.values()))}   # the file has no header: rename these"
    )
    lines = [
        "# A first guess from the columns of your files. Check each line, then: breedreml check " + output.name,
        "#",
        *(f"#   {quoted(label[name]):<20} {words}" for name, (_, words) in kinds.items()),
        "",
        f"data:\n  file: {path_from(output, data)}{columns}",
        "  # missing: [-999]   # empty cells, NA, NaN and . are always missing; zero is a value",
        *(
            f"{key}: {path_from(output, path)}"
            for key, path in (("pedigree", pedigree), ("genotypes", genotypes))
            if path
        ),
        "model:",
        f"  traits: {quoted(traits[:1])}" + f"   # also possible: {quoted(traits[1:])}" * (len(traits) > 1),
        f'  fixed: {quoted(of("factor"))}   # factors; "a:b" is an interaction',
        f"  covariates: {quoted([name for name in of('covariate') if name != traits[0]])}",
        "  random:",
        *(_animal_terms(quoted(label[animal]), table.text(animal), bool(pedigree), bool(genotypes)) if animal else ()),
        "    # litter: {column: litter}   # any column can be a random term",
        "output: results",
    ]
    write_new(output, "\n".join(lines) + "\n")
    log.info(f"Wrote {output}. Its model is a guess: read it, and then run: breedreml check {output}")
