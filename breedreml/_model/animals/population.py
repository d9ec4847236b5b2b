"""The pedigree as an analysis uses it: with the animals it lacked, cut to depth, and with its groups."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._config.schema import PedigreeFile
from breedreml._io.pedigrees.clones import Clones
from breedreml._io.pedigrees.pedigree_reader import PedigreeData
from breedreml._io.tables.ids import ID_NAMES, near_misses, positions
from breedreml._io.tables.table import read_list
from breedreml._model.animals.groups import Groups, unknown_parent_groups
from breedreml._relationships.ancestry.additive import Additive
from breedreml._relationships.ancestry.inbreeding import LEAST_MENDELIAN_VARIANCE, inbreeding_coefficients
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log


class WantedAnimals(NamedTuple):
    """Animals that need a place in the pedigree."""

    ids: pl.Series  # distinct
    adjective: str  # for messages, such as "recorded"
    source: str  # where the IDs were read


@frozen
class Population:
    data: PedigreeData  # with one row for each clone
    additive: Additive
    groups: Groups | None
    is_assumed: bool  # whether A is built on other inbreeding than the pedigree's own

    @cached_property
    def inbreeding(self) -> Array:
        """By animal, the pedigree's own coefficients, whatever A assumes."""
        return inbreeding_coefficients(self.data.pedigree) if self.is_assumed else self.additive.diagonal() - 1


def _with_strays(data: PedigreeData, wanted: WantedAnimals) -> PedigreeData:
    """The pedigree, with the wanted animals that it lacks as founders."""
    ids, adjective, source = wanted
    strays = ids.filter(positions(ids, data.ids) < 0).sort()
    if not len(strays):
        return data
    examples = some(strays.head(5).to_list(), total=len(strays))
    misses = near_misses(strays, data.ids.drop_nulls())
    if len(strays) == len(ids):
        raise InputError(
            f"{source}: no {adjective} animal is in the pedigree {data.name}: the files have no IDs in common. "
            f"The IDs are like {some(strays.head(3).to_list())} here, "
            f"and like {some(data.ids.drop_nulls().tail(3).to_list())} there.{misses}"
        )
    log.warning(
        f"{source}: {count(len(strays), f'{adjective} animal')} not in the pedigree, and added as founders: "
        f"{examples}.{misses}"
    )
    return data.with_founders(strays)


def _assumed_inbreeding(data: PedigreeData, spec: PedigreeFile, clones: Clones) -> Array | None:
    """By animal, the coefficients that A is to be built on; None for the pedigree's own."""
    if not spec.inbreeding_file:
        return None if spec.inbreeding else np.zeros(len(data.parents))
    table = read_list(spec.inbreeding_file, ID_NAMES, columns=2)
    id_column, value_column = table.names[:2]
    values = table.numbers(value_column)
    rows = positions(clones.original_of(table.raw(id_column)), data.ids)
    is_valid = (values >= 0) & (values < 1)
    if len(bad := np.flatnonzero(~is_valid)):
        raise InputError(f"{table.where(bad[0])}: an inbreeding coefficient must be at least 0 and below 1.")
    inbreeding = np.full(len(data.parents), np.nan)
    inbreeding[rows[rows >= 0]] = values[rows >= 0]
    if absent := int(np.isnan(inbreeding).sum()):
        log.warning(
            f"{table.name}: {count(absent, 'animal')} of the pedigree have no coefficient here, "
            "and are taken as not inbred."
        )
    return np.nan_to_num(inbreeding)


def _log_inbreeding(data: PedigreeData, spec: PedigreeFile, additive: Additive, is_assumed: bool) -> None:
    if is_assumed:
        summary = "inbreeding is as given" if spec.inbreeding else "inbreeding is ignored"
    else:
        inbreeding = additive.diagonal() - 1
        inbred = int((inbreeding > 1e-12).sum())
        summary = f"{inbred:,} inbred, mean F {inbreeding.mean():.4f}, highest {inbreeding.max():.4f}"
    log.info(f"Pedigree: {count(data.ids.count(), 'animal')}; {summary}")
    if at_floor := int((additive.variances <= LEAST_MENDELIAN_VARIANCE).sum()):
        log.warning(
            f"{count(at_floor, 'animal')} have fully inbred parents; "
            f"their Mendelian variance is taken as {LEAST_MENDELIAN_VARIANCE:g} and not 0."
        )


def build_population(whole: PedigreeData, spec: PedigreeFile, wanted: list[WantedAnimals]) -> Population:
    """`depth` counts generations back from the wanted animals."""
    clones, whole = whole.clones, whole.without_copies()
    for animals in wanted:
        whole = _with_strays(whole, animals)
    data = whole
    kept = np.arange(len(whole.parents))
    if spec.depth is not None and wanted:
        anchors = positions(pl.concat([animals.ids for animals in wanted]), whole.ids)
        kept = whole.pedigree.with_ancestors(anchors, spec.depth)
        data = whole.subset(kept)
        log.info(f"  pedigree.depth {spec.depth} keeps {len(kept):,} of {len(whole.parents):,} animals")
    assumed = _assumed_inbreeding(data, spec, clones)
    is_assumed = assumed is not None
    additive = Additive.of(data.pedigree, assumed)
    _log_inbreeding(data, spec, additive, is_assumed)
    return Population(data, additive, unknown_parent_groups(whole, spec, kept), is_assumed)
