"""The container of a saved space: an uncompressed ``.npz``, written atomically by rank 0."""

import contextlib
import hashlib
import json
import math
import os
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from ...parallel import raise_together

FORMAT, VERSION = "dolfinx-gmsfem", 3

type Arrays = dict[str, np.ndarray]


def _seal(archive: zipfile.ZipFile) -> np.ndarray:
    """A digest of the members' names and checksums, so that no member can be swapped or edited."""
    members = sorted((x.filename, x.CRC) for x in archive.infolist() if x.filename != "seal.npy")
    text = "".join(f"{name} {crc:08x}\n" for name, crc in members)
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), dtype=np.uint8)


def _sync_folder(path: Path) -> None:
    """Make a rename survive a loss of power, on the file systems that can."""
    with contextlib.suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class _Writer:
    """Writes beside the target. After an error it takes more arrays, so no sender is blocked."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._scratch = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part")
        self._stack = contextlib.ExitStack()
        self.error: BaseException | None = None
        with self._guard():
            self._stream = self._stack.enter_context(self._scratch.open("xb"))
            self._zip = self._stack.enter_context(zipfile.ZipFile(self._stream, "w"))

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if isinstance(error, OSError) and error.filename:
                error.filename = str(self._path)
            self.error = error

    def add(self, arrays: Arrays) -> None:
        with self._guard():
            for name, array in arrays.items() if self.error is None else ():
                with self._zip.open(name + ".npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def commit(self) -> None:
        if self.error is None:
            self.add({"seal": _seal(self._zip)})
        with self._guard():
            if self.error is None:
                self._zip.close()
                self._stream.flush()
                os.fsync(self._stream.fileno())
                os.replace(self._scratch, self._path)
                _sync_folder(self._path.parent)

    def close(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._stack.close()
        with contextlib.suppress(OSError):
            self._scratch.unlink(missing_ok=True)


def write(
    comm: MPI.Intracomm,
    path: str | os.PathLike,
    header: dict[str, Any],
    shared: Arrays,
    chunks: Iterator[Arrays],
    counts: Sequence[int],
) -> None:
    """Write a header, some arrays and each rank's chunks. Rank 0 holds one chunk at a time."""
    target, error = Path(os.path.realpath(path)), None
    channel = pkl5.Intracomm(comm.Dup())
    if comm.rank == 0:
        text = json.dumps({"format": FORMAT, "chunks": sum(counts), **header})
        with contextlib.closing(_Writer(target)) as writer:
            writer.add({"header": np.frombuffer(text.encode(), dtype=np.uint8), **shared})
            for number, rank in enumerate(np.repeat(np.arange(comm.size), counts).tolist()):
                chunk = channel.recv(source=rank) if rank else next(chunks)
                writer.add({f"chunk{number}/{name}": array for name, array in chunk.items()})
            writer.commit()
        error = writer.error
    else:
        for chunk in chunks:
            channel.ssend(chunk, dest=0)
    channel.Free()
    raise_together(comm, error)


class Reader:
    """Reads a saved space on one rank."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip = archive

    def __call__(self, name: str) -> np.ndarray:
        """One array. Reading a member to its end verifies its checksum."""
        content = self._zip.open(name + ".npy")
        with content:
            if np.lib.format.read_magic(content) != (1, 0):
                raise ValueError("unknown array format")
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(content)
            data = content.read()
        if dtype.kind not in "fiu" or len(data) != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"{name} is malformed")
        array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
        return array.astype(dtype.newbyteorder("="))

    def ending_in(self, suffix: str) -> list[str]:
        """The names of the arrays that end so."""
        return [name[:-4] for name in self._zip.namelist() if name.endswith(suffix + ".npy")]

    def verify(self) -> None:
        """Refuse a file whose members are not those that were written."""
        if not np.array_equal(self("seal"), _seal(self._zip)):
            raise ValueError("its content was changed after it was written")

    def header(self) -> dict[str, Any]:
        """The JSON header."""
        return dict(json.loads(self("header").tobytes()))


@contextlib.contextmanager
def reading(path: str | os.PathLike) -> Iterator[Reader]:
    """Open a file. Whatever goes wrong with its content becomes a ValueError."""
    with open(os.fspath(path), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                yield Reader(archive)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated or damaged, or is not a saved multiscale space "
                f"({type(error).__name__}: {error})."
            ) from error
