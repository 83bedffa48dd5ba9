"""Small collective helpers on top of MPI and PETSc."""

import contextlib
import pickle
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5
from petsc4py import PETSc

import numpy as np

_LASTING: list[MPI.Intracomm] = []


def lasting(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator with the same ranks, which is made once and serves all meshes. Collective.

    In parallel, PETSc frees a dropped object only on a later call with its communicator. On a
    mesh's own there is no such call once the mesh is gone, and MPI runs out of communicators.
    """
    for known in _LASTING:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(known)
            return known
    _LASTING.append(comm.Dup())
    return _LASTING[-1]


def raise_together(comm: MPI.Intracomm, error: BaseException | None) -> None:
    """Raise on every rank if any rank has an error: its own, or the first. Collective."""
    if not anywhere(comm, error is not None):
        return
    try:
        portable = pickle.loads(pickle.dumps(error))
    except Exception:
        portable = RuntimeError(f"{type(error).__name__}: {error}")
    first = next(e for e in comm.allgather(portable) if e is not None)
    raise first if error is None else error


@contextlib.contextmanager
def shared_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Run code that sends no messages, and raise its error on every rank."""
    try:
        yield
    except Exception as error:
        raise_together(comm, error)
    raise_together(comm, None)


def total(comm: MPI.Intracomm, values: Any, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """The entrywise sum, or another reduction, of an array over the ranks. Collective.

    Args:
        comm: The ranks.
        values: An array with the same shape and type on all ranks. It is left as it is.
        op: The reduction.
    """
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def anywhere(comm: MPI.Intracomm, condition: Any) -> bool:
    """Whether a condition holds on some rank. Collective."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def dot(comm: MPI.Intracomm, x: np.ndarray, y: np.ndarray) -> float:
    """The inner product of two distributed vectors. Collective.

    Args:
        comm: The ranks.
        x: The owned entries of one vector.
        y: The owned entries of the other.
    """
    return comm.allreduce(float(x @ y))


def ranks_on_machine(comm: MPI.Intracomm) -> int:
    """How many ranks share this one's memory. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = machine.size
    machine.Free()
    return ranks


def exchange(comm: MPI.Intracomm, parcels: list[Any]) -> list[Any]:
    """Send ``parcels[r]`` to rank ``r``, and return the parcel from each rank. Collective.

    A parcel is any picklable object, of any size. A rank's own parcel is not copied.
    """
    outgoing = [None if r == comm.rank else parcel for r, parcel in enumerate(parcels)]
    received = pkl5.Intracomm(comm).alltoall(outgoing)
    received[comm.rank] = parcels[comm.rank]
    return received


@contextlib.contextmanager
def as_vec(array: np.ndarray, comm: Any) -> Iterator[PETSc.Vec]:
    """View an array as a PETSc vector. It is destroyed at once: in parallel, PETSc defers that."""
    vector = PETSc.Vec().createWithArray(array, size=(array.size, None), comm=comm)
    try:
        yield vector
    finally:
        vector.destroy()


def multiply(matrix: PETSc.Mat, x: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The owned entries of the product of a distributed matrix with a vector. Collective.

    Args:
        matrix: The matrix.
        x: The owned entries of the vector.
        transpose: Multiply by the transpose.
    """
    y = np.empty(matrix.getLocalSize()[1 if transpose else 0])
    with as_vec(np.ascontiguousarray(x), matrix.comm) as source, as_vec(y, matrix.comm) as target:
        (matrix.multTranspose if transpose else matrix.mult)(source, target)
    return y


@contextlib.contextmanager
def index_set(indices: np.ndarray) -> Iterator[PETSc.IS]:
    """A short-lived PETSc index set on this rank."""
    result = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    try:
        yield result
    finally:
        result.destroy()


class Window:
    """A scatter between a distributed vector and chosen entries of it on each rank. Collective.

    Args:
        comm: The ranks.
        owned_size: The number of entries that this rank owns.
        indices: The global indices of the entries that this rank chooses.
    """

    def __init__(self, comm: MPI.Intracomm, owned_size: int, indices: np.ndarray) -> None:
        self.comm = comm
        self.owned_size = owned_size
        self.size = len(indices)
        with (
            as_vec(np.empty(owned_size), comm) as spread,
            as_vec(np.empty(self.size), PETSc.COMM_SELF) as local,
            index_set(indices) as chosen,
        ):
            self._scatter = PETSc.Scatter().create(spread, chosen, local, None)

    def read(self, owned: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The chosen entries of the vector with these owned entries, in ``out`` if it is given."""
        values = np.empty(self.size) if out is None else out
        owned = np.ascontiguousarray(owned, dtype=float)
        with as_vec(owned, self.comm) as spread, as_vec(values, PETSc.COMM_SELF) as local:
            self._scatter.scatter(spread, local)
        return values

    def add(self, values: np.ndarray) -> np.ndarray:
        """The owned entries of the sum of all ranks' values at their chosen entries."""
        owned = np.zeros(self.owned_size)
        with as_vec(owned, self.comm) as spread, as_vec(values, PETSc.COMM_SELF) as local:
            self._scatter.scatter(local, spread, addv=True, mode=PETSc.ScatterMode.REVERSE)
        return owned
