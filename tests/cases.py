"""One model of each kind, as parameters and as a dense twin that is built without the package's help."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
import pytest

from tests.support import ANIMAL, model_of
from tests.twins import Twin, dummies, single_step, vanraden

GENOTYPED = np.arange(150, 300)
KINDS = [
    "animal", "two traits", "terms by trait", "weights and "
    "classes", "maternal", "repeatability", "legendre", "poly",
    "by sex", "sire and grandsire", "diagonal", "no inbreeding", "genomic", "genomic repeated", "genomic two traits",
    "single-step", "single-step maternal", "dominance", "no fixed effects", "no random effects",
]  # fmt: skip


@dataclass
class Case:
    model: dict
    data: pl.DataFrame
    twin: Twin
    options: dict = field(default_factory=dict)

    def fit(self, flock, model=None, **estimation):
        return flock.fit(model or self.model, self.data, estimation=estimation, **self.options)


def without_inbreeding(parents):
    halves = (dummies(parents[:, 0], range(len(parents))) + dummies(parents[:, 1], range(len(parents)))) / 2
    down = np.linalg.inv(np.eye(len(parents)) - halves)
    return down * (1 - (parents >= 0).sum(axis=1) / 4) @ down.T


def dominance(a, parents):
    a, (s, d) = np.pad(a, (0, 1)), parents.T
    matrix = (a[np.ix_(s, s)] * a[np.ix_(d, d)] + a[np.ix_(s, d)] * a[np.ix_(d, s)]) / 4
    np.fill_diagonal(matrix, 1)
    return matrix


def make_case(kind, flock, folder):
    data = flock.repeated if kind in ("repeatability", "legendre", "poly", "genomic repeated") else flock.data
    names = {"two traits": "y1 y2", "terms by trait": "y1 y2", "diagonal": "y1 y2", "genomic two traits": "y1 y3"}
    names = names.get(kind, "wean" if "maternal" in kind else "y1")
    model, traits, options, a = model_of(names), names.split(), {}, flock.population.relationships()
    z, age, one = dummies(data["id"], flock.ids), data["x"].to_numpy()[:, None], np.eye(len(data))
    base = np.column_stack([np.ones(len(data)), dummies(data["herd"]), dummies(data["sex"])])
    x, effects, others, residuals = dict.fromkeys(traits, base), {"animal": z}, [], {"residual": one}

    def term(k, designs, own=traits):
        return k, {(name, trait): design for name, design in designs.items() for trait in own}

    def add(name, column, own=traits, **keys):
        model["random"] = model["random"] | {name: {"column": column, "traits": own, **keys}}
        design = dummies(data[column])
        others.append(term(np.eye(design.shape[1]), {name: design}, own))

    if kind == "terms by trait":
        model |= {"fixed": {"y1": ["herd:sex", "sex:linear(x)"], "y2": ["poly(x, 2)"]}}
        cells = dummies((data["herd"].cast(pl.String) + data["sex"]).to_numpy())
        x = {"y1": np.column_stack([cells, dummies(data["sex"]) * age]), "y2": age ** np.arange(3)}
        add("pen", "pen", ["y1"])
    elif kind == "weights and classes":
        model |= {"weights": "w", "residual": {"by": "sex"}, "covariates": ["x"]}
        x = {"y1": np.column_stack([base, age])}
        residuals = {
            f"residual[{sex}]": np.diag((data["sex"] == sex).to_numpy() / data["w"].sqrt().to_numpy()) for sex in "FM"
        }
    elif kind in ("repeatability", "genomic repeated"):
        add("pe", "id")
    elif kind in ("legendre", "poly"):
        curve = {"legendre": "legendre(x, 1, 10, 30)", "poly": "linear(x)"}[kind]
        basis = (
            np.column_stack([0 * age + 0.5**0.5, 1.5**0.5 * (age - 20) / 10])
            if kind == "legendre"
            else age ** np.arange(2)
        )
        model |= {"fixed": ["herd", "sex", curve], "random": {"animal": ANIMAL | {"regression": curve}}}
        x, effects = {"y1": np.column_stack([base, basis])}, {f"animal[{k}]": z * basis[:, [k]] for k in range(2)}
        add("pe", "id")
    elif kind == "by sex":
        model["random"] = {"animal": ANIMAL | {"by": "sex"}}
        effects = {f"animal[{sex}]": z * (data["sex"] == sex).to_numpy()[:, None] for sex in "FM"}
    elif kind == "sire and grandsire":
        model["random"] = {"sire": {"relationship": "pedigree", "also": {"mgs": 0.5}}}
        effects = {"sire": dummies(data["sire"], flock.ids) + dummies(data["mgs"], flock.ids) / 2}
    elif kind == "diagonal":
        add("pen", "pen", covariance="diagonal")
    elif kind == "no inbreeding":
        options, a = {"pedigree_keys": {"inbreeding": False}}, without_inbreeding(flock.population.parents)
    elif kind == "dominance":
        data = data.with_columns(pl.col("y1") + 1.5 * pl.first("x").over("sire", "dam").sin())
        model["random"] = {"animal": ANIMAL, "dominance": {"column": "id", "relationship": "dominance"}}
        others.append(term(dominance(a, flock.population.parents), {"dominance": z}))
    elif kind == "no fixed effects":
        data = data.with_columns(pl.col("y1") - 20)
        model, x = model | {"fixed": [], "intercept": False}, {"y1": base[:, :0]}
    elif kind == "no random effects":
        model["random"], effects = {}, {}
    if kind.startswith(("genomic", "single-step")):
        rows, name = (GENOTYPED, "single-step") if "step" in kind else (slice(None), "genomic")
        dosages = flock.dosages[:, :200] if "repeated" in kind else flock.dosages  # fewer markers than animals
        options = {"genotypes": {"file": flock.plink(folder, rows, dosages), "min_maf": 0}}
        model["random"] = model["random"] | {"animal": {"column": "id", "relationship": name}}
        a = single_step(a, rows, vanraden(dosages[rows])) if "step" in kind else vanraden(dosages)
    if "maternal" in kind:
        model["random"] = model["random"] | {"maternal": {"column": "dam", "with": "animal"}}
        effects["maternal"] = dummies(data["dam"], flock.ids)
    terms = [term(a, effects), *others, *(term(one, {name: design}) for name, design in residuals.items())]
    return Case(model, data, Twin({trait: data[trait].to_numpy() for trait in traits}, x, terms), options)


def check_against_twin(result, twin, ids, restricted=True):
    table = result.variance_components
    twin.at(table, restricted)
    assert result.converged
    assert result.loglik == pytest.approx(twin.loglik, abs=1e-5)
    if (table["status"] == "free").all():
        errors = np.sqrt(np.linalg.inv(twin.average).diagonal())
        np.testing.assert_allclose(table["se"], errors, rtol=1e-5)
        assert np.abs(np.linalg.solve(twin.average, twin.gradient) / errors).max() < 1e-3
    for row, own in result.ebv.partition_by("effect", "trait", as_dict=True).items():
        if twin.values[row, row] > 0:
            order = [ids.index(name) for name in own["id"]]
            assert len(order) == len(ids)
            for column, expected in zip(("ebv", "pev", "reliability"), twin.predict(row), strict=True):
                np.testing.assert_allclose(own[column], expected[order], atol=2e-6 * np.abs(expected).max())
