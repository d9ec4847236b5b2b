"""Checks across the keys of a parameter file."""

from collections.abc import Iterator

from breedreml._config.schema import ApyCore, GroupRule, MatrixFile, Model, Parameters, RandomTerm, Section
from breedreml._config.terms import parse_term
from breedreml._config.yaml_reader import Location
from breedreml._runtime.errors import suggestion

Finding = tuple[Location, str]
MARKER_KINDS = ("genomic", "single-step", "genomic-dominance")
PEDIGREE_KINDS = ("pedigree", "single-step", "dominance")
LIKELIHOOD_METHODS = ("reml", "ml")


def leader(model: Model, name: str) -> str:
    """The first term of the covariance matrix that a term belongs to."""
    while joined := model.random[name].with_:
        name = joined
    return name


def kind_of(term: RandomTerm) -> str:
    if isinstance(term.relationship, MatrixFile):
        return "single-step" if term.relationship.single_step else "file"
    return term.relationship


def uses_markers(term: RandomTerm) -> bool:
    return term.relationship in MARKER_KINDS


def _unknown(location: Location, names: object, known: list[str], what: str) -> Iterator[Finding]:
    """`names` may also be a switch, or absent."""
    if isinstance(names, list | dict):
        for name in (name for name in names if name not in known):
            yield location, f"'{name}' is not one of the {what}. {suggestion(name, known)}"


def _term_conflicts(parameters: Parameters, name: str, earlier: list[str]) -> Iterator[Finding]:
    model = parameters.model
    term = parameters.model.random[name]
    place = ("model", "random", name)
    if name in ("residual", "phenotypic") or set(name) & set("[]/\\") or not name.strip():
        yield (place, "a term cannot be named 'residual' or 'phenotypic', nor have brackets or slashes in its name.")
    yield from _unknown((*place, "traits"), term.traits, model.traits, "traits")
    if term.traits == []:
        yield (*place, "traits"), "the list is empty."
    if term.column and parse_term(term.column).curves:
        yield (*place, "column"), "a column cannot be a function. Use the key 'regression'."
    if isinstance(term.regression, str) and ((curve := parse_term(term.regression)).factors or len(curve.curves) != 1):
        yield (
            (*place, "regression"),
            "write linear(x), poly(x, degree), legendre(x, degree[, low, high]), or a list of columns.",
        )
    if term.regression == []:
        yield (*place, "regression"), "the list is empty."
    if term.parent and not parameters.pedigree:
        yield (*place, "parent"), "this needs the key 'pedigree'."
    if term.with_:
        yield from _unknown((*place, "with"), [term.with_], earlier, "earlier terms")
        for key in {"relationship", "markers"} & term.model_fields_set:
            if term.with_ in earlier and getattr(term, key) != getattr(model.random[term.with_], key):
                yield (*place, key), f"a term takes its {key} from the term that it joins, '{term.with_}'."
        return
    if kind_of(term) in PEDIGREE_KINDS and not parameters.pedigree:
        yield (*place, "relationship"), f"'{kind_of(term)}' needs the key 'pedigree'."
    if uses_markers(term) and not parameters.genotypes:
        yield (*place, "relationship"), f"'{term.relationship}' needs the key 'genotypes'."
    if term.markers and not (uses_markers(term) and bool(term.markers.file) != bool(term.markers.chromosomes)):
        yield (*place, "markers"), "this needs a genomic relationship, and either 'file' or 'chromosomes'."


