"""The work and memory that each engine would need, predicted from the model's shape before anything is built.

Work is in flops of dense BLAS, and slower operations count as the flops that would take as long. Memory is in bytes.
The figures only have to rank the engines, and to tell a job that fits from one that does not.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import Literal

import numpy as np

from breedreml._estimation.engines import iterative, spectral
from breedreml._estimation.engines.banded import banded_engine
from breedreml._estimation.engines.base import Engine
from breedreml._estimation.engines.canonical import CanonicalEngine
from breedreml._estimation.engines.coefficient_matrix import LARGEST_SPARE
from breedreml._estimation.engines.dense_inverse import DenseEngine, recorded_relationships
from breedreml._estimation.engines.equations import Equations
from breedreml._estimation.engines.grouped import GroupedEngine
from breedreml._estimation.engines.marginal import PEV_TILE
from breedreml._estimation.engines.one_effect import OneEffectEngine, has_one_effect
from breedreml._estimation.engines.quaas_pollak import QuaasPollak
from breedreml._estimation.engines.sparse import SparseEngine
from breedreml._estimation.engines.structure import EarlierOrder, Structure
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.relationship import Identity
from breedreml._linalg.sparse.cholesky import SparseCholesky
from breedreml._linalg.sparse.ordering import SHRINKAGE, least_flops, ordering_memory
from breedreml._runtime.allocation import free_memory, memory_text, require_memory
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log
from breedreml._runtime.ranks import ALONE, Ranks

# An exact fit is given up only beyond this, some ten minutes on a laptop, and then only if iterating is
# predicted to be several times quicker.
TOO_LONG = 5e13
ITERATIVE_ADVANTAGE = 3
# Products with the equations in one round: for the data, and for each sample, which is solved roughly and in a batch.
RESPONSE_PRODUCTS = 500
SAMPLE_PRODUCTS = 40
STREAMING_COST = 40  # a multiply-add that waits on memory, in flops of dense BLAS
PASS_COST = 12 * STREAMING_COST  # of a product with a pedigree's matrix, for each animal
GENOTYPE_COST = 4  # of the two products with one packed genotype
EIGEN_COST = 10  # a symmetric eigendecomposition, in units of n^3
# Work that is not worth saving, by a dense engine for sparse equations or by a rough start.
NEGLIGIBLE = 1e10
EXTRA_ROUNDS_PER_TRAIT = 0.3  # after a rough start: highly correlated traits magnify its error
# The samples of an early round may take this share of an exact round's work.
SAMPLING_SHARE = 0.1
FEWEST_SAMPLES, MOST_SAMPLES = 4, 64
# The sparse engine's bytes: for a level or a design's entry while the links are counted, and then for what it keeps.
PLANNING_BYTES_PER_LEVEL, PLANNING_BYTES_PER_ENTRY = 300, 30
BYTES_PER_ENTRY = 70
BYTES_PER_NONZERO = {"builtin": 9.0, "cholmod": 90.0}


@frozen
class Request:
    """What a job will ask of its engine, and what the user has said about the choice."""

    solver: Literal["auto", "direct", "iterative"] = "auto"
    engine: str = "auto"  # or a name in `choice.EXACT_ENGINES`
    backend: Literal["builtin", "cholmod"] = "builtin"
    restricted: bool = True  # REML, and not ML
    rounds: float = 6  # that the estimation is expected to take
    later_rounds: float = 0  # for tests and profiles
    may_start_roughly: bool = False
    parameters: int = 0  # how many are estimated
    has_known_variances: bool = False  # the job is BLUP, and not the last solve after an estimation
    controls: iterative.Controls = field(default_factory=iterative.Controls)
    needs_exact: str | None = None  # what the iterative engine could not deliver
    ranks: Ranks = ALONE
    earlier: EarlierOrder | None = None  # from the rounds, for the last pass over all levels

    @property
    def all_rounds(self) -> float:
        return self.rounds + self.later_rounds

    @property
    def may_iterate(self) -> bool:
        is_left_open = self.solver == "auto" and self.engine == "auto" and self.backend == "builtin"
        return is_left_open and not self.needs_exact


@frozen
class Plan:
    """One engine's cost for a whole job, and the way to build it."""

    name: str
    work: float
    memory: float
    build: Callable[[], Engine]
    flops_per_round: float = 0.0
    rough: Callable[[MixedModel], Engine] | None = None  # for starting values; it takes the built engine's model
    has_early_rounds: bool = False  # in single precision; see `loop/early_rounds.py`
    early_samples: int = 0  # how many simulated responses stand in for the inverse there, if any
    is_canonical: bool = False
    is_bound: bool = False  # the work and memory are only lower bounds, which were enough to rule the engine out
    spare_memory: float = 0.0  # what it takes besides, to save time, if that is free
    errors_memory: float = 0.0  # what it takes besides, for one batch of prediction errors
    order: EarlierOrder | None = None  # of the sparse engine's nodes

    def __str__(self) -> str:
        name = f"{self.name} by canonical transformation" if self.is_canonical else self.name
        work = f"{self.work / 1e9:,.1f} GFLOP" if self.work >= 1e9 else f"{self.work / 1e6:,.1f} MFLOP"
        if self.is_bound:
            figures = f"{work}, {memory_text(self.memory)}" if self.work else memory_text(self.memory)
            return f"{name} (at least {figures})"
        return f"{name} ({work}, {memory_text(self.memory)})"


