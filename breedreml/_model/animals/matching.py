"""Match the records to the pedigree, the genotypes and the matrices."""

import logging
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._config.consistency import PEDIGREE_KINDS, kind_of, leader
from breedreml._config.schema import GenotypeFile, MatrixFile, Model, RandomTerm
from breedreml._io.pedigrees.pedigree_reader import PedigreeData
from breedreml._io.tables.ids import near_misses, positions, refuse_rounded
from breedreml._model.animals.pens import Pens
from breedreml._model.animals.population import Population, WantedAnimals, build_population
from breedreml._model.data.records import Records, level_columns, require_observations
from breedreml._model.inputs import Inputs
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, Problems, count, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log


@frozen
class Matched:
    records: Records  # those that stay
    population: Population | None  # with every animal that needs a place in it


class OwnIds(NamedTuple):
    """The levels of a relationship that has a file of its own: genotypes, or a matrix."""

    ids: pl.Series
    file: str


class LevelColumn(NamedTuple):
    """A column that gives the records a level of a random term."""

    cells: pl.Series  # by record; null for no level
    share: float  # the coefficient of that level's effect


def leading_term(model: Model, name: str) -> RandomTerm:
    """The term whose relationship this one has: itself, or the one that it is joined to."""
    return model.random[leader(model, name)]


def genotype_settings(inputs: Inputs) -> GenotypeFile:
    """The defaults, if there are no genotypes."""
    return inputs.parameters.genotypes or GenotypeFile.model_construct()


def own_ids(inputs: Inputs, term: RandomTerm) -> OwnIds | None:
    if isinstance(term.relationship, MatrixFile):
        return OwnIds(inputs.matrices[term.relationship].ids, str(term.relationship.file))
    if inputs.genotypes and term.relationship not in ("identity", "pedigree", "dominance"):
        return OwnIds(inputs.genotypes.ids, inputs.genotypes.name)
    return None


def _traits_of(model: Model, name: str) -> Array:
    """A mask of the traits that a random term applies to."""
    return np.isin(model.traits, model.random[name].traits or model.traits)


def _unknown_labels(inputs: Inputs, name: str) -> list[str]:
    """The labels that mean no level. For animals, those include 0 and the names of groups."""
    model = inputs.parameters.model
    labels = list(model.random[name].unknown)
    leading = leading_term(model, name)
    own = own_ids(inputs, leading)
    if kind_of(leading) in PEDIGREE_KINDS or (own and "0" not in own.ids):
        labels.append("0")
        pedigree = inputs.parameters.pedigree
        if pedigree:
            labels += pedigree.parent_labels
    return labels


def _parents_of(animals: pl.Series, pedigree: PedigreeData, side: int) -> pl.Series:
    """The IDs of the sires (side 0) or dams (side 1), or null."""
    # An animal that is not found, and an unknown parent, are at -1: the element that is added to each list.
    parents = np.append(pedigree.parents[:, side], -1)
    ids = pedigree.ids.extend_constant(None, 1)
    return ids.gather(parents[positions(animals, pedigree.ids)])


def _own_cells(inputs: Inputs, name: str, records: Records, follow_parent: bool) -> pl.Series:
    term = inputs.parameters.model.random[name]
    unknown = _unknown_labels(inputs, name)
    main, *others = (records.cells(column, unknown) for column in level_columns(name, term))
    for other in others:
        main = main + ":" + other
    if term.parent and follow_parent and inputs.pedigree:
        main = _parents_of(main, inputs.pedigree, side=("sire", "dam").index(term.parent))
    return main


def level_cells(inputs: Inputs, name: str, records: Records, follow_parent: bool = True) -> list[LevelColumn]:
    """A random term's own column, and then its `also` columns. For a social term that is the record's own animal."""
    model = inputs.parameters.model
    term = model.random[name]
    unknown = _unknown_labels(inputs, name)
    main = _own_cells(inputs, name, records, follow_parent)
    lacks_traits = pl.Series(~records.having(_traits_of(model, name)))
    columns = [LevelColumn(main.set(lacks_traits, None), 1.0)]
    for column, share in term.also.items():
        columns.append(LevelColumn(records.cells(column, unknown).set(lacks_traits, None), share))
    return columns


