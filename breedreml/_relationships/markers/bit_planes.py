"""Products of genotype calls by counting bits, which is exact and several times faster than BLAS.

A call less one is -1, 0 or 1. Each animal has two planes of bits, 64 markers to a word: plane 0 flags where it is
homozygous, and plane 1 where it has two copies. For two animals, the sum over markers of (call - 1)(call - 1) is

    (markers where both are homozygous) - 2 (those of them where the two differ)

which takes a few logical operations and two counts of bits for each word.
"""

import math

import numpy as np

from breedreml._relationships.markers.lanes import count_bits
from breedreml._relationships.markers.packed_genotypes import Genotypes
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, kernel
from breedreml._runtime.threads import over_ranges

ROWS_IN_CACHE = 48
WORDS_IN_LINE = 8  # of the processor's cache


@kernel
def _transpose(start: int, stop: int, packed: Array, planes: Array, homozygous: Array, positive: Array) -> None:
    """Fill words `start:stop` of every animal's planes, from calls `packed` four to a byte with a row a marker.

    The last two arrays are room for a word of each call in a row.
    """
    for word in range(start, stop):
        homozygous[:], positive[:] = 0, 0
        for bit in range(min(64, len(packed) - 64 * word)):
            calls = packed[64 * word + bit]
            for position in range(len(calls)):
                for slot in range(4):
                    code = (calls[position] >> (2 * slot)) & 3
                    homozygous[slot * len(calls) + position] |= np.uint64(code == 0 or code == 3) << np.uint64(bit)
                    positive[slot * len(calls) + position] |= np.uint64(code == 0) << np.uint64(bit)
        for animal in range(len(planes)):
            source = (animal & 3) * packed.shape[1] + (animal >> 2)
            planes[animal, 0, word], planes[animal, 1, word] = homozygous[source], positive[source]


def _empty_planes(count: int, bits: int) -> Array:
    """Count x 2 x words. Vector loads are a quarter quicker when each plane begins on a cache line."""
    words = math.ceil(bits / (64 * WORDS_IN_LINE)) * WORDS_IN_LINE
    size = count * 2 * words
    storage = np.empty(size + WORDS_IN_LINE, np.uint64)
    address_in_words = storage.ctypes.data // storage.itemsize
    first = -address_in_words % WORDS_IN_LINE
    return storage[first : first + size].reshape(count, 2, words)


@kernel
def _select(start: int, stop: int, packed: Array, animals: Array, planes: Array) -> None:
    """Fill the planes of markers `start:stop`, with a bit for each of the `animals`."""
    for marker in range(start, stop):
        for word in range(planes.shape[2]):
            homozygous = positive = np.uint64(0)
            for bit in range(min(64, len(animals) - 64 * word)):
                animal = animals[np.uint64(64 * word + bit)]
                code = (packed[marker, np.uint64(animal >> 2)] >> (2 * (animal & 3))) & 3
                homozygous |= np.uint64((code == 0) | (code == 3)) << np.uint64(bit)
                positive |= np.uint64(code == 0) << np.uint64(bit)
            planes[marker, 0, word], planes[marker, 1, word] = homozygous, positive


def planes_by_marker(genotypes: Genotypes, animals: Array) -> Array:
    """As `bit_planes` with the roles exchanged: markers x 2 x words, for the animals with these indices."""
    planes = _empty_planes(genotypes.markers, len(animals))
    over_ranges(_select, len(planes), len(planes) * len(animals), genotypes.data, animals, planes)
    return planes


def bit_planes(genotypes: Genotypes) -> Array:
    """The two planes of each animal: animals x 2 x words. A missing call counts as a heterozygote."""
    planes = _empty_planes(genotypes.animals, genotypes.markers)

    def fill(start: int, stop: int) -> None:
        _transpose(start, stop, genotypes.data, planes, *np.empty((2, 4 * genotypes.data.shape[1]), np.uint64))

    over_ranges(fill, planes.shape[2], genotypes.data.size)
    return planes


@helper
def _product(first: Array, second: Array, word: int) -> int:
    """The sum of (call - 1)(call - 1) over one word's markers, for the planes of two animals."""
    both = first[0, word] & second[0, word]
    return int(count_bits(both) - 2 * count_bits(both & (first[1, word] ^ second[1, word])))


@kernel
def _add_products(
    start: int, stop: int, planes: Array, rows: Array, columns: Array, upper: bool, scale: float, out: Array
) -> None:
    """`add_products` for rows `start:stop`, two rows by two columns at a time, which halves the loads.

    With an odd count, the last row or column is paired with itself. Its second product is then multiplied by
    `next_i - i` or `next_j - j`, which is 0.
    """
    for low in range(start, stop, ROWS_IN_CACHE):
        high = min(low + ROWS_IN_CACHE, stop)
        for j in range(low if upper else 0, len(columns), 2):
            next_j = min(j + 1, len(columns) - 1)
            c, d = planes[columns[j]], planes[columns[next_j]]
            for i in range(low, high, 2):
                next_i = min(i + 1, high - 1)
                a, b = planes[rows[i]], planes[rows[next_i]]
                ac = ad = bc = bd = 0
                for word in range(planes.shape[2]):
                    ac += _product(a, c, word)
                    ad += _product(a, d, word)
                    bc += _product(b, c, word)
                    bd += _product(b, d, word)
                out[i, j] += scale * ac
                out[i, next_j] += scale * ad * (next_j - j)
                out[next_i, j] += scale * bc * (next_i - i)
                out[next_i, next_j] += scale * bd * (next_i - i) * (next_j - j)


def add_products(planes: Array, rows: Array, columns: Array, out: Array, upper: bool, scale: float = 1.0) -> None:
    """Add `scale` times the sums over markers of (call - 1)(call - 1) to `out`, which is rows x columns.

    `rows` and `columns` are indices of animals. With `upper`, only the upper triangle is sure to be complete.
    """
    over_ranges(_add_products, len(rows), out.size * planes.shape[2], planes, rows, columns, upper, scale, out)


@kernel
def _count_opposites(planes: Array, pairs: Array, counts: Array) -> None:
    """Add to `counts`, for each pair, the markers at which both are homozygous and they differ."""
    for pair in range(len(pairs)):
        first, second = planes[pairs[pair, 0]], planes[pairs[pair, 1]]
        for word in range(planes.shape[2]):
            counts[pair] += count_bits(first[0, word] & second[0, word] & (first[1, word] ^ second[1, word]))


def opposing_homozygotes(genotypes: Genotypes, pairs: Array) -> Array:
    """The number of markers at which two animals share no allele, for `pairs`: pairs x 2 indices of animals."""
    counts = np.zeros(len(pairs), np.int64)
    if genotypes.has_calls:
        _count_opposites(bit_planes(genotypes), pairs, counts)
    else:
        first, second = pairs[:, 0], pairs[:, 1]
        for block in genotypes.blocks():
            calls = np.rint(genotypes.dosages(block))
            are_opposite = np.abs(calls[:, first] - calls[:, second]) == 2
            counts += are_opposite.sum(axis=0)
    return counts
