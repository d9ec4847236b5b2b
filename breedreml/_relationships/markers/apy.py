"""The algorithm for proven and young animals (APY; Misztal et al. 2014): an approximation to G.

It keeps the relationships within a core of animals (c), and between the core and the others (n). Given the core, the
others are taken as independent. With G_cc = U'U and the loadings B = G_nc U^-1, the effects are

    u_c = U'z        u_n = Bz + m

where the latent z is standard normal, and each m has the variance that is left on G's diagonal. With M the diagonal
matrix of those variances, the inverse is

    x' G^-1 x = |U'^-1 x_c|^2 + (x_n - B U'^-1 x_c)' M^-1 (x_n - B U'^-1 x_c)

So memory and work are linear in the non-core animals. B is kept in single precision, and its rows are divided between
MPI ranks. "Own" animals are the non-core ones that this rank holds.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from breedreml._estimation.relationship import Precision, Relationship
from breedreml._linalg import dense
from breedreml._linalg.products import compact
from breedreml._relationships.given_matrices import NEGATIVE_TOLERANCE, RANK_TOLERANCE, canonical_information
from breedreml._relationships.markers.blending import SingularGenomicMatrix
from breedreml._relationships.markers.genomic import CodedMarkers
from breedreml._relationships.markers.single_step import OperatorPrecision
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import kernel
from breedreml._runtime.log import progress
from breedreml._runtime.ranks import Ranks
from breedreml._runtime.threads import summed_over_ranges

BATCH = 768  # animals at a time
MAX_EXACT_SPECTRUM = 2_000  # animals
LANCZOS_STEPS, LANCZOS_PROBES = 24, 4
DIAGONAL_PROBES = 64


def spectrum(markers: CodedMarkers) -> tuple[Array, Array]:
    """Eigenvalues of G, descending, and about how many each stands for.

    They are exact for few animals. For many, Lanczos quadrature (Ubaru et al. 2017) needs only products with G: each
    random probe gives a small tridiagonal matrix, whose eigenvalues sample G's, weighted by the squares of the first
    elements of their eigenvectors.
    """
    size = markers.genotypes.animals
    if size <= MAX_EXACT_SPECTRUM:
        descending = scipy.linalg.eigvalsh(markers.matrix())[::-1]
        return np.maximum(descending, 0), np.ones(size)
    basis = [np.random.default_rng(0).choice([-1.0, 1.0], (size, LANCZOS_PROBES)) / np.sqrt(size)]
    diagonal, beside = [], []  # of the tridiagonal matrices: steps x probes
    for step in range(LANCZOS_STEPS):
        progress("Spectrum of G", step, LANCZOS_STEPS)
        vector = markers.multiply(basis[-1].astype(np.float32))
        diagonal.append((vector * basis[-1]).sum(axis=0))
        for earlier in basis:
            vector -= earlier * (vector * earlier).sum(axis=0)
        beside.append(np.linalg.norm(vector, axis=0))
        basis.append(vector / np.maximum(beside[-1], 1e-30))
    rules = [
        scipy.linalg.eigh_tridiagonal(own_diagonal, own_beside[:-1])
        for own_diagonal, own_beside in zip(np.transpose(diagonal), np.transpose(beside), strict=True)
    ]
    values = np.concatenate([nodes for nodes, _ in rules])
    counts = np.concatenate([vectors[0] ** 2 for _, vectors in rules]) * size / LANCZOS_PROBES
    order = np.argsort(-values)
    return np.maximum(values[order], 0), counts[order]


def explained_variance(markers: CodedMarkers) -> tuple[Array, Array]:
    """A rising curve: numbers of eigenvalues, and the share of G's trace that the largest that many hold."""
    values, counts = spectrum(markers)
    shares = np.cumsum(values * counts) / (values @ counts)
    return np.append(0, np.cumsum(counts)), np.append(0, shares)


