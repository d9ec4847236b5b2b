"""MINQUE (Rao 1971): one unconstrained step of Fisher scoring from prior values."""

from dataclasses import dataclass

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.quadratic_forms import Algebra, Form
from breedreml._estimation.w_transformation import WTransformation
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError


@dataclass(frozen=True)
class MinqueFit:
    estimates: Array
    covariance: Array | None  # under normality, at the estimates
    changes: list[float]  # by round
    failure: str | None


def _step(model: MixedModel, space: ParameterSpace, priors: list[Array]) -> tuple[Array, Array]:
    if min(np.linalg.eigvalsh(matrix)[0] for matrix in priors[len(model.blocks) :]) <= 0:
        raise InputError("the prior residual covariance matrix is not positive definite")
    transformation = WTransformation(model, space, priors, restricted=True)
    information = transformation.information()
    scale = np.maximum(information.diagonal(), 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    if values[0] < 1e-10 or information.diagonal().min() < 1e-16 * information.diagonal().max():
        raise InputError(f"the data cannot identify {space.describe(int(np.abs(vectors[:, 0]).argmax()))}")
    inverse = np.linalg.inv(information)
    return inverse @ transformation.quadratics(), inverse


def _covariance_of_quadratics(model: MixedModel, priors: list[Array], truth: Array) -> Array | None:
    """tr(P V_a P V P V_b P V) / 2, for P at the priors and V at `truth`; None unless every matrix is one variance."""
    if any(len(matrix) > 1 for matrix in priors) or len(model.class_sizes) > 1:
        return None
    algebra = Algebra(model, model.response[:, 0])
    residual = priors[-1].item()
    ratios = sum(
        (part * (matrix.item() / residual) for part, matrix in zip(algebra.components[:-1], priors, strict=False)),
        algebra.unit * 0,
    )
    prior = (ratios + algebra.on(algebra.fixed, np.eye(len(algebra.fixed)))).inner
    system = (algebra.gram @ prior).T + np.diag(~np.isin(np.arange(algebra.size), algebra.fixed))
    projection = Form(1.0, -np.linalg.solve(system, prior)) * (1 / residual)
    forms = [algebra.product(projection, algebra.product(part, projection)) * 0.5 for part in algebra.components]
    return algebra.covariances(forms, truth)


def minque(model: MixedModel, space: ParameterSpace, priors: list[Array], rounds: int, tolerance: float) -> MinqueFit:
    """With more than one round, each takes the last estimates as priors, until they settle."""
    changes: list[float] = []
    for _ in range(rounds):
        used = priors
        estimates, inverse = _step(model, space, priors)
        changes.append(float(np.sqrt(np.mean((estimates - space.vector(priors)) ** 2))))
        priors = space.matrices(estimates)
        if changes[-1] < tolerance:
            break
    failure = None
    if rounds > 1 and changes[-1] >= tolerance:
        failure = (
            f"The limit of {rounds} rounds was reached, "
            f"and the update criterion is {changes[-1]:.2g} (limit {tolerance:.2g}). To try: method reml."
        )
    if rounds > 1:
        return MinqueFit(estimates, inverse, changes, failure)
    spread = _covariance_of_quadratics(model, used, estimates)
    return MinqueFit(estimates, None if spread is None else inverse @ spread @ inverse, changes, failure)
