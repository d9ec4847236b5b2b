"""Unknown-parent groups: which group each unknown parent is in, and each animal's share of genes from each group."""

from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._config.schema import GroupRule, PedigreeFile
from breedreml._estimation.fixed_groups import Shares
from breedreml._io.pedigrees.pedigree_reader import PedigreeData
from breedreml._io.tables.ids import positions
from breedreml._linalg.products import compact
from breedreml._model.data.columns import Factor
from breedreml._relationships.ancestry.group_shares import GroupShares
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

GRANDDAMS = "granddams"  # the group of the maternal granddams that neither the file nor a rule gives one
MAX_GENERATIONS = 100  # that a birth year is passed up


@frozen
class Groups:
    labels: pl.Series
    ancestry: GroupShares  # each animal's share of genes from each group
    altered: Shares | None = None  # in single-step, if groups stay out of G inverse

    @property
    def shares(self) -> Shares:
        """Q: the groups' part of the EBVs is Q g."""
        return self.altered or self.ancestry

    @cached_property
    def fractions(self) -> Sparse:
        """Q as a matrix, which is large if there are many groups in a deep pedigree."""
        return self.shares.matrix()


class Gap(NamedTuple):
    """One kind of unknown ancestor."""

    is_unknown: Array  # a mask of the animals that lack it
    share: float  # of such an animal's genes
    sex: Literal["sire", "dam"]
    column: Literal["sire_group", "dam_group"]  # of the pedigree, with the label that the file gave
    is_granddam: bool = False


def _gaps(data: PedigreeData, needed: Array) -> list[Gap]:
    """The unknown ancestors of the animals in the mask `needed`."""
    no_sire, no_dam = (data.parents < 0).T & needed
    if not data.has_grandsires:
        return [Gap(no_sire, 0.5, "sire", "sire_group"), Gap(no_dam, 0.5, "dam", "dam_group")]
    # The unnamed dams only pass on the grandsires' genes. Each granddam is counted at her grandson.
    is_named = data.ids.is_not_null().to_numpy()
    return [
        Gap(no_sire & is_named, 0.5, "sire", "sire_group"),
        Gap(no_dam & is_named, 0.25, "sire", "dam_group"),
        Gap(needed & is_named, 0.25, "dam", "dam_group", is_granddam=True),
    ]


def _birth_years(data: PedigreeData) -> Array:
    """By animal, NaN if unknown. An animal without a year takes that of its oldest offspring."""
    year = data.animals["year"].to_numpy().astype(float)
    offspring, side = np.nonzero((data.parents >= 0) & np.isnan(year)[data.parents])
    undated = data.parents[offspring, side]
    if named := data.ids.gather(np.unique(undated)).count():
        log.info(f"  {count(named, 'parent')} without a birth year take that of their oldest offspring")
    for _ in range(MAX_GENERATIONS):
        before = year.copy()
        np.fmin.at(year, undated, year[offspring])
        if np.array_equal(before, year, equal_nan=True):
            break
    return year


def _periods(data: PedigreeData, cuts: list[float], gaps: list[Gap]) -> pl.Series:
    """By animal, the name of its period of birth."""
    year = _birth_years(data)
    has_gap = np.any([gap.is_unknown for gap in gaps], axis=0)
    undated = np.flatnonzero(np.isnan(year) & has_gap)
    if len(undated):
        raise InputError(
            f"{data.name}: groups are formed by birth year, "
            f"but {count(len(undated), 'animal')} with an unknown parent "
            f"have none, such as {data.describe(undated[0])}. Is pedigree.birth_year the right column?"
        )
    names = pl.Series([f"before {cuts[0]:g}", *(f"from {cut:g}" for cut in cuts)])
    return names.gather(np.searchsorted(cuts, np.nan_to_num(year), side="right"))


def _labels_by_rule(data: PedigreeData, rule: GroupRule, gaps: list[Gap]) -> list[pl.Series]:
    """For each gap, every animal's label."""
    periods = _periods(data, sorted(rule.years), gaps) if rule.years else None
    labels = []
    for gap in gaps:
        words: list[pl.Expr | pl.Series] = [pl.lit(gap.sex if rule.by_sex else "group")]
        if rule.sire_column:
            words.append(data.animals[gap.column])
        if periods is not None:
            words.append(periods)
        label = data.animals.with_columns(label=pl.concat_str(words, separator=" "))["label"]
        labels.append(label.fill_null(GRANDDAMS) if gap.is_granddam else label)
    return labels


def _labels_in_file(data: PedigreeData, listed: list[str], gaps: list[Gap]) -> list[pl.Series]:
    """For each gap, every animal's label."""
    used = set(pl.concat([data.animals["sire_group"], data.animals["dam_group"]]).unique())
    if absent := [label for label in listed if label not in used]:
        log.warning(f"{data.name}: no animal has a parent in the listed groups {some(absent)}.")
    granddams = pl.repeat(GRANDDAMS, len(data.parents), eager=True)
    return [granddams if gap.is_granddam else data.animals[gap.column] for gap in gaps]


def _in_listed_order(group: Factor, listed: list[str]) -> Factor:
    """With every listed label, used or not, and then the others. Results are against the first."""
    labels = pl.concat([pl.Series(listed), group.labels]).unique(maintain_order=True)
    renumbered = np.append(positions(group.labels, labels), -1)
    return replace(group, labels=labels, codes=renumbered[group.codes])


def unknown_parent_groups(data: PedigreeData, spec: PedigreeFile, kept: Array) -> Groups | None:
    """The groups of the animals whose indices are `kept`, traced through all their ancestors, kept or not."""
    if not spec.groups:
        return None
    size = len(data.parents)
    needed = np.zeros(size, np.bool_)
    needed[data.pedigree.with_ancestors(kept)] = True
    gaps = _gaps(data, needed)
    if isinstance(spec.groups, GroupRule):
        labels = _labels_by_rule(data, spec.groups, gaps)
    else:
        labels = _labels_in_file(data, spec.groups, gaps)

    # These three have an element for each unknown ancestor.
    group = Factor.of(pl.concat([own.filter(gap.is_unknown) for gap, own in zip(gaps, labels, strict=True)]))
    animal = np.concatenate([np.flatnonzero(gap.is_unknown) for gap in gaps])
    share = np.concatenate([np.full(gap.is_unknown.sum(), gap.share) for gap in gaps])
    if not len(group.labels):
        return None
    if spec.random_groups and isinstance(spec.groups, list):
        group = _in_listed_order(group, spec.groups)

    has_group = group.codes >= 0
    summary = count(len(group.labels), "unknown-parent group")
    if spec.random_groups:
        summary += f", random; EBVs and reliabilities are against '{group.labels[0]}'"
    if not has_group.all():
        summary += f"; {(~has_group).sum():,} unknown parents have none, and form the base"
    log.info(f"  {summary}")
    places = animal[has_group], group.codes[has_group]
    direct = compact(sp.csr_array((share[has_group], places), shape=(size, len(group.labels))))
    shares = GroupShares(data.pedigree, direct)
    return Groups(group.labels, shares if len(kept) == size else shares.subset(kept))
