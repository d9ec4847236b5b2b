"""Estimation by equating quadratic forms to their expectations (Searle 1971, sections 11 and 12).

Every form and covariance here is D + W B W', for a diagonal D and one sparse matrix W of design columns.
So all dense products are of the order of W's columns, and not of the records.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg import dense
from breedreml._linalg.rank import independent_columns
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError


@dataclass(frozen=True)
class Form:
    """D + W B W'."""

    diagonal: Array | float
    inner: Array

    def __add__(self, other: "Form") -> "Form":
        return Form(self.diagonal + other.diagonal, self.inner + other.inner)

    def __mul__(self, scale: float) -> "Form":
        return Form(self.diagonal * scale, self.inner * scale)

    def __sub__(self, other: "Form") -> "Form":
        return self + other * -1


@dataclass(frozen=True)
class Source:
    """A line of the analysis of variance. Lines whose expectation holds fixed effects are shown but not used."""

    name: str
    form: Form
    degrees: float
    is_used: bool = True


@dataclass(frozen=True)
class MomentFit:
    estimates: Array
    covariance: Array  # under normality, at the estimates
    sources: list[Source]
    squares: Array  # by source
    expectations: Array  # sources x components
    is_balanced: bool  # the used sums of squares are independent multiples of chi-squares


class Algebra:
    """Forms for one trait. W holds the fixed columns, each term's recorded levels, a constant, and `extra`."""

    def __init__(self, model: MixedModel, response: Array, extra: Sparse | None = None) -> None:
        self.records = model.records
        scale = sp.diags_array(np.sqrt(model.weights))
        designs = [
            model.fixed_by_observation(),
            *map(model.block_by_observation, model.blocks),
            np.ones((model.records, 1)),
        ]
        designs += [] if extra is None else [extra]
        bounds = np.cumsum([0, *(design.shape[1] for design in designs)])
        self.fixed, *others = (np.arange(bounds[k], bounds[k + 1]) for k in range(len(designs)))
        self.terms = others[: len(model.blocks)]
        self.constant = others[len(model.blocks)]
        self.extra = others[-1]
        self.design = scale @ sp.hstack([sp.csr_array(design) for design in designs], format="csr")
        self.gram = sp.csr_array(self.design.T @ self.design)
        self.response = scale @ response
        self.size = int(bounds[-1])
        self.unit = Form(1.0, np.zeros((self.size, self.size)))
        kernels = [block.relationship.submatrix(block.recorded_levels) for block in model.blocks]
        self.components = [*map(self.on, self.terms, kernels), self.unit]

    def on(self, columns: Array, matrix: Array) -> Form:
        inner = np.zeros((self.size, self.size))
        inner[np.ix_(columns, columns)] = matrix
        return Form(0.0, inner)

    def independent(self, columns: Array) -> Array:
        return columns[independent_columns(self.gram[columns][:, columns], np.zeros(len(columns), np.bool_))]

    def inverse_gram(self, columns: Array) -> Array:
        factor = self.gram[columns][:, columns].toarray(order="C")
        dense.factor(factor)
        return dense.invert(factor)

    def projection(self, columns: Array) -> Form:
        """The reduction in sum of squares from fitting some columns."""
        kept = self.independent(columns)
        return self.on(kept, self.inverse_gram(kept))

    def by_record(self, diagonal: Array) -> Form:
        return Form(diagonal, self.unit.inner)

    def _gram_with(self, diagonal: Array | float) -> Sparse:
        return (
            self.gram * diagonal
            if np.ndim(diagonal) == 0
            else self.design.T @ sp.diags_array(diagonal * 1.0) @ self.design
        )

    def product(self, left: Form, right: Form) -> Form:
        """For forms whose diagonal parts are constant."""
        inner = (
            left.diagonal * right.inner
            + right.diagonal * left.inner
            + dense.multiply(left.inner, self.gram @ right.inner)
        )
        return Form(left.diagonal * right.diagonal, inner)

    def trace(self, *forms: Form) -> float:
        """The trace of the product of some forms.

        Each choice of the forms that give their W B W' part is a cycle of B's, linked by W'DW for the diagonals
        between.
        """
        total = float(np.broadcast_to(math.prod(form.diagonal for form in forms), self.records).sum())
        for chosen in itertools.product((False, True), repeat=len(forms)):
            if not any(chosen) or not all(
                np.any(form.inner if own else form.diagonal) for form, own in zip(forms, chosen, strict=True)
            ):
                continue
            places, links = np.flatnonzero(chosen), []
            for place, following in zip(places, [*places[1:], places[0] + len(forms)], strict=True):
                between = math.prod(forms[k % len(forms)].diagonal for k in range(place + 1, following))
                links.append((self._gram_with(between) @ forms[place].inner.T).T)
            head = functools.reduce(dense.multiply, links[:-1]) if len(links) > 1 else None
            total += float(np.trace(links[0]) if head is None else np.einsum("ij,ji->", head, links[-1]))
        return total

    def value(self, form: Form) -> float:
        totals = self.design.T @ self.response
        return float((form.diagonal * self.response) @ self.response + totals @ form.inner @ totals)

    def covariances(self, forms: list[Form], variances: Array) -> Array:
        """2 tr(A V B V), for each pair of forms."""
        total = sum((part * value for part, value in zip(self.components, variances, strict=True)), self.unit * 0)
        lower = np.array(
            [
                [2 * self.trace(a, total, b, total) if j <= i else 0.0 for j, b in enumerate(forms)]
                for i, a in enumerate(forms)
            ]
        )
        return lower + np.tril(lower, -1).T

    def solve(self, sources: list[Source]) -> MomentFit:
        squares = np.array([self.value(source.form) for source in sources])
        expectations = np.array([[self.trace(source.form, part) for part in self.components] for source in sources])
        expectations[np.abs(expectations) < 1e-9 * self.records] = 0
        used = [index for index, source in enumerate(sources) if source.is_used]
        system = expectations[used]
        forms = [sources[index].form for index in used]
        scaled = system / np.maximum(np.abs(system).max(axis=1, keepdims=True), 1e-300)
        if np.linalg.matrix_rank(scaled, 1e-9) < len(self.components):
            empty = [sources[index].name for index in used if sources[index].degrees < 0.5]
            cause = (
                f"'{empty[0]}' has no degrees of freedom left"
                if empty
                else "the sums of squares cannot separate the variances"
            )
            raise InputError(f"{cause}, as when each level has one record or lies within an earlier term")
        weights = np.linalg.inv(system)
        estimates = weights @ squares[used]
        # Balance is a property of the design, so test it at variances with nothing special about them.
        trial = np.sqrt(np.arange(2.0, len(used) + 2))
        as_chi_squares = np.diag(2 * (system @ trial) ** 2 / [sources[index].degrees for index in used])
        balanced = np.allclose(
            self.covariances(forms, trial), as_chi_squares, rtol=1e-7, atol=1e-7 * as_chi_squares.diagonal().min()
        )
        return MomentFit(
            estimates,
            weights @ self.covariances(forms, estimates) @ weights.T,
            sources,
            squares,
            expectations,
            bool(balanced),
        )
