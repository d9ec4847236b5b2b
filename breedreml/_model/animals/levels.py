"""The named levels of each random term that has a relationship, built once and shared."""

from dataclasses import field, replace
from functools import cached_property

import numpy as np
import polars as pl

from breedreml._config.consistency import PEDIGREE_KINDS, kind_of
from breedreml._config.schema import MatrixFile, RandomTerm
from breedreml._estimation.relationship import Relationship
from breedreml._io.pedigrees.clones import Clones
from breedreml._io.tables.ids import positions
from breedreml._model.animals.groups import Groups
from breedreml._model.animals.matching import (
    LevelColumn,
    genotype_settings,
    leading_term,
    level_cells,
    match,
    own_ids,
    pens_of,
)
from breedreml._model.animals.metafounders import (
    Metafounders,
    estimated_gamma,
    given_gamma,
    log_metafounders,
    on_metafounders_base,
    pedigree_with_labels,
    uncentred,
)
from breedreml._model.animals.pens import Pens
from breedreml._model.animals.population import Population
from breedreml._model.data.records import Records
from breedreml._model.genomics import genomic_matrices
from breedreml._model.genomics.genotype_quality import Findings, with_animals
from breedreml._model.genomics.marker_sets import MarkerSet, marker_set
from breedreml._model.genomics.sampled_checks import check_without_g
from breedreml._model.inputs import Inputs
from breedreml._relationships.ancestry.additive import Additive
from breedreml._relationships.ancestry.dominance import dominance_matrix
from breedreml._relationships.ancestry.metafounders import MetafounderAdditive
from breedreml._relationships.ancestry.parents import UNKNOWN, Pedigree
from breedreml._relationships.given_matrices import DenseRelationship, from_matrix, nearest_semidefinite
from breedreml._relationships.markers.blending import Blend
from breedreml._relationships.markers.single_step import SingleStep
from breedreml._relationships.with_groups import WithGroups, altered_shares
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log
from breedreml._runtime.ranks import Ranks


@frozen
class Levels:
    """The levels of a random term, in the order of its equations."""

    kind: str  # of relationship, as `kind_of` names it
    ids: pl.Series  # null for the unnamed dams of a pedigree of sires, and for the labels
    relationship: Relationship
    groups: Groups | None = None  # if they are fixed
    markers: MarkerSet | None = None
    marker_share: float = 1.0  # of the raw G in the matrix that is used
    labels: pl.Series | None = None  # of random groups or metafounders, which are the first levels
    clones: Clones = field(default_factory=Clones)  # whose copies have the level of their original

    def find(self, ids: pl.Series) -> Array:
        """The index of each ID's level; -1 if it has none."""
        return positions(self.clones.original_of(ids), self.ids)

    @cached_property
    def members(self) -> tuple[pl.Series, Array]:
        """Every ID that has a level, copies included, and the index of that level."""
        return self.clones.with_copies(self.ids)

    @property
    def names(self) -> pl.Series:
        """The IDs, with the labels in their places."""
        return self.ids if self.labels is None else pl.concat([self.labels, self.ids[len(self.labels) :]])


def _after_labels(labels: pl.Series, ids: pl.Series) -> pl.Series:
    return pl.concat([ids.clear(len(labels)), ids], rechunk=True)


def _dominance(population: Population) -> Relationship:
    if population.additive.diagonal().max() > 1 + 1e-9:
        log.warning(
            "The pedigree is inbred, so its dominance relationships are an approximation that ignores inbreeding."
        )
    dominance = from_matrix(dominance_matrix(population.additive))
    if dominance is None:
        raise InputError(
            "The pedigree is too inbred for a dominance matrix, which comes out indefinite. "
            "Use genomic-dominance, or a family term."
        )
    return dominance


