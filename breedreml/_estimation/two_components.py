"""The spectrum of a design with one random term, and Gnot et al.'s (2004) approximations from it."""

from dataclasses import dataclass

import numpy as np

from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.quadratic_forms import Algebra
from breedreml._runtime.arrays import Array


@dataclass(frozen=True)
class Spectrum:
    """Distinct eigenvalues, descending and ending in zero, with their multiplicities."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, kernel: Array, gram: Array, dimension: int) -> "Spectrum":
        """Of Z K Z', from K and Z'Z."""
        sizes, vectors = np.linalg.eigh(gram)
        root = vectors * np.sqrt(np.maximum(sizes, 0))
        values = np.linalg.eigvalsh(root.T @ kernel @ root)[::-1]
        values = values[values > 1e-9 * values[0]]
        starts = np.flatnonzero(np.diff(values, prepend=np.inf) < -1e-9 * values.max(initial=0))
        return cls(np.append(values[starts], 0), np.diff([*starts, len(values), dimension]))

    @property
    def rank(self) -> int:
        return int(self.counts[:-1].sum())

    @property
    def mean(self) -> float:
        """Of the eigenvalues that are not zero."""
        return float(self.values @ self.counts / self.rank)

    def information(self, term: float, residual: float) -> Array:
        slopes = np.array([self.values, np.ones(len(self.values))]) / (self.values * term + residual)
        return (slopes * self.counts) @ slopes.T / 2


def spectra(model: MixedModel, unit: float) -> tuple[Spectrum, Spectrum]:
    """Of V = Z K Z' (their alpha), and of V with the fixed effects projected out (their m).

    V is multiplied by `unit`.
    """
    algebra = Algebra(model, model.response[:, 0])
    own = algebra.terms[0]
    kernel = unit * algebra.components[0].inner[np.ix_(own, own)]
    gram = algebra.gram[own][:, own].toarray()
    link = algebra.gram[algebra.fixed][:, own].toarray()
    absorbed = gram - link.T @ algebra.inverse_gram(algebra.fixed) @ link
    return Spectrum.of(kernel, gram, model.records), Spectrum.of(kernel, absorbed, model.records - model.fixed_rank)


def approximations(
    whole: Spectrum, reduced: Spectrum, term: float, residual: float
) -> list[tuple[str, str, Array, Array]]:
    """Rows of method, basis, and the expectations and variances of the two estimates: their equations 9 to 16."""
    rows, rank, error = [], reduced.rank, reduced.counts[-1]
    truth = np.array([term, residual])
    bases = [("m", reduced.mean), ("alpha", whole.mean)] if error else []
    for method, divisors in (("ml", (whole.rank, whole.counts[-1])), ("reml", (rank, error))):
        for basis, c in bases:
            between, within = (c * term + residual) / divisors[0], residual / divisors[1]
            means = np.array([(rank * between - error * within) / c, error * within])
            variances = 2 * np.array([(rank * between**2 + error * within**2) / c**2, error * within**2])
            rows.append((method, basis, means, variances))
        information = reduced.information(term, residual)
        information = information if method == "reml" else 2 * information - whole.information(term, residual)
        rows.append((method, "information", truth * np.nan, np.linalg.pinv(information).diagonal()))
    return rows
