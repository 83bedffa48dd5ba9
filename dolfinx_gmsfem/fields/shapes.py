"""Checks of shapes and arrays, shared by the readers, the generators and the sampler."""

import math
import operator
from collections.abc import Sequence

import numpy as np

type Shape = tuple[int, ...]


def as_shape(shape: Sequence[int]) -> Shape:
    """Return a user's shape as a tuple of one to three positive integers."""
    try:
        sizes = tuple(operator.index(n) for n in shape)
    except TypeError:
        raise TypeError(f"shape must be integers, (nz, ny, nx) or (ny, nx): {shape!r}") from None
    if not 1 <= len(sizes) <= 3 or min(sizes) < 1:
        raise ValueError(f"shape must be one to three positive integers, not {sizes}")
    return sizes


def as_field(values: object) -> np.ndarray:
    """Return values as a float64 array, provided that they are real and finite."""
    if np.ma.is_masked(values):
        raise ValueError("the array has masked entries; fill them first")
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"the values must be real numbers, not {array.dtype}")
    if array.size == 0 or array.ndim == 0:
        raise ValueError(f"the values must be an array with cells, but have shape {array.shape}")
    with np.errstate(all="ignore"):  # What does not convert is reported below, with its index.
        array = np.ascontiguousarray(array, dtype=np.float64)
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), array.shape)
        raise ValueError(f"the value at {[int(i) for i in index]} is {array[index]}, not finite")
    return array


def squeezed(shape: Shape) -> Shape:
    """Return a shape without its axes of length one."""
    return tuple(n for n in shape if n != 1)


def reshaped(array: np.ndarray, shape: Shape | None) -> np.ndarray:
    """Give an array the user's shape, if that only splits or only merges neighbouring axes."""
    if shape is None:
        return array
    if array.size != math.prod(shape):
        raise ValueError(
            f"shape {shape} needs {math.prod(shape)} values, but found {array.size} "
            f"in shape {array.shape}"
        )
    # One shape splits the axes of another if it has all the other's products of leading axes.
    stored = set(np.cumprod([1, *array.shape]))
    wanted = set(np.cumprod([1, *shape]))
    if not (stored <= wanted or wanted <= stored):
        raise ValueError(
            f"the data have shape {array.shape}, and shape {shape} would scramble them; shape is "
            "(nz, ny, nx). Read them without a shape, then transpose or reshape as you intend"
        )
    return array.reshape(shape)


def first_cell(marks: np.ndarray) -> str:
    """Return a phrase with the count of the cells in a [k, j, i] mask, and the first (I, J, K)."""
    k, j, i = (n + 1 for n in np.unravel_index(marks.argmax(), marks.shape))
    count = int(marks.sum())
    cells = "1 cell," if count == 1 else f"{count} cells, the first"
    return f"{cells} at (I, J, K) = ({i}, {j}, {k})"
