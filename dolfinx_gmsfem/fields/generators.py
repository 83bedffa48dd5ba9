"""Seeded synthetic fields."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dolfinx_gmsfem.fields.shapes import as_shape

# The shares of the cells that channels fill, and channels and inclusions together. These and the
# sizes below only set the look of the field; changing one changes the field of every seed.
_CHANNEL_FRACTION = 0.09
_TOTAL_FRACTION = 0.12
_MIN_CELLS = 8
# The shortest and the longest channel, as shares of the room that there is.
_CHANNEL_LENGTHS = (0.35, 0.95)
# Larger grids get more channels, not longer ones, so that a coarse cell looks the same in all.
_MAX_CHANNEL_CELLS = 100


def channels(shape: Sequence[int], contrast: float = 1e4, *, seed: int = 0) -> np.ndarray:
    """Make a field of thin channels along the axes, and small inclusions.

    They fill about 12 % of the cells, and none touches the boundary.

    Args:
        shape: Cells per axis, (ny, nx) or (nz, ny, nx), each at least 8.
        contrast: The value in channels and inclusions. The background is 1.
        seed: The same seed gives the same geometry, whatever the contrast.

    Returns:
        A float64 array of the given shape.

    Raises:
        TypeError, ValueError: For another shape, or a contrast that is not positive and finite.

    Example:
        >>> values = gms.fields.channels((16, 32), contrast=1e6)
        >>> values.shape, np.unique(values).tolist()
        ((16, 32), [1.0, 1000000.0])
    """
    shape = as_shape(shape)
    if len(shape) < 2 or min(shape) < _MIN_CELLS:
        raise ValueError(f"shape needs 2 or 3 axes of at least {_MIN_CELLS} cells, not {shape}")
    if not 0 < contrast < math.inf:
        raise ValueError(f"contrast must be positive and finite, not {contrast}")
    rng = np.random.default_rng(seed)
    sizes = np.array(shape)
    # Along each axis, the cells that stay free at the boundary, and the width of a channel.
    margin = np.clip(sizes // 25, 1, 4)
    widest = np.where(sizes < 40, 1, 2)
    mask = np.zeros(shape, dtype=bool)

    def add_box(extent: np.ndarray) -> int:
        """Mark a box at a random place, and count the cells that it adds."""
        start = rng.integers(margin, sizes - margin - extent, endpoint=True)
        box = mask[tuple(map(slice, start, start + extent))]
        added = box.size - int(np.count_nonzero(box))
        box[...] = True
        return added

    filled = 0
    axis = 0
    while filled < _CHANNEL_FRACTION * mask.size:
        axis = (axis - 1) % len(shape)
        room = min(sizes[axis] - 2 * margin[axis], _MAX_CHANNEL_CELLS)
        extent = rng.integers(1, widest, endpoint=True)
        extent[axis] = math.ceil(rng.uniform(*_CHANNEL_LENGTHS) * room)
        filled += add_box(extent)
    while filled < _TOTAL_FRACTION * mask.size:
        filled += add_box(rng.integers(widest, widest + 1, endpoint=True))
    return np.where(mask, float(contrast), 1.0)


def lognormal(
    shape: Sequence[int],
    sigma: float = 2.0,
    correlation: float | Sequence[float] = 0.05,
    *,
    seed: int = 0,
) -> np.ndarray:
    """Make the exponential of a stationary Gaussian random field.

    The logarithm has mean 0 and covariance ``sigma**2 * exp(-(r / correlation)**2)``. These are
    statistics over seeds: one sample meets them closely if it is many correlation lengths wide.

    Args:
        shape: Cells per axis, (ny, nx) or (nz, ny, nx).
        sigma: The standard deviation of the natural logarithm.
        correlation: The correlation length as a fraction of the side: one number, or one per axis
            in the order of ``shape``. Zero gives independent cells.
        seed: The same seed gives the same field.

    Returns:
        A float64 array of the given shape.

    Raises:
        TypeError, ValueError: For a bad shape, or a negative ``sigma`` or ``correlation``.

    Example:
        >>> layered = gms.fields.lognormal((16, 16), sigma=1.5, correlation=(0.05, 0.4))
        >>> kappa = gms.fields.on_mesh(msh, layered)
    """
    shape = as_shape(shape)
    if not 0 <= sigma < math.inf:
        raise ValueError(f"sigma must be finite and not negative, not {sigma}")
    lengths = np.asarray(correlation, dtype=float)
    is_valid = np.isfinite(lengths) & (lengths >= 0)
    if lengths.shape not in ((), (len(shape),)) or not is_valid.all():
        raise ValueError(
            f"correlation must be 1 or {len(shape)} finite numbers, not negative: {correlation}"
        )
    field = np.random.default_rng(seed).standard_normal(shape)
    # The covariance is a product over the axes, so its square root applies axis by axis.
    for axis, length in enumerate(np.broadcast_to(lengths, len(shape))):
        if length > 0:
            field = np.moveaxis(field, axis, -1) @ _covariance_root(shape[axis], length)
            field = np.moveaxis(field, -1, axis)
    return np.ascontiguousarray(np.exp(sigma * field))


def _covariance_root(n: int, length: float) -> np.ndarray:
    """Return the symmetric square root of the correlation matrix of ``n`` cells in a row."""
    correlations = np.exp(-((np.arange(n) / n / length) ** 2))
    eigenvalues, vectors = linalg.eigh(linalg.toeplitz(correlations))
    # Eigenvalues at round-off level would make the field depend on the LAPACK in use.
    kept = eigenvalues > 1e-10 * eigenvalues[-1]
    return (vectors[:, kept] * np.sqrt(eigenvalues[kept])) @ vectors[:, kept].T
