"""From a seed to a job: a design, then each feature with its own chance, then simulated records.

To add a feature, write one function under `@feature(chance, applies)`. Each draws from a random stream of its own, so
a new one changes only the jobs that get it.
"""

import zlib
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.random_jobs.animals import DAM, FIRST_YEAR, SIRE, UNKNOWN, breed, drop_genes
from benchmarks.random_jobs.job import Curve, Fixed, Job, Term
from benchmarks.random_jobs.oracle import Oracle

DESIGNS = {"animal model": 0.42, "repeated records": 0.2, "test days": 0.18, "sire model": 0.2}
DAYS = (5, 35)
DAYS_ON_TEST = 112

Change = Callable[[Job, Generator], None]
Condition = Callable[[Job], bool]


class Feature(NamedTuple):
    name: str
    chance: float
    applies: Condition
    change: Change


FEATURES: list[Feature] = []  # in the order in which they are applied


def feature(chance: float, applies: Condition = lambda job: True) -> Callable[[Change], Change]:
    def register(change: Change) -> Change:
        FEATURES.append(Feature(change.__name__.replace("_", " "), chance, applies, change))
        return change

    return register


def several_traits(job: Job) -> bool:
    return len(job.traits) > 1


def is_repeated(job: Job) -> bool:
    return job.has("repeated records", "test days")


def is_animal_model(job: Job) -> bool:
    return not job.has("sire model")


def on_pedigree(job: Job) -> bool:
    return job.terms[0].relationship in ("pedigree", "single-step")


def has_room(job: Job) -> bool:
    """Whether the genetic matrix can grow. A hundred records say little about more than four rows."""
    genetic = [term for term in job.terms if term.matrix == job.terms[0].name]
    return len(job.traits) <= 2 and len(genetic) == 1 and not genetic[0].curve and not genetic[0].by


def some_traits(job: Job, rng: Generator) -> tuple[int, ...]:
    """All of them, or one."""
    return job.traits if rng.random() < 0.6 else (int(rng.choice(job.traits)),)


def recorded(job: Job) -> np.ndarray:
    """The animal of each record."""
    return job.ids["id"]


def level_by_animal(job: Job, rng: Generator, levels: int) -> np.ndarray:
    return rng.integers(levels, size=len(job.animals))[recorded(job)]


