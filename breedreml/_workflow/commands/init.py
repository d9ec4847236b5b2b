"""Write a first parameter file from the columns of the user's own files."""

import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from breedreml._config.schema import GenotypeFile, TableFile
from breedreml._config.yaml_writer import path_from, quoted, relative_path, write_new
from breedreml._io.genotypes.formats import read_genotypes
from breedreml._io.tables.headers import first_full_row
from breedreml._io.tables.row_names import is_one_short
from breedreml._io.tables.table import Table, read_table
from breedreml._model.data.columns import Factor
from breedreml._results.description import FEW_VALUES
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log
from breedreml._workflow.guessing.column_facts import Column, describe, warn_of_strays
from breedreml._workflow.guessing.relatives import (
    KnownPedigree,
    animal_column,
    holds_genotypes,
    open_pedigree,
    own_pedigree,
    share_known,
)
from breedreml._workflow.guessing.roles import Role, guess_roles, likely_traits

# By whether there is a pedigree, and whether there are genotypes.
RELATIONSHIPS = {(True, True): "single-step", (True, False): "pedigree", (False, True): "genomic"}
MOST_LOST = 0.2  # the share of the trait's records that a guessed fixed term may cost by its missing values
MAX_GUESSED_TERMS = 10  # of one role


@frozen
class _Guess:
    table: Table
    columns: list[Column]
    animal: Column | None
    roles: dict[str, Role]  # by a column's name in the table
    traits: list[Column]  # the likeliest first
    pedigree: KnownPedigree | None
    genotyped: pl.Series | None  # their IDs

    def having(self, role: Role) -> list[Column]:
        return [each for each in self.columns if self.roles.get(each.name) == role and each is not self.traits[0]]

    def known_ids(self) -> pl.Series | None:
        return self.pedigree.ids if self.pedigree else self.genotyped


def _find_header(rows: list[list[str]]) -> int | None:
    """The first row below any titles is the header, unless its cells are numbers or like those below them."""
    start = first_full_row(rows)
    row, below = rows[start], rows[start + 1 :]
    numbers = [cell for cell in row if re.fullmatch(r"[-+\d.,]+|NA", cell)]
    recurs = any(cell and cell == later for other in below for cell, later in zip(row, other, strict=False))
    if len(numbers) <= len(row) / 3 and not (numbers and recurs):
        return start
    if start > 0 and (is_one_short(rows, start - 1) or len(rows[start - 1]) == len(row)) and rows[start - 1][-1]:
        return start - 1  # R's header, or one that begins with #
    return None


def _complete_enough(guess: _Guess, role: Role) -> list[str]:
    """The labels of the columns of this role that most of the trait's records have."""
    has_trait = guess.traits[0].cells.is_not_null()
    labels = []
    for column in guess.having(role):
        cells = column.cells.filter(has_trait)
        if cells.null_count() <= MOST_LOST * len(cells) and cells.drop_nulls().n_unique() > 1:
            labels.append(column.label)
    return labels[:MAX_GUESSED_TERMS]


def _family_lines(trait: Column) -> Iterator[str]:
    """For a trait that looks like categories or counts. Numbers run without a family, so there it is only offered."""
    cells = trait.cells.drop_nulls()
    labels = Factor.of(cells.filter(~cells.is_in(trait.strays))).labels
    if len(labels) <= FEW_VALUES:
        family = {"type": "binary" if len(labels) <= 2 else "ordinal", "levels": labels.to_list()}
        purpose = "for a threshold model; levels run from low to high"
    elif labels.str.contains(r"^\d+$").all() and labels[0] == "0":
        family, purpose = {"type": "poisson"}, "if these are counts"
    else:
        return
    line = f"families: {quoted({trait.label: family})}   # {purpose}"
    yield f"  # {line}" if trait.is_numeric else f"  {line}"


def _trait_and_fixed_lines(guess: _Guess) -> Iterator[str]:
    trait, *others = (column.label for column in guess.traits)
    comment = f"   # also possible: {quoted(others)}" if others else ""
    yield f"  traits: {quoted([trait])}{comment}"
    yield from _family_lines(guess.traits[0])
    yield f'  fixed: {quoted(_complete_enough(guess, "factor"))}   # factors; "a:b" is an interaction'
    yield f"  covariates: {quoted(_complete_enough(guess, 'covariate'))}"


def _is_repeated(cells: pl.Series) -> bool:
    return cells.drop_nulls().is_duplicated().sum() > 0.1 * cells.count()


def _random_terms(guess: _Guess) -> Iterator[str]:
    """The lines under 'random'. Without a related animal, the parents carry the genetic variance."""
    known = guess.known_ids()
    relationship = RELATIONSHIPS.get((guess.pedigree is not None, guess.genotyped is not None))
    animal = guess.animal
    if animal and relationship:
        yield f"animal: {{column: {quoted(animal.label)}, relationship: {relationship}}}"
    else:
        for parent in ("sire", "dam"):
            for column in guess.having(parent)[:1]:
                keys: dict[str, object] = {} if column.label == parent else {"column": column.label}
                if parent == "sire" and known is not None and share_known(column, known) > 0.5:
                    keys["relationship"] = relationship
                if (column.cells == "0").any():
                    keys["unknown"] = ["0"]
                if _is_repeated(column.cells):
                    yield f"{parent}: {quoted(keys)}"
    if animal and _is_repeated(animal.cells.filter(guess.traits[0].cells.is_not_null())):
        yield f"pe: {{column: {quoted(animal.label)}}}   # animals have repeated records"
    for column in guess.having("random")[:MAX_GUESSED_TERMS]:
        yield f"{quoted(column.label)}: {{}}"


