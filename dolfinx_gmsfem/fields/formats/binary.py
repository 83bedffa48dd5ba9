"""NumPy and MATLAB files."""

import io
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy.io import matlab

from dolfinx_gmsfem.fields.names import choose, refuse_keyword
from dolfinx_gmsfem.fields.shapes import as_field

_MAT_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# Codes of the MAT-file format, level 5.
_MAT_HEADER_BYTES = 128
_MAT_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_MAT_NUMBER_CLASSES = range(6, 16)
_MAT_COMPRESSED = 15
_MAT_COMPLEX = 0x800


def binary_reader(data: bytes, suffix: str) -> Callable[[bytes, str | None], np.ndarray] | None:
    """Return the reader for a file's first bytes, or None if they are in no binary format."""
    if data.startswith(b"\x93NUMPY"):
        return _read_npy
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_npz
    # Level 4 MAT-files have no signature, but unlike text they start with a small integer.
    level4 = suffix == ".mat" and data[1:4] == bytes(3)
    if level4 or data[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM"):
        return _read_mat
    return None


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """Turn the many kinds of error that NumPy and SciPy raise on a bad file into one."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"cannot read this {kind} file: {error}") from error


def _field(values: object) -> np.ndarray:
    array = as_field(values)
    if array.ndim > 3:
        raise ValueError(f"a field has at most three axes, but the shape is {array.shape}")
    return array


def _read_npy(data: bytes, keyword: str | None) -> np.ndarray:
    refuse_keyword(keyword)
    stream = io.BytesIO(data)
    with _parsing(".npy"):
        array = np.load(stream, allow_pickle=False)
        if stream.read(1):
            raise ValueError("more data follow the first array")
        return _field(array)


def _read_npz(data: bytes, keyword: str | None) -> np.ndarray:
    with _parsing(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise ValueError("it holds no arrays. Unpack an archive; save a spreadsheet as CSV")
        member = archive.read(choose(names, keyword) + ".npy")
        return _field(np.load(io.BytesIO(member), allow_pickle=False))


def _read_mat(data: bytes, keyword: str | None) -> np.ndarray:
    with _parsing("MATLAB"):
        version, _ = matlab.matfile_version(io.BytesIO(data))
        if version == 2:
            raise ValueError(
                "version 7.3 (HDF5) is not supported; save it with the option -v7, or load it "
                "with h5py.File(path)[name][...] and pass the array to fields.on_mesh"
            )
        classes = {name: kind for name, _, kind in matlab.whosmat(io.BytesIO(data))}
        name = choose(classes, keyword)
        if classes[name] not in _MAT_CLASSES:
            raise ValueError(f"{name} is of class {classes[name]}; save a full numeric array")
        if version == 1:
            data = dict(matlab.varmats_from_mat(io.BytesIO(data)))[name].getvalue()
            _check_mat_variable(data)
        return _field(matlab.loadmat(io.BytesIO(data), variable_names=[name])[name])


def _check_mat_variable(data: bytes) -> None:
    """Check the type of a variable's numbers: SciPy crashes the process on an unknown one."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    element = data[_MAT_HEADER_BYTES:]
    if tag.unpack_from(element)[0] == _MAT_COMPRESSED:
        element = zlib.decompressobj().decompress(element[8:], 4096)
    flags, _ = tag.unpack_from(element, 16)
    if flags & _MAT_COMPLEX or flags & 0xFF not in _MAT_NUMBER_CLASSES:
        raise ValueError("the values must be a full array of real numbers")
    offset = 24
    for _ in ("dimensions", "name"):
        kind, size = tag.unpack_from(element, offset)
        # Up to four bytes are packed into the tag; more follow it, padded to eight.
        offset += 8 if kind >> 16 else 8 + size + -size % 8
    if tag.unpack_from(element, offset)[0] & 0xFFFF not in _MAT_NUMBER_TYPES:
        raise ValueError("the type of its numbers is damaged")
