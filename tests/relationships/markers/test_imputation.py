import numpy as np
import pytest

from benchmarks.populations import Population
from breedreml._relationships.ancestry.additive import Additive, SubsetInverse
from breedreml._relationships.ancestry.metafounders import MetafounderAdditive
from breedreml._relationships.ancestry.parents import Pedigree
from breedreml._relationships.markers.imputation import Imputation


@pytest.mark.parametrize("genotyped", [np.arange(5), np.arange(30, 100, 7)], ids=["founders", "with ancestors"])
def test_it_is_the_regression_on_the_genotyped_animals(genotyped):
    pedigree = Pedigree(Population.breed(np.random.default_rng(1), 4, 30, sires=4, unknown=0.2).parents)
    additive = Additive.of(pedigree)
    whole = additive.multiply(np.eye(pedigree.size))
    expected = whole[:, genotyped] @ np.linalg.inv(whole[np.ix_(genotyped, genotyped)])
    imputation = Imputation.of(additive, genotyped, SubsetInverse(additive, genotyped))
    levels = np.random.default_rng(0).permutation(pedigree.size)[:15]
    held = pedigree.with_ancestors(levels)
    for operator, rows in ((imputation, expected), (imputation.held(held), expected[held])):
        np.testing.assert_allclose(operator.times(np.eye(len(genotyped))), rows, atol=1e-12)
        np.testing.assert_allclose(operator.transposed_times(np.eye(len(rows))), rows.T, atol=1e-12)


def test_a_metafounder_without_genotyped_descendants_follows_the_one_that_it_is_related_to():
    parents = np.array([[-1, -1], [-1, -1], [0, 0], [0, 0], [2, 3], [1, 1], [4, 5]])
    additive = MetafounderAdditive.with_gamma(Pedigree(parents), np.array([[0.45, 0.27], [0.27, 0.62]]))
    genotyped, whole = np.array([3, 4]), additive.multiply(np.eye(7))
    expected = whole[:, genotyped] @ np.linalg.inv(whole[np.ix_(genotyped, genotyped)])
    imputation = Imputation.of(additive, genotyped, SubsetInverse(additive, genotyped))
    np.testing.assert_allclose(imputation.times(np.eye(2)), expected, atol=1e-12)
    assert expected[1].min() > 0
    assert additive.informative(genotyped).tolist() == [0, 1, 2, 3, 4]
