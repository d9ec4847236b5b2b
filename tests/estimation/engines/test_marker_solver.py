"""The iterative engine where G is only multiplied from the genotypes, against the direct engines."""

import json

import numpy as np
import polars as pl
import pytest

import breedreml
from breedreml import InputError
from breedreml._config.schema import GenotypeFile
from breedreml._model.design import fixed_parts
from breedreml._model.genomics import genomic_matrices, sampled_checks
from breedreml._model.genomics.genotype_quality import Findings
from breedreml._relationships.ancestry.additive import Additive
from breedreml._relationships.ancestry.parents import Pedigree
from breedreml._relationships.markers import marker_errors, marker_information
from breedreml._relationships.markers.blending import Blend
from breedreml._relationships.markers.genomic import CodedMarkers, marker_weights
from breedreml._relationships.markers.marker_matrix import MarkerMatrix
from breedreml._relationships.markers.packed_genotypes import Genotypes, encode, pack_codes
from breedreml._relationships.markers.uncentred import UncentredMarkers
from breedreml._runtime.ranks import ALONE
from tests.cases import GENOTYPED
from tests.support import command, estimates, model_of, read

TWO = [[4, 2], [2, 3]]
SINGLE_STEP = {"column": "id", "relationship": "single-step"}
GENOMIC = {"column": "id", "relationship": "genomic"}


def known(traits="y1", variance=4, residual=4, term=SINGLE_STEP, **others):
    return model_of(traits, {"animal": term | {"variance": variance}, **others}, residual={"variance": residual})


MODELS = {
    "one trait": known(),
    "two traits": known("y1 y2", TWO, TWO),
    "maternal": known("wean", [[4, -1], [-1, 3]], maternal={"column": "dam", "with": "animal"}),
    "curves": known("y1", [[4, 1], [1, 2]], 2, SINGLE_STEP | {"regression": "legendre(x, 1, 10, 30)"}),
    "genomic": known("y1 y2", TWO, TWO, GENOMIC),
    "dominance": known(term=GENOMIC, dominance=GENOMIC | {"relationship": "genomic-dominance", "variance": 1}),
}


def genotypes(flock, folder, model, markers=400, **keys):
    dosages = flock.dosages[:, :markers].copy()
    dosages[np.random.default_rng(0).random(dosages.shape) < 0.01] = 3  # missing
    rows = GENOTYPED if model["random"]["animal"]["relationship"] == "single-step" else slice(None)
    spec = {"file": flock.plink(folder, rows, dosages), **keys}
    if keys.get("frequencies") == "nearer a half":  # tuning then adds a negative constant, but G stays definite
        names = pl.read_csv(folder / "geno.bim", separator="\t", has_header=False).to_series(1)
        shrunk = 0.275 + 0.45 * flock.dosages[rows, :markers].mean(axis=0) / 2
        spec["frequencies"] = folder / "p.csv"
        pl.DataFrame({"marker": names, "frequency": shrunk}).write_csv(spec["frequencies"])
    return spec


def both_ways(flock, model, genotypes, **estimation):
    options = {"genotypes": genotypes, "marker_effects": True}
    return [
        flock.fit(model, estimation={"method": "blup", "solver": "direct"}, **options),
        flock.fit(model, estimation={"method": "blup", "solver": "iterative", **estimation}, **options),
    ]


