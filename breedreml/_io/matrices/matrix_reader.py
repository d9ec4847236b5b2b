"""Read a user's relationship matrix or its inverse."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from breedreml._config.schema import MatrixFile
from breedreml._io.matrices.bare_matrices import read_binary
from breedreml._io.matrices.in_memory import read_in_memory
from breedreml._io.matrices.matrix_text import TextMatrix, read_text_matrix
from breedreml._io.tables.other_programs import read_listed_ids
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

# As in Ainverse, Ginv, inversa, giv and A^-1.
SAYS_INVERSE = re.compile(r"invers|inv(?![a-z])|\bgiv\b|\b[aghk]\^?\(?-1\b|⁻¹", re.IGNORECASE)
# The name of the third column in the triplets that we write, by whether they hold an inverse.
SAVED_COLUMN = {False: "relationship", True: "inverse"}


@frozen
class MatrixData:
    ids: pl.Series
    matrix: Array | Sparse  # both triangles, in the order of `ids`
    is_inverse: bool


def _id_list(spec: MatrixFile, suffixes: list[str]) -> Path | None:
    """The user's list of IDs, or else the one that PLINK and GCTA write beside a .grm or .rel."""
    if spec.ids:
        return spec.ids
    if suffixes[-2:] in ([".grm", ".bin"], [".grm", ".gz"], [".rel", ".bin"], [".rel", ".gz"]):
        return spec.file.with_suffix(".id")
    beside = spec.file.with_name(spec.file.name + ".id")
    if suffixes[-1:] in ([".grm"], [".rel"]) and beside.exists():
        return beside
    if {".giv", ".grm"} & set(suffixes):
        raise InputError(
            f"{spec.file}: it holds row numbers and not IDs. Give the list of IDs, in that order, with the key 'ids'."
        )
    return None


def _is_like_an_inverse(matrix: Array | Sparse) -> bool:
    """Relatives have negative elements in an inverse, and the diagonal of a parent is well above a relationship's."""
    diagonal = matrix.diagonal()
    off_diagonal_total = matrix.sum() - diagonal.sum()
    sums_to_zero = abs(matrix.sum()) < 0.02 * diagonal.sum()  # as a centred G does, on any scale
    is_uneven = diagonal.max() > 2 * np.median(diagonal)
    return bool(diagonal.mean() > 1.5 and off_diagonal_total < 0 and is_uneven and not sums_to_zero)


def _is_inverse(spec: MatrixFile, is_giv: bool, content: TextMatrix) -> bool:
    """Whether the file holds the inverse. Its ending or header is heeded, and any other sign of one is queried."""
    if is_giv or content.heading in SAVED_COLUMN.values():
        stated = is_giv or content.heading == SAVED_COLUMN[True]
        if spec.inverse is not None and spec.inverse != stated:
            raise InputError(
                f"{spec.file}: its name or header says that it is {'an' if stated else 'no'} inverse, "
                f"but 'inverse' is {str(spec.inverse).lower()}."
            )
        return stated
    if SAYS_INVERSE.search(content.heading):
        if spec.inverse is False:
            log.warning(f"{spec.file}: its header says '{content.heading}', but 'inverse' is false, and that is used.")
        return spec.inverse is not False
    if spec.inverse is not None:
        return spec.inverse
    if SAYS_INVERSE.search(content.titles):
        sign = "first lines"
    elif SAYS_INVERSE.search(spec.file.name):
        sign = "name"
    elif _is_like_an_inverse(content.matrix):
        sign = "values"
    else:
        return False
    log.warning(
        f"{spec.file}: it is read as a relationship matrix, but by its {sign} it may be an inverse. "
        "Give 'inverse: true' or 'inverse: false'."
    )
    return False


def _read_file(spec: MatrixFile, suffixes: list[str]) -> TextMatrix:
    """In GCTA's or PLINK's binary form, known by the file's name, or else as text."""
    id_list = _id_list(spec, suffixes)
    listed = read_listed_ids(id_list) if id_list else None
    if listed is not None and suffixes[-1:] == [".bin"]:
        return TextMatrix(listed, read_binary(spec.file, listed), heading="", titles="")
    return read_text_matrix(spec.file, listed)


def read_matrix(spec: MatrixFile, given: Any = None) -> MatrixData:
    """`given` is a frame or array that takes the place of the file."""
    suffixes = [suffix.lower() for suffix in spec.file.suffixes]
    content = _read_file(spec, suffixes) if given is None else read_in_memory(given, spec.file)
    is_inverse = _is_inverse(spec, ".giv" in suffixes, content)
    kind = "the inverse of a relationship matrix" if is_inverse else "a relationship matrix"
    log.info(f"Read {spec.file}: {kind} of order {len(content.ids):,}")
    return MatrixData(content.ids, content.matrix, is_inverse)