def pens_of(inputs: Inputs, name: str, records: Records, follow_parent: bool = True) -> Pens:
    """For a social term."""
    model = inputs.parameters.model
    assert records.as_read is not None
    animals = _own_cells(inputs, name, records.as_read, follow_parent=False)
    members = _own_cells(inputs, name, records.as_read, follow_parent)
    return Pens.of(model.random[name], records, records.having(_traits_of(model, name)), animals, members)


def recorded_levels(inputs: Inputs, name: str, records: Records, follow_parent: bool = True) -> pl.Series:
    """The distinct levels of a term that the records refer to, with their pen mates if it is social.

    A clone is there once, by the ID of its original.
    """
    columns = [column.cells for column in level_cells(inputs, name, records, follow_parent)]
    if inputs.parameters.model.random[name].pen:
        columns.append(pens_of(inputs, name, records, follow_parent).members)
    return inputs.clones.original_of(pl.concat(columns)).drop_nulls().unique(maintain_order=True)


def _with_known_levels(inputs: Inputs, name: str, records: Records) -> Records:
    """The records, once a term's levels are all in its own file. Ungenotyped animals are dropped if that is asked."""
    model = inputs.parameters.model
    term = leading_term(model, name)
    if kind_of(term) == "identity":
        return records
    id_column = level_columns(name, model.random[name])[0]
    refuse_rounded(inputs.table.raw(id_column), inputs.table, id_column)
    own = own_ids(inputs, term)
    if own is None or kind_of(term) == "single-step":
        return records
    recorded = recorded_levels(inputs, name, records)
    strays = recorded.filter(positions(recorded, own.ids) < 0)
    if not len(strays):
        return records

    shown = some(strays.head(5).to_list(), total=len(strays))
    misses = near_misses(strays, own.ids)
    if len(strays) == len(recorded):
        raise InputError(
            f"{records.name} and {own.file} have no IDs in common: the first has {shown}, "
            f"and the second {some(own.ids.head(3).to_list())}.{misses}"
        )
    if kind_of(term) == "file":
        raise InputError(
            f"{records.name}: {count(len(strays), 'recorded level')} of '{name}' not in {own.file}: {shown}.{misses}"
        )
    problem = (
        f"{records.name}: {count(len(strays), 'recorded animal')} without a genotype in {own.file} (after quality "
        f"control): {shown}.{misses}"
    )
    if not genotype_settings(inputs).drop_ungenotyped:
        raise InputError(
            f"{problem} Either use 'relationship: single-step' for '{name}', which relates them by pedigree, "
            "or drop their records with 'genotypes.drop_ungenotyped: true'."
        )
    log.log(logging.WARNING if misses else logging.INFO, problem)

    columns = [inputs.clones.original_of(column.cells) for column in level_cells(inputs, name, records)]
    has_stray = np.any([positions(cells, strays) >= 0 for cells in columns], axis=0)
    return records.without({"the animal has no genotype": has_stray[:, None] & _traits_of(model, name)})


def _wanted_in_pedigree(inputs: Inputs, records: Records) -> list[WantedAnimals]:
    model = inputs.parameters.model
    settings = genotype_settings(inputs)
    wanted = []
    for name, term in model.random.items():
        if kind_of(leading_term(model, name)) in PEDIGREE_KINDS or term.parent:
            recorded = recorded_levels(inputs, name, records, follow_parent=False)
            wanted.append(WantedAnimals(recorded, "recorded", f"{records.name}, column '{term.column or name}'"))
        is_blended = term.relationship == "genomic" and (settings.tune or settings.blend)
        own = own_ids(inputs, term)
        if own and (kind_of(term) == "single-step" or is_blended):
            wanted.append(WantedAnimals(own.ids, "genotyped", own.file))
    return wanted


def match(inputs: Inputs) -> Matched:
    """Raises one error with the problems of all the terms."""
    model = inputs.parameters.model
    records = inputs.records
    population = None
    problems = Problems()
    for name in model.random:
        with problems.collect():
            remaining = _with_known_levels(inputs, name, records)
            if remaining is not records:
                records = remaining
                require_observations(records, model.traits)
    if inputs.pedigree and inputs.parameters.pedigree:
        with problems.collect():
            wanted = _wanted_in_pedigree(inputs, records)
            population = build_population(inputs.pedigree, inputs.parameters.pedigree, wanted)
    problems.raise_if_any()
    log.info(records.summary())
    return Matched(records, population)
