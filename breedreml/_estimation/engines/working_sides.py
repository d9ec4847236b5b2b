"""The right-hand sides W'R^-1 F of the working variables, for a few equations at a time.

For a node and one incidence, with z_r its element in the design of record r, the rows are

    loading' (the sum over its records of z_r R_r^-1 (x) the sources of record r) mixing

The sum is only traits x (traits x sources), and the parameters come in once for the node. So neither F nor R^-1 F is
ever formed. Where a node has no more unknowns than there are traits, the loading goes into R^-1 beforehand.
See `working_variables.py` for the sources and the mixing.
"""

from typing import NamedTuple

import numpy as np

from breedreml._estimation.engines.equations import Equations, Incidence
from breedreml._estimation.working_variables import WorkingVariables
from breedreml._linalg.short_vectors import LANES, load, store
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import over_ranges


class _Rows(NamedTuple):
    """A sparse matrix by rows, as a kernel takes it."""

    indptr: Array
    indices: Array
    data: Array


class _Records(NamedTuple):
    sources: Array  # values, records x sources
    weights: Array  # by record
    pattern: Array  # by record: an index into `inverses`
    inverses: Array  # patterns x rows x traits: R^-1, or loading' R^-1


@kernel
def _add_nodes(
    start: int,
    stop: int,
    nodes: Array,
    row_of: Array,
    design: _Rows,
    loading: Array,
    records: _Records,
    mixing: _Rows,
    out: Array,
    totals: Array,
    mixed: Array,
) -> None:
    """Add the right-hand sides of `nodes[start:stop]` (indices) to `out`, which is rows x parameters.

    `row_of` has, for each of `nodes` and each of its unknowns, a row of `out`, or a negative number for none.
    `design` has a row for each node, and `mixing` one for each parameter. `totals` is room for the rows of
    `loading` x (traits x sources), and `mixed` for the parameters.
    """
    traits, sources, parameters = records.inverses.shape[2], records.sources.shape[1], out.shape[1]
    for index in range(start, stop):
        first, last = design.indptr[nodes[index]], design.indptr[nodes[index] + 1]
        if first == last:
            continue
        totals[:] = 0.0
        for entry in range(first, last):
            record = np.int64(design.indices[entry])
            pattern = np.uint64(records.pattern[record])
            weight = design.data[entry] * records.weights[record]
            for own in range(len(loading)):
                for trait in range(traits):
                    scale = weight * records.inverses[pattern, own, trait]
                    for source in range(0, sources if scale else 0, LANES):
                        place, rest = (own * traits + trait) * sources + source, sources - source
                        added = scale * load(records.sources, record * sources + source, rest)
                        store(totals, place, rest, load(totals, place, rest) + added)
        for own in range(len(loading)):
            for parameter in range(parameters):
                total = 0.0
                for term in range(np.uint64(mixing.indptr[parameter]), np.uint64(mixing.indptr[parameter + 1])):
                    total += mixing.data[term] * totals[own, np.uint64(mixing.indices[term])]
                mixed[parameter] = total
            for unknown in range(loading.shape[1]):
                row, share = row_of[index, unknown], loading[own, unknown]
                if row >= 0 and share != 0:
                    for parameter in range(parameters):
                        out[np.uint64(row), parameter] += share * mixed[parameter]


class _KernelIncidence(NamedTuple):
    """One incidence, as `_add_nodes` takes it."""

    design: _Rows
    loading: Array
    records: _Records


def _for_kernel(incidence: Incidence, loading: Array, records: _Records) -> _KernelIncidence:
    by_node = incidence.transposed
    traits, width = loading.shape
    if incidence.part > 0 and width <= traits:
        records = records._replace(inverses=loading.T @ records.inverses)
        loading = np.eye(width)
    return _KernelIncidence(_Rows(by_node.indptr, by_node.indices, by_node.data), loading, records)


class WorkingSides:
    """At the equations' present variances. `position` and `unknown` are those of a `CoefficientMatrix`."""

    def __init__(self, equations: Equations, position: Array, unknown: Array, variables: WorkingVariables) -> None:
        self.equations, self.unknown = equations, unknown
        self.positions = [part[:, :, 0] for part in equations.parts(position[:, None])]  # by part, nodes x width
        model = equations.model
        sources = np.ascontiguousarray(variables.sources)
        records = _Records(sources, model.weights, model.patterns.of_record, equations.residual_inverses)
        self.incidences = [
            _for_kernel(each, loading, records)
            for each, loading in zip(equations.incidences, equations.loadings, strict=True)
        ]
        by_parameter = variables.mixing.tocsc()
        self.mixing = _Rows(by_parameter.indptr, by_parameter.indices, by_parameter.data)

    def _nodes_among(self, unknowns: Array, part: int) -> Array:
        """The nodes of a part (indices) that these unknowns belong to. A node's unknowns must be consecutive."""
        first, stop = self.equations.first_unknown[part : part + 2]
        nodes = (unknowns[(first <= unknowns) & (unknowns < stop)] - first) // self.equations.widths[part]
        return nodes[np.diff(nodes, prepend=-1) != 0]

    def _add_nodes(
        self, start: int, stop: int, nodes: Array, row_of: Array, prepared: _KernelIncidence, out: Array
    ) -> None:
        traits, sources = self.equations.model.traits, prepared.records.sources.shape[1]
        room = np.empty((len(prepared.loading), traits * sources)), np.empty(out.shape[1])
        _add_nodes(start, stop, nodes, row_of, *prepared, self.mixing, out, *room)

    def add_rows(self, first: int, out: Array) -> None:
        """Add to `out`, which is rows x parameters, the rows from the ordered equation `first` on."""
        unknowns = self.unknown[first : first + len(out)]
        for incidence, prepared in zip(self.equations.incidences, self.incidences, strict=True):
            nodes = self._nodes_among(unknowns, incidence.part)
            row_of = self.positions[incidence.part][nodes] - first
            work = len(nodes) * prepared.loading.size * out.shape[1]
            over_ranges(self._add_nodes, len(nodes), work, nodes, row_of, prepared, out)
