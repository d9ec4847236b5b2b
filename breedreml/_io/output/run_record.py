"""The run record: the facts of one run that are not a table. It is stored as results.json.

A run builds it once, and the summary, the report, `compare` and `variances_from` read it. A field that an earlier
release did not write needs a default, so that its records still open.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from breedreml._runtime.frozen import frozen

RESULTS_VERSION = 1
# These are left out of results.json where they do not apply. Every other field is written, if only as null.
OMITTED_IF_NONE = ("aic", "bic", "engine", "flops_per_round", "agreement", "residuals", "overview")


@frozen
class Component:
    """A row of variance_components.csv."""

    effect1: str
    trait1: str
    effect2: str
    trait2: str
    estimate: float | None
    se: float | None = None
    status: str = "free"
    mc_error: float | None = None
    flag: str | None = None


@frozen
class MatrixRank:
    order: int
    rank: int


@frozen
class MatrixStructure:
    """As the key `covariance` asked for it."""

    factors: int
    has_specific: bool  # False for a rank


@frozen
class TraitSummary:
    trait: str
    observations: int
    mean: float
    sd: float | None
    min: float
    max: float


@frozen
class DataSummary:
    rows_read: int = 0
    rows_used: int = 0
    rows_dropped: dict[str, int] = field(default_factory=dict)  # by reason
    traits: list[TraitSummary] = field(default_factory=list)


@frozen
class FixedEffectsOfTrait:
    terms: list[str]
    rank: int
    columns: float  # a number that changes with the columns' values and units


@frozen
class Comparability:
    """What must be the same in two runs for their likelihoods to be compared."""

    records: str = ""  # a digest of the observations
    fixed_effects: dict[str, FixedEffectsOfTrait] = field(default_factory=dict)


@frozen
class InputFile:
    path: str
    sha256: str


@frozen
class Provenance:
    version: str = ""
    finished: str = ""  # the time, in ISO form
    parameter_file: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)  # as the user gave them
    inputs: dict[str, InputFile] = field(default_factory=dict)  # by key
    python: str = ""
    platform: str = ""
    libraries: dict[str, str] = field(default_factory=dict)
    threads: int = 1
    ranks: int = 1
    seconds: dict[str, float] = field(default_factory=dict)  # by phase, and the total
    peak_memory: int = 0  # bytes
    solve_seconds: float | None = None  # in conjugate gradients for the response
    solve_memory: list[int] = field(default_factory=list)  # by rank: the most bytes in use during that


@frozen
class LargeResidual:
    line: int  # of the data file
    observed: float
    residual: float  # in the trait's units
    standardized: float


@frozen
class ResidualPlots:
    """Points for one trait's plots. The residuals are standardized."""

    normal: list[float]  # quantiles of the normal distribution
    quantiles: list[float]  # the same quantiles of the residuals
    fitted: list[float]  # for a sample of records, by the fixed effects
    residuals: list[float]  # for the same sample
    largest: list[LargeResidual] = field(default_factory=list)  # empty in records whose points lack the extremes


@frozen
class Agreement:
    """The relationships of a sample of genotyped pairs."""

    pedigree: list[float]
    genomic: list[float]


@frozen
class Diagnostics:
    agreement: Agreement | None = None
    residuals: dict[str, ResidualPlots] | None = None  # by trait


@frozen
class ReliabilityAudit:
    """Approximate less solved reliabilities, in a sample of animals."""

    effect: str
    trait: str
    animals: int
    bias: float
    mean_error: float  # of the absolute differences
    largest_error: float
    noise: float  # the mean error that the audit would find in exact reliabilities


@frozen
class PedigreeSummary:
    animals: int
    sires: int
    dams: int
    founders: int  # with no known parent
    with_one_parent: int
    generations: float  # the most equivalent complete generations behind any animal
    first_year: float | None = None
    last_year: float | None = None
    inbred: int | None = None  # these three are None if the run did not use the pedigree's own inbreeding
    mean_inbreeding: float | None = None
    highest_inbreeding: float | None = None


@frozen
class GenotypeSummary:
    """After quality control."""

    animals: int
    markers: int
    chromosomes: int
    call_rate: float
    mean_maf: float


@frozen
class FixedCurve:
    """A trait's mean along a covariate, with the other fixed effects at their means."""

    trait: str
    covariate: str
    level: str | None  # of the factor that the curve is nested in
    x: list[float]
    y: list[float]


@frozen
class Overview:
    """What the report shows beyond the tables."""

    subject: dict[str, str] = field(default_factory=dict)  # digests of the data and model, as in validation.json
    roles: dict[str, str] = field(default_factory=dict)  # by random term
    categories: dict[str, dict[str, int]] = field(default_factory=dict)  # by trait, the observations in each
    pedigree: PedigreeSummary | None = None
    genotypes: GenotypeSummary | None = None
    fixed_curves: list[FixedCurve] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    format_version: int = RESULTS_VERSION
    converged: bool
    iterations: int = 0  # rounds; or the solver's iterations, if there were no rounds
    loglik: float | None = None
    aic: float | None = None
    bic: float | None = None
    observations: int = 0
    failure: str | None = None
    method: str
    engine: str | None = None
    flops_per_round: float | None = None
    approximations: dict[str, str] = field(default_factory=dict)  # how each result that is not exact was made
    reliability_audit: list[ReliabilityAudit] = field(default_factory=list)
    equations: int = 0
    fixed_rank: int = 0
    free_parameters: int = 0  # the (co)variances that the data identify
    model: list[str] = field(default_factory=list)  # in words
    regressions: dict[str, str] = field(default_factory=dict)  # each random curve with its range, by term
    data: DataSummary = field(default_factory=DataSummary)
    variance_components: list[Component]
    ranks: dict[str, MatrixRank] = field(default_factory=dict)  # by covariance matrix
    structures: dict[str, MatrixStructure] = field(default_factory=dict)  # of the matrices that have one
    comparability: Comparability = field(default_factory=Comparability)
    warnings: list[str] = field(default_factory=list)
    provenance: Provenance = field(default_factory=Provenance)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    overview: Overview | None = None  # None for a fit in memory, which has no report

    def as_json(self) -> dict[str, Any]:
        """As plain dictionaries and lists: what results.json and `Result.record` hold."""

        def fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            return {name: value for name, value in pairs if value is not None or name not in OMITTED_IF_NONE}

        return dataclasses.asdict(self, dict_factory=fields)
