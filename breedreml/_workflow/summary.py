"""Tables in plain text, and the closing summary of a run."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from breedreml._results.description import pair
from breedreml._runtime.errors import count

MAX_ROWS = 40


def cell(value: Any, digits: int = 5) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return f"{value:,}" if type(value) is int and value > 9999 else str(value)


def text_table(header: Sequence[str], rows: Sequence[Sequence[Any]], limit: int = MAX_ROWS) -> str:
    """Numbers are aligned right, and text left."""
    cells = [list(header), *([cell(value) for value in row] for row in rows[:limit])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    numeric = [any(isinstance(row[index], int | float) for row in rows) for index in range(len(header))]
    lines = [
        "  "
        + "  ".join(
            text.rjust(width) if right else text.ljust(width)
            for text, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in cells
    ]
    return "\n".join(lines + [f"  ... and {len(rows) - limit:,} more rows"] * (len(rows) > limit))


def frame_table(frame: pl.DataFrame, limit: int = MAX_ROWS) -> str:
    """Without the columns that are empty."""
    frame = frame.select(name for name in frame.columns if frame[name].count() and not name.startswith("^"))
    return text_table(frame.columns, frame.rows(), limit)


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