def _random_lines(guess: _Guess) -> Iterator[str]:
    terms = list(_random_terms(guess))
    yield "  random:" if terms else "  # random:"
    yield from (f"    {term}" for term in terms)
    if guess.animal and guess.pedigree:
        yield f"    # maternal: {{column: {quoted(guess.animal.label)}, parent: dam, with: animal}}"
    yield "    # litter: {column: litter}   # any column can be a random term"


def _data_lines(guess: _Guess, output: Path) -> Iterator[str]:
    spec = guess.table.spec
    yield "data:"
    yield f"  file: {path_from(output, spec.file)}"
    if spec.sheet:
        yield f"  sheet: {quoted(spec.sheet)}"
    if not guess.table.has_header:
        yield f"  columns: {quoted([each.label for each in guess.columns])}   # the file has no header: rename these"
    measured = [*guess.traits, *guess.having("covariate")]
    with_strays = [column for column in measured if column.strays]
    for column in with_strays:
        warn_of_strays(guess.table, column)
    if with_strays:
        yield f"  missing: {quoted({each.label: each.strays for each in with_strays})}   # found among the numbers"
    else:
        yield "  # missing: [-999]   # empty cells, NA, NaN and . are always missing; zero is a value"


def _relative_lines(guess: _Guess, genotypes: Path | None, output: Path) -> Iterator[str]:
    if pedigree := guess.pedigree:
        file = relative_path(output, pedigree.path)
        yield f"pedigree: {quoted({'file': file, **pedigree.keys} if pedigree.keys else file)}"
    if genotypes is None or guess.genotyped is None:
        return
    if not pedigree and guess.animal and share_known(guess.animal, guess.genotyped) < 1:
        keys = {"file": relative_path(output, genotypes), "drop_ungenotyped": True}
        yield f"genotypes: {quoted(keys)}   # some recorded animals have no genotype"
    else:
        yield f"genotypes: {path_from(output, genotypes)}"


def _warn_of_text_trait(table: Table, trait: Column) -> None:
    if any(_family_lines(trait)):
        advice = (
            f"The words in '{trait.label}' were taken as categories, in the order of the alphabet. "
            "They must run from low to high under model.families."
        )
    else:
        advice = f"Code '{trait.label}' as numbers, or list its levels under model.families."
    log.warning(f"{table.name}: no column of numbers looks like a trait. {advice}")


def _guess(table: Table, pedigree: KnownPedigree | None, genotyped: pl.Series | None) -> _Guess:
    columns = [describe(table, name) for name in table.names if name and table.names.count(name) == 1]
    known = pedigree.ids if pedigree else genotyped
    animal = animal_column(columns, known)
    if known is not None and animal is None:
        animal = animal_column(columns, None)  # `check` says why its IDs do not match
    if animal and not pedigree:
        pedigree = own_pedigree(table.spec, columns, animal)
    roles = guess_roles(columns, animal)
    traits = likely_traits(columns, roles)
    if not traits:
        raise InputError(f"{table.name}: no column besides the IDs varies, so none can be a trait.")
    if not traits[0].is_numeric:
        _warn_of_text_trait(table, traits[0])
    return _Guess(table, columns, animal, roles, traits, pedigree, genotyped)


def write_first_parameters(
    data: Path,
    pedigree: Path | None,
    genotypes: Path | None,
    output: Path,
    sheet: str | None = None,
    pedigree_sheet: str | None = None,
) -> None:
    """Guess a model from the data's columns, and write it with comments that help the user to correct it."""
    if pedigree and not genotypes and not pedigree_sheet and holds_genotypes(pedigree):
        pedigree, genotypes = None, pedigree
    if pedigree_sheet and not pedigree:
        pedigree = data  # one workbook holds both
    guess = _guess(
        read_table(TableFile(file=data, sheet=sheet), _find_header),
        open_pedigree(pedigree, pedigree_sheet) if pedigree else None,
        read_genotypes(GenotypeFile(file=genotypes)).ids if genotypes else None,
    )
    lines = [
        f"# A first guess from the columns of your files. Check each line, then: breedreml check {output.name}",
        "#",
        *(f"#   {quoted(column.label):<20} {column.summary}" for column in guess.columns),
        "",
        *_data_lines(guess, output),
        *_relative_lines(guess, genotypes, output),
        "model:",
        *_trait_and_fixed_lines(guess),
        *_random_lines(guess),
        f"# selection: {{index: {quoted({guess.traits[0].label: 1})}}}   # ranks the animals; -1 if less is better",
        "# save: {animals: true}   # one row an animal, with its parents and every EBV",
        "output: results",
    ]
    write_new(output, "\n".join(lines) + "\n")
    log.info(f"Wrote {output}. Its model is a guess: read it, and then run: breedreml check {output}")