def _working_memory(model: MixedModel, request: Request) -> float:
    """For the working variables: three copies of each, as a response and as a solution."""
    return 8.0 * (request.parameters + 2) * 3 * (model.response.size + model.equations)


def _sparse_working_memory(model: MixedModel, request: Request, tallest: int) -> float:
    """For the working variables' sources, twice, and for the rows that wait in `inverse_form`."""
    if model.finest < 1:  # nearly dependent traits need them whole
        return _working_memory(model, request)
    sources = sum(block.width * len(block.effects) for block in model.blocks) + model.traits * len(model.class_sizes)
    return 8.0 * (2 * model.records * min(sources, 2 * request.parameters) + 2 * tallest * request.parameters)


def _with_early_rounds(plan: Plan, model: MixedModel, request: Request, sample_work: float) -> Plan:
    """With early rounds where they pay. `sample_work` is that of drawing one response and solving for it."""
    needs_all_digits = model.has_noise or model.finest < 1
    if not request.may_start_roughly or not request.restricted or needs_all_digits or plan.flops_per_round < NEGLIGIBLE:
        return plan
    samples = min(int(SAMPLING_SHARE * plan.flops_per_round / sample_work), MOST_SAMPLES)
    if samples < FEWEST_SAMPLES:
        return replace(plan, has_early_rounds=True)
    return replace(plan, has_early_rounds=True, early_samples=samples, spare_memory=0.0)


def _with_groups_as_levels(
    plan_for: Callable[[MixedModel, Request], Plan], model: MixedModel, request: Request
) -> Plan:
    """The plan for a model whose groups have no stored covariates."""

    @functools.cache
    def plan_with_covariates() -> Plan:
        log.info("  A genetic covariance matrix is nearly singular, so the groups are fitted as covariates")
        plan = plan_for(model.with_covariates(), request)
        way_out = "use fewer groups, or pedigree.random_groups"
        require_memory(plan.memory, f"The {plan.name} engine, with a covariate for each group,", way_out)
        return plan

    form = QuaasPollak(model)
    inner = plan_for(form.model, request)

    def build() -> Engine:
        return GroupedEngine(form, inner.build(), lambda: plan_with_covariates().build())

    return replace(inner, build=build, has_early_rounds=False)  # the groups' equations need all their digits


def _planning_memory(model: MixedModel) -> float:
    """What it takes to count the links of the sparse equations, and to hold their dense blocks."""
    levels = sum(block.relationship.size for block in model.blocks)
    entries = model.fixed.nnz + sum(block.effects[0].nnz for block in model.blocks)
    dense_elements = sum((block.rank * block.relationship.dense_size) ** 2 / 2 for block in model.blocks)
    return PLANNING_BYTES_PER_LEVEL * levels + PLANNING_BYTES_PER_ENTRY * entries + 8 * dense_elements


