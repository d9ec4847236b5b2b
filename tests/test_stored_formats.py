"""What each release stored still opens. The samples are never edited; a new version gets a new folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import breedreml
from tests.support import command, estimates, read

SAMPLES = Path(__file__).with_name("samples")


@pytest.fixture(params=sorted(path.name for path in SAMPLES.iterdir()))
def stored(request, tmp_path, monkeypatch):
    """The stored estimates, with a copy of the sample as the working folder."""
    monkeypatch.chdir(shutil.copytree(SAMPLES / request.param, tmp_path / "sample"))
    return read("finished/variance_components.csv")["estimate"].to_numpy()


def test_a_parameter_file_gives_the_stored_results(stored):
    command("run", "params.yaml", "--output", "again")
    for path in Path("finished").glob("*.csv"):
        assert set(read(path).columns) <= set(read(f"again/{path.name}").columns)
    old, new = (json.loads(Path(folder, "results.json").read_text()) for folder in ("finished", "again"))
    assert set(old) <= set(new)
    np.testing.assert_allclose(read("again/variance_components.csv")["estimate"], stored, rtol=1e-5)


def test_results_give_variances_a_report_and_a_comparison(stored):
    known = {"estimation.method": "blup", "estimation.variances_from": "finished/results.json"}
    result = breedreml.run("params.yaml", output="again", overrides=known)
    np.testing.assert_allclose(result.ebv["ebv"], read("finished/ebv.csv")["ebv"], atol=1e-8)
    command("report", "finished")
    assert f"{stored[0]:.3f}" in Path("finished/report.html").read_text()
    command("run", "params.yaml", "--output", "again")
    assert "389.17" in command("compare", "finished", "again")


def test_a_checkpoint_resumes(stored):
    Path("again").mkdir()
    shutil.copy("checkpoint.npz", "again")
    assert "Resuming after round" in command("run", "params.yaml", "--output", "again", "--resume")
    np.testing.assert_allclose(read("again/variance_components.csv")["estimate"], stored, rtol=1e-5)


@pytest.mark.parametrize("name", ["relationship", "inverse"])
def test_a_saved_matrix_gives_the_same_fit(stored, name):
    matrix = {"file": f"finished/{name}_animal.csv", "inverse": name == "inverse"}
    model = {"traits": ["y"], "fixed": ["sex"], "random": {"animal": {"column": "id", "relationship": matrix}}}
    np.testing.assert_allclose(estimates(breedreml.fit(read("pheno.csv"), model)), stored, rtol=1e-5)


def test_marker_effects_score_as_fresh_ones_do(stored):
    command("run", "params.yaml", "--output", "again")
    for folder in ("finished", "again"):
        command("predict", folder, "geno.bed", "--output", f"{folder}-scores")
    old, new = (read(f"{folder}-scores/predictions.csv").select(pl.col(float)) for folder in ("finished", "again"))
    assert len(old) == 14
    np.testing.assert_allclose(old, new, atol=1e-4)
