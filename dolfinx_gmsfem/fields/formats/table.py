"""Text tables: CSV and its kin, and plain runs of numbers."""

import math

import numpy as np

from dolfinx_gmsfem.fields.foreign import nodata_values, refuse_scaling
from dolfinx_gmsfem.fields.formats import table_checks
from dolfinx_gmsfem.fields.formats.columns import read_named_column
from dolfinx_gmsfem.fields.formats.spe import read_components
from dolfinx_gmsfem.fields.names import refuse_keyword
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import reshaped, squeezed
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.numbers import find_decimal
from dolfinx_gmsfem.fields.text.rows import Table, check_rectangle, split_table


def read_table(excerpt: Excerpt, request: Request) -> np.ndarray:
    """Return a table as [y, x], its numbers in order in the requested shape, or a named column."""
    text = excerpt.text
    if text.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
        raise ValueError("this Octave text file holds several variables; save it with -v7")
    table = split_table(excerpt, request.decimal, request.shape)
    header = "\n".join(text.split("\n", table.rows[0].line - 1)[:-1])
    refuse_scaling(header)
    field = read_named_column(excerpt, table, header, request)
    if field is None:
        field = _read_all_values(excerpt, table, request)
    if marks := nodata_values(header):
        empty = np.isin(field, marks)
        label = f"{field.flat[empty.argmax()]:g}, which the header calls NODATA"
        field = request.fill_empty(field, empty, label)
    return field


def _read_all_values(excerpt: Excerpt, table: Table, request: Request) -> np.ndarray:
    """Return the field of a table in which every number is a value.

    Args:
        excerpt: The text of the file.
        table: Its rows.
        request: The user's arguments.
    """
    rows = table.rows
    shape = request.shape
    width = len(rows[0].cells)
    height = excerpt.height(rows)
    values = excerpt.floats(rows, request.decimal or find_decimal(rows, table.delimiter))

    if shape is not None and math.prod(shape) == values.size:
        refuse_keyword(request.keyword)
        if width != height and squeezed(shape) == (width, height):
            raise ValueError(
                f"line {rows[0].line}: the table has {height} rows of {width} values, and shape "
                f"{shape} would scramble them; shape is (ny, nx). Read it without a shape, then "
                "transpose or reshape as you intend"
            )
        return reshaped(values, shape)

    table_checks.check_row_labels(table)
    if values.size == width * height:
        table_checks.check_points(values.reshape(height, width), rows[0].line, request.suffix)
    component = read_components(values, rows, height, request)
    if component is not None:
        return component
    table_checks.check_column_numbers(rows)
    table_checks.check_size_line(rows, values)
    check_rectangle(excerpt, rows)
    return values if 1 in (width, height) else values.reshape(-1, width)
