"""The closing summary of a run."""

from typing import Any

import polars as pl

from breedreml._report.text_tables import MAX_ROWS, frame_table, pair
from breedreml._runtime.errors import count


def _verdict(record: dict[str, Any], has_rounds: bool) -> str:
    loglik = f"; log-likelihood {record['loglik']:.4f}" if record["loglik"] is not None else ""
    if not record["converged"]:
        return f"NOT CONVERGED{loglik}. The results are those of the last round."
    steps = count(record["iterations"], "round" if has_rounds else "iteration")
    return f"{f'Converged in {steps}' if record['iterations'] else 'Finished'} ({record['method']}){loglik}"


def closing_summary(tables: dict[str, pl.DataFrame], record: dict[str, Any], warnings: list[str]) -> str:
    parts = [_verdict(record, has_rounds=len(tables["iterations"]) > 0)]
    status = pl.coalesce("flag", pl.col("status").replace("free", None))
    components = tables["variance_components"].select(
        effect=pair("effect1", "effect2"),
        trait=pair("trait1", "trait2"),
        estimate="estimate",
        se="se",
        mc_error="mc_error",
        status=status,
    )
    parts.append("Variance components\n" + frame_table(components))
    derived = (
        tables["genetic_parameters"]
        .filter(pl.col("name") != "variance")
        .sort(pl.col("name") == "correlation", maintain_order=True)
    )
    if len(derived):
        definition = pl.when(pl.col("name") != "correlation").then("definition")
        shown = derived.select(
            "name",
            "effect",
            pair("trait1", "trait2").alias("trait"),
            "at",
            pl.col("estimate", "se").round(4),
            definition=definition,
        )
        parts.append("Genetic parameters\n" + frame_table(shown))
    if "trajectory" in tables and len(along := tables["trajectory"].filter(name="h2")):
        shown = along.select("effect", pl.col("trait1").alias("trait"), "at", pl.col("estimate", "se").round(4))
        parts.append("Heritability along the curve\n" + frame_table(shown))
    for name in ("anova", "anova_intervals", "wald_tests", "contrasts", "likelihood_ratio_tests", "profile_intervals"):
        if name in tables:
            parts.append(
                name.replace("_", " ").capitalize()
                + "\n"
                + frame_table(tables[name].drop("estimable", "used", strict=False))
            )
    if len(ebv := tables["ebv"]):
        spread = ebv.group_by("effect", "trait", maintain_order=True).agg(
            levels=pl.len(),
            sd=pl.std("ebv"),
            lowest=pl.min("ebv"),
            highest=pl.max("ebv"),
            mean_reliability=pl.mean("reliability").round(3),
        )
        parts.append("Breeding values\n" + frame_table(spread, 12))
    if warnings:
        parts.append("Warnings\n" + "\n".join(f"  - {warning}" for warning in warnings[:MAX_ROWS]))
    return "\n" + "\n\n".join(parts) + "\n"
