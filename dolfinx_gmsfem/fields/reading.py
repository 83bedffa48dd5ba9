"""Reading a field from a file of any supported format."""

import io
import itertools
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dolfinx_gmsfem.fields.eclipse.binary import is_eclipse_output
from dolfinx_gmsfem.fields.foreign import refuse_binary_format, refuse_text_format
from dolfinx_gmsfem.fields.formats.binary import binary_reader
from dolfinx_gmsfem.fields.formats.grdecl import is_grdecl, read_binary_grdecl, read_grdecl
from dolfinx_gmsfem.fields.formats.grids import is_grid, read_grid
from dolfinx_gmsfem.fields.formats.table import read_table
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import Shape, as_shape, reshaped
from dolfinx_gmsfem.fields.text.decoding import RAW_BINARY, pieces
from dolfinx_gmsfem.fields.text.excerpt import Excerpt, NeedsWholeText


def read(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    *,
    keyword: str | None = None,
    decimal: str | None = None,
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

    Returns:
        A finite float64 array indexed [z, y, x]. Without ``shape``, a table or 2D array is
        indexed [y, x], and a single row or column has one axis.

    Raises:
        ValueError: If the file is damaged, ambiguous or unsupported, or does not fit ``shape`` or
            ``keyword``. The message names the cause and, in a text file, the line.
        OSError: If the file cannot be opened.
        TypeError: If an argument has the wrong type.

    Example:
        >>> np.savetxt("layer.txt", [1, 2, 3, 40, 50, 60])
        >>> gms.fields.read("layer.txt", shape=(2, 3)).tolist()
        [[1.0, 2.0, 3.0], [40.0, 50.0, 60.0]]
    """
    path = Path(path)
    shape = None if shape is None else as_shape(shape)
    for name, value in (("keyword", keyword), ("decimal", decimal)):
        if not isinstance(value, str | None):
            raise TypeError(f"{name} must be a string, not {type(value).__name__}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")

    with path.open("rb") as file:
        stream = file if file.seekable() else io.BytesIO(file.read())
        try:
            return _read_stream(stream, path, shape, keyword, decimal)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error.__cause__


def _read_stream(
    stream: BinaryIO, path: Path, shape: Shape | None, keyword: str | None, decimal: str | None
) -> np.ndarray:
    head = stream.read(4096)
    if reader := binary_reader(head, path.suffix.lower()):
        stream.seek(0)
        return reshaped(reader(stream.read(), keyword), shape)
    request = Request(shape, keyword, decimal, None)
    if is_eclipse_output(head):
        return read_binary_grdecl(stream, request)
    refuse_binary_format(head)
    start = "".join(itertools.islice(pieces(stream), 2))
    if not is_grid(start) and is_grdecl(stream, start, path.suffix.lower()):
        return read_grdecl(stream, request)
    with suppress(NeedsWholeText):
        return _read_text(Excerpt(pieces(stream), decimal), path, shape, keyword, decimal)
    return _read_text(Excerpt(pieces(stream), decimal, cut=False), path, shape, keyword, decimal)


def _read_text(
    excerpt: Excerpt, path: Path, shape: Shape | None, keyword: str | None, decimal: str | None
) -> np.ndarray:
    suffix = path.suffix.lower()
    try:
        if (field := read_grid(excerpt, shape, keyword, decimal)) is not None:
            return field
        refuse_text_format(excerpt.text)
        return read_table(excerpt, path.name.lower(), shape, keyword, decimal)
    except ValueError as error:
        hint = f". {RAW_BINARY}" if suffix in (".raw", ".bin") else ""
        raise ValueError(excerpt.true_lines(str(error)) + hint) from None
