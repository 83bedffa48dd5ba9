"""Reading a field from a file of any supported format."""

import io
import math
import numbers
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dolfinx_gmsfem.fields.eclipse.binary import HEAD_BYTES, is_eclipse_output
from dolfinx_gmsfem.fields.foreign import refuse_binary_format, refuse_text_format
from dolfinx_gmsfem.fields.formats import grdecl, gslib, matlab, npy, raster, surfer, table
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import as_shape
from dolfinx_gmsfem.fields.text.decoding import RAW_BINARY, pieces, text_start
from dolfinx_gmsfem.fields.text.excerpt import Excerpt, NeedsWholeText
from dolfinx_gmsfem.fields.text.header import header_rows

# Each format has a test and a reader. The test of a binary format gets the first bytes.
_BINARY_FORMATS = [
    (npy.is_npy, npy.read_npy),
    (npy.is_npz, npy.read_npz),
    (matlab.is_matlab, matlab.read_matlab),
    (is_eclipse_output, grdecl.read_binary_grdecl),
]
# The test of a text format whose header gives the grid gets the words of the first lines.
_HEADED_FORMATS = [
    (surfer.is_surfer, surfer.read_surfer),
    (raster.is_raster, raster.read_raster),
    (gslib.is_gslib, gslib.read_gslib),
]


def read(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    *,
    keyword: str | None = None,
    decimal: str | None = None,
    nodata: float | None = None,
) -> np.ndarray:
    """Read a field from a NumPy, MATLAB, text, CSV, SPE10, GSLIB, raster or GRDECL file.

    The format is recognised by the content. Nothing is unpickled. For a whole Eclipse deck, with
    its grid, use `read_deck`.

    Args:
        path: The file.
        shape: Cells per axis, (nz, ny, nx) or (ny, nx). Needed where the file is a plain run of
            numbers, x fastest; SPE10 model 2's ``spe_perm.dat`` is known by its length.
        keyword: The Eclipse keyword, ``.npz`` key, MATLAB or GSLIB variable or named column, or
            kx, ky or kz (also PERMX, PERMY, PERMZ) of the ``spe_perm.dat`` layout. The default is
            the only array in the file, or else kx. Several unrelated arrays need a keyword.
        decimal: The decimal mark, ``"."`` or ``","``, of a text file that leaves it in doubt.
        nodata: A number, or NaN, to put in the cells that a raster, a GSLIB file or the header of
            a table marks as empty. Without it, such cells are an error.

    Returns:
        A float64 array indexed [z, y, x], which is finite unless ``nodata`` is NaN. Without
        ``shape``, a table or 2D array is indexed [y, x], and a single row or column has one axis.

    Raises:
        ValueError: If the file is damaged, ambiguous, unsupported or too large for memory, or does
            not fit ``shape`` or ``keyword``. The message names the cause and, in a text file, the
            line.
        OSError: If the file cannot be opened.
        TypeError: If an argument has the wrong type.
        ImportError: If the file is a binary Eclipse file, and ``opm`` is not installed.

    Example:
        >>> np.savetxt("layer.txt", [1, 2, 3, 40, 50, 60])
        >>> gms.fields.read("layer.txt", shape=(2, 3)).tolist()
        [[1.0, 2.0, 3.0], [40.0, 50.0, 60.0]]
    """
    path = Path(path)
    for name, value in (("keyword", keyword), ("decimal", decimal)):
        if not isinstance(value, str | None):
            raise TypeError(f"{name} must be a string, not {type(value).__name__}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if isinstance(nodata, bool) or not isinstance(nodata, numbers.Real | None):
        raise TypeError(f"nodata must be a number or NaN, not {type(nodata).__name__}")
    if nodata is not None and math.isinf(nodata):
        raise ValueError(f"nodata must be a finite number or NaN, not {nodata}")
    request = Request(
        file_name=path.name.lower(),
        shape=None if shape is None else as_shape(shape),
        keyword=keyword,
        decimal=decimal,
        nodata=None if nodata is None else float(nodata),
    )

    with path.open("rb") as file:
        try:
            return _read_stream(file if file.seekable() else io.BytesIO(file.read()), request)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error.__cause__
        except MemoryError:
            raise ValueError(f"{path}: the field is too large for memory") from None


def _read_stream(stream: BinaryIO, request: Request) -> np.ndarray:
    """Find the format of an open file, and return the field that is requested of it."""
    head = stream.read(HEAD_BYTES)
    stream.seek(0)
    for matches, read_format in _BINARY_FORMATS:
        if matches(head):
            return read_format(stream, request)
    if request.suffix == ".mat" and matlab.may_be_level_4(head):
        return matlab.read_matlab(stream, request)
    refuse_binary_format(head)

    start = text_start(stream)
    header = header_rows(start)
    has_header = any(matches(header) for matches, _ in _HEADED_FORMATS)
    if not has_header and grdecl.is_grdecl(stream, start, request.suffix):
        return grdecl.read_grdecl(stream, request)
    with suppress(NeedsWholeText):
        return _read_text(Excerpt(pieces(stream), request.decimal), request)
    return _read_text(Excerpt(pieces(stream), request.decimal, shorten=False), request)


def _read_text(excerpt: Excerpt, request: Request) -> np.ndarray:
    """Return the field in a raster, a GSLIB file or a table."""
    try:
        header = header_rows(excerpt.text)
        for matches, read_format in _HEADED_FORMATS:
            if matches(header):
                return read_format(excerpt, header, request)
        refuse_text_format(excerpt.text)
        return table.read_table(excerpt, request)
    except ValueError as error:
        hint = f". {RAW_BINARY}" if request.suffix in (".raw", ".bin") else ""
        raise ValueError(excerpt.with_true_lines(str(error)) + hint) from None
