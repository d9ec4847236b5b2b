"""A single-precision factor whose last pivots are found in double precision.

A column that is linked to all the others, as the mean is, comes near the end. Every other column takes a little from
its diagonal, until next to nothing is left: the information in the reference level's few records. In single precision
the rounding of those subtractions is larger than that, and the pivot may even come out negative.

With the last equations as part 2, what is left of their block is the Schur complement

    S = C22 - C21 C11^-1 C12 = V'C V        V = (-C11^-1 C12, I)

The factor gives V well enough, because V'C V is least at the true V, and so has only the square of its error.
"""

from collections.abc import Callable

import numpy as np

from breedreml._linalg.sparse.cholesky import SparseCholesky
from breedreml._runtime.arrays import Array


def factor_with_exact_end(cholesky: SparseCholesky, count: int, multiply: Callable[[Array], Array]) -> bool:
    """As `cholesky.factor`. The last `count` ordered equations are part 2.

    `multiply` gives C times ordered equations x sides, in double precision.
    """
    last = np.arange(cholesky.size - count, cholesky.size)
    cholesky.values[cholesky.diagonal[last]] *= 2  # V does not depend on C22, and now its pivots cannot fail
    if not cholesky.factor():
        return False
    units = np.zeros((cholesky.size, count))
    units[last] = np.eye(count)
    columns = cholesky.backward(units)
    directions = columns @ np.linalg.inv(columns[last])  # V
    try:
        lower = np.linalg.cholesky(directions.T @ multiply(directions))
    except np.linalg.LinAlgError:
        return False
    i, j = np.tril_indices(count)
    places = cholesky.locate(last[i], last[j])
    cholesky.values[places[places >= 0]] = lower[i, j][places >= 0]  # outside the pattern, the factor is zero
    return True
