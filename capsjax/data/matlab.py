"""Reading MAT v5 files."""

import io
import struct
from collections.abc import Sequence

import numpy as np
import scipy.io

from capsjax.data.files import SourceFile
from capsjax.errors import InputError

_HEADER_BYTES = 128


def read_mat(file: SourceFile, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Those of the variables `names` that the file has. The others are never decompressed."""
    content = file.read()
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{file} is a MAT 7.3 file; use the original, or save it with -v7.")
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise InputError(f"{file} is not a MAT file, or is truncated; fetch it again.")
    if not _is_whole(content, order):
        raise InputError(f"{file} is truncated; fetch it again.")
    try:
        variables = scipy.io.loadmat(io.BytesIO(content), variable_names=names)
    except Exception as error:  # SciPy has no one type for a damaged file
        raise InputError(f"{file} is damaged ({error}); fetch it again.") from error
    return {name: variables[name] for name in names if name in variables}


def _is_whole(content: bytes, order: str) -> bool:
    """SciPy takes a file cut inside a skipped variable for one that lacks the later variables."""
    position = _HEADER_BYTES
    while position + 8 <= len(content):
        position += 8 + struct.unpack_from(f"{order}I", content, position + 4)[0]
    return position == len(content)
