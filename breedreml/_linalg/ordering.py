"""Choose the elimination order.

Hubs, such as sires used in every herd, mislead minimum degree: the factor is cheaper with them last.
How many to put last depends on the population, so a few numbers are tried while that pays.
"""

import numpy as np

from breedreml._linalg.elimination_tree import EliminationTree, elimination_tree
from breedreml._linalg.minimum_degree import minimum_degree
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.threads import in_parallel

# An ordering takes about as long, per edge, as this many flops of the factor.
FLOPS_PER_EDGE = 10_000
# The share of the flops that two more tries may be expected to save.
EXPECTED_SAVING = 0.2


def order_with_last(graph: Sparse, weights: Array, last: Array) -> EliminationTree:
    """Minimum degree on the other nodes, and then `last` as given."""
    rest = np.delete(np.arange(len(weights)), last)
    subgraph = graph[rest][:, rest]
    order = rest[minimum_degree(subgraph.indptr, subgraph.indices, weights[rest])]
    return elimination_tree(graph, weights, np.concatenate([order, last]))


def best_order(graph: Sparse, weights: Array, last: Array, uses: float, hopeless: float = np.inf) -> EliminationTree:
    """The cheapest order found for a graph that will be factored `uses` times. `last` ends it.

    The search stops early if the flops are beyond `hopeless`. It depends on no clock, so runs repeat.
    """
    size, degree = len(weights), np.diff(graph.indptr)
    by_degree = np.argsort(degree, kind="stable")
    by_degree = by_degree[~np.isin(by_degree, last)]
    dense = int((degree[by_degree] > 10 * np.sqrt(size)).sum())

    def attempt(halvings: float) -> EliminationTree:
        hubs = max(int(len(by_degree) / 2**halvings), dense)
        return order_with_last(graph, weights, np.concatenate([by_degree[len(by_degree) - hubs :], last]))

    tried: dict[float, EliminationTree] = {}
    wanted = [6.0, 7.0]
    while True:
        tried.update(zip(wanted, in_parallel(attempt, wanted), strict=True))
        best = min(tried, key=lambda halvings: tried[halvings].flops)
        avoidable = tried[best].flops - float(weights[last].sum()) ** 3 / 3
        if EXPECTED_SAVING * avoidable * uses < 2 * FLOPS_PER_EDGE * graph.nnz or tried[best].flops > hopeless:
            return tried[best]
        # Look beyond the best if it is at an end, and halve the gaps beside it.
        below = max((h for h in tried if h < best), default=None)
        above = min((h for h in tried if h > best), default=None)
        wanted = [(best + other) / 2 for other in (below, above) if other is not None and abs(best - other) > 0.25]
        wanted += [best - 1] * (below is None and best > 3) + [1.2 * best] * (above is None and 2**best < size)
        if not wanted:
            return tried[best]
