"""What estimation needs from a relationship matrix K, where a random block has covariance K (x) S.

Engines that work with V need products with K, or its elements. Those that work with the mixed-model equations need
K inverse, as a `Precision`:

    K^-1 = a sparse matrix + a dense block among a few levels

That one form covers a pedigree (all sparse), genomic relationships (all dense) and single-step (both), so no engine
asks which kind it has. A singular K has no inverse: it is then reduced to a core of levels that span the rest.
"""

from abc import ABC, abstractmethod
from dataclasses import field

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.family_records import ByFamily, OwnInformation
from breedreml._estimation.unknowns import Unknowns
from breedreml._linalg import dense
from breedreml._linalg.pedigree_sweeps import Descent
from breedreml._linalg.products import compact, times
from breedreml._linalg.stacks import inverted, pieces
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.ranks import Ranks
from breedreml._runtime.threads import in_parallel

# A relationship may begin with labels: random groups or metafounders. Its approximate errors are then those given
# this many of the labels, whose own errors reach every animal and are worth a solve each.
KNOWN_LABELS = 8


@frozen
class Span:
    """For a singular K: the effects of `dependent` levels are `weights` times those of the `core`."""

    core: Array  # indices of levels
    dependent: Array  # the indices of all other levels
    weights: Array  # dependent x core

    def as_matrix(self) -> Sparse:
        """The map from the effects of the core to those of all levels: levels x core."""
        stacked = sp.vstack([sp.eye_array(len(self.core)), sp.csr_array(self.weights)], format="csr")
        return stacked[np.argsort(np.concatenate([self.core, self.dependent]))]


@frozen
class Precision:
    """K inverse: a sparse matrix plus a dense block. With a `span`, it is that of the core levels."""

    sparse: Sparse  # levels x levels, with both triangles
    log_determinant: float  # of K, not of its inverse
    dense_levels: Array = field(default_factory=lambda: np.empty(0, np.int64))  # indices of levels
    dense_block: Array = field(default_factory=lambda: np.empty((0, 0)))  # dense levels x dense levels
    span: Span | None = None

    @property
    def size(self) -> int:
        return int(self.sparse.shape[0])

    def apply_block(self, x: Array) -> Array:
        """The dense block times `x`, which is dense levels x sides."""
        return dense.multiply(self.dense_block, x)

    def block_diagonal(self) -> Array:
        """The diagonal of the dense block."""
        return self.dense_block.diagonal()

    def add_block(self, x: Array, out: Array) -> Array:
        """Add the dense block's part of K^-1 x to `out`, and return `out`. Both have a row for each level."""
        if len(self.dense_levels):
            part = x[self.dense_levels]
            out[self.dense_levels] += self.apply_block(part.reshape(len(part), -1)).reshape(part.shape)
        return out

    def apply(self, x: Array) -> Array:
        """K^-1 times `x`, along its first axis."""
        return self.add_block(x, times(self.sparse, x))

    def diagonal(self) -> Array:
        """The diagonal of K^-1."""
        diagonal = self.sparse.diagonal()
        diagonal[self.dense_levels] += self.block_diagonal()
        return diagonal


class Relationship(ABC):
    """A positive semidefinite matrix K among the levels of a random block. It need never be stored whole."""

    size: int  # the number of levels
    dense_size = 0  # the number of levels in the dense block of its inverse
    approximation: str | None = None  # set if the inverse exists only as an operator, and is not exact
    genotypes = 0  # animals x markers, if a product with K reads the genotypes
    has_inverse = True  # if not, it has `unknowns` in place of a `precision`, and only the iterative engine takes it

    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of K."""

    @abstractmethod
    def multiply(self, x: Array) -> Array:
        """K times `x`, which is levels x sides."""

    @abstractmethod
    def precision(self) -> Precision:
        """K inverse, and log|K|."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws from N(0, K): levels x `count`."""

    def descent(self) -> Descent | None:
        """The pedigree behind the sparse part of K inverse, if it has one. It serves only a preconditioner."""
        return None

    def unknowns(self, ranks: Ranks) -> Unknowns | None:
        """What the iterative engine should solve for, if not for the effects of the levels."""
        return None

    def submatrix(self, rows: Array, columns: Array | None = None) -> Array:
        """K[rows, columns] as a dense matrix, which the caller must not change.

        Both are indices of levels, and `columns` defaults to `rows`.
        """
        columns = rows if columns is None else columns
        result = np.empty((len(rows), len(columns)))
        step = max(2**22 // self.size, 8)
        for low in range(0, len(columns), step):
            chosen = columns[low : low + step]
            units = np.zeros((self.size, len(chosen)))
            units[chosen, np.arange(len(chosen))] = 1
            result[:, low : low + step] = self.multiply(units)[rows]
        return result

    def pruned(self, recorded: Array) -> tuple["Relationship", Array] | None:
        """K among fewer levels, and the indices of those levels; None if that saves nothing.

        The `recorded` levels (indices) are always kept, with the same relationships among them.
        """
        return None

    def approximate_errors(self, information: Array) -> Array:
        """Approximate prediction error covariances of effects whose covariance is K (x) I.

        `information` comes from each level's own records. It and the result are levels x components x components.
        By default relatives are ignored, which gives (information + I / K_ll)^-1 for level l.
        """
        errors, diagonal = np.empty_like(information), self.diagonal()

        def fill(levels: slice) -> None:
            errors[levels] = inverted(information[levels] + np.eye(errors.shape[1]) / diagonal[levels, None, None])

        in_parallel(fill, pieces(errors))
        return errors

    def errors_within_groups(self, information: OwnInformation, visible: ByFamily) -> Array:
        """As `approximate_errors`, allowing for what the records of a family share, if parents are known."""
        return self.approximate_errors(information())

    def approximate_diagonal(self) -> Array:
        """The diagonal of K as `approximate_errors` takes it, so that reliabilities use the same priors."""
        return self.diagonal()


class Identity(Relationship):
    """K = I: independent levels."""

    def __init__(self, size: int) -> None:
        self.size = size

    def diagonal(self) -> Array:
        return np.ones(self.size)

    def multiply(self, x: Array) -> Array:
        return x

    def precision(self) -> Precision:
        return Precision(compact(sp.eye_array(self.size)), 0.0)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((self.size, count))
