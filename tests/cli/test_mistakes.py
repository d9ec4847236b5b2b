"""Slips that a new user makes are named, and are not analysed in silence."""

from pathlib import Path

import polars as pl
import pytest

import breedreml
from breedreml._config.loading import load, parse_overrides
from tests.support import command, read

RUN = ["run", "params.yaml", "--set=report=false"]


def checked(*assignments, status=0):
    return command("check", "params.yaml", *(f"--set={each}" for each in assignments), status=status)


@pytest.mark.parametrize("word", ["true", "false", "No"])
@pytest.mark.parametrize(
    "key",
    ["inference.likelihood_ratio", "inference.profile", "save.blupf90_solutions", "genotypes.apy", "marker_effects"],
)
def test_a_key_that_takes_a_switch_or_something_else(key, word):
    value = load({"data": "d", "genotypes": "g", "model": {"traits": "y"}}, parse_overrides((f"{key}={word}",)))[0]
    for name in key.split("."):
        value = getattr(value, name)
    assert value is (word == "true")


def test_the_sex_where_a_headerless_pedigree_has_the_sire(job):
    read("pedigree.csv").select("id", "sex", "sire", "dam").write_csv("p.csv", include_header=False)
    assert "the sire's column holds only F, M, so it looks like the sex" in checked("pedigree=p.csv", status=2)


def test_an_unheard_of_code_for_an_unknown_parent(job):
    read("pedigree.csv").with_columns(pl.col("sire", "dam").replace("0", "UUU")).write_csv("p.csv")
    assert "the parent 'UUU' looks like a code" in checked("pedigree=p.csv", status=2)
    assert "0 warnings" in checked("pedigree={file: p.csv, missing: UUU}")


def test_variances_from_a_run_that_did_not_converge(job):
    command(*RUN, "--set=estimation.max_iterations=1", status=3)
    assert "that run did not converge" in checked("estimation={method: blup, variances_from: results}")
    assert "0 warnings" in checked("estimation.variances_from=results")


def changed(column, value, rows=100):
    return lambda data: data.with_columns(pl.when(pl.row_index() >= rows).then(column).otherwise(value).alias(column))


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (changed("id", None), "records have no level of 'animal'"),
        (changed("age", 0), "values of zero, first on line 2"),
        (lambda data: changed("sex", pl.lit("NULL"), 5)(changed("sex", pl.lit("N/A"))(data)), "'N/A', 'NULL' are each"),
        (lambda data: pl.concat([data, data[:3]]), "3 rows the same as an earlier one in every column"),
        (
            lambda data: pl.concat([data, data.with_columns(weight=pl.col("weight").reverse())]),
            "no permanent environmental term",
        ),
    ],
)
def test_suspect_records(job, change, warning):
    change(read("pheno.csv")).write_csv("d.csv")
    assert any(line.startswith("Warning") and warning in line for line in checked("data=d.csv").splitlines())


@pytest.mark.parametrize(
    ("assignment", "message", "status"),
    [
        ("data.sheet=2", "'sheet' has no effect", 0),
        ("validation.column=year", "no effect, because there is no 'cut'", 0),
        ("validation={column: yr, cut: 2019}", "there is no column 'yr'", 2),
        ("model.fixed=[sex*flock]", 'an interaction as "a:b"', 2),
        ("model.random.animal.variance=-1", "params.yaml with --set, line", 2),
        ("selection.base_years=[1990, 1991]", "The birth years run from 2015 to 2020", 2),
    ],
)
def test_a_slip_in_a_key(job, assignment, message, status):
    assert message in checked(assignment, status=status)


def test_the_wrong_file_for_a_command(job):
    command(*RUN)
    command("report", "results/results.json")
    assert Path("results/report.html").exists()
    command("example", "genomic")
    for effects in ("results", "results/ebv.csv"):
        assert "there are no marker effects here" in command("predict", effects, "genomic/geno.bed", status=2)
    assert "a PLINK .bed file, where a table is expected" in checked("pedigree=genomic/geno.bed", status=2)
    command("init", "genomic/pheno.csv", "genomic/geno.bed", "--output", "first.yaml")
    assert "relationship: genomic" in Path("first.yaml").read_text()
    assert "PLINK .bed" in command("check", "first.yaml", "--set=genotypes=genomic/geno.fam")


def test_a_blupf90_file_where_a_parameter_file_belongs(job):
    Path("renum.par").write_text("DATAFILE\npheno.csv\nTRAITS\n3\n")
    assert "breedreml import-blupf90 renum.par" in command("run", "renum.par", status=2)


@pytest.mark.parametrize("value, words", [("true", "give [first, last], or false"), ("[5]", "the list is too short")])
def test_a_sum_that_is_no_span(job, value, words):
    assert words in checked(f"trajectory.sum={value}", status=2)


def test_check_opens_the_warm_start(job):
    assert "nowhere" in checked("estimation={solver: iterative, warm_start: nowhere}", status=2)


def test_init_goes_on_when_the_pedigree_needs_a_key(job):
    read("pedigree.csv").select(pl.lit(7).alias("Herd"), Tag="id", sire="sire", dam="dam").write_csv("p.csv")
    assert "the parents are in 'Tag'" in command("init", "pheno.csv", "p.csv", "--output", "first.yaml")
    assert "no errors" in command("check", "first.yaml", "--set", "pedigree.id=Tag")


def test_slips_in_python(flock):
    with pytest.raises(breedreml.InputError, match="model: expected a mapping"):
        breedreml.fit(flock.data, "y1 ~ sex")
    with pytest.raises(breedreml.InputError, match="overrides: expected a mapping"):
        breedreml.run("params.yaml", overrides=["model.traits=[y1]"])
    idle = flock.fit({"traits": ["y1"]}, output="out").warnings
    assert [each.partition(": this has no effect")[0] for each in idle] == [
        "parameters, output",
        "parameters, pedigree",
    ]