def assert_same_solutions(direct, iterated, tolerance=2e-5):
    assert iterated.converged
    for table, column in (("ebv", "ebv"), ("marker_effects", "estimate"), ("fixed_effects", "estimate")):
        expected = direct.tables[table][column].to_numpy()
        np.testing.assert_allclose(iterated.tables[table][column], expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("name", MODELS)
def test_solutions_equal_the_direct_ones_though_no_g_is_kept(flock, tmp_path, name):
    direct, iterated = both_ways(flock, MODELS[name], genotypes(flock, tmp_path, MODELS[name]))
    assert_same_solutions(direct, iterated)
    relationship = (
        flock.analysis(
            MODELS[name], genotypes=str(tmp_path / "geno.bed"), estimation={"method": "blup", "solver": "iterative"}
        )
        .model.blocks[0]
        .relationship
    )
    assert not relationship.has_inverse and not relationship.dense_size


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("one trait", {"frequencies": "nearer a half"}),
        ("one trait", {"blend": 0.3, "blend_first": True, "method": "vanraden2"}),
        ("one trait", {"tune": False, "blend": 1}),
        ("genomic", {"tune": True, "blend": 0.1}),
    ],
)
def test_every_way_to_make_g(flock, tmp_path, name, keys):
    assert_same_solutions(*both_ways(flock, MODELS[name], genotypes(flock, tmp_path, MODELS[name], **keys)))


def test_a_tight_tolerance_gets_double_precision(flock, tmp_path):
    model = MODELS["two traits"]
    assert_same_solutions(*both_ways(flock, model, genotypes(flock, tmp_path, model), solver_tolerance=1e-12), 1e-10)


def test_tuning_that_makes_g_indefinite_is_refused(flock, tmp_path):
    spec = genotypes(flock, tmp_path, known(), markers=60, frequencies=0.5)
    for solver in ("direct", "iterative"):
        with pytest.raises(InputError, match="makes it indefinite"):
            flock.fit(known(), genotypes=spec, estimation={"method": "blup", "solver": solver})


def marker_matrix(flock, folder, model, markers=400, **keys):
    estimation = {"method": "blup", "solver": "iterative"}
    analysis = flock.analysis(model, genotypes=genotypes(flock, folder, model, markers, **keys), estimation=estimation)
    relationship = analysis.model.blocks[0].relationship
    return relationship if isinstance(relationship, MarkerMatrix) else relationship.genomic


@pytest.mark.parametrize("keys", [{}, {"frequencies": "nearer a half"}])
def test_products_and_draws_have_the_covariance_g(flock, tmp_path, keys):
    matrix = marker_matrix(flock, tmp_path, known(), **keys)
    assert (matrix.blend.constant < 0) == bool(keys)
    g = matrix.submatrix(np.arange(matrix.size))
    np.testing.assert_allclose(matrix.multiply(np.eye(matrix.size)), g, atol=1e-10)
    np.testing.assert_allclose(matrix.diagonal(), g.diagonal(), atol=1e-10)
    whitened = np.linalg.solve(np.linalg.cholesky(g), matrix.sample(np.random.default_rng(0), 4000))
    assert np.abs(whitened @ whitened.T / 4000 - np.eye(len(g))).max() < 0.1
    along_mean = np.linalg.solve(np.linalg.cholesky(g), np.ones(len(g)))
    assert np.var(along_mean @ whitened) / (along_mean @ along_mean) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("name", "markers"), [("genomic", 100), ("one trait", 400), ("one trait", 100)])
def test_error_variances_against_a_dense_inverse(flock, tmp_path, monkeypatch, name, markers):
    monkeypatch.setattr(marker_errors, "STRIP", 64)
    monkeypatch.setattr(marker_errors, "LARGEST_IN_DOUBLE", 10)
    matrix = marker_matrix(flock, tmp_path, MODELS[name], markers)
    information = np.random.default_rng(0).choice([0, 0.5, 3], matrix.size)
    g = matrix.submatrix(np.arange(matrix.size))
    if markers < matrix.size:  # the polygenic part is then taken as independent
        polygenic = matrix.blend.pedigree * matrix.ancestry.submatrix(matrix.places)
        g += np.diag(polygenic.diagonal()) - polygenic
    expected = np.linalg.solve(np.eye(len(g)) + g * information, g).diagonal()
    np.testing.assert_allclose(matrix.approximate_errors(information[:, None, None])[:, 0, 0], expected, atol=1e-4)


