"""Matrices side by side in the lanes of vectors, against numpy's stacks."""

import numpy as np
import pytest

from breedreml._linalg.bundles import add_product, bundle, gather, invert, multiply, read_block, scatter
from breedreml._linalg.short_vectors import LANES
from breedreml._runtime.jit import kernel


@kernel
def schur_complements(stack, chosen, joint, pivots, between, absorbed, rest, room, out):
    """Of the first rows and columns, as many as `pivots` has."""
    gather(joint, 0, 0, stack, chosen)
    read_block(pivots, joint, 0, 0)
    read_block(between, joint, 0, len(pivots))
    read_block(rest, joint, len(pivots), len(pivots))
    invert(pivots, room)
    multiply(absorbed, pivots, between)
    add_product(rest, -1.0, between, absorbed, 0, True)
    scatter(rest, out, chosen)


@pytest.mark.parametrize(("first", "second"), [(1, 1), (2, 3), (5, 4)])
def test_the_arithmetic_of_bundles_is_numpys(first, second):
    order = first + second
    roots = np.random.default_rng(order).normal(size=(LANES + 1, order + 2, order))
    stack = roots.transpose(0, 2, 1) @ roots
    chosen = np.array([*range(LANES, 1, -1), -1])
    shapes = [(order, order), (first, first), (first, second), (first, second), (second, second), (2, order)]
    out = np.zeros((len(stack), second, second))
    schur_complements(stack, chosen, *(bundle(*shape) for shape in shapes), out)
    np.testing.assert_allclose(out[2:], np.linalg.inv(np.linalg.inv(stack[2:])[:, first:, first:]))
    assert not out[:2].any()
