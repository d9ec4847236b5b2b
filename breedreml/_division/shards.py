"""Cut an iterative engine's solve for the response into shards, one for each rank, and solve those together.

The shards' equations add up to the whole, and so do their preconditioners. The ranks thus take the steps that one
process would, to within rounding. Every rank has the factor of the fixed effects' own equations, and sums its
right-hand side with the others'.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from breedreml._division.blocks import SPARE, Part, after, parts_of
from breedreml._division.held import HeldLevels
from breedreml._division.placement import records_by_rank
from breedreml._estimation.engines.absorbed_equations import AbsorbedEquations
from breedreml._estimation.engines.fixed_equations import FixedFactor
from breedreml._estimation.engines.iterative import SINGLE_PRECISION_TOLERANCE, IterativeEngine
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.conjugate_gradients import conjugate_gradients
from breedreml._linalg.products import compact
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.ranks import ALONE, Ranks


class SavedRows(NamedTuple):
    """Where one rank's values of a block go in what `IterativeEngine.effects_so_far` gives."""

    levels: Array  # by held level: the index of its row
    nodes: Array | None  # by held node: the index of its row, or `SPARE`. None if the levels say all.
    size: int  # the number of all the rows


@frozen
class Shard:
    """All that one rank needs. It has no IDs."""

    ranks: Ranks
    model: MixedModel  # the rank's records and levels
    fixed: FixedFactor | None
    roots: list[Array]
    residuals: list[Array]
    x: Array  # held unknowns x 1: the start, which the solve improves in place
    tolerance: float
    max_iterations: int
    saved_rows: list[SavedRows]  # by block
    shared_levels: list[int]  # by block: how many are on every rank
    is_divided: list[bool]  # by block


def _held_model(whole: MixedModel, records: Array, parts: list[Part]) -> MixedModel:
    model = whole.with_records(records)
    blocks = []
    for block, part in zip(model.blocks, parts, strict=True):
        effects = tuple(compact(design[:, part.levels]) for design in block.effects)
        blocks.append(replace(block, relationship=HeldLevels(len(part.levels), part.unknowns), effects=effects))
    return replace(model, blocks=tuple(blocks))


def _held_start(engine: IterativeEngine, parts: list[Part]) -> Array:
    pieces = []
    for values, part in zip(engine.equations.parts(engine.x), parts, strict=True):
        held = values[part.nodes]
        held[part.nodes == SPARE] = 0
        pieces.append(held.reshape(-1, 1))
    return np.concatenate(pieces)


def _saved_rows(equations: AbsorbedEquations, block: int, part: Part) -> SavedRows:
    whole, levels = equations.unknowns[block], equations.model.blocks[block].relationship.size
    if whole.are_effects:
        return SavedRows(part.levels, None, levels)
    return SavedRows(part.levels, after(levels, part.nodes), levels + whole.nodes)


def can_divide(model: MixedModel, ranks: int) -> bool:
    return bool(model.blocks) and model.records >= ranks


def shards_of(engine: IterativeEngine, team: list[Ranks]) -> Iterator[Shard]:
    """A shard for each rank in turn, from an engine that is about to iterate. They refer to the engine's arrays."""
    model, equations = engine.whole, engine.equations
    records = records_by_rank(model, len(team))
    by_block = []
    for block, unknowns in zip(model.blocks, equations.unknowns, strict=True):
        recorded = [np.concatenate([design[own].indices for design in block.effects]) for own in records]
        by_block.append(parts_of(unknowns, block.relationship.size, recorded, team))

    for ranks, own_records in zip(team, records, strict=True):
        parts = [next(each) for each in by_block]
        fixed = replace(equations.fixed_factor, ranks=ranks) if equations.fixed_factor else None
        yield Shard(
            ranks=ranks,
            model=_held_model(model, own_records, parts),
            fixed=fixed,
            roots=engine.roots,
            residuals=engine.residuals,
            x=_held_start(engine, parts),
            tolerance=engine.tolerance,
            max_iterations=engine.controls.max_iterations,
            saved_rows=[_saved_rows(equations, k, part) for k, part in enumerate(parts)],
            shared_levels=[part.shared for part in parts],
            is_divided=[part.is_divided for part in parts],
        )


class ShardSolver:
    """Every rank must build one, and call its methods, at the same time."""

    def __init__(self, shard: Shard) -> None:
        self.shard = shard
        # To these equations the shard is a whole model: its factor and its unknowns do the exchanging.
        self.equations = AbsorbedEquations(shard.model, shard.model, ALONE, shard.fixed)
        self.equations.set_covariances(shard.roots, shard.residuals)
        for unknowns in self.equations.unknowns:
            unknowns.allow_rounding(shard.tolerance > SINGLE_PRECISION_TOLERANCE)

    def iterate(self, watch: Callable[[float], None]) -> None:
        """`watch` hears the relative residual of each iteration, which is the same on every rank."""
        shard, equations = self.shard, self.equations
        sides = equations.sides(shard.model.response[:, :, None])
        operators = equations.multiply, equations.precondition
        limits = shard.tolerance, shard.max_iterations
        conjugate_gradients(*operators, sides, shard.x, *limits, watch, shard.ranks, is_divided=True)

    def effects_so_far(self) -> list[Array]:
        """On the first rank, what the engine of the whole model would give. The others get an empty list."""
        shard, equations = self.shard, self.equations
        saved = []
        blocks = zip(equations.unknowns, equations.parts(shard.x), shard.roots, shard.saved_rows, strict=True)
        for unknowns, x, lower, rows in blocks:
            indices, values = rows.levels, unknowns.effects(x)
            if rows.nodes is not None:
                is_real = rows.nodes != SPARE
                indices, values = np.concatenate([indices, rows.nodes[is_real]]), np.concatenate([values, x[is_real]])
            whole = shard.ranks.rows_on_first(indices, values[:, :, 0] @ lower.T, rows.size)
            if whole is not None:
                saved.append(whole)
        return saved
