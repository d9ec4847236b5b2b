"""Dominance relationships from a pedigree (Cockerham 1954).

Between animals with parents (s, d) and (t, e) it is (A_st A_de + A_se A_dt) / 4, and 1 on the
diagonal. That is exact without inbreeding, and the usual approximation with it.
"""

import numpy as np
import scipy.sparse as sp

from breedreml._relationships.additive import Additive
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Sparse

WAY_OUT = "fit a full-sib family term (column: 'sire:dam') in place of dominance"


def dominance_matrix(additive: Additive) -> Sparse:
    couples, family = additive.pedigree.families()
    complete = np.flatnonzero((couples >= 0).all(axis=1))
    sires, dams = couples[complete].T
    both = np.concatenate([sires, dams])
    strips = [sp.csr_array((len(complete), 0))]
    stored = 0
    step = max(2**21 // max(len(complete), 1), 32)
    for low in range(0, len(complete), step):
        with_sire = np.split(additive.submatrix(both, sires[low : low + step]), 2)
        with_dam = np.split(additive.submatrix(both, dams[low : low + step]), 2)
        strips.append(sp.csr_array((with_sire[0] * with_dam[1] + with_sire[1] * with_dam[0]) / 4))
        stored += strips[-1].nnz
        require_memory(24.0 * stored, "The dominance matrix", WAY_OUT)
    membership = sp.csr_array((np.ones(additive.size), (np.arange(additive.size), family)))[:, complete]
    between = sp.hstack(strips, format="csr")
    sizes = membership.sum(axis=0)
    require_memory(40.0 * (sizes @ (between != 0) @ sizes), "The dominance matrix", WAY_OUT)
    matrix = membership @ between @ membership.T
    return matrix + sp.diags_array(1 - matrix.diagonal())
