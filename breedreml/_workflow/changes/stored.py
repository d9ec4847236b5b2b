"""One finished evaluation, read from its folder. Folders of earlier releases lack some of the tables."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from breedreml._io.output.earlier_results import read_record, read_stored_json
from breedreml._io.output.run_record import RunRecord
from breedreml._io.output.typed_results import read_typed
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen

TEXT_COLUMNS = ("id", "effect", "trait", "at", "exact", "sire", "dam", "sex")


class Name(NamedTuple):
    """Names one kind of EBV: an effect on a trait, a value of a curve, or the index."""

    effect: str
    trait: str = ""
    at: str = ""  # the place on a curve, such as 'dim=155', or 'dim=5..305' for a sum

    @property
    def label(self) -> str:
        return ":".join(filter(None, self))

    @property
    def is_point(self) -> bool:
        return bool(self.at) and ".." not in self.at

    @property
    def term(self) -> str:
        return self.effect.partition("[")[0]

    @property
    def curve(self) -> str:
        """For a coefficient, the effect without its degree."""
        return re.sub(r"\[\d+\]$", "", self.effect)


INDEX = Name("index")


class Values(NamedTuple):
    table: pl.DataFrame  # id, reliability, and ebv, which is on the base if there is one
    base: float  # what the base takes off every EBV


@frozen
class Stored:
    folder: Path
    record: RunRecord
    values: dict[Name, Values]  # the index first, then sums over curves, then the rest
    animals: pl.DataFrame | None  # ebv_animals.csv, or what an earlier release's animals.csv has of it

    @property
    def selection(self) -> dict[str, Any]:
        return self.record.provenance.parameters.get("selection") or {}

    @property
    def base(self) -> object:
        """What defines the genetic base, to tell whether it has changed."""
        listed = self.record.provenance.inputs.get("selection.base_animals")
        return listed.sha256 if listed else self.selection.get("base_years")

    def has(self, column: str) -> bool:
        return self.animals is not None and column in self.animals.columns and self.animals[column].count() > 0

    def index_parts(self) -> list[tuple[Name, float]]:
        """The EBVs in the index and their weights. As in a run, a key means the first EBV that it fits."""
        parts = []
        for key, weight in self.selection.get("index", {}).items():
            fitting = [name for name in self.values if key in (name.trait, f"{name.effect}:{name.trait}")]
            parts += [(name, weight) for name in fitting if not name.is_point][:1]
        return parts

    def base_of(self, name: Name) -> float:
        if name == INDEX:
            return sum(weight * self.values[part].base for part, weight in self.index_parts())
        return self.values[name].base

    def count_columns(self, name: Name, kind: str) -> list[str]:
        """The columns of `animals` that count an EBV's 'records' or 'recorded_progeny'. An index has several."""
        parts = [part for part, _ in self.index_parts()] if name == INDEX else [name]
        columns = []
        for part in parts:
            candidates = (f"{kind}_{effect}_{part.trait}" for effect in (part.effect, part.curve))
            columns += [column for column in candidates if self.has(column)][:1]
        return list(dict.fromkeys(columns))


def _require_distinct(ids: pl.Series, path: Path) -> None:
    if ids.n_unique() < len(ids):
        raise InputError(f"{path}: the animal '{ids.filter(ids.is_duplicated())[0]}' is listed twice.")


def _by_name(table: pl.DataFrame | None, path: Path) -> dict[Name, Values]:
    if table is None:
        return {}
    keys = [column for column in Name._fields if column in table.columns]
    published = "ebv_on_base" if "ebv_on_base" in table.columns else "ebv"
    reliability = pl.col("reliability") if "reliability" in table.columns else pl.lit(None, pl.Float64)
    found = {}
    checked = table["id"].clear()
    for key, rows in table.partition_by(keys, as_dict=True, include_key=False).items():
        if not rows["id"].equals(checked):
            checked = rows["id"]
            _require_distinct(checked, path)
        values = rows.select("id", ebv=published, reliability=reliability)
        found[Name(*key)] = Values(values, base=rows["ebv"][0] - rows[published][0])
    return found


def read_evaluation(path: Path) -> Stored:
    """From a folder of results, or its results.json. Only the files that the run lists as its own are read."""
    record = read_record(path)
    folder = path if path.is_dir() else path.parent
    files = read_stored_json(path).get("files", [])

    def table(file: str, *required: str) -> pl.DataFrame | None:
        return read_typed(folder / file, TEXT_COLUMNS, required) if file in files else None

    values: dict[Name, Values] = {}
    if (index := table("selection_index.csv", "id", "index")) is not None:
        values |= _by_name(
            index.rename({"index": "ebv"}).with_columns(effect=pl.lit(INDEX.effect)), folder / "selection_index.csv"
        )
    on_curves = _by_name(table("trajectory_ebv.csv", "id", *Name._fields, "ebv"), folder / "trajectory_ebv.csv")
    values |= {name: each for name, each in on_curves.items() if not name.is_point}
    values |= _by_name(table("ebv.csv", "id", "effect", "trait", "ebv"), folder / "ebv.csv")
    values |= on_curves

    animal_file = "ebv_animals.csv" if "ebv_animals.csv" in files else "animals.csv"
    animals = table(animal_file, "id")
    if animals is not None:
        _require_distinct(animals["id"], folder / animal_file)
    return Stored(folder, record, values, animals)
