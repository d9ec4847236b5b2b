"""Estimation by equating quadratic forms to their expectations (Searle 1971, sections 11 and 12).

For one trait with V = the sum of variance_k V_k, and forms A and A* that the fixed effects do not reach,

    E[y'Ay] = the sum of variance_k tr(A V_k)        Cov(y'Ay, y'A*y) = 2 tr(A V A* V), under normality

So as many forms as variances give linear equations for the estimates, and their sampling covariances too.

Every form and covariance here is D + W B W', for a diagonal D and one sparse matrix W of design columns.
So all dense products are of the order of W's columns, and not of the records.
"""

import functools
import itertools
import math

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg import dense
from breedreml._linalg.rank import independent_columns
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen


@frozen
class Form:
    """The records x records matrix D + W B W', where W is the design of an `Algebra`."""

    diagonal: Array | float  # of D: by record, or one number for all
    inner: Array  # B: columns x columns

    def __add__(self, other: "Form") -> "Form":
        return Form(self.diagonal + other.diagonal, self.inner + other.inner)

    def __mul__(self, scale: float) -> "Form":
        return Form(self.diagonal * scale, self.inner * scale)

    def __sub__(self, other: "Form") -> "Form":
        return self + other * -1


@frozen
class Source:
    """A line of the analysis of variance. Lines whose expectation holds fixed effects are shown but not used."""

    name: str
    form: Form
    degrees: float  # of freedom
    is_used: bool = True


@frozen
class MomentFit:
    """The estimated variances, and the analysis of variance behind them. The components end with the residual."""

    estimates: Array  # by component
    covariance: Array  # under normality, at the estimates
    sources: list[Source]
    squares: Array  # the sum of squares, by source
    expectations: Array  # sources x components: the coefficient of each variance in each expected sum of squares
    is_balanced: bool  # the used sums of squares are independent multiples of chi-squares