def conflicts(parameters: Parameters) -> Iterator[Finding]:
    model = parameters.model
    estimation = parameters.estimation
    inference = parameters.inference
    pedigree = parameters.pedigree
    genotypes = parameters.genotypes
    names = list(model.random)
    for key in ("fixed", "covariates"):
        if isinstance(by_trait := getattr(model, key), dict):
            yield from _unknown(("model", key), by_trait, model.traits, "traits")
    for index, name in enumerate(names):
        yield from _term_conflicts(parameters, name, names[:index])
    yield from _unknown(("inference", "likelihood_ratio"), inference.likelihood_ratio, names, "random terms")
    for key in ("matrices", "inverses"):
        yield from _unknown(("save", key), getattr(parameters.save, key), names, "random terms")
    for key in ("likelihood_ratio", "profile"):
        if getattr(inference, key) and estimation.method not in LIKELIHOOD_METHODS:
            yield ("inference", key), "this needs the method reml or ml."
    if estimation.backend == "cholmod" and estimation.engine not in ("auto", "sparse"):
        yield ("estimation", "backend"), f"cholmod serves the sparse engine, not the {estimation.engine} one."
    if estimation.solver == "iterative" and (estimation.engine != "auto" or estimation.backend != "builtin"):
        yield (
            ("estimation", "solver"),
            "'engine' and 'backend' choose among direct solvers, so they cannot go with 'iterative'.",
        )
    if pedigree and pedigree.dam and pedigree.maternal_grandsire:
        yield ("pedigree", "maternal_grandsire"), "give either this or 'dam'."
    if pedigree and pedigree.inbreeding_file and not pedigree.inbreeding:
        yield ("pedigree", "inbreeding_file"), "this cannot go with 'inbreeding: false'."
    if pedigree and isinstance(rule := pedigree.groups, GroupRule) and bool(rule.sire_column) != bool(rule.dam_column):
        yield ("pedigree", "groups"), "give both 'sire_column' and 'dam_column'; they may be the same."
    if genotypes:
        if isinstance(genotypes.frequencies, float) and not 0 < genotypes.frequencies < 1:
            yield ("genotypes", "frequencies"), "a frequency must lie between 0 and 1."
        if genotypes.apy and (
            estimation.solver == "direct" or estimation.engine != "auto" or estimation.backend != "builtin"
        ):
            yield ("genotypes", "apy"), "APY needs the iterative solver."
        if isinstance(genotypes.apy, ApyCore) and len(genotypes.apy.model_fields_set) > 1:
            yield ("genotypes", "apy"), "give one of 'size', 'file' and 'variance'."
    if parameters.selection.base_years and parameters.selection.base_animals:
        yield ("selection",), "give either 'base_years' or 'base_animals'."
    if parameters.validation.cut and parameters.validation.animals:
        yield ("validation",), "give either 'cut' or 'animals'."
    if (total := parameters.trajectory.sum) and not 0 <= total[1] - total[0] <= 100_000:
        yield ("trajectory", "sum"), "give [first, last], at most 100,000 apart."


def _given(section: Section | None, name: str, keys: str, reason: str) -> Iterator[Finding]:
    yield from (((name, key), reason) for key in keys.split() if section and key in section.model_fields_set)


def idle_keys(parameters: Parameters) -> Iterator[Finding]:
    """Keys that have no effect on this job, so that the log can say so."""
    terms = list(parameters.model.random.values())
    estimation = parameters.estimation
    genotypes = parameters.genotypes
    kinds = {kind_of(term) for term in terms}
    if genotypes and not any(map(uses_markers, terms)):
        yield ("genotypes",), "no random term has a genomic relationship"
    if parameters.pedigree and not kinds & {*PEDIGREE_KINDS, *MARKER_KINDS} and not any(term.parent for term in terms):
        yield ("pedigree",), "no random term has 'relationship: pedigree', so animals are taken as unrelated"
    if parameters.pedigree and not kinds & {"pedigree", "single-step"}:
        yield from _given(
            parameters.pedigree, "pedigree", "groups", "no term has a pedigree or single-step relationship"
        )
    if "single-step" not in kinds:
        yield from _given(genotypes, "genotypes", "tau omega apy", "no term is single-step")
    if not kinds & {"genomic", "genomic-dominance"}:
        yield from _given(genotypes, "genotypes", "drop_ungenotyped", "no term needs every recorded animal genotyped")
    if estimation.method not in LIKELIHOOD_METHODS:
        yield from _given(estimation, "estimation", "algorithm information", f"the method is {estimation.method}")
    if estimation.method not in (*LIKELIHOOD_METHODS, "iterated-minque"):
        yield from _given(estimation, "estimation", "tolerance", f"{estimation.method} takes no rounds")
    if estimation.method not in (*LIKELIHOOD_METHODS, "iterated-minque", "blup"):
        yield from _given(estimation, "estimation", "max_iterations", f"{estimation.method} takes no rounds")
    if not parameters.validation.cut:
        yield from _given(parameters.validation, "validation", "column", "there is no 'cut'")
    if "trajectory" in parameters.model_fields_set and not any(isinstance(term.regression, str) for term in terms):
        yield ("trajectory",), "no term has a regression on a curve"
    if (
        "marker_effects" in parameters.model_fields_set
        and parameters.marker_effects
        and not any(map(uses_markers, terms))
    ):
        yield ("marker_effects",), "no random term has a genomic relationship"
