import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import breedreml
from breedreml._workflow.stages import planning
from tests.support import ANIMAL, assert_same_fit, command, estimates, model_of

ROW = pl.int_range(pl.len())


def blank(column, *rows):
    return pl.when(~ROW.is_in(rows)).then(column).alias(column)


def test_every_dropped_record_is_counted_by_reason(flock):
    data = flock.data.with_columns(
        blank("y1", 0),
        blank("y3", 0),
        blank("herd", 1, 2),
        blank("x", 3),
        blank("pen", 5),
        w=pl.when(ROW != 4).then("w").otherwise(0),
    )
    result = flock.fit(model_of("y1 y3", {"pen": {}}, covariates={"y3": ["x"]}, weights="w"), data)
    assert result.record["data"]["rows_dropped"] == {
        "no trait is recorded": 1,
        "'herd' is missing": 2,
        "the weight is zero": 1,
    }
    assert (result.record["data"]["rows_read"], result.record["data"]["rows_used"], result.record["observations"]) == (
        225,
        221,
        441,
    )


@pytest.mark.parametrize(
    "change, keys, words",
    [
        ({"y1": pl.when(ROW == 3).then(-999).otherwise("y1")}, {}, "1 value of -999, first on line 5"),
        ({"y1": pl.when(ROW < 4).then(-9).otherwise("y1")}, {}, "4 values of -9"),
        ({"y1": pl.when(ROW < 20).then(0).otherwise("y1")}, {}, "20 values of zero"),
        ({"y1": pl.when(ROW == 0).then(200).otherwise("y1")}, {}, "1 far outlier, over 7 standard deviations"),
        ({}, {"fixed": ["x"]}, "column 'x': it looks continuous"),
        (
            {"sex": pl.when(ROW == 0).then(pl.lit("m")).otherwise("sex")},
            {},
            "differ only in letter case are kept apart, such as 'M' and 'm'",
        ),
        (
            {"id": pl.when(ROW < 2).then(pl.col("id").str.to_lowercase()).otherwise("id")},
            {},
            "2 recorded animals not in the pedigree, and added as founders: a61, a62. "
            "2 IDs would match but for letter case",
        ),
        ({}, {"random": {"dam": {}}}, "If it means unknown, give 'unknown: [0]'"),
        ({}, {"fixed": ["legendre(x, 1, 12, 30)"]}, "outside the curve's range"),
        ({"x": pl.col("herd") * 2}, {"covariates": ["x"]}, "1 dependent fixed effect set to zero: linear(x)"),
    ],
)
def test_warnings(flock, change, keys, words):
    assert not flock.fit().warnings
    assert words in "".join(flock.fit(model_of(**keys), flock.data.with_columns(**change)).warnings)


@pytest.mark.parametrize(
    "change, keys, words",
    [
        ({"id": "0" + pl.col("id")}, {}, "no recorded animal is in the pedigree"),
        ({"id": "0" + pl.col("id")}, {}, "225 IDs would match but for leading zeros"),
        ({"id": pl.col("id") + ".0"}, {}, "would match but for a trailing '.0'"),
        ({"id": pl.lit("2.76E+14")}, {}, "line 2, column 'id': '2.76E+14' is an ID that a spreadsheet has rounded"),
        ({"y1": pl.lit(None)}, {}, "no usable observation of 'y1'"),
        ({"y1": pl.col("herd")}, {}, "'y1' does not vary"),
        ({}, {"fixed": ["id"]}, "take up all its observations"),
        ({"w": -pl.col("w")}, {"weights": "w"}, "a weight cannot be negative"),
        ({}, {"traits": ["y1", "y2"], "residual": {"variance": [[1, 2], [2, 1]]}}, "not positive semidefinite"),
        ({}, {"traits": ["y1", "y2"], "residual": {"variance": [[1, 0.5], [0, 1]]}}, "not symmetric"),
        ({}, {"residual": {"variance": [[1, 0], [0, 1]]}}, "must be 1 x 1"),
        ({}, {"residual": {"by": "sex", "variance": {"W": 1}}}, "W is not a residual class"),
    ],
)
def test_errors(flock, change, keys, words):
    with pytest.raises(breedreml.InputError, match=re.escape(words)):
        flock.fit(model_of() | keys, flock.data.with_columns(**change))


