"""MINQUE (Rao 1971): one unconstrained step of Fisher scoring from prior values.

With P at the priors and V_a = dV/d(parameter a), the estimates solve

    sum over b of tr(P V_a P V_b) estimate_b = y'P V_a P y        for each parameter a

They are unbiased whatever the priors, and best if the priors are right. Nothing keeps them inside the parameter space.
Repeated with the estimates as priors, they settle on a solution of the REML equations. Both sides come from
`w_transformation.py`.
"""

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.loop.w_transformation import WTransformation
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.moments.quadratic_forms import Algebra, Form
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen


@frozen
class MinqueFit:
    """The result of one or more rounds of MINQUE."""

    estimates: Array  # by parameter
    covariance: Array | None  # under normality, at the estimates
    changes: list[float]  # by round: the root mean square change in the estimates
    failure: str | None  # why the rounds did not settle


def _step(model: MixedModel, space: ParameterSpace, priors: list[Array]) -> tuple[Array, Array]:
    """The estimates for these prior matrices, and the inverse of the information at the priors."""
    residual_priors = priors[len(model.blocks) :]
    if min(np.linalg.eigvalsh(matrix)[0] for matrix in residual_priors) <= 0:
        raise InputError("the prior residual covariance matrix is not positive definite")
    transformation = WTransformation(model, space, priors, restricted=True)
    information = transformation.information()
    diagonal = information.diagonal()
    scale = np.maximum(diagonal, 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    if values[0] < 1e-10 or diagonal.min() < 1e-16 * diagonal.max():
        least_informed = space.parameters[int(np.abs(vectors[:, 0]).argmax())]
        raise InputError(f"the data cannot identify {space.describe(least_informed)}")
    inverse = np.linalg.inv(information)
    return inverse @ transformation.quadratics(), inverse


def _covariance_of_quadratics(model: MixedModel, priors: list[Array], truth: Array) -> Array | None:
    """The covariance matrix of the forms y'P V_a P y / 2, which is tr(P V_a P V P V_b P V) / 2.

    P is at the priors, and V at the variances `truth`. None if there are covariances or residual classes.
    """
    if any(len(matrix) > 1 for matrix in priors) or len(model.class_sizes) > 1:
        return None
    algebra = Algebra(model, model.response[:, 0])
    residual = priors[-1].item()
    ratios = algebra.unit * 0
    for part, matrix in zip(algebra.components[:-1], priors[:-1], strict=True):
        ratios = ratios + part * (matrix.item() / residual)
    # P as in `w_transformation.py`, with `prior` for G, in units of the residual variance.
    prior = (ratios + algebra.on(algebra.fixed, np.eye(len(algebra.fixed)))).inner
    is_fixed = np.isin(np.arange(algebra.size), algebra.fixed)
    system = (algebra.gram @ prior).T + np.diag(~is_fixed)
    projection = Form(1.0, -np.linalg.solve(system, prior)) * (1 / residual)
    forms = [algebra.product(projection, algebra.product(part, projection)) * 0.5 for part in algebra.components]
    return algebra.covariances(forms, truth)


def minque(model: MixedModel, space: ParameterSpace, priors: list[Array], rounds: int, tolerance: float) -> MinqueFit:
    """MINQUE from a prior for each covariance matrix.

    With more than one round, each takes the last estimates as priors, until they settle.
    """
    changes: list[float] = []
    for _ in range(rounds):
        used_priors = priors
        estimates, inverse = _step(model, space, priors)
        change = estimates - space.vector(priors)
        changes.append(float(np.sqrt(np.mean(change**2))))
        priors = space.matrices(estimates)
        if changes[-1] < tolerance:
            break
    if rounds == 1:  # the priors are not the estimates, so the inverse information is not their covariance
        spread = _covariance_of_quadratics(model, used_priors, estimates)
        covariance = None if spread is None else inverse @ spread @ inverse
        return MinqueFit(estimates, covariance, changes, failure=None)
    failure = None
    if changes[-1] >= tolerance:
        failure = (
            f"The limit of {rounds} rounds was reached, "
            f"and the update criterion is {changes[-1]:.2g} (limit {tolerance:.2g}). To try: method reml."
        )
    return MinqueFit(estimates, inverse, changes, failure)
