"""Join the genotypes of several files: batches of animals, different chips, or chromosomes.

The result has every animal and every marker of any file. Markers are matched by name, and count the allele that the
first file to have them counts. An animal's calls from several files are merged, and those that disagree are missing.
"""

import numpy as np
import polars as pl

from breedreml._io.genotypes.alleles import (
    MAX_CONTRADICTIONS,
    align,
    counts_unseen_allele,
    first_alleles,
    has_ab_alleles,
    seen_alleles,
)
from breedreml._io.genotypes.genotype_data import MARKER_COLUMNS, GenotypeData, require_named
from breedreml._io.tables.ids import positions
from breedreml._relationships.markers.packed_genotypes import BLOCK_CELLS, Genotypes, encode
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

SAME_DOSAGE = 0.1  # two files' dosages agree if they are this close


@frozen
class _Placed:
    """A file's genotypes, and where its markers belong among the joined ones."""

    data: GenotypeData
    joined_index: Array  # by the file's marker; -1 for one that is not used
    is_swapped: Array  # a mask over the file's markers


def _require_matchable(files: list[GenotypeData]) -> None:
    """Files without marker names can only be batches of animals, with their markers in one order."""
    nameless = [data for data in files if not data.has_names]
    if not nameless:
        for data in files:
            require_named(data.markers, data.name)
        return
    have_one_size = len({len(data.markers) for data in files}) == 1
    share_animals = pl.concat([data.ids for data in files]).is_duplicated().any()
    if len(nameless) < len(files) or not have_one_size or share_animals:
        raise InputError(
            f"{nameless[0].name}: it does not name its markers, so it can be joined only to files like it, "
            "with the same markers and other animals."
        )
    log.warning("The genotype files do not name their markers, so these are matched by their order.")


def _report_contradictions(known: pl.DataFrame, new: pl.DataFrame, contradicts: Array, name: str) -> None:
    if not contradicts.any():
        return
    known, new = known.filter(contradicts), new.filter(contradicts)
    finding = (
        f"{name}: {len(new):,} of the {count(len(contradicts), 'marker')} that it shares with earlier files have other "
        f"alleles: {new['marker'][0]} is {first_alleles(new)} here, and {first_alleles(known)} there."
    )
    if len(new) > max(MAX_CONTRADICTIONS * len(contradicts), 1) or has_ab_alleles(known) != has_ab_alleles(new):
        raise InputError(
            f"{finding} The files must have one strand and coding. For FinalReports, 'genotypes.alleles' chooses it."
        )
    log.warning(f"{finding} Its calls at those markers count as missing.")


def _report_assumptions(data: GenotypeData, assumed: Array) -> None:
    """`assumed` holds the indices of the file's markers at which it, or the earlier files, name no allele."""
    if data.has_names and len(assumed):
        log.warning(
            f"{data.name}: it or an earlier file does not name the alleles of {count(len(assumed), 'shared marker')}, "
            "so both are taken to count the same ones."
        )


def _in_known_order(markers: pl.DataFrame, is_swapped: Array) -> pl.DataFrame:
    """The markers with their seen alleles, which change places at those in the mask."""
    allele, other = seen_alleles(markers)
    mask = pl.Series(is_swapped)
    return markers.with_columns(allele=other.zip_with(mask, allele), other_allele=allele.zip_with(mask, other))


