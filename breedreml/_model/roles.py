"""What each random term means for heritability: direct, maternal, sire, permanent and so on."""

from breedreml._config.consistency import kind_of, leader
from breedreml._config.schema import Model
from breedreml._io.pedigree_columns import DAM_NAMES, GRANDSIRE_NAMES, SIRE_NAMES
from breedreml._io.table import plain
from breedreml._model.records import level_columns

ADDITIVE_KINDS = ("pedigree", "genomic", "single-step", "file")


def level_source(model: Model, name: str) -> tuple[str | None, ...]:
    """Equal for two terms that have the same level on every record."""
    return *level_columns(name, model.random[name]), model.random[name].parent


def roles(model: Model) -> dict[str, str]:
    found = {}
    for name, term in model.random.items():
        kind = kind_of(model.random[leader(model, name)])
        words = {plain(name), term.parent or plain(term.column or name)}
        parent = next(
            (
                role
                for role, names in (("sire", SIRE_NAMES), ("grandsire", GRANDSIRE_NAMES), ("maternal", DAM_NAMES))
                if words & set(names)
            ),
            None,
        )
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
