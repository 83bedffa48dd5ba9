"""The arguments of `fields.read`, as the reader of each format gets them."""

from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.shapes import Shape


class Request(NamedTuple):
    """What the user asks of a file. Each option is None if the user left it out.

    Attributes:
        file_name: The name of the file, without its folder, in small letters.
        shape: The shape that the result must have.
        keyword: The name of the array or column to read.
        decimal: The decimal mark, ``"."`` or ``","``.
        nodata: The value for the cells that the file marks as empty.
    """

    file_name: str
    shape: Shape | None
    keyword: str | None
    decimal: str | None
    nodata: float | None

    @property
    def suffix(self) -> str:
        """The suffix of the file's name, such as ``".csv"``."""
        return PurePath(self.file_name).suffix

    def fill_empty(self, values: np.ndarray, empty: np.ndarray, marker: str) -> np.ndarray:
        """Return the values with ``nodata`` in the empty cells, which without it are refused.

        Args:
            values: The values as the file has them.
            empty: The mask of the cells that the file marks as empty, of the same shape.
            marker: A description of the file's mark, for the message.
        """
        count = np.count_nonzero(empty)
        if not count:
            return values
        if self.nodata is None:
            cells = "1 cell holds" if count == 1 else f"{count} cells hold"
            raise ValueError(f"{cells} {marker}; pass nodata= with a number or NaN to put there")
        return np.where(empty, self.nodata, values)