class LevelSets:
    """The matched records and pedigree, and the terms' levels, each built when it is first asked for."""

    def __init__(self, inputs: Inputs, ranks: Ranks) -> None:
        self.inputs = inputs
        self.ranks = ranks
        self.model = inputs.parameters.model
        self.spec = genotype_settings(inputs)
        matched = match(inputs)
        self.records = matched.records
        self.population = matched.population
        self._built: dict[str, Levels] = {}
        self._unchecked: Findings | None = inputs.findings  # until one G has been checked

    def cells(self, name: str, records: Records) -> list[LevelColumn]:
        """Each record's level in the term's column, and in its `also` columns."""
        return level_cells(self.inputs, name, records)

    @cached_property
    def pens(self) -> dict[str, Pens]:
        """By social term."""
        return {name: pens_of(self.inputs, name, self.records) for name, term in self.model.random.items() if term.pen}

    def _findings_once(self) -> Findings | None:
        """Where to note what the checks of G find, for the first caller only."""
        findings = self._unchecked
        self._unchecked = None
        return findings

    def _gamma_from_genotypes(self, pedigree: Pedigree, labels: pl.Series, population: Population) -> Array:
        data = self.inputs.genotypes
        assert data is not None
        rows = positions(data.ids, population.data.ids)
        in_pedigree = np.flatnonzero(rows >= 0)
        if not len(in_pedigree):
            raise InputError(f"{data.name}: no genotyped animal is in the pedigree, so Gamma cannot be estimated.")
        markers = marker_set(with_animals(data, in_pedigree), on_metafounders_base(self.spec), None, dominance=False)
        return estimated_gamma(pedigree, population.additive, labels, rows[in_pedigree], uncentred(markers).coded)

    @cached_property
    def metafounders(self) -> Metafounders | None:
        """None unless a term has them."""
        pedigree_spec, population = self.inputs.parameters.pedigree, self.population
        is_used = any(kind_of(term) in ("pedigree", "single-step") for term in self.model.random.values())
        if not (is_used and population and pedigree_spec and pedigree_spec.metafounders):
            return None
        labels = pl.Series(pedigree_spec.metafounders.labels)
        pedigree = pedigree_with_labels(population.data, labels)
        given = given_gamma(pedigree_spec.metafounders)
        gamma = self._gamma_from_genotypes(pedigree, labels, population) if given is None else given
        metafounders = Metafounders(labels, MetafounderAdditive.with_gamma(pedigree, gamma), given is None)
        log_metafounders(metafounders)
        return metafounders

    def _additive(self, population: Population) -> Additive:
        return self.metafounders.additive if self.metafounders else population.additive

    def _of_animals(self, matrix: Additive | SingleStep, population: Population) -> Levels:
        """The levels of A or H, with the pedigree's groups or metafounders."""
        kind = "single-step" if isinstance(matrix, SingleStep) else "pedigree"
        ids, groups = population.data.ids, population.groups
        if self.metafounders:
            labels = self.metafounders.labels
            return Levels(kind, _after_labels(labels, ids), matrix, labels=labels)
        pedigree_spec = self.inputs.parameters.pedigree
        if groups and pedigree_spec and pedigree_spec.random_groups:
            extended = WithGroups(matrix, groups.ancestry, pedigree_spec.random_groups, not self.spec.groups)
            return Levels(kind, _after_labels(groups.labels, ids), extended, labels=groups.labels)
        if groups and isinstance(matrix, SingleStep) and not self.spec.groups:
            groups = replace(groups, altered=altered_shares(groups.ancestry, matrix))
        return Levels(kind, ids, matrix, groups)

    def _genomic(self, term: RandomTerm) -> Levels:
        data = self.inputs.genotypes
        population = self.population
        is_dominance = term.relationship == "genomic-dominance"
        assert data is not None
        markers = marker_set(data, self.spec, term.markers, is_dominance)
        findings = None
        if not is_dominance and not term.markers:
            findings = self._findings_once()
        form = genomic_matrices.genomic_form(self.inputs.parameters, len(data.ids), len(self.records), self.ranks)
        if form == "markers":
            return self._genomic_from_markers(term, markers, data.ids, findings)
        g = genomic_matrices.raw_matrix(markers.coded, data.ids, self.spec, findings)
        blend = Blend()
        rows = positions(data.ids, population.data.ids) if population else np.full(1, -1)
        can_check_pedigree = findings and (rows >= 0).all()
        if not is_dominance and (self.spec.tune or self.spec.blend or can_check_pedigree):
            a22 = population.additive.submatrix(rows) if population else np.eye(len(g))
            g, blend = genomic_matrices.blended(g, a22, data.ids, self.spec, False, findings if population else None)
            genomic_matrices.require_semidefinite(g, self.spec, blend)
        return Levels(kind_of(term), data.ids, DenseRelationship(g), None, markers, blend.genomic)

    def _genomic_from_markers(
        self, term: RandomTerm, markers: MarkerSet, ids: pl.Series, findings: Findings | None
    ) -> Levels:
        """Unless the pedigree has every genotyped animal, A22 is the identity."""
        additive, rows = None, np.arange(len(ids))
        if self.population and ((in_pedigree := positions(ids, self.population.data.ids)) >= 0).all():
            additive, rows = self.population.additive, in_pedigree
        if findings:
            check_without_g(markers.coded, ids, self.spec, findings, additive, rows)
        if additive is None:
            additive = Additive.of(Pedigree(np.full((len(ids), 2), UNKNOWN)))
        parameters = self.inputs.parameters
        matrix = genomic_matrices.marker_matrix(markers.coded, additive, rows, parameters, False, self.ranks)
        return Levels(kind_of(term), ids, matrix, None, markers, matrix.blend.genomic)

    def _single_step(self, term: RandomTerm, population: Population) -> Levels:
        own = own_ids(self.inputs, term)
        parameters = self.inputs.parameters
        markers = None
        assert own is not None
        rows = positions(own.ids, population.data.ids)
        order = np.argsort(rows)  # G follows the pedigree's order
        genotyped = rows[order]
        ids = own.ids.gather(order)
        spec, additive = self.spec, self._additive(population)
        if self.metafounders:
            genotyped = genotyped + len(self.metafounders.labels)
            spec = on_metafounders_base(spec)
            parameters = parameters.model_copy(update={"genotypes": spec})
        g = None
        if isinstance(term.relationship, MatrixFile):
            g = self._from_file(term.relationship).submatrix(order, order)
        elif self.inputs.genotypes:
            markers = marker_set(with_animals(self.inputs.genotypes, order), spec, term.markers, dominance=False)
            if self.metafounders:
                markers = uncentred(markers)
        findings = self._findings_once()
        form = genomic_matrices.single_step_form(parameters, len(ids), self.ranks) if markers else "dense"
        if markers and form == "markers":
            if findings:
                check_without_g(markers.coded, ids, spec, findings, additive, genotyped)
            genomic = genomic_matrices.marker_matrix(markers.coded, additive, genotyped, parameters, True, self.ranks)
            matrix = SingleStep(additive, genotyped, genomic, genomic.subset_inverse, None, np.nan)
            blend = genomic.blend
        elif markers and form == "apy":
            matrix, blend = genomic_matrices.apy_single_step(
                additive,
                genotyped,
                markers.coded,
                ids,
                parameters,
                findings or Findings(),
                self.ranks,
                self.inputs.clones,
            )
        else:
            if markers:
                g = genomic_matrices.raw_matrix(markers.coded, ids, spec, findings)
            raw = np.asarray(g)
            raw, blend = genomic_matrices.blended(raw, additive.submatrix(genotyped), ids, spec, True, findings)
            matrix = genomic_matrices.exact_single_step(additive, genotyped, raw, spec, blend)
        return replace(self._of_animals(matrix, population), markers=markers, marker_share=blend.genomic)

    def _from_file(self, spec: MatrixFile) -> Relationship:
        data = self.inputs.matrices[spec]
        relationship = from_matrix(data.matrix, data.is_inverse)
        if relationship is None and not data.is_inverse and (repair := nearest_semidefinite(data.matrix)):
            log.warning(
                f"{spec.file}: the matrix is slightly indefinite, as when it is built from genotypes with missing "
                f"calls. It is repaired by setting {count(len(repair.eigenvalues), 'negative eigenvalue')} to zero; "
                f"the lowest was {repair.eigenvalues[0]:.2g}."
            )
            relationship = DenseRelationship(repair.matrix)
        if relationship is None:
            cause = "is indefinite: it has a negative eigenvalue"
            if data.is_inverse:
                cause = "is not positive definite, as an inverse must be"
            raise InputError(
                f"{spec.file}: the matrix {cause}. Check it, and whether 'inverse' is right. "
                "If it was rounded, write it with more digits."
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
        if kind == "dominance":
            return Levels(kind, population.data.ids, _dominance(population))
        return self._of_animals(self._additive(population), population)

    def of(self, name: str) -> Levels | None:
        """None for a term with independent levels."""
        term = leading_term(self.model, name)
        if kind_of(term) == "identity":
            return None
        key = repr((term.relationship, term.markers))
        if key not in self._built:
            self._built[key] = replace(self._build(term), clones=self.inputs.clones)
        return self._built[key]
