"""The parameter file being written, with the comments that explain it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from breedreml._blupf90.keywords import Entry
from breedreml._config.schema import TableFile
from breedreml._config.yaml_writer import quoted, relative_path
from breedreml._io.table import Table, read_table
from breedreml._runtime.log import log, silenced

Matrix = list[list[float]]


def read_columns(path: Path, skip: int = 0) -> Table:
    with silenced():
        return read_table(TableFile(file=path, separator="space", skip=skip), lambda rows: None)


@dataclass
class Draft:
    source: Path
    output: Path
    data: Table
    traits: list[int]
    document: dict[str, Any] = field(default_factory=dict)
    comments: dict[tuple[str, ...], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    combined: dict[int, list[int]] = field(default_factory=dict)
    fixed: dict[str, list[str]] = field(default_factory=dict)
    effects: list[str] = field(default_factory=list)  # our name for each of BLUPF90's effects, in its order

    def path(self, file: Path) -> str:
        return relative_path(self.output, file)

    def put(self, path: str, value: Any, comment: str = "") -> None:
        *outer, key = path.split(".")
        section = self.document
        for name in outer:
            section = section.setdefault(name, {})
        section[key] = self.path(value) if isinstance(value, Path) else value
        self.comments[(*outer, key)] = comment

    def name(self, column: int) -> str:
        return f"y{self.traits.index(column) + 1}" if column in self.traits else f"c{column}"

    def column(self, column: int, entry: Entry) -> str:
        parts = self.combined.get(column, [column])
        if not 0 < min(parts) <= max(parts) <= len(self.data.names):
            raise entry.fail(f"column {max(parts)} is asked for, but {self.data.name} has {len(self.data.names)}.")
        return ":".join(map(self.name, parts))

    def factor(self, column: int, entry: Entry, is_numeric: bool, is_fixed: bool) -> str:
        name = self.column(column, entry)
        if column not in self.combined:
            labels = self.data.raw(str(column)).unique()
            if is_numeric and labels.str.replace(r"^0*(\d+)(\.0*)?$", "$1").n_unique() < len(labels):
                raise entry.fail(
                    f"column {column} writes one level in two ways, such as 1 and 1.0. Levels are text here, "
                    "so make them alike."
                )
            if is_fixed and "0" in labels:
                self.put(f"model.no_level.{name}", [0], "level 0 drops the effect and keeps the record")
        return name

    def add_fixed(
        self, entry: Entry, columns: list[int], nested: list[int], is_covariate: bool, is_numeric: bool
    ) -> None:
        terms = []
        for trait, column, within in zip(self.traits, columns, nested or [0] * len(columns), strict=True):
            if column:
                term = (
                    f"linear({self.column(column, entry)})"
                    if is_covariate
                    else self.factor(column, entry, is_numeric, True)
                )
                terms.append(f"{self.factor(within, entry, is_numeric, True)}:{term}" if within else term)
                self.fixed[self.name(trait)] = list(dict.fromkeys([*self.fixed.get(self.name(trait), []), terms[-1]]))
        if not terms:
            raise entry.fail("the effect has no column for any trait.")
        self.effects.append("|".join(dict.fromkeys(terms)))

    def one_column(self, columns: list[int], entry: Entry) -> int:
        if len(set(columns) - {0}) != 1:
            raise entry.fail("a random effect must use one column, for all the traits that have it.")
        return max(columns)

    def add_random(self, name: str, columns: list[int], keys: dict[str, Any]) -> None:
        traits = (
            {"traits": [self.name(trait) for trait, column in zip(self.traits, columns, strict=True) if column]}
            if 0 in columns
            else {}
        )
        self.put(f"model.random.{name}", {**keys, **traits})
        self.effects += [f"{name}[{k}]" for k in range(len(keys["regression"]))] if "regression" in keys else [name]

    def set_variance(self, path: str, matrix: Matrix, present: list[int] | None = None) -> None:
        """`present` has a column, or 0, for each row."""
        comment = ""
        if matrix != (turned := [list(column) for column in zip(*matrix, strict=True)]):
            matrix = [
                [round((a + b) / 2, 12) for a, b in zip(*pair, strict=True)]
                for pair in zip(matrix, turned, strict=True)
            ]
            comment = "CHECK: the original is not symmetric, so this is the mean of its two triangles"
            log.warning(
                f"{self.source}: the (co)variances of {path.removeprefix('random.')} are not symmetric. "
                "The mean of the two triangles is used."
            )
        rows = [row for row in range(len(matrix)) if present is None or present[row]]
        self.put(
            f"model.{path}.variance",
            [[matrix[i][j] for j in rows] for i in rows] if len(rows) > 1 else matrix[rows[0]][rows[0]],
            comment,
        )

    def set_pedigree(self, entry: Entry, roles: dict[int, str]) -> Table:
        table = read_columns(entry.file())
        if "pedigree" in self.document:
            if self.document["pedigree"]["file"] != self.path(entry.file()):
                raise entry.fail("a second pedigree file cannot be translated: a job has one pedigree.")
            return table
        if not 0 < min(roles) <= max(roles) <= len(table.names) or len(roles) < 3:
            raise entry.fail(
                f"{table.name} has {len(table.names)} columns, which do not hold the animal and both parents as stated."
            )
        for column in list(roles)[:3]:
            if len(odd := table.text(str(column)).is_null().arg_true()):
                raise entry.fail(
                    f"{table.where(odd[0])} has '{table.raw(str(column))[odd[0]]}', "
                    "which BLUPF90 takes for an animal, and breedreml for unknown. Write 0."
                )
        self.put("pedigree.file", entry.file())
        self.put("pedigree.separator", "space")
        self.put("pedigree.columns", [roles.get(column, f"p{column}") for column in range(1, len(table.names) + 1)])
        return table

    def text(self) -> str:
        lines = [f"# {note}".rstrip() for note in self.notes]

        def write(section: dict[str, Any], path: tuple[str, ...]) -> None:
            for key, value in section.items():
                indent = "  " * len(path)
                comment = self.comments.get((*path, key))
                is_matrix = isinstance(value, list) and bool(value) and isinstance(value[0], list)
                inline = "" if isinstance(value, dict) or is_matrix else f" {quoted(value)}"
                lines.append(f"{indent}{quoted(key)}:{inline}" + (f"   # {comment}" if comment else ""))
                if isinstance(value, dict):
                    write(value, (*path, key))
                elif is_matrix:
                    lines.extend(f"{indent}  - {quoted(row)}" for row in value)

        order = ["data", "pedigree", "genotypes", "model", "estimation"]
        write(
            dict(
                sorted(self.document.items(), key=lambda item: order.index(item[0]) if item[0] in order else len(order))
            ),
            (),
        )
        return "\n".join(lines) + "\n"
