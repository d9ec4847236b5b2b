"""The spectrum of a design with one random term, and Gnot et al.'s (2004) approximations from it.

With Var(y) = term Z K Z' + residual I, the eigenvectors of Z K Z' split the data into independent sums of squares.
One with eigenvalue m and multiplicity v is (m term + residual) times a chi-square on v degrees of freedom. For REML the
fixed effects are projected out first. So the eigenvalues and their multiplicities say all that a design can tell of
the two variances, before there are any data.

Replacing the nonzero eigenvalues by their mean leaves two sums of squares, as in a balanced one-way design. The
estimates then have closed forms, and so have their expectations and variances.
"""

from typing import Literal, NamedTuple

import numpy as np

from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.moments.quadratic_forms import Algebra
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen


@frozen
class Spectrum:
    """Distinct eigenvalues, descending and ending in zero, with their multiplicities."""

    values: Array
    counts: Array  # by value

    @classmethod
    def of(cls, kernel: Array, gram: Array, dimension: int) -> "Spectrum":
        """The spectrum of Z K Z', of order `dimension`, from K (`kernel`) and Z'Z (`gram`), each levels x levels.

        With Z'Z = BB', the small matrix B'KB has the same nonzero eigenvalues.
        """
        sizes, vectors = np.linalg.eigh(gram)
        root = vectors * np.sqrt(np.maximum(sizes, 0))
        values = np.linalg.eigvalsh(root.T @ kernel @ root)[::-1]
        values = values[values > 1e-9 * values[0]]
        is_new_value = np.diff(values, prepend=np.inf) < -1e-9 * values.max(initial=0)
        starts = np.flatnonzero(is_new_value)
        return cls(np.append(values[starts], 0), np.diff([*starts, len(values), dimension]))

    @property
    def rank(self) -> int:
        """The number of eigenvalues that are not zero."""
        return int(self.counts[:-1].sum())

    @property
    def mean(self) -> float:
        """The mean of the eigenvalues that are not zero."""
        return float(self.values @ self.counts / self.rank)

    def information(self, term: float, residual: float) -> Array:
        """The expected information, 2 x 2, on the term's variance and the residual's, at these values of them."""
        slopes = np.array([self.values, np.ones(len(self.values))]) / (self.values * term + residual)
        return (slopes * self.counts) @ slopes.T / 2


class Approximation(NamedTuple):
    """The approximate behaviour of one estimator. The arrays hold the term's variance and then the residual's."""

    method: Literal["ml", "reml"]
    basis: Literal["m", "alpha", "information"]  # the spectrum whose mean is used, or the information matrix
    expectations: Array  # NaN on the basis of the information
    variances: Array


def spectra(model: MixedModel, unit: float) -> tuple[Spectrum, Spectrum]:
    """The spectrum of Z K Z' (Gnot et al.'s alpha), and that with the fixed effects projected out (their m).

    K is multiplied by `unit`, which brings the two variances to one scale.
    """
    algebra = Algebra(model, model.response[:, 0])
    own = algebra.terms[0]
    kernel = unit * algebra.components[0].inner[np.ix_(own, own)]
    gram = algebra.gram[own][:, own].toarray()
    link = algebra.gram[algebra.fixed][:, own].toarray()
    absorbed = gram - link.T @ algebra.inverse_gram(algebra.fixed) @ link
    return Spectrum.of(kernel, gram, model.records), Spectrum.of(kernel, absorbed, model.records - model.fixed_rank)


def _closed_form(
    reduced: Spectrum, divided_by: Spectrum, eigenvalue: float, term: float, residual: float
) -> tuple[Array, Array]:
    """The expectations and variances of the two estimates, if every nonzero eigenvalue were `eigenvalue`.

    The two sums of squares have the degrees of freedom of `reduced`, and are divided by those of `divided_by`.
    """
    rank, error = reduced.rank, reduced.counts[-1]
    between = (eigenvalue * term + residual) / divided_by.rank
    within = residual / divided_by.counts[-1]
    expectations = np.array([(rank * between - error * within) / eigenvalue, error * within])
    variances = 2 * np.array([(rank * between**2 + error * within**2) / eigenvalue**2, error * within**2])
    return expectations, variances


def approximations(whole: Spectrum, reduced: Spectrum, term: float, residual: float) -> list[Approximation]:
    """Gnot et al.'s equations 9 to 16, from the two `spectra` and the true variances."""
    methods: tuple[Literal["ml", "reml"], ...] = ("ml", "reml")
    has_error_degrees = reduced.counts[-1] != 0
    rows = []
    for method in methods:
        if has_error_degrees:
            divided_by = whole if method == "ml" else reduced
            rows.append(Approximation(method, "m", *_closed_form(reduced, divided_by, reduced.mean, term, residual)))
            rows.append(Approximation(method, "alpha", *_closed_form(reduced, divided_by, whole.mean, term, residual)))
        information = reduced.information(term, residual)
        if method == "ml":
            information = 2 * information - whole.information(term, residual)
        rows.append(Approximation(method, "information", np.full(2, np.nan), np.linalg.pinv(information).diagonal()))
    return rows
