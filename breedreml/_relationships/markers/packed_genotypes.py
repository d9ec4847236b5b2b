"""Genotypes, packed marker by marker and decoded only in blocks.

A dosage is an animal's number of copies of the counted allele. Whole dosages, or calls, take two bits each, as in a
PLINK .bed file: animal i is in byte i // 4 of its marker's row, from bit 2 (i % 4). Fractional ones take 16 bits.
As numbers they would take 32 or 4 times the memory, so products decode one block of markers at a time.

`markers` is a slice or indices, and `animals` is indices.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import over_ranges, summed_over_ranges

# PLINK's two-bit codes, by copies of the counted allele and then for a missing call.
CODE_OF_CALL = np.array([3, 2, 0, 1], np.uint8)
DOSAGE_OF_CODE = np.array([2.0, np.nan, 1.0, 0.0])
# Fractional dosages take 16 bits, in steps of 0.0001.
DOSAGE_STEPS, MISSING_DOSAGE = 10_000, 65_535
BLOCK_CELLS = 2**22  # about how many dosages are decoded at once


@kernel
def _decode(start: int, stop: int, packed: Array, tables: Array, animals: Array, out: Array) -> None:
    """For markers `start:stop`, put in `out` (markers x animals) each call's value in the marker's table of four."""
    for marker in range(start, stop):
        calls, table, row = packed[marker], tables[marker], out[marker]
        for position in range(len(animals)):
            animal = np.uint64(animals[position])
            row[position] = table[
                (calls[animal >> np.uint64(2)] >> (np.uint64(2) * (animal & np.uint64(3)))) & np.uint64(3)
            ]


@kernel
def _tally(start: int, stop: int, packed: Array, by_marker: Array, missing: Array) -> None:
    """Count the four codes of markers `start:stop` into `by_marker`, and each animal's gaps into `missing`."""
    animals = len(missing)
    whole = animals // 4
    for marker in range(start, stop):
        calls, ones, twos, threes = packed[marker], 0, 0, 0
        for position in range(whole):
            for shift in (0, 2, 4, 6):
                code = (calls[position] >> shift) & 3
                ones, twos, threes = ones + (code == 1), twos + (code == 2), threes + (code == 3)
        by_marker[marker, 0] = 4 * whole - ones - twos - threes
        by_marker[marker, 1], by_marker[marker, 2], by_marker[marker, 3] = ones, twos, threes
        # The animals of a last, partly filled byte; and all animals, if there are missing calls to find.
        for animal in range(0 if ones else 4 * whole, animals):
            code = (calls[animal >> 2] >> (2 * (animal & 3))) & 3
            missing[animal] += code == 1
            by_marker[marker, code] += animal >= 4 * whole


def pack_codes(codes: Array) -> Array:
    """Pack markers x animals of two-bit codes four to a byte: markers x bytes."""
    markers, animals = codes.shape
    padded = np.zeros((markers, 4 * math.ceil(animals / 4)), np.uint8)
    padded[:, :animals] = codes
    return padded[:, ::4] | padded[:, 1::4] << 2 | padded[:, 2::4] << 4 | padded[:, 3::4] << 6


def encode(dosages: Array) -> Array:
    """The `Genotypes.data` for dosages of markers x animals, with NaN for missing: calls, if all are whole."""
    missing = np.isnan(dosages)
    known = np.where(missing, 0, dosages)
    if (known == np.rint(known)).all():
        calls = known.astype(np.uint8) + 3 * missing.view(np.uint8)  # 3 for missing; a sum is quicker than a mask
        return pack_codes(CODE_OF_CALL[calls])
    return _as_steps(dosages)


def _as_steps(dosages: Array) -> Array:
    """Dosages, with NaN for missing, in their 16-bit form."""
    return np.where(np.isnan(dosages), MISSING_DOSAGE, np.rint(dosages * DOSAGE_STEPS)).astype(np.uint16, order="C")


@frozen
class Tally:
    """Summaries of the genotypes, for quality control and for coding."""

    called: Array  # by marker: the number of animals with a dosage
    frequency: Array  # by marker: that of the counted allele; zero for a marker without calls
    heterozygosity: Array  # by marker: the share of heterozygotes among the called
    varies: Array  # a mask, by marker: whether both alleles occur
    missing: Array  # by animal: the number of markers without a dosage


class _Counts(NamedTuple):
    """The sums behind a `Tally`."""

    called: Array  # by marker
    copies: Array  # by marker
    heterozygous: Array  # by marker
    missing: Array  # by animal


