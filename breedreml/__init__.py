"""REML and BLUP for animal breeding.

The public API is the names in `__all__`. Every module whose name begins with an underscore is internal.
"""

from breedreml._api import Result, fit, run
from breedreml._runtime.errors import InputError
from breedreml._version import __version__

__all__ = ["InputError", "Result", "__version__", "fit", "run"]
