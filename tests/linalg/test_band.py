"""The band reduction and its factor, against whole matrices."""

import numpy as np
import pytest
import scipy.linalg

from breedreml._linalg import band


@pytest.mark.parametrize(("size", "removed"), [(1, 0), (7, 6), (16, 0), (17, 0), (33, 8), (45, 3), (45, 19)])
def test_the_band_keeps_the_spectrum_and_the_quadratic_forms(monkeypatch, size, removed):
    monkeypatch.setattr(band, "WIDTH", 8)
    rng = np.random.default_rng(size)
    loadings, design, vectors = (rng.normal(size=(size, columns)) for columns in (size // 2 + 1, removed, 2))
    matrix, basis = loadings @ loadings.T, np.linalg.qr(design, mode="complete")[0][:, removed:]
    reduced, rotated = band.reduce_to_band(lambda low, high: matrix[low:, low:high], design, vectors, np.float64)
    whole, expected, unit = reduced.multiply(np.eye(size - removed)), basis.T @ matrix @ basis, np.eye(size - removed)
    assert max(scipy.linalg.bandwidth(whole)) < 16
    np.testing.assert_allclose(np.linalg.eigvalsh(whole), np.linalg.eigvalsh(expected), atol=1e-11)

    factor, shifted, contrasts = reduced.factor(0.3, 0.7), 0.3 * expected + 0.7 * unit, basis.T @ vectors
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(shifted)[1])
    np.testing.assert_allclose(rotated.T @ factor.solve(rotated), contrasts.T @ np.linalg.solve(shifted, contrasts))
    np.testing.assert_allclose(factor.inverse_diagonal(), np.linalg.inv(0.3 * whole + 0.7 * unit).diagonal())
    assert reduced.factor(-1.0, 0.0) is None
