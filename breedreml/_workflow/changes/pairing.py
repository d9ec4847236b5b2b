"""Put each animal's old and new EBV side by side."""

from functools import cached_property
from pathlib import Path

import polars as pl

from breedreml._io.output.checkpoint import file_digest
from breedreml._io.tables.ids import near_misses, positions, read_ids
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import silenced
from breedreml._workflow.changes.stored import Name, Stored


@frozen
class Pair:
    """One kind of EBV in two evaluations."""

    name: Name
    base_change: float  # how far the base rose, which has been taken off the old EBVs
    # A row for each animal in either: id, sex, birth_year, and old_ and new_ ebv and reliability.
    animals: pl.DataFrame

    @cached_property
    def common(self) -> pl.DataFrame:
        """The animals in both, with their `change`."""
        return self.animals.drop_nulls(["old_ebv", "new_ebv"]).with_columns(
            change=pl.col("new_ebv") - pl.col("old_ebv")
        )


def rows_at(table: pl.DataFrame, rows: Array) -> pl.DataFrame:
    """The rows at these indices, with nulls for -1."""
    indices = pl.Series(rows).set(pl.Series(rows < 0), None)
    return table.rechunk().select(pl.all().gather(indices))


class Pairing:
    """`animals` has id, sex and birth_year for every animal with an EBV in either run. Pairs keep the `listed` ones."""

    def __init__(self, old: Stored, new: Stored, names: list[Name], listed: pl.Series | None) -> None:
        self.old = old
        self.new = new
        self._matched: list[tuple[pl.Series, Array]] = []
        distinct: list[pl.Series] = []
        for ids in (run.values[name].table["id"] for run in (new, old) for name in names):
            if not any(ids.equals(other) for other in distinct):
                distinct.append(ids)
        self.ids = pl.concat(distinct).unique(maintain_order=True).rechunk()
        self._is_listed = pl.lit(True) if listed is None else pl.Series(positions(self.ids, listed) >= 0)
        self.animals = pl.DataFrame([self.ids, self._fact("sex", pl.String()), self._fact("birth_year", pl.Int64())])

    def _aligned(self, table: pl.DataFrame) -> pl.DataFrame:
        """In the order of `ids`. Matching text is the slow step, and most tables of a run have the same IDs."""
        rows = next((rows for ids, rows in self._matched if ids.equals(table["id"])), None)
        if rows is None:
            rows = positions(self.ids, table["id"])
            self._matched.append((table["id"], rows))
        return rows_at(table.drop("id"), rows)

    def _fact(self, column: str, kind: pl.DataType) -> pl.Series:
        """By the new run, or else the old."""
        values = pl.repeat(None, len(self.ids), dtype=kind, eager=True).alias(column)
        for run in (self.new, self.old):
            if run.animals is not None and run.has(column) and values.has_nulls():
                values = values.fill_null(self._aligned(run.animals.select("id", column))[column].cast(kind))
        return values

    @cached_property
    def _in_new_base(self) -> pl.Series:
        """A mask of the new base's animals. It is all false if there is no base, or its list is no longer at hand."""
        if listed := self.new.record.provenance.inputs.get("selection.base_animals"):
            path = Path(listed.path)
            if path.is_file() and file_digest(path) == listed.sha256:
                with silenced():
                    return pl.Series(positions(self.ids, read_ids(path)) >= 0)
        elif years := self.new.selection.get("base_years"):
            return self.animals["birth_year"].is_between(*years).fill_null(False)
        return pl.repeat(False, len(self.ids), eager=True)

    def _base_change(self, name: Name, changes: pl.Series) -> float:
        """What puts the old EBVs on the new base: then its animals do not change on average."""
        if self.old.base == self.new.base:
            return 0.0
        in_base = changes.filter(self._in_new_base).drop_nulls()
        if len(in_base):
            return -float(in_base.to_numpy().mean())
        return self.new.base_of(name) - self.old.base_of(name)  # so the EBVs are compared as without a base

    def pair(self, name: Name) -> Pair:
        old, new = self.old.values[name].table, self.new.values[name].table
        before, after = self._aligned(old), self._aligned(new)
        base_change = self._base_change(name, after["ebv"] - before["ebv"])
        animals = self.animals.with_columns(
            old_ebv=before["ebv"] - base_change,
            new_ebv=after["ebv"],
            old_reliability=before["reliability"],
            new_reliability=after["reliability"],
        )
        has_ebv = pl.coalesce("old_ebv", "new_ebv").is_not_null()
        pair = Pair(name, base_change, animals.filter(has_ebv & self._is_listed))
        if pair.common.is_empty():
            raise InputError(
                f"{self.old.folder} and {self.new.folder} have no animal in common for {name.label}. The IDs are "
                f"like '{old['id'][0]}' and '{new['id'][0]}'.{near_misses(old['id'], new['id'])}"
            )
        return pair
