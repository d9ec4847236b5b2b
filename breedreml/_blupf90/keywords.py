"""A BLUPF90 or RENUMF90 parameter file as a list of keywords, each with the lines that follow it."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from breedreml._config.limits import MAX_YAML_BYTES
from breedreml._config.text import TextFile
from breedreml._runtime.errors import InputError, suggestion

KEYWORDS = (
    "COMBINE", "DATAFILE", "SKIP_HEADER", "TRAITS", "FIELDS_PASSED", "WEIGHT(S)", "RESIDUAL_VARIANCE", "EFFECT",
    "NESTED", "RANDOM", "OPTIONAL", "FILE", "FILE_POS", "SNP_FILE", "PLINK_FILE", "PED_DEPTH", "GEN_INT", "REC_SEX",
    "UPG_TYPE", "INBREEDING", "RANDOM_REGRESSION", "RR_POSITION", "(CO)VARIANCES", "(CO)VARIANCES_PE",
    "(CO)VARIANCES_MPE", "NUMBER_OF_TRAITS", "NUMBER_OF_EFFECTS", "OBSERVATION(S)", "EFFECTS:", "RANDOM_RESIDUAL",
    "RANDOM_GROUP", "RANDOM_TYPE", "OPTION",
)  # fmt: skip
INLINE = ("COMBINE", "OPTION")  # their values are on their own line
FILE_NAMES = ("DATAFILE", "FILE", "SNP_FILE")


@dataclass
class Entry:
    source: Path
    keyword: str
    line: int
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word for _, words in self.rows for word in words]

    def fail(self, cause: str) -> InputError:
        return InputError(f"{self.source}, line {self.line}, {self.keyword}: {cause}")

    def row(self, index: int) -> "Entry":
        return Entry(self.source, self.keyword, self.rows[index][0], [self.rows[index]])

    def numbers(self, count: int | None = None, words: list[str] | None = None) -> list[float]:
        words = self.words if words is None else words
        try:
            values = [float(word.lower().replace("d", "e")) for word in words]
        except ValueError:
            values = [math.nan]
        if not all(map(math.isfinite, values)) or (count is not None and len(values) != count):
            raise self.fail(
                f"expected {count or 'only'} number{'s' * (count != 1)}, but found '{' '.join(words)[:60]}'."
            )
        return values

    def integers(self, count: int | None = None, words: list[str] | None = None) -> list[int]:
        values = self.numbers(count, words)
        if any(value < 0 or value % 1 for value in values):
            raise self.fail("expected whole numbers, of 0 or more.")
        return list(map(int, values))

    def matrix(self, order: int) -> list[list[float]]:
        values = self.numbers(order * order)
        return [values[row * order : (row + 1) * order] for row in range(order)]

    def word(self) -> str:
        if len(self.words) != 1:
            raise self.fail(f"expected one value, but found {len(self.words)}.")
        return self.words[0]

    def file(self, name: str | None = None) -> Path:
        """BLUPF90 looks in its working folder, which is usually the parameter file's."""
        name = name or self.word()
        for path in (self.source.parent / name, Path(name)):
            if len(name) < 4096 and path.is_file():
                return path
        raise self.fail(f"there is no file '{name}' beside {self.source.name}.")


def read_entries(path: Path) -> list[Entry]:
    entries: list[Entry] = []
    for number, line in enumerate(TextFile(path).read(MAX_YAML_BYTES).split("\n"), start=1):
        if not (words := line.partition("#")[0].split()):
            continue
        if words[0] in KEYWORDS:
            entries.append(Entry(path, words[0], number, [(number, words[1:])] if words[0] in INLINE else []))
            if words[0] not in (*INLINE, "EFFECTS:") and words[1:] not in ([], ["TO", "OUTPUT"], ["VALUES"]):
                raise entries[-1].fail("its value belongs on the next line.")
            continue
        expects_name = entries and entries[-1].keyword in FILE_NAMES and not entries[-1].rows
        if (
            not entries
            or entries[-1].keyword in INLINE
            or (re.fullmatch(r"[A-Z(][A-Z_():]{3,}", words[0]) and not expects_name)
        ):
            raise InputError(
                f"{path}, line {number}: '{words[0][:40]}' is not a keyword of BLUPF90 or RENUMF90. "
                f"{suggestion(words[0], KEYWORDS)}"
            )
        entries[-1].rows.append((number, words))
    return entries


class Section:
    """Entries of which each keyword may come once. Whatever is not taken is refused."""

    def __init__(self, source: Path, entries: list[Entry]) -> None:
        self.source = source
        self.entries: dict[str, Entry] = {}
        self.line = entries[0].line if entries else 1
        for entry in entries:
            if self.entries.setdefault(entry.keyword, entry) is not entry:
                raise entry.fail(f"it is repeated; it is also on line {self.entries[entry.keyword].line}.")

    def take(self, keyword: str) -> Entry | None:
        return self.entries.pop(keyword, None)

    def require(self, keyword: str) -> Entry:
        if (entry := self.take(keyword)) is None:
            raise InputError(
                f"{self.source}, line {self.line}: the keyword {keyword} is missing from the part that begins here."
            )
        return entry

    def finish(self) -> None:
        for entry in self.entries.values():
            raise entry.fail("this cannot be translated here.")


def split_at(entries: list[Entry], keyword: str) -> list[list[Entry]]:
    """What comes before the keyword's first entry, and then each of them with what follows it."""
    parts: list[list[Entry]] = [[]]
    for entry in entries:
        if entry.keyword == keyword:
            parts.append([])
        parts[-1].append(entry)
    return parts
