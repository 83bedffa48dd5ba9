"""Reading the pictures that a program has saved."""

import numpy as np
import pytest


def coloured(path):
    """Marks the pixels that are not nearly white, grey or black."""
    pixels = pytest.importorskip("matplotlib.image").imread(path)
    # NumPy reduces slowly along a short last axis.
    return np.ptp(np.moveaxis(pixels[..., :3], 2, 0).copy(), axis=0) > 0.2