def start(seed: int, rng: Generator) -> Job:
    """A pedigree, records on its last two generations, herds and one genetic term."""
    design = str(rng.choice(list(DESIGNS), p=list(DESIGNS.values())))
    traits = int(rng.choice([1, 2, 3], p=[0.45, 0.43, 0.12]))
    if design == "test days":
        traits = min(traits, 2)
    records = int(rng.integers(70, 141))
    if traits == 1 and rng.random() < 0.25:
        records = int(rng.integers(141, 240))
    each = {"repeated records": 2.5, "test days": 4}.get(design, 1)
    young = int(records / each)
    animals = breed(
        rng, [20, 16, 20, young // 2, young - young // 2], 12 if design == "sire model" else 6, int(rng.integers(1, 3))
    )
    own = np.flatnonzero(animals.generation >= 3)
    own = np.sort(np.concatenate([own, rng.choice(own, records - young)]))
    job = Job(seed, animals, np.ones((records, traits), bool), [design, f"traits: {traits}"])
    job.ids["id"] = own
    job.factors["sex"] = animals.is_male[own].astype(int)
    job.factors["year"] = animals.generation[own] - 3
    job.factors["herd"] = level_by_animal(job, rng, int(rng.integers(2, 6)))
    job.fixed.append(Fixed(job.traits, ("herd",)))
    if design == "sire model":
        job.terms.append(Term("sire", ("sire",), "sire", job.traits, "pedigree"))
    else:
        job.terms.append(Term("animal", ("id",), "animal", job.traits, "pedigree"))
    return job


# The pedigree


@feature(0.4)
def missing_parents(job: Job, rng: Generator) -> None:
    job.animals.parents[rng.random(job.animals.parents.shape) < rng.uniform(0.03, 0.25)] = UNKNOWN


@feature(0.08, is_animal_model)
def genomic(job: Job, rng: Generator) -> None:
    job.terms[0].relationship = "genomic"
    job.dosages = drop_genes(rng, job.animals)
    job.genotyped = np.flatnonzero(job.animals.generation >= 2)
    job.dosages[rng.random(job.dosages.shape) < 0.005] = np.nan


@feature(0.1, on_pedigree)
def single_step(job: Job, rng: Generator) -> None:
    job.terms[0].relationship = "single-step"
    job.dosages = drop_genes(rng, job.animals)
    job.genotyped = np.sort(rng.choice(np.flatnonzero(job.animals.generation >= 2), 30, replace=False))


@feature(0.05, lambda job: is_animal_model(job) and job.dosages is None)
def own_matrix(job: Job, rng: Generator) -> None:
    job.terms[0].relationship = "file"
    job.file_scale = float(rng.choice([0.4, 1, 3]))


@feature(0.25, on_pedigree)
def groups(job: Job, rng: Generator) -> None:
    animals = job.animals
    animals.groups = rng.integers(UNKNOWN if rng.random() < 0.3 else 0, 3, size=animals.parents.shape)
    if animals.line.any():
        animals.groups = np.column_stack([animals.line, animals.line])
    animals.groups[animals.parents != UNKNOWN] = UNKNOWN


@feature(0.4, lambda job: job.has("groups"))
def group_without_records(job: Job, rng: Generator) -> None:
    animals = job.animals
    has_no_heirs = ~np.isin(np.arange(len(animals)), animals.parents) & (animals.generation < 3)
    newcomers = np.flatnonzero(has_no_heirs)[-3:]
    animals.parents[newcomers] = UNKNOWN
    animals.groups[newcomers] = animals.groups.max() + 1


@feature(0.5, lambda job: job.has("groups") and job.animals.line.any())
def groups_confounded_with_herds(job: Job, rng: Generator) -> None:
    job.factors["herd"] = 2 * job.animals.line[recorded(job)] + level_by_animal(job, rng, 2)


@feature(0.08, lambda job: on_pedigree(job) and not job.has("groups"))
def groups_by_year(job: Job, rng: Generator) -> None:
    animals, cut = job.animals, int(rng.integers(1, 4))
    job.group_year = FIRST_YEAR + cut
    period = (animals.generation >= cut).astype(int)
    animals.groups = np.where(animals.parents == UNKNOWN, np.column_stack([period, period + 2]), UNKNOWN)


@feature(0.18, lambda job: on_pedigree(job) and not job.has("groups by year"))
def depth(job: Job, rng: Generator) -> None:
    job.depth = int(rng.integers(1, 3))


@feature(0.06, lambda job: job.terms[0].relationship == "pedigree")
def inbreeding_ignored(job: Job, rng: Generator) -> None:
    job.inbreeding = False


@feature(0.3, lambda job: job.has("groups"))
def random_groups(job: Job, rng: Generator) -> None:
    job.random_groups = float(rng.choice([0.1, 1, 5]))


@feature(0.1, lambda job: on_pedigree(job) and not job.has("groups", "groups by year", "depth", "inbreeding ignored"))
def metafounders(job: Job, rng: Generator) -> None:
    animals = job.animals
    animals.groups = np.where(animals.parents == UNKNOWN, rng.integers(3, size=animals.parents.shape), UNKNOWN)
    base_means = rng.uniform(-0.8, 0.8, (animals.groups.max() + 1, 20))
    job.gamma = (2 * base_means @ base_means.T / 20).round(3)


@feature(0.5, lambda job: job.has("single step") and job.has("groups", "groups by year"))
def groups_out_of_g(job: Job, rng: Generator) -> None:
    job.groups_in_g = False


@feature(0.6, lambda job: job.has("groups", "groups by year") and not job.has("random groups", "groups out of g"))
def groups_as_levels(job: Job, rng: Generator) -> None:
    """The job stays as it is, but is fitted as one with many groups would be."""


@feature(0.15)
def clones(job: Job, rng: Generator) -> None:
    """Some animals, parents among them, become copies of an earlier one of their generation, line and sex."""
    animals = job.animals
    kind = 4 * animals.generation + 2 * animals.line + animals.is_male
    for copy in np.flatnonzero((animals.generation > 0) & (rng.random(len(animals)) < 0.25)):
        if len(earlier := np.flatnonzero(kind[:copy] == kind[copy])):
            animals.original[copy] = animals.original[rng.choice(earlier)]
    animals.parents, animals.groups = animals.parents[animals.original], animals.groups[animals.original]
    if job.dosages is not None:
        job.dosages = np.where(np.isnan(job.dosages[animals.original]), np.nan, drop_genes(rng, animals))


# Random terms


@feature(0.9, is_repeated)
def permanent_environment(job: Job, rng: Generator) -> None:
    job.terms.append(Term("pe", ("id",), "animal", job.traits))


@feature(1.0, lambda job: job.has("test days"))
def curve(job: Job, rng: Generator) -> None:
    job.numbers["dim"] = rng.choice(np.arange(DAYS[0], DAYS[1] + 1, 3), job.records).astype(float)
    job.fixed.append(Fixed(job.traits, curve=Curve("legendre", "dim", 2, DAYS)))
    degree = 1 if several_traits(job) else int(rng.choice([1, 1, 2]))
    job.terms[0].curve = Curve("legendre", "dim", degree, DAYS)
    if job.has("permanent environment") and not several_traits(job) and rng.random() < 0.6:
        job.term("pe").curve = Curve("legendre", "dim", 1, DAYS)


@feature(0.35, lambda job: job.has("curve"))
def spline_curves(job: Job, rng: Generator) -> None:
    """In place of the fixed polynomial, and of the random ones with as many coefficients."""
    first, last = DAYS
    job.fixed[-1] = Fixed(job.traits, curve=Curve("spline", "dim", knots=(first, 12, 23, last)))
    for term in job.terms:
        if term.curve:
            knots = (first, int(rng.integers(14, 24)), last) if term.curve.degree == 2 else DAYS
            term.curve = Curve("spline", "dim", knots=knots)


@feature(0.4, lambda job: job.has("curve") and several_traits(job))
def trait_without_a_curve(job: Job, rng: Generator) -> None:
    job.terms[0].traits = (0,)
    job.terms.append(Term("plain", ("id",), "animal", (1,), job.terms[0].relationship, joins="animal"))


@feature(0.4, is_repeated)
def herd_test_day(job: Job, rng: Generator) -> None:
    job.factors["htd"] = rng.integers(15, size=job.records)
    job.terms.append(Term("htd", ("htd",), "occasion", some_traits(job, rng)))


@feature(0.25, lambda job: job.has("animal model") and has_room(job))
def maternal(job: Job, rng: Generator) -> None:
    term = Term("maternal", ("dam",), "dam", some_traits(job, rng), job.terms[0].relationship, joins="animal")
    if on_pedigree(job) and job.depth is None and rng.random() < 0.3:
        term.columns, term.through_dam = ("id",), True
    job.terms.append(term)


@feature(0.4, lambda job: job.has("maternal"))
def maternal_environment(job: Job, rng: Generator) -> None:
    job.terms.append(Term("mpe", ("dam",), "dam", job.term("maternal").traits))


@feature(0.15, lambda job: job.has("animal model", "repeated records") and has_room(job))
def social_effects(job: Job, rng: Generator) -> None:
    """In small pens of unequal size, between which an animal may move."""
    job.factors["cage"] = rng.integers(job.records // 4, size=job.records)
    term = Term("social", ("id",), "pen mates", some_traits(job, rng), job.terms[0].relationship, joins="animal")
    term.pen, term.dilution = "cage", float(rng.choice([0, 0.5, 1]))
    job.terms.append(term)
    if rng.random() < 0.5:
        job.terms.append(Term("cage", ("cage",), "occasion", term.traits))


@feature(0.12, lambda job: job.has("repeated records") and has_room(job))
def service_sire(job: Job, rng: Generator) -> None:
    bulls = np.flatnonzero(job.animals.is_male & (job.animals.generation == 2))
    job.ids["service_sire"] = rng.choice(bulls, job.records)
    job.terms.append(Term("service", ("service_sire",), "mate", job.traits, job.terms[0].relationship, joins="animal"))


@feature(0.45, lambda job: job.has("sire model"))
def maternal_grandsire(job: Job, rng: Generator) -> None:
    if has_room(job) and rng.random() < 0.4:
        job.terms.append(Term("mgs", ("mgs",), "grandsire", job.traits, job.terms[0].relationship, joins="sire"))
    else:
        job.terms[0].also = {"mgs": 0.5}


@feature(0.1, lambda job: has_room(job) and job.has("animal model", "sire model"))
def reaction_norm(job: Job, rng: Generator) -> None:
    job.numbers["climate"] = rng.uniform(-1, 2, job.records).round(2)
    job.terms[0].curve = Curve("linear", "climate")
    job.fixed.append(Fixed(job.traits, curve=job.terms[0].curve))


@feature(0.1, has_room)
def effect_by_sex(job: Job, rng: Generator) -> None:
    job.terms[0].by = "sex"


@feature(0.15, lambda job: not is_repeated(job))
def litter(job: Job, rng: Generator) -> None:
    job.terms.append(Term("litter", ("dam", "year"), "pen", some_traits(job, rng)))


@feature(0.12)
def pen(job: Job, rng: Generator) -> None:
    job.factors["pen"] = level_by_animal(job, rng, 12)
    job.terms.append(Term("pen", ("pen",), "pen", some_traits(job, rng)))


@feature(0.06, lambda job: is_animal_model(job) and job.terms[0].relationship == "pedigree" and job.inbreeding)
def dominance(job: Job, rng: Generator) -> None:
    job.terms.append(Term("dominance", ("id",), "animal", (0,), "dominance"))


@feature(0.15, several_traits)
def diagonal_matrix(job: Job, rng: Generator) -> None:
    if len(job.terms) > 1 and not job.terms[-1].joins:
        job.terms[-1].structure = "diagonal"
    else:
        job.residual_structure = "diagonal"


@feature(0.1, lambda job: len(job.terms) > 1 and not job.terms[-1].joins and not job.terms[-1].curve)
def held_matrix(job: Job, rng: Generator) -> None:
    job.terms[-1].structure = "held"


def rows_of(job: Job, leader: Term) -> int:
    """The order of a term's covariance matrix. The only factor under `by` is sex."""
    terms = [term for term in job.terms if term.matrix == leader.name]
    coefficients = [len(term.curve.knots) or term.curve.degree + 1 if term.curve else 1 for term in terms]
    return sum(len(term.traits) * (2 if term.by else 1) * each for term, each in zip(terms, coefficients, strict=True))


def unstructured_terms(job: Job, rows: int) -> list[Term]:
    """Those whose matrix has at least so many rows."""
    leaders = [term for term in job.terms if not term.joins and term.structure == "unstructured"]
    return [term for term in leaders if rows_of(job, term) >= rows]


@feature(0.08, lambda job: bool(unstructured_terms(job, rows=3)))
def few_factors(job: Job, rng: Generator) -> None:
    term = unstructured_terms(job, rows=3)[0]
    term.structure, term.factors = "factors", 1


@feature(0.06, lambda job: bool(unstructured_terms(job, rows=2)))
def reduced_rank(job: Job, rng: Generator) -> None:
    first, *others = unstructured_terms(job, rows=2)
    for term in (first, *(other for other in others if rng.random() < 0.5)):
        term.structure, term.factors = "rank", int(rng.integers(1, rows_of(job, term)))


# The residual


@feature(0.2, lambda job: len(job.traits) <= 2)
def residual_classes(job: Job, rng: Generator) -> None:
    job.residual_by = "sex"
    if job.has("curve") and rng.random() < 0.7:
        job.factors["stage"] = (job.numbers["dim"] > 18).astype(int)
        job.residual_by = "stage"


@feature(0.18)
def weights(job: Job, rng: Generator) -> None:
    job.numbers["weight"] = rng.uniform(0.3, 4, job.records).round(2)
    job.weights = "weight"


# Fixed terms


@feature(0.5)
def second_factor(job: Job, rng: Generator) -> None:
    job.fixed.append(Fixed(some_traits(job, rng), ("sex",)))


@feature(0.2)
def interaction(job: Job, rng: Generator) -> None:
    job.fixed.append(Fixed(some_traits(job, rng), ("herd", "year")))


@feature(0.35)
def covariate(job: Job, rng: Generator) -> None:
    job.numbers["age"] = rng.normal(200, rng.choice([8, 40]), job.records).round()
    shape = Curve("poly", "age", 2) if rng.random() < 0.3 else Curve("linear", "age")
    nesting = ("sex",) if rng.random() < 0.3 else ()
    job.fixed.append(Fixed(some_traits(job, rng), nesting, shape))


@feature(0.1)
def rounded_breed_fractions(job: Job, rng: Generator) -> None:
    fractions = rng.dirichlet([2, 2, 2], len(job.animals)).round(int(rng.integers(2, 5)))
    for breed_name, column in zip(("angus", "brahman", "hereford"), fractions.T, strict=True):
        job.numbers[breed_name] = column[recorded(job)]
        job.fixed.append(Fixed(job.traits, curve=Curve("linear", breed_name)))


@feature(0.06)
def age_with_birth_date(job: Job, rng: Generator) -> None:
    born = rng.integers(0, 400, len(job.animals))[recorded(job)]
    job.numbers["born"] = 42_000.0 + born
    job.numbers["months"] = ((700 - born) / 30.4).round(int(rng.integers(1, 4)))
    job.fixed += [Fixed(job.traits, curve=Curve("linear", column)) for column in ("born", "months")]


@feature(0.06)
def no_intercept(job: Job, rng: Generator) -> None:
    job.intercept = False


# Which observations there are


@feature(0.3, lambda job: len(job.traits) == 3 and all(term.traits == job.traits for term in job.terms + job.fixed))
def gain_with_its_weights(job: Job, rng: Generator) -> None:
    job.gain_decimals = int(rng.integers(2, 4))


def has_free_pattern(job: Job) -> bool:
    return several_traits(job) and not job.has("gain with its weights", "sex limited traits", "once recorded trait")


@feature(0.5, lambda job: has_free_pattern(job) and is_repeated(job))
def once_recorded_trait(job: Job, rng: Generator) -> None:
    is_first = np.diff(recorded(job), prepend=UNKNOWN) != 0
    job.observed[~is_first, -1] = False
    if rng.random() < 0.4:  # on a row of its own
        job.observed[is_first, :-1] = False


@feature(0.25, has_free_pattern)
def sex_limited_traits(job: Job, rng: Generator) -> None:
    is_male = job.factors["sex"] == 1
    job.observed[~is_male, -1] = False
    if rng.random() < 0.5:
        job.observed[is_male, -2] = False


@feature(0.45, has_free_pattern)
def missing_values(job: Job, rng: Generator) -> None:
    job.observed &= rng.random(job.observed.shape) > rng.uniform(0.05, 0.3)


@feature(0.3, lambda job: job.has("covariate"))
def missing_covariates(job: Job, rng: Generator) -> None:
    job.numbers["age"][rng.random(job.records) < 0.06] = np.nan


@feature(0.1)
def missing_herds(job: Job, rng: Generator) -> None:
    job.factors["herd"][rng.random(job.records) < 0.05] = UNKNOWN


# Estimation


@feature(0.08)
def maximum_likelihood(job: Job, rng: Generator) -> None:
    job.method = "ml"


@feature(0.08)
def another_algorithm(job: Job, rng: Generator) -> None:
    job.algorithm = str(rng.choice(["fisher", "newton"]))


@feature(0.25, lambda job: job.algorithm == "ai" and job.method == "reml")
def early_rounds(job: Job, rng: Generator) -> None:
    """The job stays as it is, but its rounds start in single precision, as those of a large one would."""


@feature(0.2)
def savings_of_large_jobs(job: Job, rng: Generator) -> None:
    """The job stays as it is, but steps take a rough information, and stacks by level are in single precision."""


@feature(0.2)
def error_covariances(job: Job, rng: Generator) -> None:
    """The iterative fit is also asked for exact reliabilities, error covariances and connectedness."""


@feature(0.1)
def singular_residual_kept(job: Job, rng: Generator) -> None:
    """If the residual matrix comes out singular, the iterative fit takes it so."""


def add_parent_columns(job: Job) -> None:
    job.ids["sire"] = job.animals.parent_of(recorded(job), SIRE)
    job.ids["dam"] = job.animals.parent_of(recorded(job), DAM)
    job.ids["mgs"] = job.animals.parent_of(job.ids["dam"], SIRE)


def simulate(job: Job, rng: Generator) -> None:
    """Draw true matrices, and records from the model that is fitted."""
    oracle = Oracle(job)
    units = 10 ** rng.uniform(-1, 2, len(job.traits))
    if job.gain_decimals:
        units[:] = 15
    for block in oracle.blocks:
        size = len(block.components)
        factor = rng.normal(size=(size, size + 3))
        if block.factors:
            factor = factor[:, : block.root_pattern.shape[1]] * block.root_pattern
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        is_residual = block.components[0].term == "residual"
        variances = rng.uniform(0.6, 1.4, size) if is_residual else rng.uniform(0.1, 1.0, size)
        if block.name == "sire":
            variances /= 3
        factor *= (np.sqrt(variances) * units[[component.trait for component in block.components]])[:, None]
        matrix = factor @ factor.T
        job.true_matrices[block.name] = np.diag(matrix.diagonal()) if block.structure == "diagonal" else matrix
    observations, rank = oracle.basis.shape
    random_part = np.linalg.cholesky(oracle.covariance(job.true_matrices)) @ rng.normal(size=observations)
    fixed_part = 10 + oracle.basis @ rng.normal(0, 4, rank)
    # Observations that are not usable keep a value too, which must then have no effect.
    job.response = np.where(job.observed, 30 * units, np.nan)
    job.response[oracle.record, oracle.trait] = random_part + fixed_part * units[oracle.trait]
    if job.gain_decimals:
        job.response = job.response.round(1)
        job.response[:, 2] = ((job.response[:, 1] - job.response[:, 0]) / DAYS_ON_TEST).round(job.gain_decimals)


def stream(seed: int, purpose: str) -> Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def generate(seed: int, without: Collection[str] = ()) -> Job:
    """`without` names features to leave out, for a test whose case they would spoil."""
    job = start(seed, stream(seed, "design"))
    for each in FEATURES:
        rng = stream(seed, each.name)
        if rng.random() < each.chance and each.applies(job) and each.name not in without:
            each.change(job, rng)
            job.features.append(each.name)
    add_parent_columns(job)
    simulate(job, stream(seed, "records"))
    return job