@pytest.mark.parametrize("coding", [CodedMarkers, UncentredMarkers])
@pytest.mark.parametrize(("has_spread", "missing"), [(False, 0), (True, 0), (False, 0.004)])
def test_information_by_counting_bits_is_that_of_blas(monkeypatch, coding, has_spread, missing):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.05, 0.95, (70, 1)), (70, 600))
    codes = np.where(rng.random(calls.shape) < missing, 1, np.array([3, 2, 0])[calls]).astype(np.uint8)
    coded = coding(Genotypes(pack_codes(codes), 600), calls.mean(axis=1) / 2, np.full(70, 0.03))
    founders = Additive.of(Pedigree(np.full((600, 2), -1)))
    matrix = MarkerMatrix(coded, Blend(constant=0.02, genomic=0.95, pedigree=0.05), founders, np.arange(600), ALONE)
    information = rng.choice([0, 0.5, 3, 40], 600, p=[0.2, 0.5, 0.28, 0.02])
    if has_spread:
        information *= rng.uniform(0.7, 1.3, 600)
    expected = marker_errors.error_variances(matrix, information)
    monkeypatch.setattr(marker_errors, "LARGEST_IN_DOUBLE", 10)
    monkeypatch.setattr(marker_information, "SMALLEST_CLASS", 30)
    assert len(marker_information.weight_classes(coded, information)) >= 2
    found = marker_errors.error_variances(matrix, information)
    np.testing.assert_allclose(found, expected, rtol=0.03 if has_spread or missing else 1e-4)
    assert found.mean() == pytest.approx(expected.mean(), rel=5e-3 if missing else 2e-3)


@pytest.mark.parametrize("term", [SINGLE_STEP, GENOMIC])
def test_monte_carlo_reml(flock, tmp_path, term):
    model = model_of(random={"animal": term})
    spec = genotypes(flock, tmp_path, model)
    exact = flock.fit(model, genotypes=spec)
    sampled = flock.fit(model, genotypes=spec, estimation={"solver": "iterative"})
    assert sampled.converged
    assert (np.abs(estimates(sampled) - estimates(exact)) < 3 * estimates(sampled, "mc_error")).all()


def test_the_automatic_choice_is_exact_unless_tau_needs_an_inverse(flock, tmp_path, monkeypatch):
    spec, blup = genotypes(flock, tmp_path, known()), {"method": "blup"}
    direct = flock.fit(known(), genotypes=spec, estimation=blup, marker_effects=True)
    with_dense_g = flock.fit(
        known(), genotypes=spec, estimation=blup | {"solver": "iterative"}, save={"inverses": ["animal"]}
    )
    monkeypatch.setattr(genomic_matrices, "TOO_LONG", 1.0)
    iterated = flock.fit(known(), genotypes=spec, estimation=blup, marker_effects=True)
    assert "solver_iterations" in iterated.tables
    assert_same_solutions(direct, iterated)
    np.testing.assert_allclose(iterated.ebv["reliability"], with_dense_g.ebv["reliability"], atol=1e-8)
    for keys, is_approximate in (({}, False), ({"tau": 0.9}, True), ({"tau": 0.9, "apy": False}, False)):
        block = flock.analysis(known(), genotypes=spec | keys, estimation=blup).model.blocks[0]
        assert bool(block.relationship.approximation) == is_approximate


def test_gblup_keeps_its_dense_g_while_that_fits(flock, tmp_path, monkeypatch):
    model = MODELS["genomic"]
    options = {"genotypes": genotypes(flock, tmp_path, model), "estimation": {"method": "blup"}}
    monkeypatch.setattr(genomic_matrices, "TOO_LONG", 1.0)
    assert flock.analysis(model, **options).model.blocks[0].relationship.has_inverse
    monkeypatch.setattr(genomic_matrices, "free_memory", lambda: 1e6)
    assert not flock.analysis(model, **options).model.blocks[0].relationship.has_inverse


