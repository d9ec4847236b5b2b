"""Metafounders: their place in the pedigree, and Gamma as it is given or as the genotypes estimate it.

With M the dosages less 1 of the genotyped animals (2), and Q2 their shares of the metafounders, the estimate starts
from each base population's mean by generalized least squares (Garcia-Baccino et al. 2017):

    mu = (Q2' A22^-1 Q2)^-1 Q2' A22^-1 M        Gamma = 2 mu mu' / markers

The errors of mu inflate that. So Gamma is then replaced by the metafounders' block of H(Gamma), until it stays as it
is (Legarra et al. 2024). With W = A22(Gamma)^-1 Q2 Gamma, that block is Gamma - W' Q2 Gamma + W' G W.
"""

import numpy as np
import polars as pl

from breedreml._config.schema import GenotypeFile, MetafounderLabels
from breedreml._io.pedigrees.pedigree_reader import PedigreeData
from breedreml._io.tables.ids import positions
from breedreml._model.genomics.marker_sets import MarkerSet
from breedreml._relationships.ancestry.additive import Additive, SubsetInverse
from breedreml._relationships.ancestry.metafounders import MetafounderAdditive
from breedreml._relationships.ancestry.parents import UNKNOWN, Pedigree
from breedreml._relationships.markers.genomic import CodedMarkers
from breedreml._relationships.markers.uncentred import UncentredMarkers
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

MAX_ROUNDS = 200
TOLERANCE = 1e-6  # of the largest change in Gamma
LEAST_START = 0.01  # of an eigenvalue of the first Gamma
LEAST_EIGENVALUE = 1e-6
MAX_LOGGED = 8  # rows of Gamma


@frozen
class Metafounders:
    labels: pl.Series
    additive: MetafounderAdditive  # among the metafounders and then the animals
    is_estimated: bool

    @property
    def usual_scale(self) -> float:
        """Times a variance that multiplies A(Gamma), this gives the variance among unrelated founders."""
        gamma = self.additive.gamma
        return float(1 + gamma.diagonal().mean() / 2 - gamma.mean())

    def table(self) -> pl.DataFrame:
        """The lower triangle of Gamma."""
        rows, columns = np.tril_indices(len(self.labels))
        pairs = {"label1": self.labels.gather(rows), "label2": self.labels.gather(columns)}
        status = "estimated" if self.is_estimated else "given"
        return pl.DataFrame({**pairs, "gamma": self.additive.gamma[rows, columns], "status": status})


def uncentred(markers: MarkerSet) -> MarkerSet:
    """The markers with the codes of metafounders. Their weights must be those for frequencies of a half."""
    coded = markers.coded
    return MarkerSet(markers.table, UncentredMarkers(coded.genotypes, coded.genotypes.tally.frequency, coded.weights))


def on_metafounders_base(spec: GenotypeFile) -> GenotypeFile:
    """The settings for a G that is on the base of A(Gamma) as it is."""
    return spec.model_copy(update={"tune": False, "frequencies": 0.5})


def pedigree_with_labels(data: PedigreeData, labels: pl.Series) -> Pedigree:
    """The metafounders, and then the animals. An unknown parent without a label is refused."""
    if data.has_grandsires:
        raise InputError(
            f"{data.name}: pedigree.metafounders needs sires and dams, and this pedigree has maternal grandsires. "
            "Use pedigree.groups, with random_groups."
        )
    label_of = np.column_stack([positions(data.animals[column], labels) for column in ("sire_group", "dam_group")])
    parents = np.where(data.parents < 0, label_of, data.parents + len(labels))
    without_label = np.flatnonzero((parents < 0).any(axis=1))
    if len(without_label):
        raise InputError(
            f"{data.name}: with metafounders every unknown parent needs one of their labels, but it is missing for "
            f"{count(len(without_label), 'animal')}, such as {data.describe(without_label[0])}. "
            f"Give each a line, with {some(labels.to_list())} for its unknown parents."
        )
    if absent := labels.filter(~np.isin(np.arange(len(labels)), parents)).to_list():
        log.warning(f"{data.name}: no animal has a parent in the listed metafounders {some(absent)}.")
    return Pedigree(np.vstack([np.full((len(labels), 2), UNKNOWN), parents]))


