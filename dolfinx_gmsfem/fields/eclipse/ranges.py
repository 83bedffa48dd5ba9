"""Ranges of integers of unequal lengths, without a Python loop."""

import numpy as np


def expand_ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs (r, n) with 0 <= n < counts[r] as two arrays, sorted by r and then n."""
    rows = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    return rows, np.arange(len(rows)) - starts[rows]
