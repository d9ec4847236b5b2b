"""Find columns that depend on others."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from breedreml._linalg import dense
from breedreml._linalg.cholesky import SparseCholesky, graph_of
from breedreml._linalg.elimination_tree import elimination_tree
from breedreml._linalg.factorization import DROPPED_PIVOT
from breedreml._linalg.ordering import best_order
from breedreml._runtime.arrays import Array, Sparse

# Up to this many columns are taken as listed, whatever the fill, so that the later of two is the one dropped.
MAX_IN_LISTED_ORDER = 1_000
# A column is dependent if less than this share of its sum of squares is its own. A dummy column's share
# is at least about 1 / records, and its rounding error grows with the records; a covariate's can be tiny.
DUMMY_TOLERANCE, COVARIATE_TOLERANCE = 1e-8, 1e-11


def independent_columns(gram: Sparse, is_covariate: Array) -> Array:
    """Flags a largest independent set of columns, from X'X. Covariates give way to dummy columns."""
    squares = gram.diagonal()
    used = np.flatnonzero(squares > 0)
    keep = np.zeros(len(squares), np.bool_)
    if not len(used):
        return keep
    scale = sp.diags_array(squares[used] ** -0.5)
    scaled = (scale @ sp.csr_array(gram)[used][:, used] @ scale).tocoo()
    graph, ones = graph_of(scaled.row, scaled.col, len(used)), np.ones(len(used), np.int64)
    if len(used) <= MAX_IN_LISTED_ORDER:
        tree = elimination_tree(graph, ones, np.argsort(is_covariate[used], kind="stable"))
    else:
        covariates = np.flatnonzero(is_covariate[used])
        tree = best_order(graph, ones, covariates if len(covariates) <= MAX_IN_LISTED_ORDER else covariates[:0], 1)
    factor = SparseCholesky.filled(scaled, tree)
    factor.factor(np.where(is_covariate[used], COVARIATE_TOLERANCE, DUMMY_TOLERANCE)[tree.order])
    keep[used[tree.order]] = factor.values[factor.diagonal] < DROPPED_PIVOT / 2
    return keep


def spanning_rows(matrix: Array, tolerance: float) -> Array:
    """Ascending rows of a semidefinite matrix that span the others, by Cholesky with complete pivoting.

    The search ends when no row has more than `tolerance` of its diagonal left to itself.
    """
    size = len(matrix)
    left, rows, chosen = matrix.diagonal().copy(), np.empty((size, size)), np.empty(0, np.int64)
    floor = tolerance * left.mean()
    while len(candidates := np.flatnonzero(left > floor)):
        candidates = candidates[np.argsort(-left[candidates], kind="stable")[: dense.TILE]]
        done = rows[: len(chosen)]
        block = matrix[np.ix_(candidates, candidates)] - dense.gram(done[:, candidates])
        # Pivots far below the best wait for a later tile, where they compete with the rows left out of this one.
        upper, pivots, rank, _ = lapack.dpstrf(block, tol=max(floor, 1e-2 * left.max()))
        if rank == 0:
            break
        new = candidates[pivots[:rank] - 1]
        remainder = matrix[new] - dense.multiply(done[:, new].T, done)
        fresh = rows[len(chosen) : len(chosen) + rank]
        fresh[:] = dense.substitute(np.ascontiguousarray(upper[:rank, :rank]), remainder)
        left -= np.einsum("ij,ij->j", fresh, fresh)
        chosen = np.concatenate([chosen, new])
        left[chosen] = 0
    return np.sort(chosen)
