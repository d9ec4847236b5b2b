"""Read and check every input file in one pass."""

from collections.abc import Iterator
from dataclasses import field, replace
from typing import Any

import polars as pl

from breedreml._config.consistency import estimates_gamma, idle_keys, uses_markers
from breedreml._config.loading import Origin
from breedreml._config.schema import MatrixFile, Model, Parameters
from breedreml._io.genotypes.genotype_data import GenotypeData
from breedreml._io.matrices.matrix_reader import MatrixData, read_matrix
from breedreml._io.output.run_record import RunRecord
from breedreml._io.pedigrees.clones import Clones
from breedreml._io.pedigrees.pedigree_reader import PedigreeData, read_pedigree
from breedreml._io.tables.column_names import folded
from breedreml._io.tables.headers import header_with
from breedreml._io.tables.table import Table, read_table
from breedreml._model.data.data_checks import check_data
from breedreml._model.data.records import Records, columns_used, read_records, require_observations
from breedreml._model.earlier_variances import on_earlier_bases, read_earlier
from breedreml._model.genomics.genotype_quality import Findings, control_quality
from breedreml._model.genomics.sample_names import with_own_ids
from breedreml._runtime.errors import InputError, Problems, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log


@frozen
class Inputs:
    """Everything that a job reads, checked file by file but not yet matched across files."""

    parameters: Parameters
    origin: Origin
    table: Table
    records: Records
    pedigree: PedigreeData | None = None
    genotypes: GenotypeData | None = None
    matrices: dict[MatrixFile, MatrixData] = field(default_factory=dict)
    earlier: RunRecord | None = None  # of the run that estimation.variances_from names
    findings: Findings = field(default_factory=Findings)

    @property
    def clones(self) -> Clones:
        return self.pedigree.clones if self.pedigree else Clones()


def _with_planned_traits(table: Table, traits: list[str]) -> Table:
    """In a plan, a trait that has no column, or an empty one, is to be taken on every row. It gets a column of ones."""
    present = {folded(name) for name in table.names}
    planned = [trait for trait in traits if folded(trait) not in present or table.text(trait).count() == 0]
    replaced = {folded(trait) for trait in planned}
    names = []
    columns = []
    for name, column in zip(table.names, table.columns, strict=True):
        if folded(name) not in replaced:
            names.append(name)
            columns.append(column)
    for trait in planned:
        names.append(trait)
        columns.append(pl.repeat("1", len(table), eager=True))
    return replace(table, names=names, columns=columns)


def _known_ids(model: Model, table: Table | None, pedigree: PedigreeData | None) -> Iterator[pl.Series]:
    """The columns of the other files in which genotyped animals may be named."""
    if pedigree:
        yield pedigree.ids
    if table:
        labels, _ = columns_used(model)
        yield from map(table.raw, labels)


def _by_originals(matrix: MatrixData, clones: Clones, spec: MatrixFile) -> MatrixData:
    """A clone's row may go by the ID of any member."""
    ids = clones.original_of(matrix.ids)
    if len(repeated := ids.filter(ids.is_duplicated())):
        members = matrix.ids.filter(ids == repeated[0]).to_list()
        raise InputError(
            f"{spec.file}: {some(members)} each have a row, but by pedigree.clone_of they are one clone. Keep one row "
            "for each clone; or leave out that key, and the matrix alone relates them."
        )
    return replace(matrix, ids=ids)


def read_inputs(parameters: Parameters, origin: Origin, frames: dict[str, Any], is_plan: bool = False) -> Inputs:
    """Read every file, and raise one error with the problems of them all.

    `frames` holds tables and arrays in memory, by the keys of the files whose place they take.
    `is_plan` is for a study that has no phenotypes yet.
    """
    problems = Problems()
    earlier = None
    pedigree = None
    genotypes = None
    id_table = None
    matrices: dict[MatrixFile, MatrixData] = {}
    findings = Findings()
    for location, reason in idle_keys(parameters):
        log.warning(f"{origin.where(*location)}: this has no effect, because {reason}.")
    if parameters.estimation.variances_from:
        with problems.collect():
            earlier = read_earlier(parameters.estimation.variances_from, parameters)
            parameters = on_earlier_bases(parameters, earlier, origin)
    model = parameters.model
    with problems.collect():
        labels, numbers = columns_used(model)
        table = read_table(parameters.data, header_with([*labels, *numbers]), frames.get("data"))
        if is_plan:
            table = _with_planned_traits(table, model.traits)
        records = read_records(table, model)
        require_observations(records, model.traits)
        check_data(records, model)
        id_table = table
    if parameters.pedigree:
        with problems.collect():
            pedigree = read_pedigree(parameters.pedigree, frames.get("pedigree"))
    needs_genotypes = any(map(uses_markers, model.random.values())) or estimates_gamma(parameters)
    if parameters.genotypes and needs_genotypes:
        from breedreml._io.genotypes.formats import read_genotypes  # most runs need none of these readers

        with problems.collect():
            known_ids = list(_known_ids(model, id_table, pedigree))
            genotypes = read_genotypes(parameters.genotypes, known_ids, frames.get("genotypes"))
            genotypes = with_own_ids(genotypes, known_ids)
            genotypes = control_quality(genotypes, parameters.genotypes, pedigree, findings)
    for name, term in model.random.items():
        if isinstance(term.relationship, MatrixFile) and term.relationship not in matrices:
            with problems.collect():
                given = frames.get(f"model.random.{name}.relationship")
                matrix = read_matrix(term.relationship, given)
                if pedigree and pedigree.clones:
                    matrix = _by_originals(matrix, pedigree.clones, term.relationship)
                matrices[term.relationship] = matrix
    problems.raise_if_any()
    return Inputs(parameters, origin, table, records, pedigree, genotypes, matrices, earlier, findings)
