"""What each random term means for heritability: direct, maternal, sire, permanent and so on."""

from breedreml._config.consistency import kind_of, leader
from breedreml._config.schema import Model, Parameters, PedigreeFile
from breedreml._io.column_names import parent_in
from breedreml._model.records import level_columns

ADDITIVE_KINDS = ("pedigree", "genomic", "single-step", "file")
ROLE_OF_PARENT = {"sire": "sire", "grandsire": "grandsire", "dam": "maternal"}


def level_source(model: Model, name: str) -> tuple[str | None, ...]:
    """Equal for two terms that have the same level on every record."""
    return *level_columns(name, model.random[name]), model.random[name].parent


def _parent_role(parameters: Parameters, name: str) -> str | None:
    """From the term's name and its column's, which may be one that the pedigree's keys name."""
    term, pedigree = parameters.model.random[name], parameters.pedigree or PedigreeFile.model_construct()
    column = term.column or name
    declared = {"sire": pedigree.sire, "dam": pedigree.dam, "grandsire": pedigree.maternal_grandsire}
    found = {parent_in(name), term.parent or parent_in(column)}
    found |= {parent for parent, own in declared.items() if own == column and not term.parent}
    return next((role for parent, role in ROLE_OF_PARENT.items() if parent in found), None)


def roles(parameters: Parameters) -> dict[str, str]:
    model, found = parameters.model, {}
    for name, term in model.random.items():
        kind = kind_of(model.random[leader(model, name)])
        parent = _parent_role(parameters, name)
        if kind in ADDITIVE_KINDS:
            found[name] = term.role or parent or ("maternal" if name.lower().startswith("matern") else "direct")
        else:
            found[name] = term.role or ("unrelated sire" if parent == "sire" else "other")
    own = {level_source(model, name) for name, role in found.items() if role == "direct"}
    for name, role in found.items():
        if role == "unrelated sire":
            found[name] = "other" if own or "sire" in found.values() else "sire"
        elif role == "other" and not model.random[name].role and level_source(model, name) in own:
            found[name] = "permanent" if kind_of(model.random[leader(model, name)]) == "identity" else "dominance"
    return found
