"""The named levels of each random term that has a relationship, built once and shared."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from breedreml._config.consistency import PEDIGREE_KINDS, kind_of, leader
from breedreml._config.schema import GenotypeFile, MatrixFile, RandomTerm
from breedreml._estimation.relationship import Relationship
from breedreml._io.ids import near_misses, positions, refuse_rounded
from breedreml._model import genomic_matrices
from breedreml._model.genotype_quality import Findings, with_animals
from breedreml._model.inputs import Inputs
from breedreml._model.marker_sets import MarkerSet, marker_set
from breedreml._model.population import Groups, Population, build_population
from breedreml._model.records import Records, level_columns, require_observations
from breedreml._relationships.blending import Blend
from breedreml._relationships.dominance import dominance_matrix
from breedreml._relationships.matrices import DenseRelationship, from_matrix, is_semidefinite
from breedreml._relationships.single_step import SingleStep
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, Problems, count, some
from breedreml._runtime.log import log
from breedreml._runtime.ranks import Ranks


@dataclass(frozen=True)
class Levels:
    kind: str
    ids: pl.Series
    relationship: Relationship
    groups: Groups | None = None
    markers: MarkerSet | None = None
    marker_share: float = 1.0  # of the raw G in the matrix that is used


class LevelSets:
    """Matches the records to the pedigree, genotypes and matrices, and then builds each relationship."""

    def __init__(self, inputs: Inputs, ranks: Ranks) -> None:
        self.inputs, self.ranks, self.records = inputs, ranks, inputs.records
        self.model = inputs.parameters.model
        self.spec = inputs.parameters.genotypes or GenotypeFile.model_construct()
        self.population: Population | None = None
        self._built: dict[str, Levels] = {}
        self._unchecked: Findings | None = inputs.findings  # until one G has been checked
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
        (log.warning if misses else log.info)(problem)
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

    def _genomic(self, term: RandomTerm) -> Levels:
        data = self.inputs.genotypes
        population = self.population
        is_dominance = term.relationship == "genomic-dominance"
        assert data is not None
        markers = marker_set(data, self.spec, term.markers, is_dominance)
        findings = None
        if not is_dominance and not term.markers:
            findings, self._unchecked = self._unchecked, None
        g = genomic_matrices.raw_matrix(markers.coded, data.ids, self.spec, findings)
        blend = Blend()
        rows = positions(data.ids, population.data.ids) if population else np.full(1, -1)
        if not is_dominance and (self.spec.tune or self.spec.blend or (findings and (rows >= 0).all())):
            a22 = population.additive.submatrix(rows) if population else np.eye(len(g))
            g, blend = genomic_matrices.blended(g, a22, data.ids, self.spec, False, findings if population else None)
            if blend.constant < 0 and not is_semidefinite(g):
                raise InputError("Tuning makes G indefinite here. Give genotypes.tune: false, or blend more.")
        return Levels(kind_of(term), data.ids, DenseRelationship(g), None, markers, blend.genomic)

    def _single_step(self, term: RandomTerm, population: Population) -> Levels:
        own = self._own_ids(term)
        parameters = self.inputs.parameters
        markers = None
        assert own is not None
        rows = positions(own[0], population.data.ids)
        order, genotyped = np.argsort(rows), np.sort(rows)
        ids, g = own[0].gather(order), None
        if isinstance(term.relationship, MatrixFile):
            g = self._from_file(term.relationship).submatrix(order, order)
        elif self.inputs.genotypes:
            markers = marker_set(with_animals(self.inputs.genotypes, order), self.spec, term.markers, dominance=False)
        findings, self._unchecked = self._unchecked, None
        if markers and genomic_matrices.wants_apy(parameters, len(ids), self.ranks):
            matrix, blend = genomic_matrices.apy_single_step(
                population.additive, genotyped, markers.coded, ids, parameters, findings or Findings(), self.ranks
            )
        else:
            raw: Array = (
                genomic_matrices.raw_matrix(markers.coded, ids, self.spec, findings) if markers else np.asarray(g)
            )
            raw, blend = genomic_matrices.blended(
                raw, population.additive.submatrix(genotyped), ids, self.spec, True, findings
            )
            matrix = SingleStep.exact(population.additive, genotyped, raw, self.spec.tau, self.spec.omega)
        return Levels("single-step", population.data.ids, matrix, population.groups, markers, blend.genomic)

    def _from_file(self, spec: MatrixFile) -> Relationship:
        data = self.inputs.matrices[spec]
        relationship = from_matrix(data.matrix, data.is_inverse)
        if relationship is None:
            cause = (
                "is not positive definite, as an inverse must be"
                if data.is_inverse
                else "is indefinite: it has a negative eigenvalue"
            )
            raise InputError(
                f"{spec.file}: the matrix {cause}. Check it, and whether 'inverse' is right; "
                "rounding may call for more digits or a little blending."
            )
        return relationship

    def _build(self, term: RandomTerm) -> Levels:
        kind, population = kind_of(term), self.population
        if kind == "file" and isinstance(term.relationship, MatrixFile):
            return Levels(kind, self.inputs.matrices[term.relationship].ids, self._from_file(term.relationship))
        if kind not in PEDIGREE_KINDS:
            return self._genomic(term)
        assert population is not None
        if kind == "single-step":
            return self._single_step(term, population)
        levels = Levels(kind, population.data.ids, population.additive, population.groups)
        if kind == "pedigree":
            return levels
        if population.additive.diagonal().max() > 1 + 1e-9:
            log.warning(
                "The pedigree is inbred, so its dominance relationships are an approximation that ignores inbreeding."
            )
        if (dominance := from_matrix(dominance_matrix(population.additive))) is None:
            raise InputError(
                "The pedigree is too inbred for a dominance matrix, which comes out indefinite. "
                "Use genomic-dominance, or a family term."
            )
        return replace(levels, relationship=dominance, groups=None)

    def of(self, name: str) -> Levels | None:
        """None for a term with independent levels."""
        term = self._leader(name)
        if kind_of(term) == "identity":
            return None
        key = repr((term.relationship, term.markers))
        if key not in self._built:
            self._built[key] = self._build(term)
        return self._built[key]
