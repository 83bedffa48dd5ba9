"""A space as plain arrays that do not depend on the numbering of dofs or on the ranks."""

import dataclasses
import itertools
import os
from typing import Any

import numpy as np

from ...arrays import offsets, scramble
from ...coarse.layout import CoarseLayers, Layout
from ...coarse.patches import Patch
from ...local.block import Block
from ...local.method import SAMPLERS, Method
from ..offline import Offline
from . import archive, coordinates
from .archive import Arrays, Reader

_CHUNK_BYTES = 2**25
_KINDS = {kind.__name__: kind for kind in (*SAMPLERS, CoarseLayers, Method)}


def _describe(value: Any) -> Any:
    """A method, or one of its options, as plain data for JSON."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: _describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": type(value).__name__, **fields}
    return value.item() if isinstance(value, np.generic) else value


def method_from(description: Any) -> Any:
    """The method that a header describes."""
    if not isinstance(description, dict):
        return description
    fields = {name: method_from(value) for name, value in description.items() if name != "kind"}
    return _KINDS[description["kind"]](**fields)


def describe_element(V: Any) -> dict[str, Any]:
    """What tells one supported element from another."""
    return {
        "cell": V.mesh.topology.cell_name(),
        "degree": int(V.ufl_element().degree),
        "shape": [int(n) for n in V.value_shape],
        "points": int(scramble(np.rint(V.element.interpolation_points * 1e6)).sum()),
    }


def _order_and_keys(layout: Layout, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
    """The dofs of a patch's support in the order of their keys, and two sums that name it."""
    keys = layout.nodes["keys"]
    sums = [scramble(keys[nodes]).sum() >> np.uint64(1) for nodes in (patch.support, patch.nodes)]
    return layout.dofs(np.argsort(keys[patch.support])), np.array(sums, dtype=np.int64)


def _record(offline: Offline, index: int) -> Arrays:
    """The arrays that are saved for one patch of this rank."""
    layout = offline.layout
    block = offline.blocks[index]
    patch = layout.patches[index]
    inner, sums = _order_and_keys(layout, patch)
    return {
        "keys": sums,
        "values": block.values[inner],
        "coordinates": block.coordinates,
        "kept": np.array(block.kept, dtype=np.int64),
        "balance": np.array([block.balance]),
        **{f"eigenvalues{k}": values for k, values in enumerate(block.eigenvalues)},
        **{f"small_{name}": values for name, values in block.small.items()},
    }


def _chunk(offline: Offline, indices: np.ndarray) -> Arrays:
    """The records of some patches, with the arrays of each name joined."""
    records = [_record(offline, index) for index in indices]
    chunk = {"vertices": offline.basis.vertices[indices]}
    for name in records[0]:
        chunk[name] = np.concatenate([record[name].ravel() for record in records])
        chunk[name + "_shapes"] = np.array([record[name].shape for record in records])
    return chunk


def save(offline: Offline, path: str | os.PathLike) -> None:
    """Write a space to one file, in the format of docs/saving.md. Collective."""
    decomposition = offline.decomposition
    blocks = offline.blocks
    fine = offline.fine
    layout = offline.layout
    entries, arrays = offline.grid.saved()
    box = decomposition.training.box
    header = {
        "version": archive.VERSION,
        **({} if box is None else {"parameters": box.tolist()}),
        "parametric": decomposition.theta is not None,
        "method": _describe(decomposition.method),
        "selection": dataclasses.asdict(offline.selection),
        "element": describe_element(fine.V),
        "mesh": fine.checksum(),
        "coordinates": coordinates.checksum(fine.V.mesh, fine.geometry),
        "box": [fine.lower.tolist(), fine.upper.tolist()],
        "dirichlet": fine.checksum(layout.fixed),
        **entries,
        "small": sorted(set().union(*fine.comm.allgather(set(blocks[0].small if blocks else ())))),
    }
    shared = {
        **arrays,
        "fingerprint": decomposition.fingerprint,
        "training": decomposition.training.thetas,
        "reference": decomposition.training.reference,
    }
    sizes = np.array([block.values.nbytes for block in blocks], dtype=int)
    numbers = offsets(sizes)[:-1] // _CHUNK_BYTES
    groups = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
    points = coordinates.owned_points(fine.V.mesh, fine.geometry)
    chunks = itertools.chain(
        (_chunk(offline, indices) for indices in groups),
        [{"vertices": np.empty(0, dtype=np.int64), "points": points}],
    )
    archive.write(fine.comm, path, header, shared, chunks, fine.comm.allgather(len(groups) + 1))


def read_records(
    read: Reader, header: dict[str, Any], problems: int, wanted: set[int]
) -> dict[int, Arrays]:
    """Read the saved arrays of some vertices, by vertex and then by name.

    Args:
        read: The open file.
        header: Its header.
        problems: The number of eigenproblems of its method.
        wanted: The vertices of this rank.
    """
    names = ["keys", "values", "coordinates", "kept", "balance"]
    names += [f"eigenvalues{k}" for k in range(problems)]
    names += [f"small_{name}" for name in header["small"]]
    records: dict[int, Arrays] = {}
    for number in range(header["chunks"]):
        vertices = read(f"chunk{number}/vertices").tolist()
        for name in names if wanted.intersection(vertices) else ():
            values, shapes = (read(f"chunk{number}/{name}{end}") for end in ("", "_shapes"))
            if np.isnan(values).any():
                raise ValueError(f"{name} holds NaN")
            parts = np.split(values, offsets(shapes.prod(axis=1))[1:-1])
            for vertex, part, shape in zip(vertices, parts, shapes, strict=True):
                if vertex in wanted:
                    records.setdefault(vertex, {})[name] = part.reshape(shape).copy()
    return records


def block_from(layout: Layout, patch: Patch, record: Arrays) -> Block:
    """The basis functions of a patch, from its saved arrays.

    Args:
        layout: The patches of this rank.
        patch: One of them.
        record: What `read_records` gave for its vertex.
    """
    inner, sums = _order_and_keys(layout, patch)
    if not np.array_equal(sums, record["keys"]) or len(record["values"]) != len(inner):
        raise ValueError(f"the patch of vertex {patch.vertex} differs from the saved one")
    return Block(
        record["values"][np.argsort(inner)],
        record["coordinates"],
        [record[f"eigenvalues{k}"] for k in range(len(record["kept"]))],
        record["kept"].tolist(),
        float(record["balance"][0]),
        small={name[6:]: values for name, values in record.items() if name.startswith("small_")},
    )