class Algebra:
    """Builds, multiplies and evaluates forms for one trait, with the records scaled to equal residual variances.

    W holds the fixed columns, each term's recorded levels, a constant, and `extra`: any further columns that a method
    needs. Arguments named `columns` are indices of W's columns.
    """

    # Indices of W's columns.
    fixed: Array
    terms: list[Array]  # for each random term
    constant: Array
    extra: Array

    design: Sparse  # W: records x columns
    gram: Sparse  # W'W
    unit: Form  # the identity
    components: list[Form]  # V_k: Z K Z' for each term, and then the identity for the residual

    def __init__(self, model: MixedModel, response: Array, extra: Sparse | None = None) -> None:
        self.records = model.records
        scale = sp.diags_array(np.sqrt(model.weights))
        designs = [
            model.fixed_by_observation(),
            *map(model.block_by_observation, model.blocks),
            np.ones((model.records, 1)),
        ]
        if extra is not None:
            designs.append(extra)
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
        """The form W B W', where B is `matrix` among `columns` and zero elsewhere."""
        inner = np.zeros((self.size, self.size))
        inner[np.ix_(columns, columns)] = matrix
        return Form(0.0, inner)

    def independent(self, columns: Array) -> Array:
        """Those of `columns` that make a basis for them all."""
        return columns[independent_columns(self.gram[columns][:, columns], np.zeros(len(columns), np.bool_))]

    def inverse_gram(self, columns: Array) -> Array:
        """The inverse of W'W among some independent columns."""
        factor = self.gram[columns][:, columns].toarray(order="C")
        dense.factor(factor)
        return dense.invert(factor)

    def projection(self, columns: Array) -> Form:
        """The form of the reduction in sum of squares from fitting some columns: the projection onto them."""
        kept = self.independent(columns)
        return self.on(kept, self.inverse_gram(kept))

    def by_record(self, diagonal: Array) -> Form:
        """The form D alone, from its diagonal."""
        return Form(diagonal, self.unit.inner)

    def _gram_with(self, diagonal: Array | float) -> Sparse:
        """W'DW."""
        if np.ndim(diagonal) == 0:
            return self.gram * diagonal
        return self.design.T @ sp.diags_array(diagonal * 1.0) @ self.design

    def product(self, left: Form, right: Form) -> Form:
        """The matrix product of two forms. The D of each must be one number for all records."""
        inner = (
            left.diagonal * right.inner
            + right.diagonal * left.inner
            + dense.multiply(left.inner, self.gram @ right.inner)
        )
        return Form(left.diagonal * right.diagonal, inner)

    def trace(self, *forms: Form) -> float:
        """The trace of the product of some forms.

        Multiplied out, the product has a term for each way to take either D or W B W' from every form.
        """
        all_diagonals = math.prod(form.diagonal for form in forms)
        total = float(np.broadcast_to(all_diagonals, self.records).sum())
        for takes_inner in itertools.product((False, True), repeat=len(forms)):
            factors = [form.inner if inner else form.diagonal for form, inner in zip(forms, takes_inner, strict=True)]
            if any(takes_inner) and all(np.any(factor) for factor in factors):
                total += self._trace_of_term(forms, np.flatnonzero(takes_inner))
        return total

    def _trace_of_term(self, forms: tuple[Form, ...], places: Array) -> float:
        """The trace of the term that takes W B W' from the forms at `places` (indices), and D from the others.

        A trace is cyclic, so it is that of a ring of B's, linked by W'DW for the diagonals between them.
        """
        following_places = [*places[1:], places[0] + len(forms)]
        links = []
        for place, following in zip(places, following_places, strict=True):
            between = math.prod(forms[k % len(forms)].diagonal for k in range(place + 1, following))
            links.append((self._gram_with(between) @ forms[place].inner.T).T)
        if len(links) == 1:
            return float(np.trace(links[0]))
        head = functools.reduce(dense.multiply, links[:-1])
        return float(np.einsum("ij,ji->", head, links[-1]))

    def value(self, form: Form) -> float:
        """The sum of squares y'Ay, for the form A."""
        totals = self.design.T @ self.response
        return float((form.diagonal * self.response) @ self.response + totals @ form.inner @ totals)

    def covariances(self, forms: list[Form], variances: Array) -> Array:
        """The covariance matrix of the forms' sums of squares, 2 tr(A V A* V), with V at `variances` (by component)."""
        total = self.unit * 0
        for part, variance in zip(self.components, variances, strict=True):
            total = total + part * variance
        result = np.empty((len(forms), len(forms)))
        for i, first in enumerate(forms):
            for j, second in enumerate(forms[: i + 1]):
                result[i, j] = result[j, i] = 2 * self.trace(first, total, second, total)
        return result

    def _require_solvable(self, used: list[Source], system: Array) -> None:
        """Refuse sources whose expectations, the rows of `system`, do not determine every variance."""
        scaled = system / np.maximum(np.abs(system).max(axis=1, keepdims=True), 1e-300)
        if np.linalg.matrix_rank(scaled, 1e-9) >= len(self.components):
            return
        cause = "the sums of squares cannot separate the variances"
        if empty := [source.name for source in used if source.degrees < 0.5]:
            cause = f"'{empty[0]}' has no degrees of freedom left"
        raise InputError(f"{cause}, as when each level has one record or lies within an earlier term")

    def _is_balanced(self, used: list[Source], system: Array) -> bool:
        """Whether the sums of squares have the covariances of independent multiples of chi-squares."""
        # Balance is a property of the design, so test it at variances with nothing special about them.
        trial = np.sqrt(np.arange(2.0, len(used) + 2))
        as_chi_squares = 2 * (system @ trial) ** 2 / [source.degrees for source in used]
        actual = self.covariances([source.form for source in used], trial)
        return bool(np.allclose(actual, np.diag(as_chi_squares), rtol=1e-7, atol=1e-7 * as_chi_squares.min()))

    def solve(self, sources: list[Source]) -> MomentFit:
        """Equate the sums of squares of the used sources to their expectations. There must be one for each variance."""
        squares = np.array([self.value(source.form) for source in sources])
        expectations = np.array([[self.trace(source.form, part) for part in self.components] for source in sources])
        expectations[np.abs(expectations) < 1e-9 * self.records] = 0
        is_used = np.array([source.is_used for source in sources])
        used = [source for source in sources if source.is_used]
        system = expectations[is_used]
        self._require_solvable(used, system)
        weights = np.linalg.inv(system)
        estimates = weights @ squares[is_used]
        of_squares = self.covariances([source.form for source in used], estimates)
        return MomentFit(
            estimates=estimates,
            covariance=weights @ of_squares @ weights.T,
            sources=sources,
            squares=squares,
            expectations=expectations,
            is_balanced=self._is_balanced(used, system),
        )
