"""Groups of similar rows of a distributed array, which do not depend on how it is distributed."""

from mpi4py import MPI

import numpy as np

from ...parallel import total

# Rows that differ by less than this in each column stay together.
_RESOLUTION = 1e-3
# A cluster is split a little off its middle, where rounding could send equal rows either way.
_SPLIT_AT = 0.4871
_MOST_LEVELS = 64


class Clusters:
    """The leaves of a k-d tree: each cluster is split across its widest column. Collective.

    Args:
        comm: The ranks that hold the rows.
        features: This rank's rows, with columns of a size of about one.
        most: The largest number of clusters.

    Attributes:
        count: The number of clusters.
        labels: The cluster of each of this rank's rows.
    """

    def __init__(self, comm: MPI.Intracomm, features: np.ndarray, most: int) -> None:
        self._comm = comm
        self.count = 1
        self.labels = np.zeros(len(features), dtype=np.int64)
        for _ in range(_MOST_LEVELS):
            least, largest = self.extremes(features)
            widths = (largest - least).round(6)
            columns = widths.argmax(axis=1)
            clusters = np.arange(self.count)
            widest = widths[clusters, columns]
            split = np.argsort(-widest, kind="stable")[: most - self.count]
            split = split[widest[split] > max(_RESOLUTION, 0.3 * widest.max())]
            if not len(split):
                break
            cuts = least[clusters, columns] + _SPLIT_AT * widest
            above = features[np.arange(len(features)), columns[self.labels]] > cuts[self.labels]
            clusters[split] = self.count + np.arange(len(split))
            self.labels = np.where(above, clusters[self.labels], self.labels)
            self.count += len(split)

    def extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest entries of some rows, each of shape (clusters, columns)."""
        order = np.argsort(self.labels, kind="stable")
        present, starts = np.unique(self.labels[order], return_index=True)
        ordered = values[order]
        bounds = np.full((2, self.count, values.shape[1]), np.inf)
        if len(values):
            bounds[0, present] = np.minimum.reduceat(ordered, starts)
            bounds[1, present] = -np.maximum.reduceat(ordered, starts)
        bounds = total(self._comm, bounds, MPI.MIN)
        return bounds[0], -bounds[1]

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of some rows in each cluster, of shape (clusters, columns)."""
        columns = [np.ones(len(values)), *values.T]
        sums = [np.bincount(self.labels, column, self.count) for column in columns]
        counts, *totals = total(self._comm, np.array(sums, dtype=float))
        return np.transpose(totals) / counts[:, None]


def normalized_columns(comm: MPI.Intracomm, rows: np.ndarray) -> np.ndarray:
    """Distributed rows, with each column divided by its largest absolute entry. Collective."""
    largest = total(comm, np.abs(rows).max(axis=0, initial=0.0), MPI.MAX)
    return rows / np.where(largest > 0, largest, 1.0)
