"""M' diag(w) M, markers x markers, by counting bits: the information on marker effects, for approximate reliabilities.

Counting is several times quicker than BLAS, but knows no weights. So animals of nearly equal weight form a class, and
all get its mean. The codes M are the calls less 1, which is C, less a centre m for each marker: 2p - 1, or 0 with
metafounders. With s = C'w,

    M' diag(w) M = (the sum over classes of its weight times C'C) - h m' - m h'        h = s - m sum(w) / 2

A missing call counts as a heterozygote throughout, so there must be very few.
"""

import numpy as np

from breedreml._linalg import dense
from breedreml._relationships.markers.bit_planes import add_products, planes_by_marker
from breedreml._relationships.markers.genomic import CodedMarkers
from breedreml._relationships.markers.packed_genotypes import DOSAGE_OF_CODE
from breedreml._relationships.markers.packed_products import PackedProducts, can_multiply_packed
from breedreml._runtime.arrays import Array
from breedreml._runtime.log import progress

CLASS_RATIO = 1.3  # of the largest weight in a class to the least
SMALLEST_CLASS = 1_000  # animals; for fewer, the passes over the result cost what the counting saves
MOST_MISSING = 0.005  # of the calls


def weight_classes(markers: CodedMarkers, weights: Array) -> list[Array]:
    """The indices of the animals in each class that is worth counting. The other animals are left to BLAS."""
    if not can_multiply_packed(markers.genotypes) or markers.dominance or markers.missing_share > MOST_MISSING:
        return []
    animals = np.flatnonzero(weights > 0)
    steps = np.floor(np.log(weights[animals]) / np.log(CLASS_RATIO))
    distinct, sizes = np.unique(steps, return_counts=True)
    return [animals[steps == step] for step in distinct[sizes >= SMALLEST_CLASS]]


def add_classes(out: Array, markers: CodedMarkers, classes: list[Array], weights: list[float]) -> None:
    """Add these animals' share to the upper triangle of `out`, which has a last row and column for a code of 1."""
    count = markers.genotypes.markers
    by_animal = np.zeros((markers.genotypes.animals, 1))
    everything = np.arange(count)
    for number, (animals, weight) in enumerate(zip(classes, weights, strict=True)):
        progress("Information on markers", number, len(classes))
        by_animal[animals] = weight
        add_products(planes_by_marker(markers.genotypes, animals), everything, everything, out, True, weight)
    progress("Information on markers", 1, 1)
    counted = PackedProducts(markers.genotypes, np.tile(np.nan_to_num(DOSAGE_OF_CODE - 1), (count, 1)))
    sums, total = counted.by_marker(by_animal)[:, 0], by_animal.sum()
    halves, centres = np.append(sums - markers.centres * total / 2, 0), np.append(markers.centres, 0)
    dense.add_product(out, np.column_stack([halves, centres]), np.vstack([centres, halves]), -1.0)
    out[:, count] += np.append(sums - markers.centres * total, total)
