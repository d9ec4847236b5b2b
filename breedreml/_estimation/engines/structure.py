"""The nonzeros of the mixed-model equations, among nodes, and the order in which to eliminate them.

Records of one pattern p share R_p^-1, so the coefficient matrix of `equations.py` is a sum of Kronecker products:

    C = sum over incidences i, j and patterns p of (Z_i' D_p Z_j) (x) (loading_i' R_p^-1 loading_j)
        + sum over blocks of K^-1 (x) I

where D_p is diagonal, with the weights of that pattern's records and zeros for the others. The left factors are sparse,
have a row for each node, and do not depend on the variances. They are found here, once. Ordering nodes and not
equations makes the graph smaller by the square of the number of traits.

A `Structure` does each step only when it is asked for: the links, the order, and last the entries. So a plan can stop
as soon as it knows that the fit is out of reach.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.engines.equations import Equations
from breedreml._estimation.engines.node_graph import Links
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.counting import distinct, distinct_rows
from breedreml._linalg.products import cross
from breedreml._linalg.sparse.cholesky import NO_NODES, graph_of
from breedreml._linalg.sparse.elimination_tree import EliminationTree
from breedreml._linalg.sparse.ordering import best_order, extended_order
from breedreml._runtime.arrays import Array, Sparse

# Where records reach more nodes than this, BLAS finds the entries sooner than a loop finds the links.
LONG_ROW = 100
ONE_ROUND = 3  # in factorizations


class Nonzeros(NamedTuple):
    """Entries of the left factors. Of two that mirror each other across the diagonal, only one is listed."""

    rows: Array  # active nodes
    columns: Array  # active nodes
    kinds: Array  # the flat index of (incidence i, incidence j, pattern), or -1 - block for a K inverse
    values: Array


class _KnownLinks(NamedTuple):
    """As `Links`, from entries that were computed."""

    graph: Sparse
    edges: int
    entries: int


class EarlierOrder(NamedTuple):
    """The order that served a model with fewer levels."""

    nodes: list[Array]  # by part: the index of each of its nodes among those of the part now
    order: Array  # indices of its own nodes, with all its parts in a row
    flops: float

    def within(self, whole: MixedModel) -> "EarlierOrder":
        """For the model whose `pruned` form this order served."""
        nodes = list(self.nodes)
        for part, block in enumerate(whole.blocks, start=1):
            if smaller := block.relationship.pruned(block.recorded_levels):
                _, nodes[part] = smaller
        return self._replace(nodes=nodes)


def _joined(pieces: list[Nonzeros]) -> Nonzeros:
    return Nonzeros(*(np.concatenate(field) for field in zip(*pieces, strict=True)))


def _by_pattern(design: Sparse, equations: Equations) -> tuple[Sparse, Array, Array]:
    """Split a design's columns by pattern, so that one sparse product gives Z_i' D_p Z_j for every p.

    Returns the weighted design, with a column for each node and pattern that occur together, and then each column's
    node and pattern (indices).
    """
    patterns = equations.model.patterns
    row_lengths = np.diff(design.indptr)
    count = len(patterns.observed)
    keys = design.indices.astype(np.int64) * count + np.repeat(patterns.of_record, row_lengths)
    if count == 1:
        used_keys, columns = np.arange(design.shape[1]), keys
    else:
        used_keys, columns = distinct(keys, design.shape[1] * count)
    data = design.data * np.repeat(equations.model.weights, row_lengths)
    split = sp.csr_array((data, columns, design.indptr), shape=(design.shape[0], len(used_keys)))
    return split, used_keys // count, used_keys % count


def _node_shapes(equations: Equations) -> tuple[Array, Array]:
    """`Structure.shapes` and `Structure.shape_of`. Fixed columns share a shape if they serve the same traits."""
    examples, fixed_shape_of = distinct_rows(equations.model.fitted)
    trait_masks = equations.model.fitted[examples]
    unknowns_by_shape = [np.flatnonzero(mask) for mask in trait_masks]
    unknowns_by_shape += [np.arange(width) for width in equations.widths[1:]]
    shapes = np.zeros((len(unknowns_by_shape), 1 + equations.widths.max()), np.int64)
    for shape, unknowns in zip(shapes, unknowns_by_shape, strict=True):
        shape[0] = len(unknowns)
        shape[1 : 1 + len(unknowns)] = unknowns
    block_of_level = np.repeat(np.arange(len(equations.nodes) - 1), equations.nodes[1:])
    return shapes, np.concatenate([fixed_shape_of, len(trait_masks) + block_of_level])


class Structure:
    """The entries and elimination order for some parts of the equations. Its `tree` predicts a round's cost.

    A node is *active* if it is in one of those parts and has an unknown. Active nodes have numbers of their own.
    """

    shapes: Array  # shapes x (1 + widest part): how many unknowns a node has, and then which of its part's they are
    shape_of: Array  # by node: an index into `shapes`
    nodes: Array  # by active node: its index among all nodes
    number: Array  # by node: its index among the active nodes, or -1
    cliques: dict[int, Array]  # for each block whose K inverse has a dense part: that part's active nodes

    widths: Array  # by active node: how many unknowns it has

    def __init__(
        self,
        equations: Equations,
        parts: range,
        uses: float,
        hopeless: float = np.inf,
        earlier: EarlierOrder | None = None,
    ) -> None:
        """`uses` and `hopeless` limit the search for an order; see `best_order`. An `earlier` one may spare it."""
        self.equations, self.parts = equations, parts
        self._uses, self._hopeless, self._earlier = uses, hopeless, earlier
        self._known_products: list[Nonzeros] = []  # if finding the links took them
        self.blocks = [part - 1 for part in parts if part > 0]
        self.shapes, self.shape_of = _node_shapes(equations)
        is_chosen_part = np.isin(np.arange(len(equations.nodes)), parts)
        widths = self.shapes[self.shape_of, 0]
        is_active = np.repeat(is_chosen_part, equations.nodes) & (widths > 0)
        self.nodes = np.flatnonzero(is_active)
        self.number = np.where(is_active, np.cumsum(is_active) - 1, -1).astype(np.int32)
        self.widths = widths[self.nodes]
        self.cliques = {
            block: self.number[equations.first_node[block + 1] + equations.precisions[block].dense_levels]
            for block in self.blocks
            if len(equations.precisions[block].dense_levels)
        }

    @cached_property
    def related(self) -> Sparse:
        """The graph of the K inverses alone, among the active nodes."""
        pieces = list(self._relationship_inverses())
        rows = np.concatenate([NO_NODES, *(piece.rows for piece in pieces)], dtype=np.int32)
        columns = np.concatenate([NO_NODES, *(piece.columns for piece in pieces)], dtype=np.int32)
        return graph_of(rows, columns, len(self.nodes), tuple(self.cliques.values()))

    def _reach(self) -> Sparse:
        """Records x active nodes: by how many incidences the record reaches the node."""
        equations = self.equations
        shape = equations.model.records, len(self.nodes)
        reach = sp.csr_array(shape, dtype=np.int16)
        for incidence in equations.incidences:
            if incidence.part in self.parts:
                design = incidence.design
                nodes = self.number[equations.first_node[incidence.part] :][design.indices]
                counts = (nodes >= 0).astype(np.int16)  # the sum drops the zeros
                reach = reach + sp.csr_array((counts, np.maximum(nodes, 0), design.indptr), shape=shape)
        return reach

    @cached_property
    def links(self) -> Links | _KnownLinks:
        if self.blocks:  # the fixed effects' own equations are never ruled out, so their entries will be needed
            reach = self._reach()
            lengths = np.diff(reach.indptr).astype(np.float64)
            if lengths @ lengths <= LONG_ROW * reach.nnz:
                return Links(reach, self.equations.model.patterns.of_record, self.related)
        products = _joined(list(self._cross_products()))
        self._known_products = [products]
        graph = graph_of(products.rows, products.columns, len(self.nodes)) + self.related
        return _KnownLinks(graph, graph.nnz, len(products.rows))

    @property
    def graph(self) -> Sparse:
        return self.links.graph

    @property
    def entries(self) -> int:
        """About how many `nonzeros` there are."""
        return self.links.entries + self.related.nnz // 2 + len(self.nodes)

    @cached_property
    def tree(self) -> EliminationTree:
        if earlier := self._earlier:
            first_nodes = self.equations.first_node[:-1]
            now = np.concatenate([first + nodes for first, nodes in zip(first_nodes, earlier.nodes, strict=True)])
            order = self.number[now[earlier.order]]
            if tree := extended_order(self.graph, self.widths, order, earlier.flops, min(self._uses, ONE_ROUND)):
                return tree
        last = np.concatenate([NO_NODES, *self.cliques.values()])
        if len(last) and self.equations.nodes[0] and self.number[0] >= 0:
            last = np.append(last, self.number[0])  # the mean, whose pivot single precision finds only near the end
        return best_order(self.graph, self.widths, last, self._uses, self._hopeless)

    def nonzeros(self) -> Nonzeros:
        """The entries of all the left factors. They are large, so they are not kept here."""
        products, self._known_products = self._known_products or list(self._cross_products()), []
        return _joined([*products, *self._relationship_inverses()])

    def _cross_products(self) -> Iterator[Nonzeros]:
        """The entries of Z_i' D_p Z_j, for each pair of incidences."""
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
                kept = (rows >= 0) & (columns >= 0)
                if first == second:
                    kept &= rows >= columns
                kinds = (first * len(incidences) + second) * patterns + pattern[product.row[kept]]
                yield Nonzeros(rows[kept], columns[kept], kinds, product.data[kept])
                if first != second:
                    # Within one node, the product of two different incidences also enters transposed.
                    same = kept & (rows == columns)
                    kinds = (second * len(incidences) + first) * patterns + pattern[product.row[same]]
                    yield Nonzeros(rows[same], columns[same], kinds, product.data[same])

    def _relationship_inverses(self) -> Iterator[Nonzeros]:
        """The entries of the sparse part of each block's K inverse."""
        for block in self.blocks:
            lower = sp.tril(self.equations.precisions[block].sparse, format="coo")
            number = self.number[self.equations.first_node[block + 1] :]
            yield Nonzeros(number[lower.row], number[lower.col], np.full(lower.nnz, -1 - block), lower.data)
