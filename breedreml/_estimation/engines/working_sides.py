"""The right-hand sides W'R^-1 F of the working variables, for a few equations at a time.

For a node and one incidence, with z_r its element in the design of record r, the rows are

    loading' (the sum over its records of z_r R_r^-1 (x) the sources of record r) mixing

The sum is only traits x (traits x sources), and the parameters come in once for the node. So neither F nor R^-1 F is
ever formed. See `working_variables.py` for the sources and the mixing.
"""

from typing import NamedTuple

import numpy as np

from breedreml._estimation.engines.equations import Equations
from breedreml._estimation.working_variables import WorkingVariables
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
    inverses: Array  # R^-1, patterns x traits x traits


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
    `design` has a row for each node, and `mixing` one for each parameter. `totals` is room for traits x
    (traits x sources), and `mixed` for the parameters.
    """
    traits, sources, parameters = len(loading), records.sources.shape[1], out.shape[1]
    for index in range(start, stop):
        first, last = design.indptr[nodes[index]], design.indptr[nodes[index] + 1]
        if first == last:
            continue
        totals[:] = 0.0
        for entry in range(first, last):
            record = np.uint64(design.indices[entry])
            pattern = np.uint64(records.pattern[record])
            weight = design.data[entry] * records.weights[record]
            for trait in range(traits):
                for other in range(traits):
                    scale = weight * records.inverses[pattern, trait, other]
                    for source in range(sources):
                        totals[trait, np.uint64(other * sources + source)] += scale * records.sources[record, source]
        for trait in range(traits):
            for parameter in range(parameters):
                total = 0.0
                for term in range(np.uint64(mixing.indptr[parameter]), np.uint64(mixing.indptr[parameter + 1])):
                    total += mixing.data[term] * totals[trait, np.uint64(mixing.indices[term])]
                mixed[parameter] = total
            for unknown in range(loading.shape[1]):
                row, share = row_of[index, unknown], loading[trait, unknown]
                if row >= 0 and share != 0:
                    for parameter in range(parameters):
                        out[np.uint64(row), parameter] += share * mixed[parameter]


class WorkingSides:
    """At the equations' present variances. `position` and `unknown` are those of a `CoefficientMatrix`."""

    def __init__(self, equations: Equations, position: Array, unknown: Array, variables: WorkingVariables) -> None:
        self.equations, self.unknown = equations, unknown
        self.positions = [part[:, :, 0] for part in equations.parts(position[:, None])]  # by part, nodes x width
        model = equations.model
        self.records = _Records(variables.sources, model.weights, model.patterns.of_record, equations.residual_inverses)
        by_parameter = variables.mixing.tocsc()
        self.mixing = _Rows(by_parameter.indptr, by_parameter.indices, by_parameter.data)

    def _nodes_among(self, unknowns: Array, part: int) -> Array:
        """The nodes of a part (indices) that these unknowns belong to. A node's unknowns must be consecutive."""
        first, stop = self.equations.first_unknown[part : part + 2]
        nodes = (unknowns[(first <= unknowns) & (unknowns < stop)] - first) // self.equations.widths[part]
        return nodes[np.diff(nodes, prepend=-1) != 0]

    def _add_nodes(
        self, start: int, stop: int, nodes: Array, row_of: Array, design: _Rows, loading: Array, out: Array
    ) -> None:
        traits, sources = len(loading), self.records.sources.shape[1]
        room = np.empty((traits, traits * sources)), np.empty(out.shape[1])
        _add_nodes(start, stop, nodes, row_of, design, loading, self.records, self.mixing, out, *room)

    def add_rows(self, first: int, out: Array) -> None:
        """Add to `out`, which is rows x parameters, the rows from the ordered equation `first` on."""
        equations = self.equations
        unknowns = self.unknown[first : first + len(out)]
        for incidence, loading in zip(equations.incidences, equations.loadings, strict=True):
            nodes = self._nodes_among(unknowns, incidence.part)
            row_of = self.positions[incidence.part][nodes] - first
            by_node = incidence.transposed
            design = _Rows(by_node.indptr, by_node.indices, by_node.data)
            work = len(nodes) * loading.size * out.shape[1]
            over_ranges(self._add_nodes, len(nodes), work, nodes, row_of, design, loading, out)
