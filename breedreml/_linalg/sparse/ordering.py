"""Choose the order in which to eliminate the nodes of a graph, so that its Cholesky factor takes few flops.

Hubs, such as sires used in every herd, mislead minimum degree: the factor is cheaper with them last.
How many to put last depends on the population, so a few numbers are tried while that pays. A try puts last the
nodes of highest degree, as many as

    (the number of nodes) / 2^halvings

`weights` is the number of equations in each node, and `last` is indices of nodes.
"""

import numpy as np
import scipy.sparse as sp

from breedreml._linalg.products import sparse_product
from breedreml._linalg.sparse.elimination_tree import EliminationTree, elimination_tree
from breedreml._linalg.sparse.minimum_degree import minimum_degree
from breedreml._runtime.allocation import free_memory
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import in_parallel

# An ordering takes about as long, per edge, as this many flops of the factor.
FLOPS_PER_EDGE = 10_000
# Two more tries may be expected to save the share of the flops by which the best two differ, within these limits.
LEAST_SAVING, MOST_SAVING = 0.05, 0.2
# What one try takes, in bytes.
BYTES_PER_EDGE, BYTES_PER_NODE = 30, 200
# `least_flops` keeps one node in so many, and merges the others from at most so many links away.
SHRINKAGE, MERGING_STEPS = 48, 3


def ordering_memory(nodes: int, edges: int) -> float:
    """The bytes that `best_order` needs at least, beside the graph."""
    return float(BYTES_PER_NODE * nodes + BYTES_PER_EDGE * edges)


def order_with_last(graph: Sparse, weights: Array, last: Array) -> EliminationTree:
    """Minimum degree on the other nodes, and then `last` as given."""
    rest = np.delete(np.arange(len(weights)), last)
    subgraph = graph[rest][:, rest]
    order = rest[minimum_degree(subgraph.indptr, subgraph.indices, weights[rest])]
    return elimination_tree(graph, weights, np.concatenate([order, last]))


def _next_tries(tried: list[float], best: float, size: int) -> list[float]:
    """The halvings to try next: halfway across the gaps beside the best, and beyond it if it is at an end."""
    below = max((halvings for halvings in tried if halvings < best), default=None)
    above = min((halvings for halvings in tried if halvings > best), default=None)
    wanted = []
    for neighbour in (below, above):
        if neighbour is not None and abs(best - neighbour) > 0.25:
            wanted.append((best + neighbour) / 2)
    if below is None and best > 3:
        wanted.append(best - 1)
    if above is None and 2**best < size:
        wanted.append(1.2 * best)
    return wanted


def best_order(graph: Sparse, weights: Array, last: Array, uses: float, hopeless: float = np.inf) -> EliminationTree:
    """The cheapest order found for a graph that will be factored `uses` times. `last` ends it.

    The search stops early if the flops are beyond `hopeless`. It depends on no clock, so runs repeat.
    """
    size, degree = len(weights), np.diff(graph.indptr)
    by_degree = np.argsort(degree, kind="stable")
    by_degree = by_degree[~np.isin(by_degree, last)]
    least_hubs = int((degree[by_degree] > 10 * np.sqrt(size)).sum())  # such dense rows always go last

    def attempt(halvings: float) -> EliminationTree:
        hubs = max(int(len(by_degree) / 2**halvings), least_hubs)
        return order_with_last(graph, weights, np.concatenate([by_degree[len(by_degree) - hubs :], last]))

    tried: dict[float, EliminationTree] = {}
    wanted = [6.0, 7.0]
    hub_equations = float(weights[by_degree[len(by_degree) - len(by_degree) // 2**6 :]].sum())
    if hub_equations**3 / 3 > hopeless:  # then the try with more hubs is not likely to be the better
        tried[7.0] = attempt(7.0)
        if tried[7.0].flops > hopeless:
            return tried[7.0]
        wanted = [6.0]
    while True:
        if len(wanted) * ordering_memory(size, graph.nnz) < free_memory():
            trees = in_parallel(attempt, wanted)
        else:
            trees = [attempt(halvings) for halvings in wanted]
        tried.update(zip(wanted, trees, strict=True))
        best = min(tried, key=lambda halvings: tried[halvings].flops)
        avoidable = tried[best].flops - float(weights[last].sum()) ** 3 / 3
        lowest, second, *others = sorted(tree.flops for tree in tried.values())
        spread = second - lowest if others else np.inf  # two tries alone may be level on either side of a dip
        expected_saving = np.clip(spread, LEAST_SAVING * avoidable, MOST_SAVING * avoidable) * uses
        cost_of_tries = 2 * FLOPS_PER_EDGE * graph.nnz
        if expected_saving < cost_of_tries or tried[best].flops > hopeless:
            return tried[best]
        wanted = _next_tries(list(tried), best, size)
        if not wanted:
            return tried[best]


def extended_order(graph: Sparse, weights: Array, order: Array, flops: float, uses: float) -> EliminationTree | None:
    """An `order` of some of the nodes, which took `flops` among those alone, after all the others from the last back.

    That suits animals without descendants, since parents come first. None if a new search may be expected to pay.
    """
    others = np.delete(np.arange(len(weights)), order)[::-1]
    tree = elimination_tree(graph, weights, np.concatenate([others, order]))
    cost_of_tries = 2 * FLOPS_PER_EDGE * graph.nnz
    return tree if (tree.flops - flops) * uses < cost_of_tries else None


@kernel
def _spread_homes(indptr: Array, indices: Array, weights: Array, centre_weights: Array, home: Array) -> None:
    """Give each node without a `home` the first that a neighbour has, of the centres that are no heavier than it."""
    for node in range(len(home)):
        if home[node] < 0:
            first = len(centre_weights)
            for entry in range(indptr[node], indptr[node + 1]):
                centre = home[indices[entry]]
                if 0 <= centre < first and centre_weights[centre] <= weights[node]:
                    first = centre
            if first < len(centre_weights):
                home[node] = first


def _contracted(graph: Sparse, weights: Array, centres: Array) -> Sparse:
    """The graph among `centres` (indices), with each other node merged into one that is near it, or dropped."""
    home = np.full(len(weights), -1, np.int32)  # by node: an index into `centres`
    home[centres] = np.arange(len(centres))
    for _ in range(MERGING_STEPS):
        _spread_homes(graph.indptr, graph.indices, weights, weights[centres], home)
    merged = np.flatnonzero(home >= 0).astype(np.int32)
    members = sp.csr_array((np.ones(len(merged), np.bool_), (home[merged], merged)), (len(centres), len(weights)))
    links = sparse_product(sparse_product(members, graph), members.T.tocsr())
    links.setdiag(False)
    links.eliminate_zeros()
    return links


def least_flops(graph: Sparse, weights: Array) -> float:
    """About a lower bound on the flops of any order, in a small part of the time that finding one takes.

    Merging a node into a linked one that is no heavier never makes a graph harder to factor. In a pedigree, merging
    each animal into a parent with many offspring leaves a graph of sires, which holds much of the difficulty.
    """
    count = len(weights) // SHRINKAGE
    if not count or not graph.nnz:
        return 0.0
    centres = np.argsort(np.diff(graph.indptr), kind="stable")[-count:]
    hubs = np.arange(count - count // 2**6, count)
    return order_with_last(_contracted(graph, weights, centres), weights[centres], hubs).flops
