"""Check a pedigree on its own, and summarize its depth, completeness and inbreeding."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from breedreml._config.loading import load
from breedreml._io.output_folder import OutputFolder
from breedreml._io.pedigree import PedigreeData, read_pedigree
from breedreml._relationships.inbreeding import inbreeding_coefficients
from breedreml._relationships.pedigree import generations
from breedreml._report.text_tables import frame_table, text_table
from breedreml._runtime.log import log
from breedreml._workflow.publishing import publish_tables


def _animal_table(data: PedigreeData) -> pl.DataFrame:
    pedigree = data.pedigree
    labels = data.ids.extend_constant(None, 1)
    sire, dam = (
        labels.gather(side).fill_null(data.animals[f"{role}_group"]).fill_null("0")
        for side, role in zip(data.parents.T, ("sire", "dam"), strict=True)
    )
    columns = {
        "id": data.ids,
        "sire": sire,
        "dam": dam,
        "inbreeding": inbreeding_coefficients(pedigree),
        "generation": generations(data.parents),
    }
    columns |= {
        "equivalent_generations": pedigree.equivalent_generations(),
        "known_parents": (data.parents >= 0).sum(axis=1),
    }
    if data.ids.has_nulls():
        grandsire = np.append(data.parents[:, 0], -1)[data.parents[:, 1]]
        columns["maternal_grandsire"] = labels.gather(grandsire).fill_null("0")
    return pl.DataFrame({**columns, "birth_year": data.animals["year"], "sex": data.animals["sex"]}).drop_nulls("id")


def check_pedigree(path: Path, output: Path, overrides: dict[str, Any]) -> None:
    document = {"data": str(path), "model": {"traits": ["none"]}, "pedigree": str(path)}
    keys = {f"pedigree.{key.removeprefix('pedigree.')}": value for key, value in overrides.items()}
    spec = load(document, keys)[0].pedigree
    assert spec is not None
    with OutputFolder(output, [path], "pedigree.json") as folder:
        folder.require_free(["pedigree.csv", "pedigree.json"])
        if spec.depth is not None:
            log.warning("--set depth: this has no effect, because depth is counted back from recorded animals.")
        data = read_pedigree(spec)
        animals = _animal_table(data)
        inbred = pl.col("inbreeding") > 1e-12
        facts = animals.select(
            animals=pl.len(),
            founders=(pl.col("known_parents") == 0).sum(),
            with_both_parents=(pl.col("known_parents") == 2).sum(),
            sires=pl.col("sire").is_in(pl.col("id").implode()).and_(pl.col("sire").is_first_distinct()).sum(),
            dams=pl.col("dam").is_in(pl.col("id").implode()).and_(pl.col("dam").is_first_distinct()).sum(),
            depth_in_generations=pl.max("generation"),
            completeness_in_equivalent_generations=pl.mean("equivalent_generations"),
            inbred=inbred.sum(),
            mean_inbreeding=pl.mean("inbreeding"),
            highest_inbreeding=pl.max("inbreeding"),
        ).row(0, named=True)
        log.info(
            "\n" + text_table(["pedigree", ""], [(name.replace("_", " "), value) for name, value in facts.items()])
        )
        by = "birth_year" if animals["birth_year"].count() else "generation"
        summaries = {
            "animals": pl.len(),
            "inbred": inbred.sum(),
            "mean_inbreeding": pl.mean("inbreeding"),
            "equivalent_generations": pl.mean("equivalent_generations"),
        }
        trend = animals.drop_nulls(by).group_by(by).agg(**summaries).sort(by)
        log.info(
            "\nInbreeding by "
            f"{by.replace('_', ' ')}{', the latest 25' * (len(trend) > 25)}\n{frame_table(trend.tail(25))}\n"
        )
        repairs = {} if data.repairs is None else {"pedigree_repairs": data.repairs}
        publish_tables(folder, {"pedigree": animals, "inbreeding_trend": trend, **repairs}, facts)
