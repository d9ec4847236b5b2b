"""The nonzeros of the mixed-model equations, among nodes, and the order in which to eliminate them."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.engines.equations import Equations
from breedreml._linalg.cholesky import NO_NODES, graph_of
from breedreml._linalg.ordering import best_order
from breedreml._linalg.products import cross
from breedreml._runtime.arrays import Array, Sparse


def _by_pattern(design: Sparse, equations: Equations) -> tuple[Sparse, Array, Array]:
    """The weighted design with a column for each node and pattern that occur together, and those."""
    patterns = equations.model.patterns
    lengths = np.diff(design.indptr)
    count = len(patterns.observed)
    keys = design.indices.astype(np.int64) * count + np.repeat(patterns.of_record, lengths)
    used, columns = (np.arange(design.shape[1]), keys) if count == 1 else np.unique(keys, return_inverse=True)
    data = design.data * np.repeat(equations.model.weights, lengths)
    return (
        sp.csr_array((data, columns, design.indptr), shape=(design.shape[0], len(used))),
        used // count,
        used % count,
    )


class Structure:
    """The entries and elimination order for some parts of the equations. It predicts a round's cost."""

    def __init__(self, equations: Equations, parts: range, uses: float, hopeless: float = np.inf) -> None:
        self.equations, self.parts = equations, parts
        self.blocks = [part - 1 for part in parts if part > 0]
        masks, fixed_shape = np.unique(equations.model.fitted, axis=0, return_inverse=True)
        lists = [*(np.flatnonzero(mask) for mask in masks), *(np.arange(width) for width in equations.widths[1:])]
        self.shapes = np.array([[len(row), *row, *[0] * (equations.widths.max() - len(row))] for row in lists])
        self.shape_of = np.concatenate(
            [fixed_shape.ravel(), len(masks) + np.repeat(np.arange(len(equations.nodes) - 1), equations.nodes[1:])]
        )
        widths = self.shapes[self.shape_of, 0] * np.repeat(
            np.isin(np.arange(len(equations.nodes)), parts), equations.nodes
        )
        self.nodes = np.flatnonzero(widths)
        self.number = np.where(widths > 0, np.cumsum(widths > 0) - 1, -1).astype(np.int32)
        self.rows, self.columns, self.kinds, self.values = map(np.concatenate, zip(*self._products(), strict=True))
        self.cliques = {
            block: self.number[equations.first_node[block + 1] + equations.precisions[block].dense_levels]
            for block in self.blocks
            if len(equations.precisions[block].dense_levels)
        }
        self.graph = graph_of(self.rows, self.columns, len(self.nodes), tuple(self.cliques.values()))
        last = np.concatenate([NO_NODES, *self.cliques.values()])
        self.tree = best_order(self.graph, widths[self.nodes], last, uses, hopeless)

    def _products(self) -> Iterator[tuple[Array, ...]]:
        """Rows, columns, kinds and values. A kind numbers two incidences and a pattern, or is -1 - block."""
        equations = self.equations
        incidences = equations.incidences
        patterns = len(equations.model.patterns.observed)
        chosen = [index for index, incidence in enumerate(incidences) if incidence.part in self.parts]
        for first in chosen:
            left, node, pattern = _by_pattern(incidences[first].design, equations)
            for second in chosen[: chosen.index(first) + 1]:
                product = cross(left, incidences[second].design).tocoo()
                rows = self.number[equations.first_node[incidences[first].part] + node[product.row]]
                columns = self.number[equations.first_node[incidences[second].part] + product.col]
                kept = (rows >= 0) & (columns >= 0) & ((rows >= columns) | (first != second))
                kinds = (first * len(incidences) + second) * patterns + pattern[product.row[kept]]
                # Within one node, the product of two different incidences also enters transposed.
                yield rows[kept], columns[kept], kinds, product.data[kept]
                if first != second:
                    same = kept & (rows == columns)
                    kinds = (second * len(incidences) + first) * patterns + pattern[product.row[same]]
                    yield rows[same], columns[same], kinds, product.data[same]
        for block in self.blocks:
            lower = sp.tril(equations.precisions[block].sparse, format="coo")
            number = self.number[equations.first_node[block + 1] :]
            yield number[lower.row], number[lower.col], np.full(lower.nnz, -1 - block), lower.data