def _with_markers(markers: CodedMarkers, weights: Array) -> Array:
    """W' G W, for W of genotyped animals x metafounders."""
    totals = markers.by_marker(weights)
    return totals.T @ (markers.weights[:, None] * totals)


def _first_gamma(plain: Additive, genotyped: Array, shares: Array, markers: CodedMarkers) -> Array:
    """By generalized least squares, and then brought well within the matrices that Gamma can be."""
    weighted = SubsetInverse(plain, genotyped).apply(shares)
    means = markers.by_marker(weighted @ np.linalg.inv(shares.T @ weighted)).clip(-1, 1)
    values, vectors = np.linalg.eigh(means.T @ (markers.weights[:, None] * means))
    gamma = (vectors * np.maximum(values, LEAST_START)) @ vectors.T
    return gamma * min(1, 1.9 / gamma.diagonal().max())


def _require_estimable(shares: Array, labels: pl.Series) -> None:
    values, vectors = np.linalg.eigh(shares.T @ shares)
    is_open = np.abs(vectors[:, values < 1e-10 * values[-1]]).sum(axis=1) > 1e-6
    if is_open.any():
        raise InputError(
            f"The genotypes cannot estimate Gamma for {some(labels.filter(is_open).to_list())}: no genotyped animal "
            "descends from them, or all do in the same proportions. Merge them, or give pedigree.metafounders.gamma."
        )


def estimated_gamma(
    pedigree: Pedigree, plain: Additive, labels: pl.Series, genotyped: Array, markers: CodedMarkers
) -> Array:
    """`pedigree` has the labels, and `plain` has not. `genotyped` holds the indices in `plain` of the markers' rows."""
    size = len(labels)
    kept = np.union1d(np.arange(size), pedigree.with_ancestors(genotyped + size))
    ancestry, rows = pedigree.subset(kept), np.searchsorted(kept, genotyped + size)
    shares = ancestry.pass_down(np.eye(ancestry.size, size))[rows]
    _require_estimable(shares, labels)
    gamma = _first_gamma(plain, genotyped, shares, markers)
    rounds, change = 0, np.inf
    while change > TOLERANCE and rounds < MAX_ROUNDS:
        with_labels = shares @ gamma
        weights = SubsetInverse(MetafounderAdditive.with_gamma(ancestry, gamma), rows).apply(with_labels)
        step = _with_markers(markers, weights) - weights.T @ with_labels
        gamma = gamma + (step + step.T) / 2
        rounds, change = rounds + 1, np.abs(step).max()
        if np.linalg.eigvalsh(gamma)[0] < LEAST_EIGENVALUE or gamma.diagonal().max() >= 2:
            raise InputError(
                "The estimate of Gamma is singular, or has a diagonal of 2: the genotypes do not tell the metafounders "
                "apart, or one has no variation. Merge some, or give pedigree.metafounders.gamma."
            )
    log.info(f"  Gamma is estimated from {count(len(rows), 'genotyped animal')}, in {count(rounds, 'round')}")
    if change > TOLERANCE:
        log.warning(
            f"The estimate of Gamma still changed by {change:.1g} in round {rounds}: the genotypes say little of some "
            "metafounders. Merge those, or give pedigree.metafounders.gamma."
        )
    return gamma


def given_gamma(spec: MetafounderLabels) -> Array | None:
    return None if spec.gamma is None else np.array(spec.gamma, float).reshape(len(spec.labels), -1)


def log_metafounders(metafounders: Metafounders) -> None:
    labels, gamma = metafounders.labels, metafounders.additive.gamma
    log.info(f"  {count(len(labels), 'metafounder')}; EBVs and reliabilities are against '{labels[0]}'")
    if len(labels) <= MAX_LOGGED:
        for label, row in zip(labels, gamma, strict=True):
            log.info(f"    Gamma, {label}: {' '.join(f'{value:.4f}' for value in row)}")
    log.info(f"  variances multiply A(Gamma); times {metafounders.usual_scale:.4f}, they are on the usual scale")
