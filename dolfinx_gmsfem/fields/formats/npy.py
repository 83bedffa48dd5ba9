"""NumPy's files: one array in ``.npy``, and named arrays in ``.npz``. Nothing is unpickled."""

import io
import zipfile
from typing import BinaryIO

import numpy as np

from dolfinx_gmsfem.fields.formats.stored_array import parsing, stored_field
from dolfinx_gmsfem.fields.names import choose, refuse_keyword
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import reshaped


def is_npy(head: bytes) -> bool:
    """Tell whether a file starts as an ``.npy`` file does."""
    return head.startswith(b"\x93NUMPY")


def is_npz(head: bytes) -> bool:
    """Tell whether a file starts as a ZIP archive does, which an ``.npz`` file is."""
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def read_npy(stream: BinaryIO, request: Request) -> np.ndarray:
    """Return the array of an ``.npy`` file."""
    refuse_keyword(request.keyword)
    with parsing(".npy"):
        array = np.load(stream, allow_pickle=False)
        if stream.read(1):
            raise ValueError("more data follow the first array")
        field = stored_field(array)
    return reshaped(field, request.shape)


def read_npz(stream: BinaryIO, request: Request) -> np.ndarray:
    """Return the requested array of an ``.npz`` file."""
    with parsing(".npz"), zipfile.ZipFile(stream) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise ValueError("it holds no arrays. Unpack an archive; save a spreadsheet as CSV")
        member = archive.read(choose(names, request.keyword) + ".npy")
        field = stored_field(np.load(io.BytesIO(member), allow_pickle=False))
    return reshaped(field, request.shape)
