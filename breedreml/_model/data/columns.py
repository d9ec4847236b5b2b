"""Data columns as factors and as the bases of curves."""

from dataclasses import replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._config.terms import Curve
from breedreml._io.tables.ids import positions
from breedreml._linalg.counting import distinct
from breedreml._linalg.products import compact
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen

LARGEST_COVARIATE = 1e100  # so that sums of squares cannot overflow


@frozen
class Factor:
    codes: Array  # by record, the index of its label; -1 for no level
    labels: pl.Series

    @classmethod
    def of(cls, cells: pl.Series) -> "Factor":
        """Levels are in numerical order if all are numbers, and otherwise in text order: never in the rows' order."""
        labels = cells.drop_nulls().unique().sort()
        values = labels.cast(pl.Float64, strict=False)
        if not values.has_nulls():
            labels = labels.gather(np.argsort(values.to_numpy(), kind="stable"))
        return cls(positions(cells, labels), labels)

    @classmethod
    def crossed(cls, columns: list[pl.Series], records: int) -> "Factor":
        """The combinations that occur. With no columns, one level that every record has."""
        if not columns:
            return cls(np.zeros(records, np.int64), pl.Series([""]))
        result, *others = map(cls.of, columns)
        for other in others:
            result = result._crossed_with(other)
        return result

    def _crossed_with(self, other: "Factor") -> "Factor":
        has_both = (self.codes >= 0) & (other.codes >= 0)
        pair_numbers = self.codes * len(other.labels) + other.codes
        pairs, pair_of_record = distinct(pair_numbers[has_both], len(self.labels) * len(other.labels))
        codes = np.full(len(self.codes), -1)
        codes[has_both] = pair_of_record
        own_level, other_level = np.divmod(pairs, max(len(other.labels), 1))
        return Factor(codes, self.labels.gather(own_level) + ":" + other.labels.gather(other_level))


def incidence(codes: Array, levels: int, values: Array | None = None) -> Sparse:
    """Records x levels, with each record's value, or 1, in its level's column."""
    if values is None:
        values = np.ones(len(codes))
    has_entry = (codes >= 0) & (values != 0)
    row_starts = np.concatenate([[0], np.cumsum(has_entry)])
    return compact(sp.csr_array((values[has_entry], codes[has_entry], row_starts), shape=(len(codes), levels)))


def with_bounds(curve: Curve, values: Array) -> Curve:
    """The curve with its range, which is the data's unless given."""
    if curve.bounds:
        return curve
    if np.isnan(values).all():
        return replace(curve, bounds=(0.0, 1.0))
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if low == high and curve.kind == "legendre":
        raise InputError(
            f"The column '{curve.column}' has the single value {low:g}, so it gives no range for legendre(...)."
        )
    return replace(curve, bounds=(low, high))


def _shares_of_knots(knots: Array, values: Array) -> Array:
    """Values x knots. The two knots around a value share it, and beyond the ends the outer segments go straight on."""
    left = np.clip(np.searchsorted(knots, values, side="right") - 1, 0, len(knots) - 2)
    way_along = (values - knots[left]) / (knots[left + 1] - knots[left])
    shares = np.zeros((len(values), len(knots)))
    rows = np.arange(len(values))
    shares[rows, left] = 1 - way_along
    shares[rows, left + 1] = way_along
    return shares


def basis(curve: Curve, values: Array) -> Array:
    """Values x coefficients: by degree from 0, or by knot. Legendre polynomials are normalized on [-1, 1]."""
    with np.errstate(over="ignore", invalid="ignore"):
        if curve.is_in_powers:
            columns: Array = values[:, None] ** np.arange(curve.degree + 1)
        elif curve.kind == "spline":
            columns = _shares_of_knots(np.array(curve.knots), values)
        else:
            low, high = curve.bounds or (-1, 1)
            standardized = 2 * (values - low) / (high - low) - 1
            columns = np.polynomial.legendre.legvander(standardized, curve.degree)
            columns = columns * np.sqrt(np.arange(curve.degree + 1) + 0.5)
    if not (np.abs(columns[~np.isnan(values)]) < LARGEST_COVARIATE).all():
        shape = "its spline" if curve.knots else f"a curve of degree {curve.degree}"
        raise InputError(f"The column '{curve.column}' has values too large for {shape}. Rescale it.")
    return columns


def orthonormalizer(columns: Array, floors: Array | None = None) -> Array:
    """Upper triangular B such that `columns @ B` are orthogonal, with mean square 1, by Gram-Schmidt.

    A column that depends on those before it gets a zero column of B. So does one of which they leave a root
    mean square below its own element of `floors`.
    """
    size = np.maximum(np.sqrt((columns**2).mean(axis=0)), 1e-300)
    done = np.asfortranarray(columns / size)
    transform = np.diag(1 / size)
    least = np.full(len(size), 1e-12) if floors is None else floors / size
    for index in range(columns.shape[1]):
        for _ in range(2):  # a second pass removes what rounding left of the first
            shares = done[:, :index].T @ done[:, index] / len(done)
            done[:, index] -= done[:, :index] @ shares
            transform[:, index] -= transform[:, :index] @ shares
        left = np.sqrt((done[:, index] ** 2).mean())
        scale = 1 / left if left > least[index] else 0.0
        done[:, index] *= scale
        transform[:, index] *= scale
    return transform
