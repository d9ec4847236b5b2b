"""Tuning G to the pedigree's base, and blending it with A22.

Markers measure relationships from another base than the pedigree does. Tuning replaces G by the a + b G whose mean
diagonal and overall mean are those of A22. Blending then takes (1 - w) G + w A22, which can be inverted even where
there are fewer markers than animals. Both are linear, so three coefficients describe the result in either order.
"""

from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen


class SingularGenomicMatrix(InputError):
    """G, as tuned and blended, cannot be inverted. Whoever blended it knows what to advise."""


@frozen
class Averages:
    """The means of a matrix's diagonal, and of all its elements."""

    diagonal: float
    overall: float

    @classmethod
    def of(cls, matrix: Array) -> "Averages":
        return cls(float(matrix.diagonal().mean()), float(matrix.mean()))


@frozen
class Blend:
    """The matrix used is `constant + genomic * G + pedigree * A22`."""

    constant: float = 0.0
    genomic: float = 1.0
    pedigree: float = 0.0

    @classmethod
    def choose(cls, g: Averages, a22: Averages, share: float, tune: bool, blend_first: bool) -> "Blend":
        """For a `share` w of A22. With `blend_first`, it is the blend that is tuned."""
        if not tune:
            return cls(0.0, 1 - share, share)
        if blend_first:
            g = Averages(
                diagonal=(1 - share) * g.diagonal + share * a22.diagonal,
                overall=(1 - share) * g.overall + share * a22.overall,
            )
        slope = (a22.diagonal - a22.overall) / (g.diagonal - g.overall)
        constant = a22.overall - slope * g.overall
        if blend_first:
            return cls(constant, slope * (1 - share), slope * share)
        return cls((1 - share) * constant, (1 - share) * slope, share)

    def apply(self, g: Array, a22: Array) -> Array:
        """The blend, in the storage of `g`. `a22` is overwritten too."""
        g *= self.genomic
        a22 *= self.pedigree
        g += a22
        g += self.constant
        return g
