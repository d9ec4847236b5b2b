"""What a column's name says that it holds."""

import re

from breedreml._io.table import plain

PARENT_WORDS = {
    "sire": ("sire", "father", "dad", "pat", "vater", "pere", "père", "padre", "bull", "ram", "boar"),
    "dam": ("dam", "mother", "mum", "mom", "mat", "mutter", "mere", "mère", "madre"),
    "grandsire": ("mgs", "maternalgrandsire", "grandsire", "damsire"),
}
ID_WORDS = ("id", "no", "nr", "num", "number", "tag", "eartag", "eid", "reg", "regno", "registration")
SEX_NAMES = ("sex", "gender")
YEAR_NAMES = ("birthyear", "year", "yob", "born", "byear", "yearofbirth", "birthdate", "dob", "dateofbirth")

PARENT_NAMES = {
    role: tuple(form for word in words for form in (word, f"{word}id", f"id{word}", f"{word}no"))
    for role, words in PARENT_WORDS.items()
}
_PARENT_OF = {
    form: role
    for role, words in PARENT_WORDS.items()
    for word in words
    for tag in ("", *ID_WORDS)
    for form in (word + tag, tag + word)
}


def parent_in(name: str) -> str | None:
    """The parent whose ID a column of this name holds: sire for 'Sire Tag', and none for 'Sire Breed'."""
    return _PARENT_OF.get(plain(name))


def parents_mentioned(name: str) -> set[str]:
    words = {word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\dA-Z_]*", name)}
    return {role for role, own in PARENT_WORDS.items() if words & set(own)}
