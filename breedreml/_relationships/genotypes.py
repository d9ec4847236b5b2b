"""Genotypes, packed marker by marker and decoded only in blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import allocating_kernel, kernel
from breedreml._runtime.threads import over_ranges

# PLINK's two-bit codes, by copies of the counted allele and then for a missing call.
CODE_OF_CALL = np.array([3, 2, 0, 1], np.uint8)
DOSAGE_OF_CODE = np.array([2.0, np.nan, 1.0, 0.0])
# Fractional dosages take 16 bits, in steps of 0.0001.
DOSAGE_STEPS, MISSING_DOSAGE = 10_000, 65_535
BLOCK_CELLS = 2**22


@kernel
def _decode(start: int, stop: int, packed: Array, tables: Array, animals: Array, out: Array) -> None:
    for marker in range(start, stop):
        calls, table, row = packed[marker], tables[marker], out[marker]
        for position in range(len(animals)):
            animal = np.uint64(animals[position])
            row[position] = table[
                (calls[animal >> np.uint64(2)] >> (np.uint64(2) * (animal & np.uint64(3)))) & np.uint64(3)
            ]


@allocating_kernel
def _tally(start: int, stop: int, packed: Array, animals: int, by_marker: Array) -> Array:
    """Count each marker's codes, and return each animal's missing calls."""
    missing, whole = np.zeros(animals, np.int64), animals // 4
    for marker in range(start, stop):
        calls, ones, twos, threes = packed[marker], 0, 0, 0
        for position in range(whole):
            for shift in (0, 2, 4, 6):
                code = (calls[position] >> shift) & 3
                ones, twos, threes = ones + (code == 1), twos + (code == 2), threes + (code == 3)
        by_marker[marker, 0] = 4 * whole - ones - twos - threes
        by_marker[marker, 1], by_marker[marker, 2], by_marker[marker, 3] = ones, twos, threes
        for animal in range(0 if ones else 4 * whole, animals):
            code = (calls[animal >> 2] >> (2 * (animal & 3))) & 3
            missing[animal] += code == 1
            by_marker[marker, code] += animal >= 4 * whole
    return missing


def pack_codes(codes: Array) -> Array:
    """Markers x animals of two-bit codes, four to a byte."""
    padded = np.zeros((len(codes), -(-codes.shape[1] // 4) * 4), np.uint8)
    padded[:, : codes.shape[1]] = codes
    return padded[:, ::4] | padded[:, 1::4] << 2 | padded[:, 2::4] << 4 | padded[:, 3::4] << 6


def encode(dosages: Array) -> Array:
    """Markers x animals with NaN for missing, as packed calls if all are whole and otherwise in 16 bits."""
    missing = np.isnan(dosages)
    known = np.where(missing, 0, dosages)
    if (known == np.rint(known)).all():
        return pack_codes(CODE_OF_CALL[known.astype(np.uint8) + 3 * missing.view(np.uint8)])
    return _as_steps(dosages)


def _as_steps(dosages: Array) -> Array:
    return np.where(np.isnan(dosages), MISSING_DOSAGE, np.rint(dosages * DOSAGE_STEPS)).astype(np.uint16, order="C")


@dataclass(frozen=True)
class Tally:
    called: Array  # by marker
    frequency: Array  # of the counted allele; zero for a marker without calls
    heterozygosity: Array
    varies: Array
    missing: Array  # by animal


@dataclass(frozen=True)
class Genotypes:
    data: Array  # a row a marker: uint8 as in a PLINK .bed, or uint16 dosages
    animals: int

    @property
    def markers(self) -> int:
        return len(self.data)

    @property
    def has_calls(self) -> bool:
        return bool(self.data.dtype == np.uint8)

    @staticmethod
    def joined(pieces: list["Genotypes"], by_animal: bool) -> "Genotypes":
        """Join sets of markers, or of animals; all but the last set of animals must be a multiple of four."""
        mixed = len({piece.has_calls for piece in pieces}) > 1
        data = [_as_steps(piece.dosages(slice(None))) if mixed else piece.data for piece in pieces]
        animals = sum(piece.animals for piece in pieces) if by_animal else pieces[0].animals
        return Genotypes(np.concatenate(data, axis=int(by_animal)), animals)

    def blocks(self) -> Iterator[slice]:
        step = max(BLOCK_CELLS // self.animals, 256)
        return (slice(low, min(low + step, self.markers)) for low in range(0, self.markers, step))

    def decode(self, markers: slice | Array, tables: Array, animals: Array | None = None) -> Array:
        """Markers x animals of packed calls, each code replaced by its value in the marker's row of `tables`."""
        packed = self.data[markers]
        animals = np.arange(self.animals) if animals is None else animals
        out = np.empty((len(packed), len(animals)), tables.dtype)
        over_ranges(
            _decode,
            len(out),
            out.size,
            packed,
            np.array(np.broadcast_to(tables, (len(out), 4)), order="C"),
            animals,
            out,
        )
        return out

    def dosages(self, markers: slice | Array, animals: Array | None = None) -> Array:
        """Markers x animals, with NaN for missing."""
        if self.has_calls:
            return self.decode(markers, DOSAGE_OF_CODE, animals)
        steps = self.data[markers] if animals is None else self.data[markers][:, animals]
        return np.where(steps == MISSING_DOSAGE, np.nan, steps / DOSAGE_STEPS)

    def with_markers(self, markers: Array) -> "Genotypes":
        unchanged = np.array_equal(markers, np.arange(self.markers))
        return self if unchanged else Genotypes(self.data[markers], self.animals)

    def with_animals(self, animals: Array) -> "Genotypes":
        if np.array_equal(animals, np.arange(self.animals)):
            return self
        if not self.has_calls:
            return Genotypes(np.ascontiguousarray(self.data[:, animals]), len(animals))
        codes = np.arange(4, dtype=np.uint8)
        return Genotypes(
            np.concatenate([pack_codes(self.decode(block, codes, animals)) for block in self.blocks()]), len(animals)
        )

    @cached_property
    def tally(self) -> Tally:
        if self.has_calls:
            codes = np.zeros((self.markers, 4), np.int64)
            missing = np.sum(over_ranges(_tally, self.markers, self.data.size, self.data, self.animals, codes), axis=0)
            called = self.animals - codes[:, 1]
            copies = 2 * codes[:, 0] + codes[:, 2]
            heterozygous = codes[:, 2]
        else:
            missing, parts = np.zeros(self.animals, np.int64), []
            for dosages in map(self.dosages, self.blocks()):
                missing += np.isnan(dosages).sum(axis=0)
                parts.append(
                    [(dosages >= 0).sum(axis=1), np.nansum(dosages, axis=1), (np.rint(dosages) == 1).sum(axis=1)]
                )
            called, copies, heterozygous = np.concatenate(parts, axis=1)
        divisor = np.maximum(called, 1)
        return Tally(
            called, copies / divisor / 2, heterozygous / divisor, (copies > 0) & (copies < 2 * called), missing
        )
