"""BLUP on several ranks, each of which holds only its own records, animals and markers.

1. The first rank alone reads the input, and sets up the equations as one process would.
2. It sends each other rank a shard, and puts the whole job aside on disk.
3. All the ranks iterate, each on its shard.
4. The first rank takes the job back, and resumes it at their solution. So the whole equations confirm that solution,
   and all that follows, such as reliabilities and the tables, is as for one process.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from time import monotonic
from typing import NamedTuple

import numpy as np

from breedreml._division.shards import Shard, ShardSolver, can_divide, shards_of
from breedreml._estimation.engines.iterative import IterativeEngine, show_iteration
from breedreml._estimation.engines.plans import Plan, iterative_plan
from breedreml._io.output.checkpoint import Checkpoint, Saved
from breedreml._model.analysis import Analysis
from breedreml._runtime import parcels
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.errors import count
from breedreml._runtime.log import log, phase, silenced
from breedreml._runtime.ranks import ALONE, NotNeeded, Ranks
from breedreml._runtime.signals import Stopped, undisturbed
from breedreml._runtime.solve_cost import SolveCost, measured
from breedreml._workflow.stages import fitting
from breedreml._workflow.stages.evaluation import Evaluation
from breedreml._workflow.stages.fitting import Fitting
from breedreml._workflow.stages.job import Job
from breedreml._workflow.stages.planning import plan_for, request_for, warn_of_idle_ranks

# What the first rank tells the others, in place of a shard.
NOT_NEEDED, DISMISSED = "not needed", "dismissed"
VECTORS = 8  # of the length of a shard's unknowns, that its solve takes


class _Halted(Exception):
    """Its argument is an engine that was about to iterate."""


class _Ready(NamedTuple):
    """All that the shards are cut from. It has none of the input's tables, so those can be freed first."""

    engine: IterativeEngine
    terms: list[str]  # by block: its name


class _Solved(NamedTuple):
    effects: Saved  # as a checkpoint has them
    errors: list[float]  # the relative residual at each iteration


def _solve(shard: Shard, checkpoint: Checkpoint | None) -> _Solved:
    """On every rank at once. Only the first has a checkpoint, and gets the effects."""
    ranks = shard.ranks
    widest = max(block.width for block in shard.model.blocks)
    require_memory((VECTORS + widest) * shard.x.nbytes, f"The shard of rank {ranks.rank}", "use more nodes")
    errors: list[float] = []
    last_saved = monotonic()

    def save_if(is_due: bool) -> None:
        """A checkpoint needs every rank, so they all heed any one whose time is up, or that got a signal."""
        nonlocal last_saved
        wishes = np.zeros((2, ranks.size))
        wishes[:, ranks.rank] = is_due, max(signals, default=0)
        is_wanted, signal = ranks.total(wishes).max(axis=1)
        if is_wanted or signal:
            effects = solver.effects_so_far()
            if checkpoint:
                checkpoint.save(None, effects)
            last_saved = monotonic()
        if signal:
            signals.clear()  # they are answered here
            raise Stopped(int(signal))

    def watch(error: float) -> None:
        errors.append(error)
        show_iteration(errors, shard.tolerance)
        save_if(monotonic() - last_saved > fitting.CHECKPOINT_SECONDS)

    with undisturbed() as signals:
        with measured() as whole_stay:
            solver = ShardSolver(shard)
            with measured() as iterating:
                solver.iterate(watch)
            solver.equations.release()
            effects = solver.effects_so_far()
        memory_by_rank = [each for own in ranks.gather(whole_stay.memory_by_rank) for each in own]
        save_if(is_due=False)
    SolveCost(iterating.seconds, memory_by_rank).tell()
    return _Solved(Saved.of_effects(effects), errors)


def work_on_a_shard(job: Job) -> None:
    """All that a rank but the first does. It stays until it is dismissed, so that no message is left unread."""
    is_needed = True
    with job.running():
        while (order := parcels.receive(job.ranks)) != DISMISSED:
            if isinstance(order, parcels.Parcel):
                _solve(parcels.unpacked(order, job.ranks), None)
                del order
                parcels.return_freed_memory()
            else:
                is_needed = False
    if not is_needed:
        raise NotNeeded


@contextmanager
def dismissing(ranks: Ranks) -> Iterator[None]:
    """For the first rank: however its work ends, the others stop waiting for a shard."""
    try:
        yield
    finally:
        parcels.send_word(DISMISSED, ranks)


