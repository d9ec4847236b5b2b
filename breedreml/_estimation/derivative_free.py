"""Derivative-free search (Graser, Smith and Tier 1987; Meyer 1989), by Powell's conjugate directions."""

import numpy as np

from breedreml._estimation.likelihood import Likelihood
from breedreml._runtime.arrays import Array


def search(likelihood: Likelihood, vector: Array) -> Array:
    """The best point that likelihood values alone lead to.

    Unstructured and diagonal matrices are searched as Cholesky factors, which makes the boundary an ordinary point.
    """
    from scipy.optimize import minimize

    space = likelihood.space
    factored = [
        c.free.diagonal().all()
        and (c.free.all() or np.array_equal(c.free | (c.values != 0), np.eye(len(c.free), dtype=bool)))
        for c in space.covariances
    ]
    floors = [c.floor * np.eye(len(c.free)) for c in space.covariances]

    def decode(point: Array) -> Array:
        parts = zip(space.matrices(point), factored, floors, strict=True)
        return space.vector([np.tril(m) @ np.tril(m).T + floor if is_root else m for m, is_root, floor in parts])

    def loss(point: Array) -> float:
        candidate = decode(point)
        return min(-likelihood.value(candidate), 1e30) if space.margin(candidate) > -1e-12 else 1e30

    parts = zip(space.matrices(vector), factored, strict=True)
    start = space.vector([np.linalg.cholesky(matrix) if is_root else matrix for matrix, is_root in parts])
    options = {"xtol": 1e-5, "ftol": 1e-15, "direc": 0.05 * np.eye(space.size)}
    return decode(minimize(loss, start, method="Powell", options=options).x)