def _joint_sparse_plan(model: MixedModel, request: Request, too_long: float) -> Plan:
    """With all the traits in one system. Each step of the analysis is taken only if the fit is still within reach."""
    if model.groups:
        # The groups' levels renumber the nodes, so the order would not serve the last pass.
        plan = _with_groups_as_levels(functools.partial(_joint_sparse_plan, too_long=too_long), model, request)
        return replace(plan, order=None)
    uses = 3 * request.all_rounds  # a round is a factor, and a selected inverse that costs twice as much
    hopeless = 2 * too_long / uses  # more tries at an order seldom halve the flops
    backend: type[SparseCholesky] = SparseCholesky
    if request.backend == "cholmod":
        from breedreml._linalg.sparse.cholmod import CholmodCholesky

        backend = CholmodCholesky

    @functools.cache
    def analysed() -> Structure:
        return Structure(Equations(model), range(len(model.blocks) + 1), uses, hopeless, request.earlier)

    def build() -> Engine:
        return SparseEngine(analysed(), request.restricted, backend)

    memory = _planning_memory(model)
    if memory > free_memory():
        return Plan("sparse", 0.0, memory, build, is_bound=True)
    structure = analysed()
    could_be_hopeless = (model.equations / SHRINKAGE) ** 3 / 3 * uses > too_long
    if could_be_hopeless and not request.earlier:
        flops = least_flops(structure.related, structure.widths)
        if uses * flops > too_long:
            return Plan("sparse", uses * flops, memory, build, is_bound=True)
    entries_memory = BYTES_PER_ENTRY * structure.entries
    graph_memory = 5 * structure.links.edges + ordering_memory(len(structure.nodes), structure.links.edges)
    if max(entries_memory, graph_memory) > free_memory():
        return Plan("sparse", 0.0, max(entries_memory, graph_memory), build, is_bound=True)

    tree = structure.tree
    factor_memory = BYTES_PER_NONZERO[request.backend] * tree.nonzeros
    if not request.restricted:
        factor_memory *= 2  # ML also factors the equations without the fixed effects
    memory = factor_memory + entries_memory + _sparse_working_memory(model, request, int(tree.height.max()))
    keeps_spare = request.may_start_roughly and 8 * tree.nonzeros < LARGEST_SPARE
    own_nodes = [np.arange(nodes) for nodes in structure.equations.nodes]
    plan = Plan(
        "sparse",
        work=uses * tree.flops,
        memory=memory,
        build=build,
        flops_per_round=3 * tree.flops,
        spare_memory=8.0 * tree.nonzeros if keeps_spare else 0.0,
        order=EarlierOrder(own_nodes, structure.nodes[tree.order], tree.flops),
    )
    if request.backend == "cholmod":
        return plan
    sample_work = 4.0 * tree.nonzeros + 2 * PASS_COST * (model.equations + model.response.size)
    roots_work = 2 * sum(float(block.relationship.dense_size) ** 3 for block in model.blocks)
    if roots_work > plan.flops_per_round:  # to draw from a dense K takes its root, which would cost more than it saves
        sample_work = math.inf
    return _with_early_rounds(plan, model, request, sample_work)


def _forming_work(model: MixedModel) -> float:
    """The work of forming, column by column, the relationship matrices that are not stored whole."""
    work = 0.0
    for block in model.blocks:
        matrix = block.relationship
        if not isinstance(matrix, Identity) and matrix.dense_size < matrix.size:
            per_column = PASS_COST * matrix.size + 2.0 * matrix.dense_size**2
            work += matrix.size * per_column
    return work


def _joint_dense_plan(model: MixedModel, request: Request) -> Plan:
    """With all the traits in one V."""
    size, fixed = float(model.observations), model.fixed_rank
    related = [block for block in model.blocks if not isinstance(block.relationship, Identity)]
    stored_relationships = sum(len(block.recorded_levels) ** 2 for block in related)
    memory = 8 * (size**2 + stored_relationships + 5 * size * fixed)
    # Each of these effects needs a product with V inverse for its reliability.
    effects: float = sum(block.width * block.relationship.size for block in model.blocks)
    engine: type[DenseEngine] = DenseEngine
    inversion = size**3
    if has_one_effect(model):  # then the diagonal of V inverse serves the rounds, and the recorded levels
        engine = OneEffectEngine
        inversion *= 2 / 3
        effects = max(effects - size, 0)
    flops = inversion + 4 * size**2 * fixed + 2 * size * fixed**2
    relationships = functools.cache(lambda: recorded_relationships(model))
    plan = Plan(
        "dense",
        work=request.all_rounds * flops + size**2 * effects + _forming_work(model),
        memory=memory + _working_memory(model, request),
        build=lambda: engine(model, request.restricted, relationships()),
        flops_per_round=flops,
        errors_memory=8 * 3.5 * min(PEV_TILE, size * effects),  # the sides, their solutions, and K's columns
    )
    if request.may_start_roughly and model.has_equal_designs:
        return replace(plan, rough=lambda whole: banded_engine(whole, relationships()[0]))
    return _with_early_rounds(plan, model, request, sample_work=4 * size**2 + 2 * stored_relationships)


