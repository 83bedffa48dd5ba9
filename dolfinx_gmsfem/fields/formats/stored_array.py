"""Checks shared by the formats that store whole arrays, and that NumPy or SciPy parse."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dolfinx_gmsfem.fields.shapes import as_field


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn the many kinds of error that NumPy and SciPy raise on a bad file into a ValueError."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"cannot read this {kind} file: {error}") from error


def stored_field(values: object) -> np.ndarray:
    """Return a stored array as a finite float64 array of at most three axes."""
    array = as_field(values)
    if array.ndim > 3:
        raise ValueError(f"a field has at most three axes, but the shape is {array.shape}")
    return array