def _add_markers(known: pl.DataFrame, data: GenotypeData) -> tuple[pl.DataFrame, _Placed]:
    """The markers so far with this file's added, and with what it says of those that are there already.

    Besides `MARKER_COLUMNS`, the table has `has_calls`: whether any file so far has a call at the marker.
    """
    is_unmatchable = counts_unseen_allele(data.markers, data.genotypes)
    if is_unmatchable.any():
        log.warning(
            f"{data.name}: {count(is_unmatchable.sum(), 'marker')} with allele 0 cannot be matched, and count as "
            "missing. Use a .bed, or write the .raw with '--recode A include-alt'."
        )
    is_used = ~is_unmatchable
    index = np.where(is_used, positions(data.markers["marker"], known["marker"]), -1)
    is_new = is_used & (index < 0)
    shared = np.flatnonzero(index >= 0)
    alignment = align(known[index[shared]], data.markers[shared])
    _report_contradictions(known[index[shared]], data.markers[shared], alignment.contradicts, data.name)
    has_calls = data.genotypes.tally.called > 0
    can_mislead = has_calls[shared] & known["has_calls"].to_numpy()[index[shared]]
    _report_assumptions(data, shared[alignment.assumed & can_mislead])
    index[shared[alignment.contradicts]] = -1
    is_swapped = np.zeros(len(index), np.bool_)
    is_swapped[shared] = alignment.swapped

    turned = _in_known_order(data.markers, is_swapped).with_columns(has_calls=has_calls)
    said = known.select("marker").join(turned.filter(index >= 0), on="marker", how="left", maintain_order="left")
    filled = pl.DataFrame([known[name].fill_null(said[name]) for name in MARKER_COLUMNS])
    filled = filled.with_columns(has_calls=known["has_calls"] | said["has_calls"].fill_null(False))
    index[is_new] = len(known) + np.arange(is_new.sum())
    log.info(f"  {data.name}: {count(is_new.sum(), 'new marker')}; {is_swapped.sum():,} others with alleles swapped")
    return pl.concat([filled, turned.filter(is_new)]), _Placed(data, index, is_swapped)


def _joined_genotypes(files: list[_Placed], ids: pl.Series, markers: int) -> Genotypes:
    bytes_each = 0.25 if all(file.data.genotypes.has_calls for file in files) else 2.0
    require_memory(2 * bytes_each * markers * len(ids), "Joining the genotype files", "use fewer markers")
    columns = [positions(file.data.ids, ids) for file in files]
    disagreements = np.zeros(len(ids), np.int64)
    pieces = []
    step = max(BLOCK_CELLS // len(ids), 1)
    for low in range(0, markers, step):
        block = np.full((min(step, markers - low), len(ids)), np.nan)
        disagrees = np.zeros(block.shape, np.bool_)
        for file, animals in zip(files, columns, strict=True):
            own = np.flatnonzero((file.joined_index >= low) & (file.joined_index < low + step))
            if not len(own):
                continue
            dosages = file.data.genotypes.dosages(own)
            dosages = np.where(file.is_swapped[own, None], 2 - dosages, dosages)
            cells = np.ix_(file.joined_index[own] - low, animals)
            earlier = block[cells]
            disagrees[cells] |= np.abs(earlier - dosages) > SAME_DOSAGE
            block[cells] = np.where(np.isnan(earlier), dosages, earlier)
        block[disagrees] = np.nan
        disagreements += disagrees.sum(axis=0)
        pieces.append(Genotypes(encode(block), len(ids)))
    if disagreements.any():
        worst = np.argsort(-disagreements, kind="stable")[: np.count_nonzero(disagreements)]
        examples = [f"{ids[int(animal)]} at {count(disagreements[animal], 'marker')}" for animal in worst[:3]]
        log.warning(
            f"The genotype files disagree on {count(len(worst), 'animal')}: {some(examples, total=len(worst))}. "
            "Those calls count as missing. Many for one animal mean that its samples are not the same animal's."
        )
    return Genotypes.joined(pieces, by_animal=False)


def joined(files: list[GenotypeData]) -> GenotypeData:
    _require_matchable(files)
    name = " + ".join(data.name for data in files) if len(files) <= 3 else f"{files[0].name} and the files after it"
    markers = pl.DataFrame(schema=MARKER_COLUMNS | {"has_calls": pl.Boolean})
    placed = []
    for data in files:
        markers, file = _add_markers(markers, data)
        placed.append(file)
    markers = markers.drop("has_calls")
    if markers.is_empty():
        raise InputError(f"{name}: no marker can be matched.")
    ids = pl.concat([data.ids for data in files]).unique(maintain_order=True)
    log.info(f"Joined {len(files)} genotype files: {count(len(ids), 'animal')}, {count(len(markers), 'marker')}")
    return GenotypeData(name, ids, markers, _joined_genotypes(placed, ids, len(markers)), files[0].has_names)
