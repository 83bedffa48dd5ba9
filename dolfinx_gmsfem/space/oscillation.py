"""A cheap bound on the part of a load that the source modes miss."""

import functools

import numpy as np
from scipy import sparse

from ..arrays import narrowed, offsets
from ..coarse.layout import Layout
from ..local.block import Block, orthonormalize
from ..local.sources import polynomials
from ..parallel import total


class OscillationIndicator:
    """With w a source mode, the integral of w (f - c)^2 bounds the energy that it misses of f.

    Here c is the best of the loads that have source modes.
    This needs a maximum principle. For vector fields it only tells where a load varies.
    """

    def __init__(self, layout: Layout, blocks: list[Block]) -> None:
        self._layout, self._blocks = layout, blocks

    @functools.cached_property
    def _volumes(self) -> np.ndarray:
        fine = self._layout.fine
        owned = np.repeat(fine.volumes[: fine.index_map.size_local], fine.block_size)
        return self._layout.window.read(owned)

    @functools.cached_property
    def _weights(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """w over the nodal volumes, a row for each patch and component; and the unit load."""
        layout, bs = self._layout, self._layout.block_size
        lengths, columns, values = [], [np.empty(0, dtype=np.int32)], [np.empty(0)]
        for patch, block in zip(layout.patches, self._blocks, strict=True):
            nodes = patch.nodes if block.response.size else patch.nodes[:0]
            lengths += [len(nodes)] * bs
            columns.append(layout.dofs(nodes).reshape(-1, bs).T.ravel())
            values.append(block.response.reshape(-1, bs).T.ravel())
        volumes, indices = self._volumes, np.concatenate(columns)
        pointers = offsets(np.array(lengths, dtype=np.int64))
        weights = sparse.csr_array(
            (np.concatenate(values) / volumes[indices], indices, narrowed(pointers)),
            shape=(len(lengths), len(volumes)),
        )
        unit = np.repeat(layout.nodes["unit load"], bs)
        return weights, unit, weights @ unit**2

    @functools.cached_property
    def _moments(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Rows for the further polynomials, orthonormal in the `_weights`, and theirs there."""
        layout, (weights, unit, _), rows = self._layout, self._weights, []
        values, columns = [np.empty(0)], []
        for index, (patch, block) in enumerate(zip(layout.patches, self._blocks, strict=True)):
            if len(block.degrees) == 1 or not block.response.size:
                continue
            shapes = polynomials(layout.nodes["points"].take(patch.nodes, axis=0), block.degrees)
            for row in range(index * layout.block_size, (index + 1) * layout.block_size):
                entries = slice(*weights.indptr[row : row + 2])
                dofs, roots = weights.indices[entries], np.sqrt(weights.data[entries])[:, None]
                basis = orthonormalize(roots * unit[dofs, None] * shapes, lambda x: x)[0][:, 1:]
                values.append((roots * basis).T.ravel())
                columns += [dofs] * basis.shape[1]
                rows += [row] * basis.shape[1]
        pointers = offsets(np.array([len(dofs) for dofs in columns]))
        structure = (
            np.concatenate(values),
            np.concatenate([weights.indices[:0], *columns]),
            narrowed(pointers),
        )
        return sparse.csr_array(structure, shape=(len(rows), weights.shape[1])), np.array(rows, int)

    def _is_constant(self, load: np.ndarray) -> bool:
        comm, (load, unit) = self._layout.comm, (load.reshape(self._unit.shape), self._unit)
        # Most loads that vary show it on a sample.
        for rows in (slice(None, None, len(load) // 500 + 1), slice(None)):
            sums = total(comm, [np.einsum("ic,ic->c", unit[rows], x[rows]) for x in (load, unit)])
            gaps = load[rows] - sums[0] / np.where(sums[1] > 0, sums[1], 1.0) * unit[rows]
            gap, size = total(comm, [np.vdot(x, x) for x in (gaps, load[rows])])
            if gap > 1e-24 * size:
                return False
        return True

    @functools.cached_property
    def _unit(self) -> np.ndarray:
        """A constant load on the owned dofs that are not fixed."""
        free = ~self._layout.fixed.reshape(-1, self._layout.block_size)
        return self._layout.fine.unit_load[: len(free), None] * free

    def missed(self, load: np.ndarray) -> np.ndarray:
        """The bound for each of this rank's patches. The load is zero on the Dirichlet dofs."""
        layout = self._layout
        loaded = int(total(layout.comm, np.count_nonzero(load)))
        few = 10 * loaded < layout.fine.size - total(layout.comm, len(layout.fixed_dofs))
        if not loaded or (not few and self._is_constant(load)):
            return np.zeros(len(layout.patches))
        (weights, unit, units), values = self._weights, layout.window.read(load)
        moments, rows = self._moments
        if few:
            dofs = np.flatnonzero(values)
            weights, moments, values, unit = (
                weights[:, dofs],
                moments[:, dofs],
                values[dofs],
                unit[dofs],
            )
        captured = (weights @ (values * unit)) ** 2 / np.where(units > 0, units, 1.0)
        gross = weights @ values**2
        captured += np.bincount(rows, (moments @ values) ** 2, len(gross))
        missed = np.where(gross - captured > 1e-13 * gross, gross - captured, 0.0)
        if layout.block_size > 1:
            # There is no maximum principle: an incompressible solid ignores a unit load alone.
            missed[missed > 0] = np.inf
        return missed.reshape(-1, layout.block_size).sum(axis=1)

    def unmatched(self, residual: np.ndarray) -> float:
        """The energy of the error along the source modes, which `missed` takes to be zero.

        Chi times a source mode can cost far more than the mode itself, where chi falls across an
        inclusion that others shield. The Galerkin solution then cannot give each its own share.
        """
        layout, (weights, _, units) = self._layout, self._weights
        works = weights @ (layout.window.read(residual) * self._volumes)
        energies = works**2 / np.where(units > 0, units, 1.0)
        return float(
            total(
                layout.comm, np.sum(energies / np.repeat(layout.overlap_counts, layout.block_size))
            )
        )