def test_many_fixed_groups_as_levels(reference, tmp_path, monkeypatch):
    case = reference / "groups/groups_single_step.yaml"

    def run(output, **estimation):
        known = {"model.random.animal.variance": 35, "model.residual.variance": 55, "marker_effects": True}
        overrides = known | {"estimation": {"method": "blup", **estimation}}
        return breedreml.run(case, output=tmp_path / output, overrides=overrides)

    direct = run("direct", solver="direct")
    monkeypatch.setattr(fixed_parts, "MANY_GROUPS", 1)
    monkeypatch.setattr(fixed_parts, "MANY_GROUP_VALUES", 1)
    assert_same_solutions(direct, run("iterated", solver="iterative"))


def test_duplicates_are_found_by_sorting(monkeypatch):
    monkeypatch.setattr(sampled_checks, "SAMPLE", 50)
    rng = np.random.default_rng(0)
    dosages = rng.binomial(2, rng.uniform(0.1, 0.9, 1000), (600, 1000)).astype(float)
    dosages[[20, 400, 599]] = dosages[[3, 3, 77]]
    dosages[599, :15] = np.nan
    dosages[300, 200:] = dosages[301, 200:]  # alike, but not enough
    calls = Genotypes(encode(dosages.T), 600)
    frequency = calls.tally.frequency
    markers = CodedMarkers(calls, frequency, marker_weights(frequency, np.ones(1000), False, False))
    findings, ids = Findings(), pl.Series(map(str, range(600)))
    sampled_checks.check_without_g(markers, ids, GenotypeFile.model_construct(), findings, None, np.arange(600))
    table = findings.table()
    assert table.select("id", "other").rows() == [("3", "20"), ("3", "400"), ("20", "400"), ("77", "599")]
    g = markers.matrix()
    assert table["value"][3] == pytest.approx(g[77, 599] / np.sqrt(g[77, 77] * g[599, 599]))


def test_a_checkpoint_and_a_warm_start_go_on_to_the_same_answer(flock, tmp_path):
    flock.data.write_csv(tmp_path / "data.csv")
    flock.population.table().write_csv(tmp_path / "pedigree.csv")
    job = {"data": "data.csv", "pedigree": "pedigree.csv", "genotypes": genotypes(flock, tmp_path, known())}
    job |= {"model": MODELS["two traits"], "estimation": {"method": "blup", "solver": "iterative"}, "report": False}
    (tmp_path / "params.yaml").write_text(json.dumps(job))

    def run(folder, *options, status=0):
        command("run", tmp_path / "params.yaml", "--output", tmp_path / folder, *options, status=status)
        residuals = read(tmp_path / folder / "solver_iterations.csv")["relative_residual"]
        return residuals, read(tmp_path / folder / "ebv.csv")["ebv"]

    cold, expected = run("cold")
    stopped, _ = run("resumed", "--set", "estimation.max_solver_iterations=20", status=3)
    resumed, ebvs = run("resumed", "--resume")
    assert resumed[0] == pytest.approx(stopped[-1], rel=0.01)
    np.testing.assert_allclose(ebvs, expected, atol=1e-4)
    warm, ebvs = run("warm", "--set", f"estimation.warm_start={tmp_path / 'cold'}")
    assert len(warm) < len(cold) / 2
    np.testing.assert_allclose(ebvs, expected, atol=1e-4)


def test_validation_and_check_need_no_g(flock, tmp_path):
    flock.data.write_csv(tmp_path / "data.csv")
    flock.population.table().write_csv(tmp_path / "pedigree.csv")
    job = {"data": "data.csv", "pedigree": "pedigree.csv", "genotypes": genotypes(flock, tmp_path, known())}
    job |= {"model": known(), "estimation": {"method": "blup"}, "validation": {"folds": 2}, "report": False}
    (tmp_path / "params.yaml").write_text(json.dumps(job))
    assert "Engine: iterative" in command("check", tmp_path / "params.yaml", "--set=estimation.solver=iterative")
    for solver in ("direct", "iterative"):
        command(
            "validate", tmp_path / "params.yaml", f"--set=estimation.solver={solver}", "--output", tmp_path / solver
        )
    direct, iterated = (read(tmp_path / solver / "validation.csv")["estimate"] for solver in ("direct", "iterative"))
    np.testing.assert_allclose(iterated, direct, atol=1e-4)
