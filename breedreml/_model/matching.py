"""Match the records to the pedigree, the genotypes and the matrices."""

import logging

import numpy as np
import polars as pl

from breedreml._config.consistency import PEDIGREE_KINDS, kind_of, leader
from breedreml._config.schema import GenotypeFile, MatrixFile, RandomTerm
from breedreml._io.ids import near_misses, positions, refuse_rounded
from breedreml._model.inputs import Inputs
from breedreml._model.population import Population, build_population
from breedreml._model.records import Records, level_columns, require_observations
from breedreml._runtime.errors import InputError, Problems, count, some
from breedreml._runtime.log import log


class Matching:
    """The records that stay, and the pedigree with every animal that needs a place in it."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.records = inputs, inputs.records
        self.model = inputs.parameters.model
        self.spec = inputs.parameters.genotypes or GenotypeFile.model_construct()
        self.population: Population | None = None
        problems = Problems()
        for name in self.model.random:
            with problems.collect():
                self._match(name)
        if inputs.pedigree and inputs.parameters.pedigree:
            with problems.collect():
                self.population = build_population(
                    inputs.pedigree, inputs.parameters.pedigree, self._wanted_in_pedigree()
                )
        problems.raise_if_any()
        log.info(self.records.summary())

    def _leader(self, name: str) -> RandomTerm:
        return self.model.random[leader(self.model, name)]

    def _own_ids(self, term: RandomTerm) -> tuple[pl.Series, str] | None:
        """The IDs of a relationship's own file, and its name."""
        if isinstance(term.relationship, MatrixFile):
            return self.inputs.matrices[term.relationship].ids, str(term.relationship.file)
        genotypes = self.inputs.genotypes
        return (
            (genotypes.ids, genotypes.name)
            if genotypes and term.relationship not in ("identity", "pedigree", "dominance")
            else None
        )

    def cells(self, name: str, records: Records, follow_parent: bool = True) -> list[tuple[pl.Series, float]]:
        """Each record's level in the term's column and in its `also` columns, with their coefficients."""
        term = self.model.random[name]
        first = self._leader(name)
        pedigree = self.inputs.parameters.pedigree
        unknown, own = list(term.unknown), self._own_ids(first)
        if kind_of(first) in PEDIGREE_KINDS or (own and "0" not in own[0]):
            unknown += ["0", *(pedigree.groups if pedigree and isinstance(pedigree.groups, list) else [])]
        idle = pl.Series(~records.having(np.isin(self.model.traits, term.traits or self.model.traits)))
        main, *others = (records.cells(column, unknown) for column in level_columns(name, term))
        for other in others:
            main = main + ":" + other
        if term.parent and follow_parent and (data := self.inputs.pedigree):
            parent = np.append(data.parents[:, int(term.parent == "dam")], -1)[positions(main, data.ids)]
            main = data.ids.extend_constant(None, 1).gather(parent)
        columns = [(main, 1.0), *((records.cells(column, unknown), share) for column, share in term.also.items())]
        return [(cells.set(idle, None), share) for cells, share in columns]

    def _recorded(self, name: str, follow_parent: bool = True) -> pl.Series:
        return (
            pl.concat([cells for cells, _ in self.cells(name, self.records, follow_parent)])
            .drop_nulls()
            .unique(maintain_order=True)
        )

    def _match(self, name: str) -> None:
        term, records = self._leader(name), self.records
        if kind_of(term) == "identity":
            return
        column = level_columns(name, self.model.random[name])[0]
        refuse_rounded(self.inputs.table.raw(column), self.inputs.table, column)
        own = self._own_ids(term)
        if own is None or kind_of(term) == "single-step":
            return
        recorded = self._recorded(name)
        strays = recorded.filter(positions(recorded, own[0]) < 0)
        if not len(strays):
            return
        shown = some(strays.head(5).to_list(), total=len(strays))
        misses = near_misses(strays, own[0])
        if len(strays) == len(recorded):
            raise InputError(
                f"{records.name} and {own[1]} have no IDs in common: the first has {shown}, "
                f"and the second {some(own[0].head(3).to_list())}.{misses}"
            )
        if kind_of(term) == "file":
            raise InputError(
                f"{records.name}: {count(len(strays), 'recorded level')} of '{name}' not in {own[1]}: {shown}.{misses}"
            )
        problem = (
            f"{records.name}: {count(len(strays), 'recorded animal')} without a genotype in {own[1]} (after quality "
            f"control): {shown}.{misses}"
        )
        if not self.spec.drop_ungenotyped:
            raise InputError(
                f"{problem} Either use 'relationship: single-step' for '{name}', which relates them by pedigree, "
                "or drop their records with 'genotypes.drop_ungenotyped: true'."
            )
        log.log(logging.WARNING if misses else logging.INFO, problem)
        flags = np.any([positions(cells, strays) >= 0 for cells, _ in self.cells(name, records)], axis=0)
        self.records = records.without(
            {
                "the animal has no genotype": flags[:, None]
                & np.isin(self.model.traits, self.model.random[name].traits or self.model.traits)
            }
        )
        require_observations(self.records, self.model.traits)

    def _wanted_in_pedigree(self) -> list[tuple[pl.Series, str, str]]:
        wanted = []
        for name, term in self.model.random.items():
            if kind_of(self._leader(name)) in PEDIGREE_KINDS or term.parent:
                wanted.append(
                    (
                        self._recorded(name, follow_parent=False),
                        "recorded",
                        f"{self.records.name}, column '{term.column or name}'",
                    )
                )
            if (own := self._own_ids(term)) and (
                kind_of(term) == "single-step"
                or (term.relationship == "genomic" and (self.spec.tune or self.spec.blend))
            ):
                wanted.append((own[0], "genotyped", own[1]))
        return wanted