def _by_trait(plan_for: Callable[[MixedModel, Request], Plan], model: MixedModel, request: Request) -> Plan:
    """The plan, through the canonical transformation where the model allows it."""
    traits = model.traits
    if traits == 1 or not model.has_equal_designs:
        return plan_for(model, request)
    all_traits = replace(request, rounds=traits * request.rounds, later_rounds=traits * request.later_rounds)
    one = plan_for(model.first_trait(), all_traits)
    return replace(
        one,
        memory=traits * one.memory,
        spare_memory=traits * one.spare_memory,
        build=lambda: CanonicalEngine(model, one.build()),
        flops_per_round=traits * one.flops_per_round,
        is_canonical=True,
    )


def longest_exact_work(model: MixedModel, request: Request) -> float:
    """The work beyond which an exact engine gives way to the iterative one."""
    if not request.may_iterate:
        return math.inf
    return max(TOO_LONG, ITERATIVE_ADVANTAGE * iterative_plan(model, request).work)


def sparse_plan(model: MixedModel, request: Request) -> Plan:
    joint_plan = functools.partial(_joint_sparse_plan, too_long=longest_exact_work(model, request))
    return _by_trait(joint_plan, model, request)


def dense_plan(model: MixedModel, request: Request) -> Plan:
    """With a rough start where that saves work."""
    if not model.has_equal_designs:
        return _joint_dense_plan(model, request)
    plain = _by_trait(_joint_dense_plan, model, replace(request, may_start_roughly=False))
    can_start_roughly = request.may_start_roughly and request.restricted
    if not can_start_roughly or plain.work < NEGLIGIBLE:
        return plain
    short = _by_trait(_joint_dense_plan, model, replace(request, rounds=1 + EXTRA_ROUNDS_PER_TRAIT * model.traits))
    # The reduction has twice the flops of a round, in single precision. It is over before V's memory is touched.
    return replace(short, work=short.work + 2 / 3 * float(model.records) ** 3)


def spectral_plan(model: MixedModel, request: Request) -> Plan:
    size, fixed = float(model.records), model.fixed_rank
    flops = 4 * size * model.traits * fixed**2 + 2 * size**2 * model.traits * (request.parameters + 2)
    decomposition = EIGEN_COST * size**3
    reliabilities = 2 * size**2 * model.blocks[0].relationship.size
    work = _forming_work(model) + decomposition + request.all_rounds * flops + reliabilities
    memory = 8 * (4 * size**2 + 5 * size * model.traits * fixed)
    return Plan("spectral", work, memory, lambda: spectral.SpectralEngine(model, request.restricted), flops)


def iterative_plan(model: MixedModel, request: Request) -> Plan:
    if model.groups:
        return _with_groups_as_levels(iterative_plan, model, request)
    is_estimating = request.parameters > 0
    sides = request.controls.samples + request.parameters if is_estimating else 1

    random_entries = sum(effect.nnz for block in model.blocks for effect in block.effects)
    sparse_entries = model.traits * (model.fixed.nnz + random_entries)
    dense_entries = sum(block.rank * block.relationship.dense_size**2 for block in model.blocks)
    sparse_product = STREAMING_COST * (2 * sparse_entries + 12 * model.equations)
    dense_product = dense_entries * (2 + STREAMING_COST / sides)  # the sides share one reading of the matrix
    genotype_product = GENOTYPE_COST * sum(block.rank * block.relationship.genotypes for block in model.blocks)
    products = RESPONSE_PRODUCTS + SAMPLE_PRODUCTS * (sides - 1)
    work = request.rounds * products * (sparse_product + dense_product + genotype_product)

    batch = min(sides, iterative.batch_size(model.equations))
    vectors = 8.0 * batch * (5 * model.equations + 4 * model.response.size / request.ranks.size)
    level_blocks = sum(56.0 * block.rank**2 * block.relationship.size for block in model.blocks)
    last_solutions = 4.0 * sides * model.equations
    memory = vectors + level_blocks + last_solutions
    # Where G is not inverted, there are up to twice the unknowns, and a product makes several arrays of them.
    without_inverse = [block for block in model.blocks if not block.relationship.has_inverse]
    memory += 8.0 * batch * 10 * sum(block.rank * block.relationship.size for block in without_inverse)
    if is_estimating:
        memory += _working_memory(model, request)
    return Plan("iterative", work, memory, lambda: iterative.IterativeEngine(model, request.controls, request.ranks))