def test_dependent_effects_are_named_and_zero(flock):
    result = flock.fit(model_of(fixed=["herd", "sex", "herd:sex"]))
    zeroed = result.fixed_effects.filter(status="dependent")
    assert zeroed["estimate"].to_list() == [0] * 6
    assert_same_fit(result, flock.fit(model_of(fixed=["herd:sex"], intercept=False)))


@settings(max_examples=8)
@given(st.integers(0, 2**31))
def test_row_order_and_names_change_nothing(flock, seed):
    rng = np.random.default_rng(seed)
    model = model_of("wean y2", {"animal": ANIMAL, "pe": {"column": "dam", "unknown": [0]}})
    names = dict(
        zip(flock.ids, (f"{'0' * (k % 3)}{k // 3 + 276000811476506}" for k in rng.permutation(300)), strict=True)
    )
    data, pedigree = (
        table.with_columns(pl.col("id", "sire", "dam").replace(names))[rng.permutation(len(table))]
        for table in (flock.data, flock.population.table())
    )
    plain, mixed = flock.fit(model), flock.fit(model, data, pedigree)
    mixed.tables["ebv"] = mixed.ebv.with_columns(pl.col("id").replace({new: old for old, new in names.items()}))
    assert_same_fit(plain, mixed, 1e-8)


def test_the_type_of_an_id_column_changes_nothing(flock):
    def numbered(table, kind):
        frame = pd.DataFrame(
            table.with_columns(pl.col("id", "sire", "dam").str.strip_prefix("A").cast(pl.Int64)).to_dict(
                as_series=False
            )
        )
        return frame.astype({"id": kind}).replace({"sire": {0: np.nan}})

    for kind in (float, "category", str):
        result = flock.fit(data=numbered(flock.data, kind), pedigree=numbered(flock.population.table(), "Int64"))
        np.testing.assert_allclose(estimates(result), estimates(flock.fit()), rtol=1e-9)


def test_blup_from_typed_and_from_earlier_variances(job):
    several = ["--set", "model.traits=[weight, fat]"]
    command("run", "params.yaml", *several, "--output", "reml")
    command("run", "params.yaml", *several, "--set", "estimation={method: blup, variances_from: reml/results.json}")
    np.testing.assert_allclose(pl.read_csv("results/ebv.csv")["ebv"], pl.read_csv("reml/ebv.csv")["ebv"], atol=1e-9)
    command("run", "params.yaml", *several, "--set", "estimation.variances_from=reml")
    assert len(pl.read_csv("results/iterations.csv")) == 1
    typed = ["--set", "estimation.method=blup", "--set", "model.random.animal.variance=3"]
    assert "the covariance of animal weight with animal fat is not given" in command(
        "run", "params.yaml", *several, *typed, status=2
    )
    assert "is an input of this job" in command(
        "run", "params.yaml", "--set", "estimation.variances_from=results/results.json", status=2
    )


def test_check_reports_every_problem_in_one_pass(job, monkeypatch):
    # The prediction counts what the process has held, which here depends on the tests that ran before.
    for measure in ("peak_memory", "memory_in_use"):
        monkeypatch.setattr(planning, measure, lambda: 200e6)
    assert (
        re.search(r"Predicted: 1,527 equations, and about \d+ MB", command("check", "params.yaml"))
        and not (job / "results").exists()
    )
    (job / "pedigree.csv").write_text((job / "pedigree.csv").read_text().replace("A1,0,0", "A1,A1,0"))
    said = command("check", "params.yaml", "--set", "model.traits=[wieght, sex]", status=2)
    assert all(words in said for words in ("Did you mean 'weight'?", "is not a usable number", "its own parent"))
