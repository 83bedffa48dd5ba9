"""MATLAB's MAT-files, up to version 7."""

import io
import struct
import zlib
from typing import BinaryIO

import numpy as np
from scipy.io import matlab

from dolfinx_gmsfem.fields.formats.stored_array import parsing, stored_field
from dolfinx_gmsfem.fields.names import choose
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import reshaped

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# What `scipy.io.matlab.matfile_version` returns for level 5, and for the HDF5 files of -v7.3.
_LEVEL_5 = 1
_HDF5 = 2
# Codes of the MAT-file format, level 5.
_HEADER_BYTES = 128
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_NUMBER_CLASSES = range(6, 16)
_COMPRESSED = 15
_COMPLEX_FLAG = 0x800


def is_matlab(head: bytes) -> bool:
    """Tell whether a file starts with the header of a MAT-file of level 5 or later."""
    return head[124:_HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM")


def may_be_level_4(head: bytes) -> bool:
    """Tell whether a file starts with a small integer, as a level 4 MAT-file does and no text."""
    return head[1:4] == bytes(3)


def read_matlab(stream: BinaryIO, request: Request) -> np.ndarray:
    """Return the requested variable of a MAT-file, with its axes as they are stored."""
    data = stream.read()
    with parsing("MATLAB"):
        version, _ = matlab.matfile_version(io.BytesIO(data))
        if version == _HDF5:
            raise ValueError(
                "version 7.3 (HDF5) is not supported; save it with the option -v7, or load it "
                "with h5py.File(path)[name][...] and pass the array to fields.on_mesh"
            )
        classes = {name: kind for name, _, kind in matlab.whosmat(io.BytesIO(data))}
        name = choose(classes, request.keyword)
        if classes[name] not in _NUMERIC_CLASSES:
            raise ValueError(f"{name} is of class {classes[name]}; save a full numeric array")
        if version == _LEVEL_5:
            data = dict(matlab.varmats_from_mat(io.BytesIO(data)))[name].getvalue()
            _check_variable(data)
        field = stored_field(matlab.loadmat(io.BytesIO(data), variable_names=[name])[name])
    return reshaped(field, request.shape)


def _check_variable(data: bytes) -> None:
    """Check the type of the numbers in a file of one variable: SciPy crashes on an unknown one."""
    tag = struct.Struct("<II" if data[126:_HEADER_BYTES] == b"IM" else ">II")
    element = data[_HEADER_BYTES:]
    if tag.unpack_from(element)[0] == _COMPRESSED:
        element = zlib.decompressobj().decompress(element[tag.size :], 4096)
    # The variable's own tag is followed by the tag and the data of its flags.
    flags, _ = tag.unpack_from(element, 2 * tag.size)
    if flags & _COMPLEX_FLAG or flags & 0xFF not in _NUMBER_CLASSES:
        raise ValueError("the values must be a full array of real numbers")
    offset = 3 * tag.size
    for _ in ("dimensions", "name"):
        kind, size = tag.unpack_from(element, offset)
        # Up to four bytes are packed into the tag; more follow it, padded to eight.
        offset += tag.size if kind >> 16 else tag.size + size + -size % 8
    if tag.unpack_from(element, offset)[0] & 0xFFFF not in _NUMBER_TYPES:
        raise ValueError("the type of its numbers is damaged")