def _plan(analysis: Analysis, before_iterating: Callable[[IterativeEngine], None]) -> Plan:
    request = request_for(analysis, estimating=False)
    controls = replace(request.controls, before_iterating=before_iterating)
    return iterative_plan(analysis.model, replace(request, controls=controls))


def _describe(terms: list[str], shard: Shard) -> None:
    ranks = shard.ranks.size
    log.info(f"The solve is divided among {ranks} ranks, with about {count(shard.model.records, 'record')} each")
    blocks = zip(terms, shard.model.blocks, shard.shared_levels, shard.is_divided, strict=True)
    for term, block, shared, is_divided in blocks:
        if is_divided:
            levels = count(block.relationship.size, "level")
            log.info(f"  {term}: the first rank holds {levels}, of which every rank holds {shared:,}")
        else:
            log.info(f"  {term}: its matrix cannot be divided, so the first rank holds all of it")


@dataclass
class FirstRank:
    """The part of the rank that reads and writes."""

    job: Job
    checkpoint: Checkpoint
    saved: Saved | None

    def _engine_before_iterating(self, analysis: Analysis) -> IterativeEngine:
        """Begin the job as one process would, with any checkpoint or warm start."""

        def halt(engine: IterativeEngine) -> None:
            raise _Halted(engine)

        beginning = Fitting(analysis, saved=self.saved, plan=_plan(analysis, halt))
        try:
            beginning.solve(beginning.estimate())
        except _Halted as halted:
            engine: IterativeEngine = halted.args[0]
            engine.after_iteration = lambda: None  # which would keep the whole job in memory
            return engine
        raise AssertionError("the engine did not iterate")

    def _prepare(self, whole: parcels.Shelf) -> _Ready | Fitting:
        """Read the job, and put it on the shelf. One that cannot be divided is returned, for this rank alone."""
        ranks = self.job.ranks
        analysis = replace(self.job, ranks=ALONE).analyse()
        with silenced():
            Evaluation(analysis)  # refuses a bad request before the long work
        if not self.saved:
            self.checkpoint.save()
        with phase("Analysis of the equations"):
            plan = plan_for(analysis)
        if plan.name != "iterative" or not can_divide(analysis.model, ranks.size):
            warn_of_idle_ranks(plan, ranks)
            parcels.send_word(NOT_NEEDED, ranks)
            return Fitting(analysis, ALONE, self.checkpoint, self.saved, plan=plan)
        whole.put(parcels.packed(analysis))
        return _Ready(self._engine_before_iterating(analysis), [design.name for design in analysis.random])

    def _send_shards(self, ready: _Ready, own: parcels.Shelf) -> None:
        """This rank's own goes by way of a shelf, so that it keeps none of the engine's arrays in memory."""
        ranks = self.job.ranks
        parcels.return_freed_memory()
        for shard in shards_of(ready.engine, [Ranks(rank, ranks.size) for rank in range(ranks.size)]):
            parcel = parcels.packed(shard, shard.ranks)
            if shard.ranks.rank == 0:
                _describe(ready.terms, shard)
                own.put(parcel)
            else:
                parcels.send(parcel, ranks, shard.ranks.rank)

    def _resumed(self, analysis: Analysis, solved: _Solved) -> Fitting:
        pending = [solved]  # only the first solve for the response is the one that the ranks did

        def resume(engine: IterativeEngine) -> None:
            if pending:
                engine.go_on_from(pending.pop().effects.effects(), solved.errors)

        return Fitting(analysis, ALONE, self.checkpoint, solved.effects, plan=_plan(analysis, resume))

    @contextmanager
    def fitting(self) -> Iterator[Fitting]:
        """The job, which has been solved already if it could be divided."""
        folder = self.checkpoint.scratch.parent
        with parcels.shelf_in(folder) as whole, parcels.shelf_in(folder) as own:
            prepared = self._prepare(whole)
            if isinstance(prepared, Fitting):
                yield prepared
                return
            with phase("Division among the ranks"):
                self._send_shards(prepared, own)
            del prepared
            parcels.return_freed_memory()
            with phase("Divided solve"):
                solved = _solve(parcels.unpacked(own.take(), self.job.ranks), self.checkpoint)
            try:
                parcels.return_freed_memory()
                yield self._resumed(parcels.unpacked(whole.take()), solved)
            except (Stopped, KeyboardInterrupt):
                self.checkpoint.save(None, solved.effects.effects())
                raise