@kernel
def _eliminate(
    start: int, stop: int, loadings: Array, variances: Array, latent: Array, own: Array, total: Array
) -> None:
    """For animals `start:stop`, turn `own` into (own - B latent) / variance, and add B' times that to `total`.

    Doing both in one loop reads B once, and reading it is what takes the time. `own` is by animal, and `latent` and
    `total` are by core animal.
    """
    for animal in range(start, stop):
        row, predicted = loadings[animal], 0.0
        for column in range(len(row)):
            predicted += row[column] * latent[column]
        own[animal] = value = (own[animal] - predicted) / variances[animal]
        for column in range(len(row)):
            total[column] += value * row[column]


class Apy(Relationship):
    """APY's approximation to G. Its inverse is only an operator, so it serves the iterative engine alone."""

    core: Array  # indices of animals
    own: Array  # indices of animals
    factor: Array  # U, in the upper triangle: core x core
    loadings: Array  # B: own x core
    variances: Array  # the diagonal of M, by own animal

    def __init__(self, between: Callable[[Array, Array], Array], diagonal: Array, core: Array, ranks: Ranks) -> None:
        """`between` gives G between two arrays of indices of animals, and `diagonal` is that of G."""
        self.size = len(diagonal)
        self._diagonal = diagonal
        self.core = core
        self.ranks = ranks
        self.approximation = f"APY with a core of {len(core):,} of the {self.size:,} genotyped animals"
        others = np.delete(np.arange(self.size), core)
        self.own = others[ranks.share(len(others))]
        self.factor = np.zeros((len(core), len(core)))
        self.loadings = np.empty((len(self.own), len(core)), np.float32)
        # First G_cc and G_nc, in the storage that U and B then take over.
        for low in range(0, len(core), BATCH):
            progress("Genomic relationships with the core", low, len(core))
            high = min(low + BATCH, len(core))
            strip = between(np.concatenate([core[low:], self.own]), core[low:high])
            self.factor[low:high, low:] = strip[: len(core) - low].T
            self.loadings[:, low:high] = strip[len(core) - low :]
        if not dense.factor(self.factor) or self.factor.diagonal().min() ** 2 < RANK_TOLERANCE:
            raise SingularGenomicMatrix("G is singular among the core animals.")
        self.variances = diagonal[self.own].copy()
        for rows in self._tiles():
            progress("APY", rows.start, len(self.own))
            self.loadings[rows] = solved = dense.substitute(self.factor, self.loadings[rows].T).T
            self.variances[rows] -= np.einsum("ij,ij->i", solved, solved)
        self.is_indefinite = any(ranks.gather(bool((self.variances < -NEGATIVE_TOLERANCE).any())))
        self.variances = np.maximum(self.variances, RANK_TOLERANCE)

    def _tiles(self) -> list[slice]:
        """The own animals in batches, so that B is never copied whole into double precision."""
        return [slice(low, low + BATCH) for low in range(0, len(self.own), BATCH)]

    def _to_core(self, own: Array) -> Array:
        """B' times own animals x sides, summed over all ranks."""
        total = np.zeros((len(self.core), own.shape[1]))
        for rows in self._tiles():
            total += dense.multiply(self.loadings[rows].T, own[rows])
        return self.ranks.total(total)

    def _from_core(self, latent: Array) -> Array:
        """B times core x sides, which gives own animals x sides."""
        no_rows = latent[:0]  # a rank may hold no animals
        return np.concatenate([no_rows, *(dense.multiply(self.loadings[rows], latent) for rows in self._tiles())])

    def _assemble(self, core: Array, own: Array) -> Array:
        """Values for all animals, from those for the core and every rank's for its own animals."""
        whole = np.zeros((self.size, *core.shape[1:]))
        whole[self.own] = own
        whole = self.ranks.total(whole)
        whole[self.core] = core
        return whole

    def diagonal(self) -> Array:
        return self._diagonal

    def _effects(self, latent: Array, deviations: Array) -> Array:
        """The effects u of all animals, from z (`latent`) and m (`deviations`)."""
        of_core = dense.triangular_product(self.factor, latent, transposed=True)
        return self._assemble(of_core, self._from_core(latent) + deviations)

    def multiply(self, x: Array) -> Array:
        latent = dense.triangular_product(self.factor, x[self.core]) + self._to_core(x[self.own])
        return self._effects(latent, self.variances[:, None] * x[self.own])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        normal = rng.standard_normal((self.size, count))
        return self._effects(normal[self.core], np.sqrt(self.variances)[:, None] * normal[self.own])

    def solve(self, x: Array) -> Array:
        """The inverse times `x`, which is animals x sides."""
        latent = dense.substitute(self.factor, x[self.core])
        if x.shape[1] > 4:
            own = (x[self.own] - self._from_core(latent)) / self.variances[:, None]
            back = self._to_core(own)
        else:
            own, back = self._eliminate_by_side(x[self.own], latent)
        return self._assemble(dense.substitute(self.factor, latent - back, backward=True), own)

    def _eliminate_by_side(self, own: Array, latent: Array) -> tuple[Array, Array]:
        """M^-1 (own - B latent), and B' times that. For few sides, a loop over B in single precision beats BLAS."""
        by_side = np.ascontiguousarray(own.T)
        sums = []  # sides x core
        for side, values in zip(latent.T, by_side, strict=True):
            arguments = (self.loadings, self.variances, side.copy(), values)
            zeros = np.zeros(len(latent))
            sums.append(summed_over_ranges(_eliminate, len(self.own), self.loadings.size, zeros, *arguments))
        return by_side.T, self.ranks.total(np.transpose(sums))

    @cached_property
    def _inverse_diagonal(self) -> Array:
        """The diagonal of the inverse. For the core it is sampled, which is enough for a preconditioner."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.size, DIAGONAL_PROBES))
        latent = signs[self.core] + self._to_core(signs[self.own] / np.sqrt(self.variances)[:, None])
        draws = dense.substitute(self.factor, latent, backward=True)
        return self._assemble((draws**2).mean(axis=1), 1 / self.variances)

    def precision(self) -> Precision:
        nothing = compact(sp.csr_array((self.size, self.size)))
        return OperatorPrecision(
            nothing, np.nan, np.arange(self.size), operator=self.solve, operator_diagonal=self._inverse_diagonal
        )

    def _error_variances(self, information: Array) -> Array:
        """Each animal's prediction error variance, given independent `information` D on each animal.

        The latent z then has precision I + U D_c U' + B' D_n (I + M D_n)^-1 B, which is of the order of the core.
        A core animal's error is that of U'z. Another's is k^2 Var(Bz) + k M, where k = 1 / (1 + M D) is the share
        of the variance of its m that its own information leaves.
        """
        kept = 1 / (1 + self.variances * information[self.own])
        share = self.ranks.share(len(self.core))
        core_tiles = [slice(low, min(low + BATCH, share.stop)) for low in range(share.start, share.stop, BATCH)]

        def core_rows(rows: slice) -> Array:
            """Some rows of U', which are the core animals' loadings."""
            return np.tril(self.factor[:, rows].T, rows.start)

        system = np.zeros(self.factor.shape, np.float32)
        for rows in core_tiles:
            scale = np.sqrt(information[self.core[rows]])
            dense.add_gram(system, core_rows(rows)[:, : rows.stop] * scale[:, None])
        for rows in self._tiles():
            progress("Genomic reliabilities", rows.start, 2 * len(self.own))
            scale = np.sqrt(information[self.own[rows]] * kept[rows])
            dense.add_gram(system, self.loadings[rows] * scale[:, None])
        system = self.ranks.total(system)
        system[np.diag_indices(len(system))] += 1
        dense.factor(system)
        result = np.zeros(self.size)
        for rows in core_tiles:
            result[self.core[rows]] = np.square(dense.substitute(system, core_rows(rows).T)).sum(axis=0)
        for rows in self._tiles():
            progress("Genomic reliabilities", len(self.own) + rows.start, 2 * len(self.own))
            through_core = np.square(dense.substitute(system, self.loadings[rows].T)).sum(axis=0)
            result[self.own[rows]] = kept[rows] * (kept[rows] * through_core + self.variances[rows])
        return self.ranks.total(result)

    def approximate_errors(self, information: Array) -> Array:
        directions, sizes = canonical_information(information)
        variances = [self._error_variances(size) for size in sizes]
        return np.einsum("ic,cl,jc->lij", directions, variances, directions)
