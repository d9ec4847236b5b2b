"""The report's charts, by section. Each is thinned so that the page stays small for any population."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from breedreml._report.charts import Chart, Series

MAX_PANELS = 12
MAX_MANHATTAN_PANELS, MAX_POINTS = 6, 4_000


def _of(kind: str, x: Any, y: Any, label: str = "", colour: int = 0) -> Series:
    return Series(kind, np.asarray(x, float), np.asarray(y, float), label, colour)


def panels(table: pl.DataFrame | None, *keys: str, limit: int = MAX_PANELS) -> list[tuple[str, pl.DataFrame]]:
    """The first few groups of a table, each with its name."""
    if table is None or table.is_empty():
        return []
    groups = table.select(keys).unique(maintain_order=True).head(limit).rows()
    return [
        (
            ", ".join(dict.fromkeys(filter(None, group))),
            table.filter(*(pl.col(key).eq_missing(value) for key, value in zip(keys, group, strict=True))),
        )
        for group in groups
    ]


def convergence(tables: dict[str, pl.DataFrame]) -> Iterator[Chart]:
    rounds, solver = tables.get("iterations"), tables.get("solver_iterations")
    if rounds is not None and len(rounds) > 1:
        rounds = rounds.gather_every(len(rounds) // 300 + 1)
        if rounds["loglik"].count():
            yield Chart(
                "Log-likelihood",
                "round",
                "change from the last round",
                [_of("marked", rounds["round"], rounds["loglik"] - rounds["loglik"][-1])],
            )
        series = [
            _of("marked", rounds["round"], rounds[f"{name}_criterion"].clip(1e-12).log10(), name, colour)
            for colour, name in enumerate(("update", "gradient"))
        ]
        yield Chart("Convergence criteria", "round", "log10 of the criterion", series)
    if solver is not None and len(solver) > 1:
        solver = solver.gather_every(len(solver) // 500 + 1)
        yield Chart(
            "Conjugate gradients",
            "iteration",
            "log10 of the relative residual",
            [_of("line", solver["iteration"], solver["relative_residual"].clip(1e-16).log10())],
        )


def residuals(record: dict[str, Any]) -> Iterator[Chart]:
    for trait, own in list(record.get("diagnostics", {}).get("residuals", {}).items())[: MAX_PANELS // 2]:
        yield Chart(
            f"{trait}: against the normal",
            "normal quantile",
            "standardized residual",
            [_of("guide", [-2.6, 2.6], [-2.6, 2.6]), _of("dots", own["normal"], own["quantiles"])],
        )
        zero = _of("guide", [min(own["fitted"]), max(own["fitted"])], [0, 0])
        yield Chart(
            f"{trait}: against the fixed effects",
            "value fitted by the fixed effects",
            "standardized residual",
            [zero, _of("dots", own["fitted"], own["residuals"])],
        )


def trends(tables: dict[str, pl.DataFrame]) -> Iterator[Chart]:
    groups = panels(tables.get("genetic_trend"), "effect", "trait")
    for name, own in groups:
        yield Chart(f"Genetic trend: {name}", "birth year", "mean EBV", [_of("marked", own["year"], own["mean_ebv"])])
    for _, own in groups[:1]:
        yield Chart(
            "Inbreeding",
            "birth year",
            "mean inbreeding (%)",
            [_of("marked", own["year"], 100 * own["mean_inbreeding"], colour=1)],
        )


def reliabilities(by_trait: list[tuple[str, pl.DataFrame]]) -> Iterator[Chart]:
    for name, own in by_trait:
        if len(values := own["reliability"].drop_nulls().to_numpy()):
            shares = np.histogram(values, 20, (0, 1))[0] * 100 / len(values)
            yield Chart(
                f"{name}: mean {values.mean():.2f}",
                "reliability",
                "animals (%)",
                [_of("bars", np.arange(20) / 20 + 0.025, shares)],
            )


def trajectories(tables: dict[str, pl.DataFrame]) -> Iterator[Chart]:
    if (table := tables.get("trajectory")) is None:
        return
    table = table.with_columns(
        covariate=pl.col("at").str.extract(r"([^,=]+)=[^,]*$").str.strip_chars(),
        classes=pl.col("at").str.extract(r"^(.*), [^,]*$"),
    )
    for name, own in panels(table.filter(pl.col("name") == "h2"), "effect", "trait1", "classes"):
        band = _of("band", [*own["x"], *own["x"][::-1]], [*own["lower"], *own["upper"][::-1]])
        yield Chart(
            f"Heritability: {name}",
            own["covariate"][0],
            "heritability",
            [band, _of("marked", own["x"], own["estimate"])],
        )
    for name, own in panels(table.filter(pl.col("name") == "variance"), "trait1", "classes"):
        lines = [
            _of("marked", part["x"], part["estimate"], effect, colour)
            for colour, (effect, part) in enumerate(panels(own, "effect"))
        ]
        yield Chart(f"Variances: {name}", own["covariate"][0], "variance", lines)


def profiles(tables: dict[str, pl.DataFrame], drop: float) -> Iterator[Chart]:
    for name, own in panels(tables.get("profiles"), "name", "effect", "trait1", "trait2", "at"):
        limit = _of("guide", [own["value"].min(), own["value"].max()], [-drop, -drop])
        yield Chart(
            name,
            own["name"][0],
            "log-likelihood, from its maximum",
            [limit, _of("marked", own["value"], own["loglik"] - own["loglik"].max())],
        )


def _manhattan(name: str, own: pl.DataFrame) -> Chart:
    tested = own["p_value"].count() > 0
    height = -pl.col("p_value").clip(1e-300).log10() if tested else pl.col("estimate").abs()
    own = (
        own.with_row_index()
        .with_columns(pl.col("chromosome").fill_null(""))
        .with_columns(first=pl.col("index").min().over("chromosome"), height=height)
    )
    own = (
        own.sort("first", "position", "index")
        .drop("index")
        .with_row_index()
        .with_columns(shade=pl.col("first").rle_id() % 2)
    )
    # Every peak is kept, and the crowd beneath is thinned.
    shown = own.filter(
        (pl.col("height").rank(descending=True) <= MAX_POINTS / 2)
        | (pl.col("index") % (2 * len(own) // MAX_POINTS + 1) == 0)
    ).head(MAX_POINTS + 100)
    series = [
        _of("dots", part["index"], part["height"], colour=4 * shade)
        for shade in (0, 1)
        for part in [shown.filter(pl.col("shade") == shade)]
    ]
    series += [_of("guide", [0, len(own)], [np.log10(len(own) / 0.05)] * 2)] * tested
    middles = own.group_by("chromosome", maintain_order=True).agg(pl.mean("index")).select("index", "chromosome")
    ticks = middles.gather_every(len(middles) // 31 + 1).rows()
    return Chart(
        f"Markers: {name}" + " (dashed: 5% after Bonferroni's correction)" * tested,
        "chromosome",
        "-log10 p" if tested else "absolute effect",
        series,
        True,
        ticks,
    )


def genomics(record: dict[str, Any], tables: dict[str, pl.DataFrame]) -> Iterator[Chart]:
    if (pairs := record.get("diagnostics", {}).get("agreement")) and pairs["pedigree"]:
        ends = [0, max(pairs["pedigree"])]
        yield Chart(
            "G against A22, for a sample of pairs",
            "pedigree relationship",
            "genomic relationship",
            [_of("guide", ends, ends), _of("dots", pairs["pedigree"], pairs["genomic"])],
        )
    for name, own in panels(tables.get("marker_effects"), "effect", "trait", limit=MAX_MANHATTAN_PANELS):
        yield _manhattan(name, own)