@frozen
class Genotypes:
    """The dosages of some animals at some markers, without the names of either."""

    data: Array  # a row a marker: uint8 as in a PLINK .bed, or uint16 dosages
    animals: int

    @property
    def markers(self) -> int:
        return len(self.data)

    @property
    def has_calls(self) -> bool:
        """Whether the data are packed whole calls, and not fractional dosages."""
        return bool(self.data.dtype == np.uint8)

    @staticmethod
    def joined(pieces: list["Genotypes"], by_animal: bool) -> "Genotypes":
        """Join sets of markers or, with `by_animal`, sets of animals.

        Calls are packed by fours, so all but the last set of animals must be a multiple of four.
        """
        is_mixed = len({piece.has_calls for piece in pieces}) > 1
        if is_mixed:
            data = [_as_steps(piece.dosages(slice(None))) for piece in pieces]
        else:
            data = [piece.data for piece in pieces]
        if by_animal:
            return Genotypes(np.concatenate(data, axis=1), sum(piece.animals for piece in pieces))
        return Genotypes(np.concatenate(data, axis=0), pieces[0].animals)

    def blocks(self) -> Iterator[slice]:
        """Slices of markers that cover them all, each small enough to decode at once."""
        step = max(BLOCK_CELLS // self.animals, 256)
        return (slice(low, min(low + step, self.markers)) for low in range(0, self.markers, step))

    def decode(self, markers: slice | Array, tables: Array, animals: Array | None = None) -> Array:
        """Markers x animals of values, with each call replaced by the entry of `tables` for its two-bit code.

        `tables` is markers x 4, or one row of 4 for all markers. It is only for genotypes that have calls.
        """
        packed = self.data[markers]
        animals = np.arange(self.animals) if animals is None else animals
        out = np.empty((len(packed), len(animals)), tables.dtype)
        by_marker = np.array(np.broadcast_to(tables, (len(out), 4)), order="C")
        over_ranges(_decode, len(out), out.size, packed, by_marker, animals, out)
        return out

    def dosages(self, markers: slice | Array, animals: Array | None = None) -> Array:
        """The dosages as numbers: markers x animals, with NaN for missing."""
        if self.has_calls:
            return self.decode(markers, DOSAGE_OF_CODE, animals)
        steps = self.data[markers] if animals is None else self.data[markers][:, animals]
        return np.where(steps == MISSING_DOSAGE, np.nan, steps / DOSAGE_STEPS)

    def with_markers(self, markers: Array) -> "Genotypes":
        """The genotypes at these markers (indices), in this order."""
        unchanged = np.array_equal(markers, np.arange(self.markers))
        return self if unchanged else Genotypes(self.data[markers], self.animals)

    def with_animals(self, animals: Array) -> "Genotypes":
        """The genotypes of these animals (indices), in this order."""
        if np.array_equal(animals, np.arange(self.animals)):
            return self
        if not self.has_calls:
            return Genotypes(np.ascontiguousarray(self.data[:, animals]), len(animals))
        codes = np.arange(4, dtype=np.uint8)
        repacked = [pack_codes(self.decode(block, codes, animals)) for block in self.blocks()]
        return Genotypes(np.concatenate(repacked), len(animals))

    def _count_calls(self) -> _Counts:
        by_code = np.zeros((self.markers, 4), np.int64)
        zeros = np.zeros(self.animals, np.int64)
        missing = summed_over_ranges(_tally, self.markers, self.data.size, zeros, self.data, by_code)
        two_copies, uncalled, one_copy, _ = by_code.T
        return _Counts(
            called=self.animals - uncalled,
            copies=2 * two_copies + one_copy,
            heterozygous=one_copy,
            missing=missing,
        )

    def _count_dosages(self) -> _Counts:
        called, copies, heterozygous = np.empty((3, self.markers))
        missing = np.zeros(self.animals, np.int64)
        for block in self.blocks():
            dosages = self.dosages(block)
            called[block] = (dosages >= 0).sum(axis=1)
            copies[block] = np.nansum(dosages, axis=1)
            heterozygous[block] = (np.rint(dosages) == 1).sum(axis=1)
            missing += np.isnan(dosages).sum(axis=0)
        return _Counts(called, copies, heterozygous, missing)

    @cached_property
    def tally(self) -> Tally:
        counts = self._count_calls() if self.has_calls else self._count_dosages()
        divisor = np.maximum(counts.called, 1)
        return Tally(
            called=counts.called,
            frequency=counts.copies / divisor / 2,
            heterozygosity=counts.heterozygous / divisor,
            varies=(counts.copies > 0) & (counts.copies < 2 * counts.called),
            missing=counts.missing,
        )
